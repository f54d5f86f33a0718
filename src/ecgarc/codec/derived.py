"""Leads that are linear in earlier ones (III, aVR, aVL, aVF), found from the samples and not from their names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import mul, sub

import numpy as np

from ecgarc.codec import kernels
from ecgarc.codec.fields import INT32, Reader, Writer
from ecgarc.codec.ladder import ONE, Ladder
from ecgarc.codec.types import Samples

ROUNDING_RMS = 0.8  # the error, in rungs, that rounding a lead and its sources can leave
WEAKEST_LINK = 0.1  # and the most that the error may be of the lead's own RMS
SNAP = 0.01  # weights this near to a multiple of a half are taken to be one
LARGEST_WEIGHT = 8
FEWEST_FRAMES = 64
FEWEST_LEADS = 3  # with two there is nothing to derive that the lead transform does not find
FINDING_PROBES = 2048
PROBES = 1024  # frames on which rules are fitted and compared
RIDGE = 1e-3

# For each derived lead, the weight of each earlier independent lead that it needs.
Derived = dict[int, dict[int, float]]


def find_derived(samples: Samples, varying: list[int], ladders: Sequence[Ladder | None]) -> Derived:
    found: Derived = {}
    if len(varying) < FEWEST_LEADS or samples.shape[1] < FEWEST_FRAMES:
        return found
    _, covariance = kernels.axes.moments(
        samples, range(len(samples)), 1 + samples.shape[1] // FINDING_PROBES, 0
    )
    for count, lead in enumerate(varying[1:], 1):
        ladder = ladders[lead]
        allowed = min(
            ROUNDING_RMS * (ladder.spacing / ONE if ladder else 1),
            WEAKEST_LINK * covariance[lead, lead] ** 0.5,
        )
        if kernels.axes.regress(covariance, varying[:count], lead, RIDGE)[1] > allowed:
            continue
        sources = [other for other in varying[:count] if other not in found]
        weights = _snapped(kernels.axes.regress(covariance, sources, lead, RIDGE)[0])
        if 0 < max(map(abs, weights)) <= LARGEST_WEIGHT:
            found[lead] = {source: weight for source, weight in zip(sources, weights, strict=True) if weight}
    return found


def _snapped(weights: list[float]) -> list[float]:
    halves = [round(2 * weight) / 2 for weight in weights]
    return halves if max(map(abs, map(sub, weights, halves))) < SNAP else weights


@dataclass(frozen=True)
class Rule:
    """Predicts a derived lead's levels from the values, or the levels, of all earlier leads."""

    from_levels: bool
    weights: tuple[int, ...]  # in 65536ths
    intercept: int  # in 256ths

    @property
    def in_halves(self) -> bool:
        return not any(weight % (ONE // 2) for weight in self.weights)


@dataclass(frozen=True)
class Choice:
    rule: Rule
    on_ladder: bool
    bits_per_sample: float


def choose_rule(values: Samples, levels: Samples, lead: int, sources: list[int], on_ladder: bool) -> Choice:
    """The cheapest rule: devices derive leads before or after rescaling, and round in different ways."""
    stride = -(-values.shape[1] // PROBES)
    few_values, few_levels = (kernels.leads.thin(part, lead + 1, stride) for part in (values, levels))
    routes = [(False, False)] + [(False, True)] * on_ladder
    if not kernels.leads.equal(few_values[:lead], few_levels[:lead]):
        routes.append((True, on_ladder))
    choices = []
    for from_levels, to_rungs in routes:
        lines = few_levels if from_levels else few_values
        if from_levels != to_rungs:
            lines = np.concatenate([lines[:lead], (few_levels if to_rungs else few_values)[lead:]])
        for rule in _fits(lines, sources, from_levels):
            bits = kernels.entropy.estimate_bits(rule, lines)
            choices.append(Choice(rule, to_rungs, bits / lines.shape[1]))
    return min(choices, key=lambda choice: choice.bits_per_sample + 0.01 * choice.on_ladder)


def _fits(lines: Samples, sources: list[int], from_levels: bool) -> Iterator[Rule]:
    """Least squares for the last line: over the independent sources, then over every line from the first of them."""
    lead = len(lines) - 1
    means, covariance = kernels.axes.moments(lines, range(lead + 1), 1, 0)
    for used, snap in ((sources, True), (list(range(sources[0], lead)), False)):
        fitted = kernels.axes.regress(covariance, used, lead, RIDGE / lines.shape[1])[0]
        weights = [0] * lead
        for source, weight in zip(used, _snapped(fitted) if snap else fitted, strict=True):
            weights[source] = round(ONE * min(max(weight, -LARGEST_WEIGHT), LARGEST_WEIGHT))
        intercept = means[lead] - sum(map(mul, weights, means)) / ONE
        rule = Rule(from_levels, tuple(weights), 256 * round(intercept))
        yield rule if rule.in_halves else Rule(from_levels, rule.weights, round(256 * intercept))


def write_rule(out: Writer, rule: Rule) -> None:
    shift = 15 * rule.in_halves
    out.bits(rule.from_levels, 1)
    out.bits(shift > 0, 1)
    out.signed_list([weight >> shift for weight in rule.weights])
    out.signed(rule.intercept)


def read_rule(fields: Reader, lead: int) -> Rule:
    from_levels, shift = bool(fields.bits(1)), 15 * fields.bits(1)
    weights = fields.signed_list(lead, LARGEST_WEIGHT * ONE >> shift).tolist()
    return Rule(from_levels, tuple(weight << shift for weight in weights), fields.signed(INT32 << 15))
