"""Encoding a span of one track, and holding what its blocks decode to against the source's samples."""

import math
from collections.abc import Mapping

import numpy as np

from ecgarc.codec import Encoded, Layout, Samples, Target, encode_span
from ecgarc.packing.pieces import Undecodable
from ecgarc.packing.tracks import Bundle, Treatment


def encode_checked(
    bundle: Bundle, samples: Mapping[int, Samples], number: int, target: Target
) -> list[Encoded]:
    track, original = bundle.tracks[number], samples[number]
    try:
        parts = encode_span(original, track.layout, target)
    except MemoryError:
        raise
    except Exception as error:  # whatever one odd record does to the codec, its bytes are saved
        raise Undecodable(f"the samples could not be coded ({error})") from error
    at = 0
    for part in parts:
        expected = original[:, at : at + part.block.frames]
        if track.treatment is Treatment.EXACT and not np.array_equal(part.decoded, expected):
            raise Undecodable("a block did not decode to its samples")
        if track.treatment is Treatment.LOSSY and not _is_faithful(
            part.decoded, expected, track.layout, target
        ):
            raise Undecodable("a lossy block did not keep its promise")
        at += part.block.frames
    if at != original.shape[1]:
        raise Undecodable("the blocks did not cover the samples")
    return parts


def _is_faithful(copy: Samples, original: Samples, layout: Layout, target: Target) -> bool:
    """What holds for each lossy sample: it is invalid only where it was, and within any largest error."""
    for lead, ours, theirs in zip(layout.leads, copy, original, strict=True):
        if lead.invalid is not None and not np.array_equal(ours == lead.invalid, theirs == lead.invalid):
            return False
        if target.max_error_uv is not None:
            largest_uv = np.abs(np.subtract(ours, theirs, dtype=np.int64)).max() * lead.uv_per_unit
            if largest_uv > target.max_error_uv and not math.isclose(largest_uv, target.max_error_uv):
                return False
    return True
