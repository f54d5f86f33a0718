"""Where a SPIHT stream should end.

A stream is at its best at the end of a plane, so the thresholds are scaled to put one there.
"""

import math
from typing import Any

from ecgarc.codec import kernels
from ecgarc.codec.preview import Draft
from ecgarc.codec.source import Source

# Under an exact layer the preview aims at this PRDN, well inside Zigel's class "good",
USUAL_PRD = 5.2
# while the share of significant coefficients stays where both layers together are about their smallest.
SIGNIFICANT_SHARES = (0.025, 0.055)
SHARES_UP_TO_HZ = 360  # faster sampling adds mostly noise, so the shares fall with the root of the rate
# A preview gains nothing from coding noise, which seldom passes this multiple of the median magnitude.
NOISE_MULTIPLE = 5.0
PROBES = 6000
BITS_PER_SIGNIFICANT = 5.0  # for its place and sign; each plane that refines it adds one


def default_threshold(source: Source, draft: Draft) -> float:
    cube = draft.cubes[1]
    stride = 1 + cube.size // PROBES
    while math.gcd(stride, 2 * cube.shape[2]) > 1:
        stride += 1
    magnitudes = kernels.magnitudes.Magnitudes()
    magnitudes.add(cube, stride)
    alive = len(cube) * source.frames / stride
    thinning = min(1.0, SHARES_UP_TO_HZ / draft.fs) ** 0.5
    coarsest, finest = (magnitudes.at_rank(int(alive * thinning * share)) for share in SIGNIFICANT_SHARES)
    noise = NOISE_MULTIPLE * magnitudes.at_rank(int(alive / 2))
    allowed = source.valid_samples * (USUAL_PRD / 100 * source.signal_rms_uv / draft.unit_uv) ** 2
    return float(max(min(magnitudes.within_error(allowed / stride), coarsest), finest, noise, 1))


def _magnitudes(draft: Draft) -> Any:
    magnitudes = kernels.magnitudes.Magnitudes()
    for cube in draft.cubes:
        magnitudes.add(cube, 1)
    return magnitudes


def threshold_for_error(draft: Draft, squared_error: float) -> float:
    return float(_magnitudes(draft).within_error(squared_error))


def threshold_for_bytes(draft: Draft, size: int) -> float:
    return float(_magnitudes(draft).within_bits(8 * size, BITS_PER_SIGNIFICANT))
