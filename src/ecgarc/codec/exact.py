"""The exact layer: lead by lead, the samples given the whole preview."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgarc.codec import fields, kernels
from ecgarc.codec.derived import Choice, Rule, choose_rule, read_rule, write_rule
from ecgarc.codec.distributions import tables
from ecgarc.codec.extents import Extents
from ecgarc.codec.fields import INT32, Reader, Writer, require
from ecgarc.codec.fitting import encode_lead
from ecgarc.codec.ladder import Ladder, read_ladder, write_ladder
from ecgarc.codec.prediction import Plan, Signal, Stored, read_plan, write_plan
from ecgarc.codec.runs import NO_RUNS, Runs, frames_of, held_runs, read_runs, write_runs
from ecgarc.codec.source import Source
from ecgarc.codec.types import Integers, Samples, Waves

METHODS = (Plan, Rule, Stored)
STATE_BYTES = 4
# A lead is cut into lanes that vector instructions code side by side. Each starts cold, and costs a state.
MOST_LANES = 16
FRAMES_PER_LANE = 1024
# Over this, a rule has not found how the lead was derived, and the predictor does better.
DEAREST_RULE_BITS = 2.4


@dataclass(frozen=True)
class _Step:
    """How one lead is coded."""

    ladder: Ladder | None
    held: Runs
    held_values: Integers
    method: Rule | Plan | Stored


class _Leads:
    """The leads coded so far, as the decoder has them: values, and levels (rungs or values; 0 where skipped)."""

    def __init__(self, extents: Extents, frames: int, waves: Waves | None, keep_levels: bool) -> None:
        self.extents, self.frames, self.waves, self.keep_levels = extents, frames, waves, keep_levels
        self.values = np.empty((len(extents.ranges), frames), np.int32)
        self.levels = np.empty_like(self.values)
        for lead, (lowest, highest, _) in enumerate(extents.ranges.tolist()):
            if lowest == highest:
                self.values[lead], self.levels[lead] = lowest, 0

    def sources(self, rule: Rule) -> Samples:
        return self.levels if rule.from_levels else self.values

    def skipped(self, lead: int, held: Runs) -> NDArray[np.uint8]:
        skipped = np.frombuffer(bytearray(self.frames), np.uint8)
        for runs in (self.extents.invalid[lead], held):
            if len(runs):
                skipped[frames_of(runs)] = 1
        return skipped

    def signal(self, lead: int, ladder: Ladder | None, levels: Samples, held: Runs) -> Signal:
        lowest, highest, mean = self.extents.ranges[lead].tolist()
        guide = None if self.waves is None else self.waves[lead]
        if not ladder:
            return Signal(levels, guide, self.skipped(lead, held), mean, lowest, highest)
        first, last = ladder.first_rung, ladder.first_rung + len(ladder.surprises)
        guide = None if guide is None else ladder.scale(guide)
        return Signal(levels, guide, self.skipped(lead, held), (first + last) >> 1, first, last)

    def settle(self, lead: int, step: _Step) -> None:
        """Turn the levels in the lead's line into values. Invalid samples hold the mean until every lead is done."""
        line, invalid = self.values[lead], self.extents.invalid[lead]
        if self.keep_levels:
            kernels.leads.copy(line, self.levels[lead])
        if step.ladder:
            step.ladder.to_values(line, line)
        if len(step.held):
            line[frames_of(step.held)] = np.repeat(step.held_values, step.held[:, 1] - step.held[:, 0])
        if len(invalid):
            line[frames_of(invalid)] = self.extents.means[lead]


def count_lanes(frames: int) -> int:
    return min(-(-frames // FRAMES_PER_LANE), MOST_LANES)


def encode(source: Source, waves: Waves | None, tolerances: Sequence[int]) -> bytes:
    varying, frames = source.extents.varying, source.frames
    if not varying:
        return b""
    out, coder = fields.writer(), kernels.entropy.Encoder(len(varying), frames, count_lanes(frames))
    leads = _Leads(source.extents, frames, waves, keep_levels=True)
    predicted = 0
    for lead in varying:
        step = _encode_lead(coder, leads, source, lead, predicted, tolerances[lead])
        predicted += isinstance(step.method, Plan)
        _write_lead(out, step)
    raw, words = coder.finish()
    out.unsigned(len(raw))
    return b"".join([out.finish(), raw, words])


def decode(data: bytes, extents: Extents, frames: int, waves: Waves | None) -> Samples:
    varying, lanes, source = extents.varying, count_lanes(frames), fields.reader(data)
    steps: list[_Step] = []
    for lead in varying:
        steps.append(_read_lead(source, extents, lead, frames, steps))
    keep_levels = any(isinstance(step.method, Rule) and step.method.from_levels for step in steps)
    leads = _Leads(extents, frames, waves, keep_levels)
    if varying:
        raw_size = source.unsigned(len(data))
        streams = source.rest()
        require(len(streams) >= raw_size + STATE_BYTES * lanes, "exact layer ends early")
        coder = kernels.entropy.Decoder(len(varying), frames, lanes, streams, raw_size)
        require(coder.starts_cleanly(), "exact layer does not start as it should")
        for lead, step in zip(varying, steps, strict=True):
            _decode_lead(coder, leads, lead, step)
        require(coder.ended_cleanly(), "exact layer does not end where it should")
    return extents.mark_invalid(leads.values)


def _encode_lead(
    coder: Writer, leads: _Leads, source: Source, lead: int, predicted: int, tolerance: int
) -> _Step:
    line = source.bridged[lead]
    ladder = None if tolerance else source.ladders[lead]
    levels = ladder.to_rungs(line) if ladder else line.copy() if tolerance else line
    choice = None if tolerance else _choose_rule(leads, source, lead, levels)
    if choice and not choice.on_ladder:
        ladder, levels = None, line
    held = NO_RUNS if choice else held_runs(line)
    if choice:
        method: Rule | Plan | Stored = choice.rule
        coder.derived(choice.rule, leads.sources(choice.rule), levels, leads.skipped(lead, held))
    else:
        method = encode_lead(coder, leads.signal(lead, ladder, levels, held), predicted, tolerance)
    step = _Step(ladder, held, line[held[:, 0]].astype(np.int64), method)
    if lead < max(source.derived, default=0):  # only rules look back at it
        kernels.leads.copy(levels, leads.values[lead])
        if len(held) or len(source.extents.invalid[lead]):
            leads.values[lead, leads.skipped(lead, held).view(np.bool_)] = 0
        leads.settle(lead, step)
    return step


def _choose_rule(leads: _Leads, source: Source, lead: int, levels: Samples) -> Choice | None:
    if lead not in source.derived:
        return None
    kernels.leads.copy(source.bridged[lead], leads.values[lead])
    kernels.leads.copy(levels, leads.levels[lead])
    on_ladder = source.ladders[lead] is not None
    choice = choose_rule(leads.values, leads.levels, lead, list(source.derived[lead]), on_ladder)
    return choice if choice.bits_per_sample < DEAREST_RULE_BITS else None


def _decode_lead(coder: Reader, leads: _Leads, lead: int, step: _Step) -> None:
    levels, method = leads.values[lead], step.method
    if isinstance(method, Rule):
        coder.derived(method, leads.sources(method), levels, leads.skipped(lead, step.held))
    elif isinstance(method, Stored):
        coder.stored(levels, method.floor, method.count, leads.skipped(lead, step.held))
    else:
        plain = not (step.ladder or method.shifts.low_bits or leads.waves is None)
        require(plain or not method.tolerance, "tolerance is out of place")
        signal = leads.signal(lead, step.ladder, levels, step.held)
        coder.predicted(signal.about_start() if method.steady else signal, method, tables(method.shape))
    leads.settle(lead, step)


def _write_lead(out: Writer, step: _Step) -> None:
    out.bits(step.ladder is not None, 1)
    if step.ladder:
        write_ladder(out, step.ladder)
    write_runs(out, step.held)
    out.signed_list(step.held_values)
    out.bits(METHODS.index(type(step.method)), 2)
    if isinstance(step.method, Plan):
        write_plan(out, step.method)
    elif isinstance(step.method, Rule):
        write_rule(out, step.method)
    else:
        out.signed(step.method.floor)
        out.unsigned(step.method.count - 1)


def _read_lead(source: Reader, extents: Extents, lead: int, frames: int, earlier: list[_Step]) -> _Step:
    lowest, highest, _ = extents.ranges[lead].tolist()
    ladder = read_ladder(source, lowest, highest) if source.bits(1) else None
    held = read_runs(source, frames)
    held_values = source.signed_list(len(held), INT32)
    kind = source.bits(2)
    require(kind < len(METHODS), "lead is coded in no known way")
    if METHODS[kind] is Rule:
        return _Step(ladder, held, held_values, read_rule(source, lead))
    if METHODS[kind] is Stored:
        return _Step(
            ladder, held, held_values, Stored(source.signed(INT32), source.unsigned(2 * INT32 - 1) + 1)
        )
    predicted = sum(isinstance(step.method, Plan) for step in earlier)
    return _Step(ladder, held, held_values, read_plan(source, predicted))
