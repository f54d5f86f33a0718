"""An original and its copy, read side by side."""

import math
from dataclasses import dataclass

from ecgarc.analysis.conditioning import Floats
from ecgarc.clinical.leads import uv_per_physical_unit
from ecgarc.errors import Error
from ecgarc.quality import Quality
from ecgarc.reading.record import Record, shown
from ecgarc.reading.window import Lead
from ecgarc.text import some_of

# Signals by their position in the original.
Signals = dict[int, Floats]


@dataclass(frozen=True)
class Pair:
    """Two records of one length and rate. `partners` maps the original's leads to the copy's."""

    original: Record
    copy: Record
    quality: Quality
    partners: dict[int, int]

    def read(self, start: int, stop: int) -> tuple[Signals, Signals]:
        """Physical samples of both sides, in the original's units.

        All leads are read together, since a ratio or a pooled error would mean something else for a few.
        """
        quality = self.quality
        ours = self.original.read(start, stop, list(self.partners))
        theirs = self.copy.read(
            start, stop, list(self.partners.values()), prd=quality.prd, rms=quality.rms, ratio=quality.ratio
        )
        converted = map(_in_units_of, theirs.physical_signals, theirs.lead_info, ours.lead_info)
        return dict(zip(self.partners, ours.physical_signals, strict=True)), dict(
            zip(self.partners, converted, strict=True)
        )


def pair_up(original: Record, copy: Record, quality: Quality) -> Pair:
    if not math.isclose(original.fs, copy.fs) or original.frames != copy.frames:
        raise Error(
            f"{shown(copy)}: the copy has {copy.frames:,} frames at {copy.fs:g} Hz, but the original "
            f"{original.frames:,} at {original.fs:g} Hz; give two versions of the same stretch of one record"
        )
    partners = _partners(original, copy)
    if not partners:
        raise Error(
            f"{shown(copy)}: the copy's leads ({some_of(copy.leads) or 'none'}) are not the original's "
            f"({some_of(original.leads) or 'none'}); give two versions of one record"
        )
    if not quality.exact and copy._origin.entry is None:
        raise Error(
            f"{shown(copy)}: only a packed copy can be read at {quality}; pack it, and name the archive"
        )
    return Pair(original, copy, quality, partners)


def _partners(original: Record, copy: Record) -> dict[int, int]:
    """Leads pair up by name and rate; where several share both, in their order."""
    free = [(lead.name.casefold(), lead.samples_per_frame) for lead in copy.lead_info]
    partners = {}
    for position, lead in enumerate(original.lead_info):
        if (key := (lead.name.casefold(), lead.samples_per_frame)) in free:
            partners[position] = free.index(key)
            free[partners[position]] = ("", 0)
    return partners


def _in_units_of(signal: Floats, own: Lead, wanted: Lead) -> Floats:
    have, want = uv_per_physical_unit(own), uv_per_physical_unit(wanted)
    return signal * (have / want) if have and want and own.units != wanted.units else signal
