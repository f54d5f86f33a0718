"""Coding a predicted lead, step by step: vectors choose each lane's table, and the symbols follow one by one."""

import cython
from cython import cfunc, exceptval, inline, nogil, p_int, p_uint
from cython import int as i32
from cython import longlong as i64
from cython import uint as u32
from cython.cimports.intrinsics import Ints, any_set, gather, ints, least

from ecgarc.codec.kernels.lanes import (
    BoardRef,
    LeadRef,
    ModelRef,
    Trend,
    choose_tables,
    finish_lead,
    is_coded,
    lay_cues,
    pair_taps,
    predict,
    remember,
    restore_levels,
    scale_index,
    spread_factors,
    start_trends,
    track,
)
from ecgarc.codec.kernels.streams import (
    ALL_SLOTS,
    LANES,
    StreamRef,
    drop_symbols,
    put_escaped,
    put_raw,
    take_escaped,
    take_raw,
)
from ecgarc.codec.kernels.vectors import IntsRef

MIDDLE = cython.declare(cython.const[i32], 63)
ESCAPE = cython.declare(cython.const[i32], 127)

Step = cython.struct(
    tables=Ints[2], raw=Ints[2], middles=Ints[2], symbols=Ints[2], places=Ints[2], slots=Ints[2]
)
StepRef = cython.typedef(cython.pointer[Step])


@cfunc
@inline
@nogil
@exceptval(check=False)
def put_symbols(stream: StreamRef, model: ModelRef, now: StepRef) -> cython.void:
    slots = cython.cast(IntsRef, stream.slots + stream.slot_count)
    stream.slot_count += LANES
    for half in range(2):
        slots[half] = gather(model.slots, cython.cast(p_int, now.places) + 8 * half)
    if not any_set(is_escape(slots[0]) | is_escape(slots[1])):
        return
    for lane in range(LANES):
        if escapes(cython.cast(p_uint, slots)[lane]):
            put_escaped(stream, cython.cast(p_int, now.symbols)[lane] - MIDDLE)


@cfunc
@inline
@nogil
@exceptval(check=False)
def escapes(slots: u32) -> cython.bint:
    """Only the escape's slots reach the last one without being all of them."""
    return slots > ALL_SLOTS


@cfunc
@inline
@nogil
@exceptval(check=False)
def is_escape(slots: Ints) -> Ints:
    return (slots >> 31) & (slots << 16)


@cfunc
@inline
@nogil
@exceptval(check=False)
def take_symbols(stream: StreamRef, model: ModelRef, now: StepRef) -> cython.void:
    tables, slots = cython.cast(p_uint, now.tables), cython.cast(p_uint, now.slots)
    symbols = cython.cast(p_int, now.symbols)
    all_slots, guesses = cython.cast(p_uint, model.slots), model.guesses
    for half in range(2):
        now.slots[half] = cython.cast(IntsRef, stream.states)[half] & 32767
        now.places[half] = (now.tables[half] << 8) + (now.slots[half] >> 7)
        now.tables[half] <<= 7
    for four in range(4):
        for i in range(4):  # so that it is unrolled
            lane = 4 * four + i
            symbol: u32 = guesses[cython.cast(p_uint, now.places)[lane]]
            while all_slots[tables[lane] + symbol] >> 16 <= slots[lane]:
                symbol += 1
            symbols[lane], slots[lane] = symbol, all_slots[tables[lane] + symbol]
    for half in range(2):
        drop_symbols(stream, half, now.slots[half])
    if any_set(is_escape(now.slots[0]) | is_escape(now.slots[1])):
        for lane in range(LANES):
            if escapes(slots[lane]):
                symbols[lane] = cython.cast(i32, take_escaped(stream) + MIDDLE)


@cfunc
@nogil
@exceptval(check=False)
def put_lead(stream: StreamRef, board: BoardRef, lead: LeadRef, model: ModelRef) -> cython.void:
    """Code the numbers and centres that fitting left on the board."""
    trends = cython.declare(Trend[2])
    now = cython.declare(Step)
    start_trends(trends)
    spread_factors(model)
    for step in range(board.steps):
        for half in range(2):
            at = 2 * step + half
            index: Ints = scale_index(board, model, cython.address(trends[half]), at)
            now.tables[half] = choose_tables(
                board.cues[at],
                index,
                board.centres[at],
                cython.address(now.raw[half]),
                cython.address(now.middles[half]),
            )
            offsets: Ints = (board.numbers[at] >> now.raw[half]) - now.middles[half]
            now.symbols[half] = (offsets & is_coded(board.cues[at])) + MIDDLE
            listed: Ints = least(now.symbols[half] | (now.symbols[half] >> 31), ints(ESCAPE)) & ESCAPE
            now.places[half] = (now.tables[half] << 7) + listed
            track(board, model, cython.address(trends[half]), at, board.numbers[at], board.centres[at])
        put_symbols(stream, model, cython.address(now))
        if any_set(now.raw[0] | now.raw[1]):
            raw, numbers = cython.cast(p_int, now.raw), cython.cast(p_int, board.numbers + 2 * step)
            for lane in range(board.lanes):
                put_raw(stream, numbers[lane] & ((cython.cast(i64, 1) << raw[lane]) - 1), raw[lane])
    finish_lead(board)
    for frame in range(board.frames if model.low_bits else 0):
        if not lead.skipped[frame]:
            put_raw(stream, lead.levels[frame] & ((1 << model.low_bits) - 1), model.low_bits)


@cfunc
@nogil
@exceptval(check=False)
def take_lead(stream: StreamRef, board: BoardRef, lead: LeadRef, model: ModelRef) -> cython.void:
    trends = cython.declare(Trend[2])
    predictions = cython.declare(Ints[2])
    low = cython.declare(Ints[2])
    now = cython.declare(Step)
    exact: Ints = ints(-1 if lead.step == 1 else 0)
    start_trends(trends)
    spread_factors(model)
    pair_taps(model)
    lay_cues(board, lead, model)
    for step in range(board.steps):
        predict(board, model, step, predictions)
        for half in range(2):
            index: Ints = scale_index(board, model, cython.address(trends[half]), 2 * step + half)
            now.tables[half] = choose_tables(
                board.cues[2 * step + half],
                index,
                predictions[half] & exact,
                cython.address(now.raw[half]),
                cython.address(now.middles[half]),
            )
            low[half] = ints(0)
        take_symbols(stream, model, cython.address(now))
        if any_set(now.raw[0] | now.raw[1]):
            for lane in range(board.lanes):
                cython.cast(p_int, low)[lane] = take_raw(stream, cython.cast(p_int, now.raw)[lane])
        for half in range(2):
            at = 2 * step + half
            numbers: Ints = ((now.middles[half] + now.symbols[half] - MIDDLE) << now.raw[half]) + low[half]
            track(board, model, cython.address(trends[half]), at, numbers, predictions[half] & exact)
            if lead.step > 1:
                numbers = ((predictions[half] + 128) >> 8) + numbers * lead.step
            remember(board, model, at, numbers)
            board.numbers[at] = numbers
    finish_lead(board)
    restore_levels(board, lead, model.low_bits)
    for frame in range(board.frames if model.low_bits else 0):
        if not lead.skipped[frame]:
            lead.levels[frame] += take_raw(stream, model.low_bits)
