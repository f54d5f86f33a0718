"""A segment's samples on the scale of its multi-segment record."""

from dataclasses import replace

import numpy as np

from ecgarc.reading.parts import invalid_marker
from ecgarc.reading.window import Floats, to_physical
from ecgarc.wfdb_io.formats import FORMATS, Row
from ecgarc.wfdb_io.leads import uv_per_unit
from ecgarc.wfdb_io.model import Signal

WIDEST_MARKER = -(2**31)
# Units that are converted have gains that differ in their last bits.
_SAME_GAIN = 1e-12


def gain_in(signal: Signal, layout: Signal) -> float:
    """The signal's gain in the layout's units, where both are voltages."""
    if signal.units != layout.units:
        own, wanted = (uv_per_unit(replace(s, gain=1.0)) for s in (signal, layout))
        if own and wanted:
            return signal.gain * wanted / own
    return signal.gain


def same_scale(signal: Signal, layout: Signal) -> bool:
    return signal.baseline == layout.baseline and abs(gain_in(signal, layout) / layout.gain - 1) < _SAME_GAIN


def fits_16_bits(signal: Signal, layout: Signal) -> bool:
    scale, limits = layout.gain / gain_in(signal, layout), FORMATS[signal.format]
    ends = ((end - signal.baseline) * scale + layout.baseline for end in (limits.lowest, limits.highest))
    return all(abs(end) <= FORMATS[16].highest for end in ends)


def adapt(samples: Row, signal: Signal, layout: Signal, marker: int | None) -> Floats | None:
    """Bring a segment's samples to the record's scale and marker. Gives the values that this has rounded."""
    own = invalid_marker(signal)
    invalid = samples == own if own is not None else np.zeros(len(samples), bool)
    values = None
    if not same_scale(signal, layout):
        gain = gain_in(signal, layout)
        values = to_physical(samples, gain, signal.baseline, own)
        scaled = np.subtract(samples, signal.baseline, dtype=np.float64) * (layout.gain / gain)
        samples[:] = np.clip(
            np.floor(scaled + (layout.baseline + 0.5)), WIDEST_MARKER + 1, -WIDEST_MARKER - 1
        )
        # A valid sample must not land on the marker.
        samples[samples == marker] += 1
    if marker is not None:
        samples[invalid] = marker
    return values
