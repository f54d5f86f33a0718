"""Which of a record's leads a caller means."""

from collections.abc import Iterable, Sequence

import numpy as np

from ecgarc.errors import Error
from ecgarc.reading.window import Lead
from ecgarc.text import some_of

Leads = str | int | Sequence[str | int] | None

_LEADS_LISTED = 24  # all of a usual record's


def positions_of(leads: Leads, names: list[str], shown: str) -> list[int]:
    """Where leads are, given by name (in any letter case, where that is clear) or by position."""
    if leads is None:
        return list(range(len(names)))
    chosen = list(leads) if isinstance(leads, Iterable) and not isinstance(leads, str) else [leads]
    if not chosen:
        raise Error(f"{shown}: no lead was chosen; it has {_listed(names)}")
    return [_position(lead, names, shown) for lead in chosen]


def _position(lead: object, names: list[str], shown: str) -> int:
    if isinstance(lead, bool | np.bool_):  # as positions 1 and 0, a mask would quietly give other leads
        raise Error(f"{shown}: leads are chosen by name or position, not by true and false")
    if isinstance(lead, str):
        found = [at for at, name in enumerate(names) if name == lead]
        found = found or [at for at, name in enumerate(names) if name.casefold() == lead.casefold()]
        if len(found) > 1:
            choices = some_of([str(at) for at in found])
            raise Error(f"{shown}: several leads are named {lead!r}; give a position: {choices}")
        found = found or [at for at in range(len(names)) if str(at) == lead]
    else:
        found = [at for at in range(len(names)) if at == lead]
    if not found:
        raise Error(f"{shown}: has no lead {lead!r}; it has {_listed(names)}")
    return found[0]


def _listed(names: list[str]) -> str:
    return some_of(names, _LEADS_LISTED) or "no signals"


def check_microvolts(chosen: Sequence[Lead], leads: Sequence[Lead], shown: str) -> None:
    """Leads that are not ECG are always exact, so they matter only where there is no other."""
    usable = [lead for lead in leads if lead.calibrated and lead.uv_per_unit]
    if unknown := [lead.name for lead in [c for c in chosen if c.ecg] or chosen if lead not in usable]:
        others = f", or choose among {some_of([lead.name for lead in usable])}" if usable else ""
        raise Error(
            f"{shown}: rms is in microvolts, but these leads are uncalibrated: "
            f"{some_of(unknown)}; use prd or ratio{others}"
        )
