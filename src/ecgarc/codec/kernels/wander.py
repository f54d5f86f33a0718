"""The slow parts of a component: the knots of its baseline, and the ramps that hide its seams."""

import cython
from cython import cfunc, exceptval, inline, nogil, p_int, p_longlong
from cython import int as i32
from cython import longlong as i64
from cython.cimports.libc.string import memset


@cfunc
@nogil
@exceptval(check=False)
def resting_level(line: p_int, length: i64) -> i32:
    """The median of a few evenly spaced frames of a row."""
    probes = cython.declare(i32[16])
    for i in range(16):
        probes[i] = line[i * length // 16]
    level: i32 = -(1 << 30)
    for i in range(16):
        below: i32 = 0
        for j in range(16):
            below += probes[j] < probes[i]
        if below <= 7:
            level = max(level, probes[i])
    return level


@cfunc
@nogil
@exceptval(check=False)
def mean_row(line: p_int, cuts: p_longlong, rows: i64, longest: i64, out: p_int) -> cython.void:
    """The mean beat, each row about its own level. `out` has room for twice the longest row, and one."""
    ending = out + longest
    memset(out, 0, 4 * (2 * longest + 1))
    for row in range(rows):
        beat, length = line + cuts[row], cuts[row + 1] - cuts[row]
        level = resting_level(beat, length)
        for time in range(length):
            out[time] += beat[time] - level
        ending[length] += 1
    reaching: i32 = rows
    for time in range(longest):
        reaching -= ending[time]
        out[time] //= reaching


@cfunc
@nogil
@exceptval(check=False)
def find_knots(
    line: p_int, cuts: p_longlong, rows: i64, beat: p_int, padded: p_int, knots: p_int
) -> cython.void:
    """Four times the mean, about every 16th frame, of what is left when `beat` is taken from every row."""
    frames, rest = cuts[rows], padded + 8
    count = ((frames - 1) >> 4) + 2
    for row in range(rows):
        start = cuts[row]
        for time in range(cuts[row + 1] - start):
            rest[start + time] = line[start + time] - beat[time]
    for frame in range(8):
        padded[frame] = rest[0]
    for frame in range(frames + 8, 16 * count):
        padded[frame] = rest[frames - 1]
    for knot in range(count):
        total: i32 = 0
        for frame in range(16):
            total += padded[16 * knot + frame]
        knots[knot] = total >> 2


@cfunc
@inline
@nogil
@exceptval(check=False)
def add_between(out: p_int, left: i32, right: i32, sign: i32, count: i32) -> cython.void:
    step: i32
    for step in range(count):
        between: i32 = 16 * left + (right - left) * step
        out[step] += sign * (between >> 6)


@cfunc
@inline
@nogil
@exceptval(check=False)
def add_knots(line: p_int, frames: i64, knots: p_int, sign: i32, start: i64, stop: i64) -> cython.void:
    """Add straight lines between the knots, which are 16 frames apart, to at least frames start..stop."""
    whole = frames // 16
    for knot in range(start // 16, min((stop + 15) // 16, whole)):
        add_between(line + 16 * knot, knots[knot], knots[knot + 1], sign, 16)
    if stop > 16 * whole:
        add_between(line + 16 * whole, knots[whole], knots[whole + 1], sign, frames % 16)


@cfunc
@nogil
@exceptval(check=False)
def add_ramp(start: p_int, direction: i64, height: i64, frames: i64) -> cython.void:
    slope = (height << 8) // frames
    for i in range(frames):
        start[direction * i] += cython.cast(i32, (slope * (frames - i)) >> 8)


@cfunc
@nogil
@exceptval(check=False)
def smooth_seam(line: p_int, cuts: p_longlong, ramp: i64, limit: i64) -> cython.void:
    """Spread the step at the second of three cuts, up to `limit`, over `ramp` frames on either side."""
    if min(cuts[1] - cuts[0], cuts[2] - cuts[1]) < 2 * ramp + 2:
        return
    after = line + cuts[1]
    before = after - 2
    jump = cython.cast(i64, after[0]) - before[1]
    slopes = cython.cast(i64, after[1]) - after[0] + before[1] - before[0]
    half = min(max((2 * jump - slopes) >> 2, -limit), limit)
    add_ramp(after - 1, -1, half, ramp)
    add_ramp(after, 1, -half, ramp)


@cfunc
@nogil
@exceptval(check=False)
def pin_end(end: p_int, direction: i64, wanted: i64, ramp: i64, limit: i64) -> cython.void:
    add_ramp(end, direction, min(max(wanted - end[0], -limit), limit), ramp)
