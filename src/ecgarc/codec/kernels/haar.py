"""The Haar transform along beats, eight columns at a time. Each column is closed up over the rows that reach it."""

import cython
from cython import cfunc, exceptval, inline, nogil, p_int, p_uchar
from cython import int as i32
from cython import longlong as i64
from cython import uchar as u8
from cython import ulonglong as u64
from cython.cimports.intrinsics import Ints, any_set, gather, greater, ints
from cython.cimports.libc.string import memcpy

from ecgarc.codec.kernels.vectors import IntsRef, ints_at

ROOT_HALF = cython.declare(cython.const[i32], 46341)  # times 2**16

Columns = cython.struct(
    count=i64,
    depth=i64,
    width=i64,
    reached=p_uchar,
    heights=p_int,
    rows=p_int[256],  # of one component, in the order of the cube; null where a row is not wanted
    models=p_int[256],
    clusters=u8[256],
)
ColumnsRef = cython.typedef(cython.pointer[Columns])


@cfunc
@inline
@nogil
@exceptval(check=False)
def times_root_half(values: Ints) -> Ints:
    part: i32 = ROOT_HALF - 65536
    return values + (values >> 16) * part + (((values & 65535) * part + 32768) >> 16)


@cfunc
@inline
@nogil
@exceptval(check=False)
def butterfly(stack: IntsRef, first: i64, second: i64, heights: Ints) -> cython.void:
    """Sums and differences in place, in the columns that are tall enough. It is its own inverse."""
    a: Ints = stack[first]
    b: Ints = stack[second]
    paired: Ints = greater(heights, ints(second))
    stack[first] = (times_root_half(a + b) & paired) | (a & ~paired)
    stack[second] = times_root_half(a - b) & paired


@cfunc
@inline
@nogil
@exceptval(check=False)
def tallest(heights: p_int) -> i64:
    height: i32 = 0
    for i in range(8):
        height = max(height, heights[i])
    return height


@cfunc
@inline
@nogil
@exceptval(check=False)
def count_pairs(height: i64, level: i64) -> i64:
    return (height + (1 << level) - 1) >> (level + 1)


@cfunc
@inline
@nogil
@exceptval(check=False)
def is_even(heights: p_int) -> cython.bint:
    """Columns of one height are reached by the same rows, since a longer row fills all that a shorter one does."""
    return not any_set(ints_at(heights)[0] ^ ints(heights[0]))


@cfunc
@inline
@nogil
@exceptval(check=False)
def any_reached(reached: p_uchar) -> cython.bint:
    marks: u64 = 0
    memcpy(cython.address(marks), reached, 8)
    return marks != 0


@cfunc
@inline
@nogil
@exceptval(check=False)
def stack_up(columns: ColumnsRef, time: i64, stack: IntsRef) -> cython.void:
    cursors = cython.declare(i32[8], [0, 1, 2, 3, 4, 5, 6, 7])
    values = cython.declare(i32[8])
    even: cython.bint = is_even(columns.heights + time)
    height: i64 = 0
    for row in range(columns.count):
        reached = columns.reached + row * columns.width + time
        if not any_reached(reached):
            continue
        ints_at(values)[0] = ints_at(columns.rows[row] + time)[0] - ints_at(columns.models[row] + time)[0]
        if even:
            stack[height] = ints_at(values)[0]
            height += 1
            continue
        for i in range(8):
            cython.cast(p_int, stack)[cursors[i]] = values[i]
        for i in range(8):
            cursors[i] += 8 * reached[i]


@cfunc
@inline
@nogil
@exceptval(check=False)
def unstack(columns: ColumnsRef, time: i64, stack: IntsRef) -> cython.void:
    cursors = cython.declare(i32[8], [0, 1, 2, 3, 4, 5, 6, 7])
    even: cython.bint = is_even(columns.heights + time)
    height: i64 = 0
    for row in range(columns.count):
        reached = columns.reached + row * columns.width + time
        out = columns.rows[row]
        model = columns.models[row]
        if even:
            if out:
                ints_at(out + time)[0] = stack[height] + ints_at(model + time)[0]
            height += reached[0]
        elif any_reached(reached):
            if out:
                ints_at(out + time)[0] = gather(cython.cast(p_int, stack), cursors) + ints_at(model + time)[0]
            for i in range(8):
                cursors[i] += 8 * reached[i]


@cfunc
@nogil
@exceptval(check=False)
def analyse_strip(columns: ColumnsRef, time: i64, cube: p_int) -> cython.void:
    """Into a cube of zeros."""
    stack = cython.declare(Ints[257])
    heights: Ints = ints_at(columns.heights + time)[0]
    height = tallest(columns.heights + time)
    stack[0] = ints(0)
    stack_up(columns, time, stack)
    for level in range(8):
        for pair in range(count_pairs(height, level)):
            second = (2 * pair + 1) << level
            butterfly(stack, second - (1 << level), second, heights)
            ints_at(cube + ((columns.depth >> (level + 1)) + pair) * columns.width + time)[0] = stack[second]
    ints_at(cube + time)[0] = stack[0] & greater(heights, ints(0))


@cfunc
@nogil
@exceptval(check=False)
def synthesise_strip(columns: ColumnsRef, time: i64, cube: p_int) -> cython.void:
    """The inverse of `analyse_strip`. What it leaves in the places that a row does not reach has no meaning."""
    stack = cython.declare(Ints[257])
    heights: Ints = ints_at(columns.heights + time)[0]
    height = tallest(columns.heights + time)
    seen: Ints = ints_at(cube + time)[0]
    stack[0] = seen
    for level in range(8):
        for pair in range(count_pairs(height, level)):
            second = (2 * pair + 1) << level
            stack[second] = ints_at(cube + ((columns.depth >> (level + 1)) + pair) * columns.width + time)[0]
            seen |= stack[second]
    if any_set(seen):
        for level in range(7, -1, -1):
            for pair in range(count_pairs(height, level)):
                butterfly(stack, 2 * pair << level, (2 * pair + 1) << level, heights)
        unstack(columns, time, stack)
    elif height:  # as in most of the finest band, the rows are their models
        for row in range(columns.count):
            if columns.rows[row]:
                ints_at(columns.rows[row] + time)[0] = ints_at(columns.models[row] + time)[0]


@cfunc
@nogil
@exceptval(check=False)
def mark_cube(heights: p_int, depth: i64, width: i64, live: p_uchar) -> cython.void:
    """Mark the places that columns of these heights fill."""
    for time in range(width):
        live[time] = heights[time] > 0
    level: i32 = 0
    while depth >> level > 1:
        slot = depth >> (level + 1)
        for pair in range(slot):
            second: i32 = (2 * pair + 1) << level
            marks = live + (slot + pair) * width
            for time in range(width):
                marks[time] = second < heights[time]
        level += 1
