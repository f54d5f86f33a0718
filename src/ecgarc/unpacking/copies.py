"""Write an entry's files as they are stored."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Protocol

from ecgarc.container.entries import Entry, File
from ecgarc.container.reader import ArchiveReader
from ecgarc.errors import DamagedArchive
from ecgarc.reading.restore import restore_files
from ecgarc.text import some_of
from ecgarc.unpacking.target import Target

# Signal files that are open at once: well under any system's limit, even on many threads.
MOST_OPEN_FILES = 16

# Called with the bytes just written.
Advance = Callable[[int], None]


@dataclass
class Outcome:
    """What some tasks have written."""

    records: int = 0
    files: int = 0
    bytes: int = 0
    inexact: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def add(self, other: "Outcome") -> None:
        self.records += other.records
        self.files += other.files
        self.bytes += other.bytes
        self.inexact += other.inexact
        self.warnings += other.warnings
        self.faults += other.faults


class Task(Protocol):
    @property
    def files(self) -> Sequence[File]:
        """All that the task may write."""

    def run(self, target: Target, jobs: int, advance: Advance) -> Outcome: ...


@dataclass(frozen=True)
class Copy:
    """Some or all of an entry's files. The target itself makes the folders and links among them."""

    reader: ArchiveReader
    entry: Entry
    files: Sequence[File]
    warning: str = ""

    @property
    def whole(self) -> bool:
        return len(self.files) == len(self.entry.files)

    def run(self, target: Target, jobs: int, advance: Advance) -> Outcome:
        outcome = Outcome(warnings=[self.warning] if self.warning else [])
        mine = [file for file in self.files if file.kind == "file" and target.claim(file.path)]
        signals = [file for file in mine if file.recipe]
        groups = [signals[at : at + MOST_OPEN_FILES] for at in range(0, len(signals), MOST_OPEN_FILES)]
        # The header comes last, so that an interruption leaves none without its files.
        groups += [[file] for file in reversed(mine) if not file.recipe]
        for files in groups:
            try:
                self._write(files, target, jobs, advance)
            except DamagedArchive as fault:
                outcome.faults.append(str(fault))
            else:
                outcome.files += len(files)
                outcome.bytes += sum(file.size for file in files)
        if self.whole:
            self._describe(outcome)
        elif any(file.original_sha256 for file in self.files):
            outcome.inexact.append(self.entry.name)
        return outcome

    def _write(self, files: list[File], target: Target, jobs: int, advance: Advance) -> None:
        """The files get their names only once `restore_files` has ended, and so has checked them."""
        with ExitStack() as stack:
            outputs = {
                file.path: stack.enter_context(target.write(file.path, _mtime_ns(file))) for file in files
            }
            for file, piece in stack.enter_context(
                closing(restore_files(self.reader, self.entry, files, jobs))
            ):
                outputs[file.path].write(piece)
                advance(len(piece))

    def _describe(self, outcome: Outcome) -> None:
        entry, place = self.entry, f"{self.reader.name}: {self.entry.name}"
        outcome.records += entry.is_record and not outcome.faults
        lost = any(not entry.tracks[span.track].preview_only for span in entry.lost)
        if entry.is_record and (entry.loss or entry.lossy_source or lost or entry.lost_files):
            outcome.inexact.append(entry.name)
        if lost:
            outcome.warnings.append(f"{place} was salvaged: its lost spans are written as invalid samples")
        if entry.lost_files:
            outcome.warnings.append(f"{place}: the archive lacks all or part of {some_of(entry.lost_files)}")


def _mtime_ns(file: File) -> int | None:
    """With its original's size and time, a changed file would pass for that with rsync and backup tools."""
    return None if file.original_sha256 else file.mtime_ns
