"""A window as a record of the `wfdb` package, which is slow to import."""

from collections.abc import Sequence

import numpy as np
import wfdb

from ecgarc.reading.conversion import Ledger, cut_header, in_format
from ecgarc.reading.window import Window
from ecgarc.wfdb_io.formats import FORMATS
from ecgarc.wfdb_io.model import Signal


def to_wfdb(window: Window) -> wfdb.Record:
    ledger = Ledger(cut_header(window, window.stop))
    rows = ledger.add(window)
    header = ledger.header()
    signals = header.signals
    record = wfdb.Record(
        record_name=header.name,
        n_sig=len(signals),
        fs=header.fs,
        counter_freq=header.counter_fs,
        base_counter=header.base_counter,
        sig_len=header.frames,
        base_time=header.base_time,
        base_date=header.base_date,
        comments=list(header.comments),
        sig_name=window.leads,
        p_signal=window.physical.copy(),
        d_signal=window.digital.astype(np.int64),
        **_signal_fields(signals),
    )
    for at, (lead, signal) in enumerate(zip(window.lead_info, signals, strict=True)):
        record.d_signal[:, at] = in_format(window.digital[:, at], lead, signal.format)
    if any(signal.samples_per_frame > 1 for signal in signals):
        record.e_d_signal = [row.astype(np.int64) for row in rows]
        record.e_p_signal = [values.copy() for values in window.physical_signals]
    return record


def _signal_fields(signals: Sequence[Signal]) -> dict[str, list[object]]:
    return {
        "file_name": [signal.file for signal in signals],
        "fmt": [str(signal.format) for signal in signals],
        "samps_per_frame": [signal.samples_per_frame for signal in signals],
        "adc_gain": [signal.gain for signal in signals],
        "baseline": [signal.baseline for signal in signals],
        "units": [signal.units for signal in signals],
        "adc_res": [signal.resolution or FORMATS[signal.format].bits for signal in signals],
        "adc_zero": [signal.zero for signal in signals],
        "init_value": [signal.initial for signal in signals],
        "checksum": [(signal.checksum or 0) % 0x10000 for signal in signals],
        "block_size": [0] * len(signals),
    }
