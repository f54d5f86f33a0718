"""The embedded stream: 3D SPIHT over the baseline and the cube, plane by plane. Any prefix of it decodes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ecgarc.codec import kernels
from ecgarc.codec.cube import Coefficients, Marks
from ecgarc.codec.types import Floats

BASELINE_BAND = 8

# The chance of a zero, in sixteenths, with which each context starts in every band; learnt on five databases.
# fmt: off
FIRST_CHANCES = (
    15, 14, 14, 13, 13, 12, 12, 11, 10, 9, 9, 9,  # listed coefficients
    12, 11, 11, 11, 10, 10, 9, 9, 9, 9, 8, 8, 15, 15, 14, 14, 14, 13, 12, 11, 10, 10, 10, 9,  # offspring
    *[8] * 27,  # signs
    10, 14, 13, 12, 10,  # refinement
    *(11, 10, 5, 3, 9, 8, 4, 2, 7, 7, 4, 3) * 6,  # descendants
    1, 1, 1, 1, 15, 14, 11, 7, 14, 13, 10, 6, 13, 11, 9, 5, 11, 9, 7, 4, 9, 8, 6, 4,  # grandchildren
)
# fmt: on
FIRST_COUNT = 12
PRIORS = np.array([(chance << 12, FIRST_COUNT) for chance in FIRST_CHANCES], np.int32)


@dataclass(frozen=True)
class Tree:
    """The shape of one set of coefficients."""

    components: int
    live: Marks
    bands: Marks  # the context band of each place along time


@dataclass(frozen=True)
class Coded:
    planes: int
    stream: bytes
    errors: Floats  # the squared error of the coefficients before the stream, and at each of its bytes


@lru_cache(maxsize=64)
def time_bands(width: int, levels: int) -> Marks:
    return np.minimum(np.frexp(np.arange(width) // (width >> levels))[1], BASELINE_BAND - 1).astype(np.uint8)


def encode(trees: list[Tree], cubes: list[Coefficients], step: int, most_bytes: int, enough: float) -> Coded:
    """Stops early at so many bytes, or once the squared error of the coefficients has fallen to `enough`."""
    return Coded(*kernels.spiht.encode(trees, cubes, step, PRIORS, most_bytes, enough))


def decode(trees: list[Tree], planes: int, step: int, stream: bytes) -> tuple[list[Coefficients], int]:
    """The coefficients, and the last threshold that the stream reached."""
    cubes = [np.empty((tree.components, *tree.live.shape), np.int32) for tree in trees]
    return cubes, step << kernels.spiht.decode(trees, cubes, planes, step, PRIORS, bytes(stream))


def _full_tree(shape: Sequence[int]) -> Tree:
    return Tree(shape[0], np.ones(shape[1:], np.uint8), np.zeros(shape[2], np.uint8))


def encode_plain(cube: Coefficients, max_bytes: int) -> bytes:
    """SPIHT as published, its decisions as raw bits, for a full cube of at most 32 x 256 x 2**17."""
    cubes = [np.ascontiguousarray(cube, np.int32)]
    planes, stream, _ = kernels.spiht.encode(
        [_full_tree(cube.shape)], cubes, 1, None, max(max_bytes - 1, 0), 0
    )
    return bytes([planes, *stream])


def decode_plain(data: bytes, shape: Sequence[int]) -> Coefficients:
    cube = np.empty(shape, np.int32)
    kernels.spiht.decode([_full_tree(shape)], [cube], min(data[0], 31) if data else 0, 1, None, data[1:])
    return cube
