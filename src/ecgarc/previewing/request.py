"""What the three kinds of preview are asked for, and what they answer."""

from dataclasses import dataclass

from ecgarc.quality import Quality
from ecgarc.reading.record import CountedRecord


@dataclass(frozen=True)
class Request:
    """Frames `start..stop` lie within the record, and `leads` are positions in it."""

    record: CountedRecord
    start: int
    stop: int
    leads: list[int]
    quality: Quality


@dataclass(frozen=True)
class Outcome:
    exact: bool
    bytes_read: int
