"""A stretch of a record's samples, and what is known about its leads."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ecgarc.reading.cache import computed_once
from ecgarc.wfdb_io.formats import Row
from ecgarc.wfdb_io.model import Header

if TYPE_CHECKING:
    import wfdb

Floats = NDArray[np.float64]

# A table is filled column by column, so each piece of it should stay in the processor's cache meanwhile.
_TABLE_PIECE_FRAMES = 8192


@dataclass(frozen=True, slots=True)
class Lead:
    """One signal of a record. A physical value is (sample - baseline) / gain, in `units`."""

    name: str
    units: str
    gain: float
    baseline: int
    fs: float
    samples_per_frame: int
    calibrated: bool  # false: the header gives no gain, and 200 is assumed
    ecg: bool
    uv_per_unit: float | None  # None where the units are no voltage
    invalid: int | None  # the sample value that means "no sample"
    format: int


def to_physical(samples: NDArray[np.int32], gain: float, baseline: int, invalid: int | None) -> Floats:
    values = np.subtract(samples, baseline, dtype=np.float64)
    values /= gain
    if invalid is not None:
        values[samples == invalid] = np.nan
    return values


@dataclass(frozen=True, eq=False)
class Window:
    """Frames `start` to `stop` (excluded) of some leads.

    `prd` and `rms_uv` are the errors of the worst block that was read: 0 for exact samples, and None
    where the source was a lossy copy already. `bytes_read` counts cached bytes as if they were fetched.
    """

    record: str
    start: int
    stop: int
    fs: float
    lead_info: tuple[Lead, ...] = field(repr=False)
    signals: list[Row] = field(repr=False)  # one array for each lead, at its own rate
    exact: bool
    bytes_read: int
    prd: float | None
    rms_uv: float | None
    # The rest is for this package only.
    _header: Header = field(repr=False)  # the record's, with only these leads
    _lost: bool = field(repr=False)  # salvage has left invalid samples here
    # Leads whose segments differ in gain: rescaling has rounded their samples, but not these values.
    _unrounded: dict[int, Floats] = field(repr=False)

    @property
    def leads(self) -> list[str]:
        return [lead.name for lead in self.lead_info]

    @computed_once
    def digital(self) -> NDArray[np.int32]:
        """Frames x leads. A lead with several samples in a frame gives their mean, rounded towards 0."""
        return self._table([self._per_frame(at) for at in range(len(self.lead_info))], np.int32)

    @computed_once
    def physical(self) -> Floats:
        """`digital` in each lead's units, with NaN for invalid samples."""
        columns = []
        for at, lead in enumerate(self.lead_info):
            if at in self._unrounded:
                columns.append(self._unrounded[at].reshape(-1, lead.samples_per_frame).mean(axis=1))
            else:
                columns.append(to_physical(self._per_frame(at), lead.gain, lead.baseline, lead.invalid))
        return self._table(columns, np.float64)

    @computed_once
    def physical_signals(self) -> list[Floats]:
        """`signals` in each lead's units, with NaN for invalid samples."""
        return [
            self._unrounded[at]
            if at in self._unrounded
            else to_physical(row, lead.gain, lead.baseline, lead.invalid)
            for at, (row, lead) in enumerate(zip(self.signals, self.lead_info, strict=True))
        ]

    def to_wfdb(self) -> "wfdb.Record":
        """The window as a record of the `wfdb` package, with physical and digital samples."""
        from ecgarc.reading.wfdb_record import to_wfdb

        return to_wfdb(self)

    def _table(self, columns: list[NDArray], dtype: type) -> NDArray:
        table: NDArray = np.empty((self.stop - self.start, len(columns)), dtype)
        for start in range(0, len(table), _TABLE_PIECE_FRAMES):
            piece = slice(start, start + _TABLE_PIECE_FRAMES)
            for at, column in enumerate(columns):
                table[piece, at] = column[piece]
        return table

    def _per_frame(self, at: int) -> Row:
        lead = self.lead_info[at]
        if lead.samples_per_frame == 1:
            return self.signals[at]
        frames = self.signals[at].reshape(-1, lead.samples_per_frame)
        means = (frames.sum(axis=1, dtype=np.int64) / lead.samples_per_frame).astype(np.int32)
        if lead.invalid is not None:
            means[(frames == lead.invalid).any(axis=1)] = lead.invalid
        return means
