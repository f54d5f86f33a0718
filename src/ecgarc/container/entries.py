"""What the catalogue says about each record, or group of loose files, of an archive."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from ecgarc.block import Layout

WFDB = "wfdb"
LOOSE = "files"
SPIHT_3D = "spiht3d-1"
MAX_BLOCK_FRAMES = 2**24  # bounds the work that one row of the block table can ask of salvage
NO_TRACK = -1  # in a slot of `File.preview`: the signal has no preview

FileKind = Literal["file", "folder", "link"]
TargetKind = Literal["prd", "rms", "ratio", "max_error"]


@dataclass(frozen=True)
class Chunk:
    """One zstd frame in the dataset `files`."""

    stored: int
    crc: int


@dataclass(frozen=True)
class Kept:
    """Bytes kept as they are: inline in the catalogue, or as chunks that start at `offset` in `files`."""

    size: int = 0
    inline: bytes = b""
    offset: int = 0
    chunks: tuple[Chunk, ...] = ()


@dataclass(frozen=True)
class BlockRun:
    """Consecutive rows of the block table. `origin` is the sum of the frames of all rows before them."""

    first: int = 0
    count: int = 0
    origin: int = 0
    frames: int = 0


@dataclass(frozen=True)
class Track:
    """Signals of one rate, coded together. A `preview_only` track shows samples that a kept file holds."""

    layout: Layout
    blocks: BlockRun
    preview_only: bool = False
    codec: str = SPIHT_3D
    extra: Mapping[str, Any] = field(default_factory=dict)

    @property
    def frames(self) -> int:
        return self.blocks.frames


@dataclass(frozen=True)
class Slot:
    """One signal of a signal file. Frame f of the file holds frames f * samples_per_frame... of its track."""

    track: int
    lead: int
    samples_per_frame: int = 1
    initial: int = 0  # what the first difference of format 8 is added to


@dataclass(frozen=True)
class Recipe:
    """A signal file: zeros, with the samples encoded at `offset`, XOR the file's kept bytes at `extents`."""

    format: int
    offset: int
    frames: int
    slots: tuple[Slot, ...]
    extents: tuple[tuple[int, int], ...] = ()  # (offset, length), rising; `File.kept` is their bytes joined


@dataclass(frozen=True)
class File:
    """A file, folder or link. `size` and `sha256` are of the bytes that unpacking writes."""

    path: str  # below the archive's root, with forward slashes
    size: int = 0
    mtime_ns: int = 0
    sha256: bytes = b""
    kept: Kept = Kept()  # the whole file, unless there is a recipe
    recipe: Recipe | None = None
    preview: Recipe | None = None  # where preview-only tracks show this file's signals; restores nothing
    kind: FileKind = "file"
    link_target: str = ""
    original_sha256: bytes = b""  # of the source's file, where loss or salvage has changed it
    extra: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Loss:
    """The target of a lossy record, and the errors of its worst blocks."""

    target: TargetKind
    value: float
    prd: float = 0.0
    rms_uv: float = 0.0
    max_uv: float = 0.0


@dataclass(frozen=True)
class LostSpan:
    """Frames start..stop of a track that salvage could not save. They read as invalid samples."""

    track: int
    start: int
    stop: int


@dataclass(frozen=True)
class Entry:
    """A record or loose files. The two have separate name spaces, so a folder may share a record's name."""

    name: str
    files: tuple[File, ...]
    tracks: tuple[Track, ...] = ()
    source_format: str = WFDB
    source: Mapping[str, Any] = field(default_factory=dict)  # JSON that the source format's reader needs
    loss: Loss | None = None
    lossy_source: bool = False  # the source already bore the mark of a lossy copy
    lost: tuple[LostSpan, ...] = ()
    lost_files: tuple[str, ...] = ()  # paths, its own or borrowed, that are lost in whole or in part
    metadata: Mapping[str, Any] = field(default_factory=dict)  # the user's own JSON
    extra: Mapping[str, Any] = field(default_factory=dict)  # keys of later versions, kept when copying

    @property
    def is_record(self) -> bool:
        return self.source_format != LOOSE

    @property
    def salvaged(self) -> bool:
        return bool(self.lost or self.lost_files)

    @property
    def lossless(self) -> bool:
        """Whether unpacking gives the bytes that were packed."""
        return self.loss is None and not self.salvaged


def lost_entries(metadata: Mapping[str, Any]) -> int:
    """How many whole entries an archive's metadata says that salvage has lost."""
    note = metadata.get("salvage")
    count = note.get("lost_entries") if isinstance(note, dict) else None
    return count if isinstance(count, int) else 0


def derived_metadata(metadata: Mapping[str, Any], lost: int) -> dict[str, Any]:
    """The metadata for a merged or salvaged archive, which no `pack` made and which lacks `lost` entries."""
    kept = {key: value for key, value in metadata.items() if key not in ("pack", "salvage")}
    return {**kept, "salvage": {"lost_entries": lost}} if lost else kept
