"""Scoring a design as its user will, by the chosen model and by `Integral` beside it, and saying what to watch for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxisrs.design.controls import Vector, numbered
from jaxisrs.design.local_search import Ending
from jaxisrs.design.problem import Problem, Trial, lone_score_of, reading_of
from jaxisrs.design.region import Region
from jaxisrs.design.settings import uses_margins
from jaxisrs.design.surrogate import NliOffsets
from jaxisrs.design.variables import Kind
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.nli.formats import most_bits
from jaxisrs.snr.result import Result

_MORE_DECIMALS = (0, 2, 6)
_MATCHED_DB = 0.001  # in total NLI
_MATCHED_AT_FLOOR_DB = 1e-5  # for a design that falls short of its floor
_DISAGREEMENT_DB = 0.1
_SATURATED_SHARE = 0.995
_NOTE_BY_ENDING = {
    Ending.INTERRUPTED: "the search was interrupted, so this is only the best design so far.",
    Ending.ITERATION_LIMIT: "the search was still gaining when it ran out of iterations. Optimize this design again.",
    Ending.STALLED: "the search found no way to go on, and could not confirm an optimum. Optimize this design again "
    "with more starts, or loosen limits that leave it little room.",
    Ending.BLOCKED: "the search ended beside designs that cannot be solved, or where the objective has no finite "
    "slope, so this may not be an optimum. Narrow the ranges, or lower the ceilings.",
}


@dataclass(frozen=True)
class Candidate:
    point: Vector | None  # None for the link as given
    values: Vector
    link: Link
    results: list[Result]  # as written, and then in each condition
    chosen: Trial  # by the chosen model
    integral: Trial
    breaches: list[str]  # of limits other than the floor
    meets_floor: bool

    @property
    def score(self) -> float:
        return self.chosen.score

    @property
    def is_sound(self) -> bool:
        """Whether it is solved, and keeps to every limit but perhaps the floor."""
        return not self.breaches and self.integral.solved and self.chosen.solved

    @property
    def is_allowed(self) -> bool:
        return self.is_sound and self.meets_floor


class Scorer:
    """`evaluate` gives the chosen model's results for a link, as written and then in each condition."""

    def __init__(self, problem: Problem, evaluate: Callable[[Link], list[Result]]) -> None:
        self.problem = problem
        self.region = problem.region
        self.design = problem.region.design
        self.evaluate = evaluate

    def assess(self, values: Vector, link: Link, results: list[Result], point: Vector | None = None) -> Candidate:
        integral = self.problem.trial(values, self.problem.no_offsets)
        watched = results[: self.problem.condition_count]
        # The gain and the totals do not depend on the NLI model.
        if self.design.objective == "flat-gain":
            lone_score = integral.readings.lone_score[0]
        else:
            lone_score = lone_score_of(self.design.objective, results[0], link)
        readings = [reading_of(result, lone_score, integral.totals_dbm) for result in watched]
        chosen = self.problem.trial_from(values, readings)

        breaches = self.region.breaches(values) + [each.stated for each, _ in self.problem.breaches(integral)]
        if not breaches and any(np.any(result.warnings.amplifier_overload) for result in results):
            breaches.append("max_output_dbm")
        return Candidate(
            point=point,
            values=values,
            link=link,
            results=results,
            chosen=chosen,
            integral=integral,
            breaches=list(dict.fromkeys(breaches)),
            meets_floor=self.design.min_margin_db is None or chosen.margin_db >= self.design.min_margin_db,
        )

    def finish(self, point: Vector) -> Candidate:
        """The design at a point, in as few decimals as keep it within the limits."""
        point = self.region.inside(point)
        for more in _MORE_DECIMALS:
            values = self.region.rounded(point, more)
            link = self.region.controls.write(values)
            candidate = self.assess(values, link, self.evaluate(link), point)
            if candidate.is_allowed or self._is_far_below_floor(candidate):
                break
        return candidate

    def prefers(self, new: Candidate, old: Candidate) -> bool:
        """Whether it is better by the chosen model, and no worse by the integral unless that is the less exact."""
        return new.score > old.score and (self.problem.follows_mixing or new.integral.score >= old.integral.score)

    def next_offsets(self, candidate: Candidate, offsets_db: NliOffsets) -> NliOffsets | None:
        """The offsets that give the search the chosen model's NLI at this design. None if `offsets_db` serve."""
        if self.design.objective == "flat-gain" and self.design.min_margin_db is None:
            return None
        searched_db = self.problem.trial(candidate.values, offsets_db).readings.nli_snrs_db
        chosen_db = candidate.chosen.readings.nli_snrs_db
        is_present = np.isfinite(searched_db) & np.isfinite(chosen_db)
        change_db = np.subtract(searched_db, chosen_db, np.zeros_like(chosen_db), where=is_present)
        tolerance_db = _MATCHED_DB if candidate.meets_floor or self.problem.floor_db is None else _MATCHED_AT_FLOOR_DB
        if np.abs(_total_db(searched_db) - _total_db(chosen_db)).max() < tolerance_db:
            return None
        return offsets_db + change_db

    def _is_far_below_floor(self, candidate: Candidate) -> bool:
        """Too far for rounding to be the cause."""
        floor_db = self.design.min_margin_db
        return floor_db is not None and candidate.is_sound and candidate.chosen.margin_db < floor_db - 0.05


def _total_db(snrs_db: Float[Leaf, "conditions causes channels"]) -> Float[np.ndarray, "conditions channels"]:
    """The NLI from all causes, and a fixed small value for a channel that is dark or has none."""
    ratios = np.where(np.isfinite(snrs_db), 10 ** (-snrs_db / 10), 0)
    return 10 * np.log10(np.maximum(ratios.sum(axis=1), 1e-20))


def write_notes(problem: Problem, start: Candidate, best: Candidate, ending: Ending) -> Iterator[str]:
    region = problem.region
    broken = list(start.breaches)
    if start.chosen.has_solution and not start.meets_floor:
        broken.append(f"min_margin_db = {region.design.min_margin_db:g}")
    if broken:
        yield f"the link as given breaks {' and '.join(broken)}, so it was moved inside the limits first."
    if not start.chosen.has_solution:
        yield "the link as given cannot be solved, so the search began at lower powers."
    if best is start:
        yield "no design was found that improves on the link as given by both models, so it is unchanged."
    if ending in _NOTE_BY_ENDING:
        yield _NOTE_BY_ENDING[ending]
    powers = [each for each in region.variables.each if each.kind == Kind.POWER]
    if idle := [each.member for each in powers if best.values[each.controls[0]] == 0]:
        yield f"{numbered('pump', idle)} ended at 0 mW, and can be left out."
    if region.conditions and not uses_margins(region.design):
        yield (
            "the objective is for the line as written. To design for the conditions too, give required_snr_db, "
            'and min_margin_db or objective = "min-margin".'
        )
    for condition, result in zip(region.conditions, best.results[1:], strict=True):
        if not result.converged:
            yield f"the design cannot be solved in the condition {condition.name!r}."
    yield from _on_saturation(region, best)
    if not problem.follows_mixing:
        yield from _on_disagreement(region, best)


def _on_saturation(region: Region, best: Candidate) -> Iterator[str]:
    channels = best.link.channels
    most_tbps = 2 * np.sum((channels.symbol_rate_gbd / 1e3 * most_bits(channels.modulation))[region.controls.lit])
    throughput_tbps = best.integral.readings.throughput_tbps[0]
    if region.design.objective == "throughput" and throughput_tbps > _SATURATED_SHARE * most_tbps:
        yield (
            f"the modulation formats carry at most {most_tbps:.2f} Tb/s, so more SNR gains almost nothing. "
            'For the most margin, use objective = "min-snr".'
        )


def _on_disagreement(region: Region, best: Candidate) -> Iterator[str]:
    excesses_db = best.chosen.readings.snr_db - best.integral.readings.snr_db
    condition, channel = map(int, np.unravel_index(np.argmax(np.abs(excesses_db)), excesses_db.shape))
    excess_db = excesses_db[condition, channel]
    if abs(excess_db) > _DISAGREEMENT_DB:
        where = f" in the condition {region.conditions[condition - 1].name!r}" if condition else ""
        yield (
            f"the models disagree: the SNR of channel {channel + 1}{where} is {abs(excess_db):.2f} dB "
            f"{'lower' if excess_db > 0 else 'higher'} by the integral model, and the throughput is "
            f"{best.integral.readings.throughput_tbps[condition]:.2f} Tb/s. The integral is exact: optimize with it."
        )
