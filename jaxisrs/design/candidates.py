"""The designs that the search finds, each scored as its user will score it, and the choice among them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxisrs.design.optimum import name_worst_channels
from jaxisrs.design.problem import Problem, Trial, reading_of, scalar_score_of
from jaxisrs.design.region import Region
from jaxisrs.design.search import Ending, Progress, Search
from jaxisrs.design.variables import Kind, Vector
from jaxisrs.errors import InputError, SolveError
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.snr.result import Result

_MATCHINGS = 3
_MATCHINGS_TO_FLOOR = 8
_AMPLE_DB = 0.1  # a margin this far above the floor is a good enough start
_MORE_DECIMALS = (0, 2, 6)
_ROUNDING_DB = 0.05  # the most margin that rounding can cost
_MATCHED_DB = 0.001  # in total NLI
_MATCHED_AT_FLOOR_DB = 1e-5  # for a design that falls short of its floor


@dataclass(frozen=True)
class Candidate:
    point: Vector | None  # None for the link as given
    link: Link
    results: list[Result]  # as written, and then in each condition
    chosen: Trial  # by the chosen model
    integral: Trial
    breaches: list[str]  # of limits other than the floor
    meets_floor: bool

    @property
    def is_valid(self) -> bool:
        """Whether it is solved, and keeps to every limit but perhaps the floor."""
        return not self.breaches and self.integral.solved and self.chosen.solved

    @property
    def is_allowed(self) -> bool:
        return self.is_valid and self.meets_floor


class Optimizer:
    """Runs the search, and brings its NLI to the chosen model's at each optimum until the two agree.

    `evaluate` gives the chosen model's results for a link, as written and then in each condition.
    """

    def __init__(self, problem: Problem, evaluate: Callable[[Link], list[Result]], progress: Progress | None) -> None:
        self.problem = problem
        self.region = problem.region
        self.design = problem.region.design
        self.evaluate = evaluate
        self.search = Search(problem, progress)
        self.candidates = list[Candidate]()
        self.ending = Ending.BLOCKED

    def run(self) -> None:
        try:
            first = self._first_point()
            if self.problem.floor_db is not None:
                safe = self._reach_floor(first, self.problem.floor_db)
                if safe is None:
                    return
                assert safe.point is not None
                first = safe.point
                self.candidates.append(safe)
                self._match_nli(safe)
            elif self.problem.follows_mixing:  # which may be most of the NLI
                self._match_nli(self._rounded(first))
            self._search_and_match(first)
        except KeyboardInterrupt:
            if self.search.best is None:
                raise
            self.candidates.append(self._rounded(self.search.best.point))
            self.ending = Ending.INTERRUPTED

    def choose(self, start: Candidate) -> Candidate:
        """The best that keeps to the limits. That may be the link as given."""
        allowed = [each for each in self.candidates if each.is_allowed]
        if start.is_allowed:
            # Another must be no worse by the integral either, unless that is the less exact model.
            least = -np.inf if self.problem.follows_mixing else start.integral.score
            allowed = [start, *(each for each in allowed if each.integral.score >= least)]
        if allowed:
            return max(allowed, key=lambda each: each.chosen.score)
        if valid := [each for each in (start, *self.candidates) if each.is_valid]:
            raise self._floor_error(valid)
        if start.chosen.has_solution and not np.isfinite(start.chosen.score):
            raise InputError(
                f"the objective is {start.chosen.score} for this link, and finite for no design that was tried: "
                "a dark channel's SNR is -inf, and that from an absent noise is inf"
            )
        raise SolveError(
            f"no design was found that can be solved and keeps to {' and '.join(start.breaches) or 'the limits'}: "
            "lower the powers or their ranges, and check any fixed gain_db"
        )

    def assess(self, values: Vector, link: Link, results: list[Result], point: Vector | None = None) -> Candidate:
        integral = self.problem.trial(values, matched=False)
        watched = results[: self.problem.condition_count]
        scalar_score = scalar_score_of(self.design.objective, results[0], link)
        if self.design.objective == "flat-gain":  # the gain, like the totals, does not depend on the NLI model
            scalar_score = integral.readings.scalar_score[0]
        readings = [reading_of(result, scalar_score, integral.totals_dbm) for result in watched]
        chosen = self.problem.trial_from(values, readings)

        breaches = self.region.breaches(values) + [each.stated for each, _ in self.problem.breaches(integral)]
        if not breaches and any(np.any(result.warnings.amplifier_overload) for result in results):
            breaches.append("max_output_dbm")
        meets_floor = self.design.min_margin_db is None or chosen.margin_db >= self.design.min_margin_db
        return Candidate(point, link, results, chosen, integral, list(dict.fromkeys(breaches)), meets_floor)

    def _rounded(self, point: Vector) -> Candidate:
        """The design at a point, in as few decimals as keep it within the limits."""
        point = self.region.inside(point)
        for more in _MORE_DECIMALS:
            values = self.region.rounded(point, more)
            link = self.region.controls.write(values)
            candidate = self.assess(values, link, self.evaluate(link), point)
            shortfall_db = (self.design.min_margin_db or 0.0) - candidate.chosen.margin_db
            if candidate.is_valid and (candidate.meets_floor or shortfall_db > _ROUNDING_DB):
                break
        return candidate

    def _match_nli(self, candidate: Candidate, falls_short: bool = False) -> bool:
        """Give the search the chosen model's NLI at this design. Returns whether that changed the offsets."""
        if self.design.objective == "flat-gain" and self.design.min_margin_db is None:
            return False
        searched_db = self.problem.trial(candidate.chosen.values).readings.nli_snrs_db
        chosen_db = candidate.chosen.readings.nli_snrs_db
        is_present = np.isfinite(searched_db) & np.isfinite(chosen_db)
        change_db = np.subtract(searched_db, chosen_db, np.zeros_like(chosen_db), where=is_present)
        tolerance_db = _MATCHED_AT_FLOOR_DB if falls_short else _MATCHED_DB
        if np.abs(_total_db(searched_db) - _total_db(chosen_db)).max() < tolerance_db:
            return False
        self.problem.offsets_db = self.problem.offsets_db + change_db
        return True

    def _search_and_match(self, first: Vector, enough: float = math.inf) -> None:
        """It stops early at a score that is `enough`."""
        found = self.search.run(first, enough + _AMPLE_DB)
        if found is None:
            self.ending = Ending.STALLED if self.candidates else Ending.BLOCKED
            return
        for count in range(_MATCHINGS_TO_FLOOR + 1):
            candidate = self._rounded(found.point)
            self.candidates.append(candidate)
            falls_short = self.problem.floor_db is not None and not candidate.meets_floor
            self.ending = Ending.STALLED if falls_short else found.ending
            is_last = count >= (_MATCHINGS_TO_FLOOR if falls_short else _MATCHINGS)
            is_done = is_last or not candidate.is_valid or candidate.chosen.score >= enough
            if is_done or not self._match_nli(candidate, falls_short):
                return
            found = self.search.resume(found)

    def _reach_floor(self, first: Vector, floor_db: float) -> Candidate | None:
        """A design that keeps to the floor, by a search for the most margin. None if nothing could be solved."""
        given = self._rounded(first)
        if given.is_allowed:
            return given
        design = replace(self.design, objective="min-margin", target_gain_db=None)
        problem = Problem(Region(self.region.controls.link, design, self.region.conditions), self.problem.model)
        problem.nodes = self.problem.nodes
        # So far there is no design to report, or to keep on an interrupt.
        progress = self.search.progress
        for_margin = Optimizer(problem, self.evaluate, None if progress is None else lambda *_: progress(0.0, math.nan))
        self._match_nli(given, falls_short=not given.meets_floor)
        problem.offsets_db = self.problem.offsets_db
        self.problem.offsets_db = self.problem.no_offsets  # to be matched afresh, at the design that is found
        for_margin._search_and_match(first, enough=floor_db)
        self.problem.nodes = problem.nodes

        valid = [each for each in for_margin.candidates if each.is_valid]
        if not valid:
            return None
        safest = max(valid, key=lambda each: each.chosen.score)
        if not safest.meets_floor:
            raise for_margin._floor_error(valid)
        return self.assess(safest.chosen.values, safest.link, safest.results, safest.point)

    def _floor_error(self, valid: list[Candidate]) -> SolveError:
        safest = max(valid, key=lambda each: each.chosen.margin_db)
        margin_db = math.floor(1000 * safest.chosen.margin_db) / 1000  # down, so that it serves as a floor
        where = name_worst_channels(dict(zip(self.region.condition_names, safest.results, strict=True)))
        ended = self.ending.value
        verdict = "cannot be met" if ended == Ending.CONVERGED else f"was not met by a search that ended {ended!r}"
        return SolveError(
            f"min_margin_db = {self.design.min_margin_db:g} {verdict}: the best margin within the other limits is "
            f"{margin_db:.3f} dB ({where}). Lower the floor, or loosen the limits"
        )

    def _first_point(self) -> Vector:
        """The link as given, moved inside the limits. The search gets as many nodes as that needs."""
        problem = self.problem
        controls = self.region.controls
        variables = self.region.variables
        point = self.region.inside(variables.fit(controls.read()))
        trial = problem.trial(variables.controls_at(point))
        if not trial.has_solution:
            # Each finer grid compiles, so ask the cheaper program first whether one will help.
            watched = self.evaluate(controls.write(trial.values))[: problem.condition_count]
            is_too_coarse = all(result.converged for result in watched)
            while is_too_coarse and problem.refine():
                is_too_coarse = not problem.trial(trial.values).has_solution
        elif problem.breaches(trial):
            lowest = variables.controls_at(variables.at_lowest(point))
            moving = [each.member for each in variables.each if each.kind == Kind.WAVELENGTH]
            may_lower_totals = np.isin(variables.kinds, [Kind.TILT, Kind.PARAMETER]).any()
            if not (may_lower_totals or lowest[controls.powers[moving]].any()):
                for ceiling, least_dbm in problem.breaches(problem.trial(lowest)):
                    raise self.region.contradiction(ceiling, least_dbm)
        return point


def _total_db(snrs_db: Float[Leaf, "conditions causes channels"]) -> Float[np.ndarray, "conditions channels"]:
    """The NLI from all causes, and a fixed small value for a channel that is dark or has none."""
    ratios = np.where(np.isfinite(snrs_db), 10 ** (-snrs_db / 10), 0)
    return 10 * np.log10(np.maximum(ratios.sum(axis=1), 1e-20))
