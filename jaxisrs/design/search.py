"""The search for the optimum: a rough local search by SLSQP from each seeded start, then a fine one from the best.

The least of several scores s has kinks, so it is raised by the exponential method of multipliers (Kort and Bertsekas).
With a sharpness p and shares μ, each pass solves the smooth problem

    maximize  F = −(1/p) ln Σ_j μ_j exp(−p s_j)     within the ranges and below the ceilings,

and then each term's part of that sum becomes its share:  μ_j ← μ_j exp(−p (s_j − F)).  The shares tend to the scores'
Lagrange multipliers. Since ∇F = Σ_j μ_j ∇s_j with the new shares, a step takes one derivative, not one for each score.

A floor under the margins is one constraint of the same form, with shares of its own. Its F lies above the least margin
until those shares have settled, so the floor is neared from below.
"""

import math
import warnings
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import lru_cache
from importlib import import_module
from typing import NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from jaxisrs.design.optimum import History
from jaxisrs.design.problem import HEADROOM_DB, Problem, SoftMinimum, Trial
from jaxisrs.design.region import Region
from jaxisrs.design.settings import value_of
from jaxisrs.design.variables import Kind, Vector

Progress = Callable[[float, float], None]


class Ending(StrEnum):
    CONVERGED = "converged"
    BLOCKED = "blocked"
    ITERATION_LIMIT = "iteration-limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


# SLSQP's other statuses say that its subproblem or its line search failed.
_ENDING_BY_STATUS = {0: Ending.CONVERGED, 9: Ending.ITERATION_LIMIT}


@dataclass(frozen=True)
class Iterate:
    point: Vector
    score: float = -np.inf  # until a point keeps to the limits
    ending: Ending = Ending.BLOCKED
    shares: Vector | float = 1.0  # μ of the scores
    margin_shares: Vector | None = None  # and of the margins; equal at first


class Effort(NamedTuple):
    tolerance: float  # in units of the natural score
    iterations: int
    sharpness: tuple[float, ...]  # p for each pass, in 1/dB
    negligible: float = 1e-4  # a gain that is worth no restart, in the same units as the tolerance


_ROUGH = Effort(tolerance=1e-4, iterations=60, sharpness=(5,))
_FINE = Effort(tolerance=1e-9, iterations=100, sharpness=(30, 300))
_FINE_FOR_SEVERAL = _FINE._replace(tolerance=1e-6, negligible=1e-3)  # a soft minimum is no more exact than that
_CONFIRMING = 1e-4  # a tolerance; at the fine one, rounding can defeat SLSQP's line search even at an optimum
_FINE_SEARCHES = 2
_SAME_OPTIMUM_STEPS = 0.3  # rough optima are one if no variable differs by this many natural steps
_RESTARTS = 8
_POWER_SHARES = (1, 0.95, 0.85, 0.7, 0.5, 0.25, 0.1, 0.03, 0)  # to try in turn, for a start that fails
_NATURAL_MW = 100.0
_FAILED = 1e6  # in place of a failed solve's loss; SLSQP then cuts its step to a tenth
_LEAST_SHARE = 1e-7  # so that a score which has ceased to matter can come back
_SPARE_PASSES = 5  # to come up to the floor
_NEAR_ENOUGH = 0.01  # for the slacks of a rough search, in their natural size
_RECENT = 10  # a search is blocked if one of its last so many solves failed
_PUMP_MW_PER_DB = 300.0  # in each span


class Search:
    def __init__(self, problem: Problem, progress: Progress | None) -> None:
        self.problem = problem
        self.region = problem.region
        self.design = problem.region.design
        kinds = self.region.variables.kinds  # pump wavelengths are what gives local optima
        self.count = self.design.starts or (8 if Kind.WAVELENGTH in kinds else 3 if Kind.POWER in kinds else 1)
        self.best: Iterate | None = None  # so far, for an interruption
        self.progress = progress
        self._history_rows = list[tuple[float, float, int]]()
        self._start = 0
        self._starts_done = 0
        self._keeps_history = True
        self.natural_score = 1.0
        import_module("scipy.optimize")  # it loads lazily, and brings a thread pool of its own
        self._thread_pools = ThreadpoolController()

    @property
    def history(self) -> History:
        scores, best, start = np.reshape(self._history_rows, (-1, 3)).T
        objective = self.design.objective
        return History(value_of(objective, scores), value_of(objective, best), start.astype(int))

    def run(self, first: Vector, enough: float = math.inf) -> Iterate | None:
        """The best optimum, unless no start led to a point that could be solved and kept to the limits.

        A rough optimum is returned at once if its score is `enough`.
        """
        random = np.random.default_rng(self.design.seed)
        optima = dict[int, Iterate]()
        self.natural_score = self._natural_score(first)
        for start in range(self.count):
            self._start = start
            point = random_start(self.region, first, random) if start else first
            if (solvable := self._solvable_start(point)) is not None:
                optima[start] = self._local_search(Iterate(solvable), _ROUGH)
                if optima[start].score >= enough:
                    return optima[start]
            self._starts_done += 1
        fine_optima = []
        for start in self._best_distinct_starts(optima):
            self._start = start
            fine_optima.append(self._converge(optima[start]))
            self._starts_done += 1
        allowed = (found for found in fine_optima if np.isfinite(found.score))
        return max(allowed, key=lambda found: found.score, default=None)

    def resume(self, found: Iterate) -> Iterate:
        """Go on after a change of the NLI's offsets. The scores then do not compare with the history's."""
        self._keeps_history = False
        return self._converge(found)

    def record(self, point: Vector, score: float, is_allowed: bool) -> None:
        if self._keeps_history:
            if is_allowed and (self.best is None or score > self.best.score):
                self.best = Iterate(point, score, Ending.INTERRUPTED)
            self._history_rows.append((score, self.best.score if self.best else np.nan, self._start))
        if self.progress:
            done = self._starts_done / (self.count + min(self.count, _FINE_SEARCHES))
            self.progress(done, float(value_of(self.design.objective, self.best.score if self.best else np.nan)))

    def _best_distinct_starts(self, optima: dict[int, Iterate]) -> list[int]:
        """The best few starts, less those that reached the same optimum as a better one."""
        distinct: list[int] = []
        steps = self.region.variables.steps
        for start in sorted(optima, key=lambda start: -optima[start].score)[:_FINE_SEARCHES]:
            gaps = [np.abs(optima[start].point - optima[other].point) / steps for other in distinct]
            if all(gap.max() > _SAME_OPTIMUM_STEPS for gap in gaps):
                distinct.append(start)
        return distinct

    def _solvable_start(self, point: Vector) -> Vector | None:
        """The point with its powers lowered until it can be solved and, if that is possible, keeps to the limits."""
        variables = self.region.variables
        solved = None
        lowest = variables.at_lowest(point)
        for share in _POWER_SHARES:
            lowered = point if share == 1 else lowest + share * (point - lowest)
            trial = self.problem.trial(variables.controls_at(lowered))
            if trial.solved:
                solved = lowered
                if np.all(self.problem.slacks(trial)[len(self.region.sums) :] >= 0):
                    break
        return solved

    def _converge(self, found: Iterate) -> Iterate:
        """Search until a fresh start gains nothing, since a kink in a table can end SLSQP early."""
        found = replace(found, score=-np.inf, ending=Ending.BLOCKED)
        effort = _FINE_FOR_SEVERAL if self.problem.has_soft_minimum else _FINE
        refined = False
        for _ in range(_RESTARTS):
            if not self.problem.trial(self.region.variables.controls_at(found.point)).solved:
                break
            higher = self._local_search(found, effort)
            effort = effort._replace(sharpness=effort.sharpness[-1:])  # the shares have settled
            if higher.ending == Ending.STALLED:
                confirmed = self._local_search(higher, effort._replace(tolerance=_CONFIRMING))
                higher = replace(higher, ending=confirmed.ending)
            gained = higher.score > found.score + effort.negligible * self.natural_score
            found = higher if higher.score >= found.score else replace(found, ending=higher.ending)
            if found.ending == Ending.BLOCKED and (gained or not refined) and self.problem.refine():
                refined = True
            elif not gained:
                return replace(found, ending=Ending.CONVERGED) if found.ending == Ending.ITERATION_LIMIT else found
        return replace(found, ending=Ending.ITERATION_LIMIT) if found.ending == Ending.CONVERGED else found

    def _local_search(self, start: Iterate, effort: Effort) -> Iterate:
        """Raise the least score, from a `start` that can be solved. Each wavelength stays in its window."""
        passes = list[_Pass]()
        # SLSQP's matrices are small, and waking BLAS threads for them takes several times longer than the work.
        with self._thread_pools.limit(limits=1, user_api="blas"):
            for sharpness in effort.sharpness if self.problem.has_soft_minimum else (0.0,):
                passes.append(_Pass(self, passes[-1].end if passes else start, sharpness).run(effort))
            if self.problem.floor_db is not None and effort is _ROUGH:  # the soft floor will do
                return passes[-1].end
            for _ in range(_SPARE_PASSES):
                if not passes[-1].ends_below_floor:
                    break
                passes.append(_Pass(self, passes[-1].end, effort.sharpness[-1]).run(effort))
        best = max((each.best for each in passes), key=lambda found: found.score)
        ending = Ending.STALLED if passes[-1].ends_below_floor else passes[-1].end.ending
        return replace(passes[-1].end, point=best.point, score=best.score, ending=ending)

    def _natural_score(self, first: Vector) -> float:
        """The change of score that is worth about 1 dB of mean SNR."""
        link = self.region.controls.link
        if not callable(self.design.objective):
            bandwidth_thz = np.sum(np.asarray(link.channels.symbol_rate_gbd)[self.region.controls.lit]) / 1e3
            tbps = float(2 * bandwidth_thz * np.log2(10) / 10)
            known = {"throughput": tbps, "least-pump-power": _PUMP_MW_PER_DB * link.span_count, "flat-gain": 20.0}
            return known.get(self.design.objective, 1.0)
        # For a user's function, it is the change over a natural step.
        variables = self.region.variables
        random = np.random.default_rng(self.design.seed)
        points = [first, *(random_start(self.region, first, random) for _ in range(4))]
        trials = (self.problem.trial(variables.controls_at(point), matched=False) for point in points)
        gradients = [self.problem.score_slope(trial, SoftMinimum()) for trial in trials]
        sizes = np.linalg.norm(gradients * variables.steps, axis=1)
        return float(np.median([size for size in sizes if 0 < size < np.inf] or [1.0]))


class _NoSlopeError(Exception):
    """SLSQP has given up backing out, and asks for a derivative where the solve fails."""


class _Pass:
    """One run of SLSQP. It begins with a unit Hessian, so it is shown every quantity in its natural size:

    x = (point − start)/step,     loss = (start's score − F)/((1 + p) · natural score),     slack/unit ≥ 0
    """

    def __init__(self, search: Search, start: Iterate, sharpness: float) -> None:
        self.search = search
        self.problem = search.problem
        self.variables = search.region.variables
        self.start = start
        self.low, self.high = self.variables.bounds(start.point)
        self.floor_db = self.problem.floor_db

        self.soft_score = SoftMinimum(start.shares, sharpness)
        equal_shares = 1 / max(np.sum(self.problem.has_margin), 1)
        self.soft_margin = SoftMinimum(equal_shares if start.margin_shares is None else start.margin_shares, sharpness)
        self.margin_weightings = [] if self.floor_db is None else [self.problem.margin_weights(self.soft_margin)]
        self.weightings = self.problem.score_weightings(self.soft_score) + self.margin_weightings

        self.stiffness = 1 + sharpness  # a sharper minimum curves more
        self.loss_unit = search.natural_score * self.stiffness
        ceiling_units = [_NATURAL_MW if each.in_mw else 1 for each in search.region.ceilings]
        self.slack_units = np.array(ceiling_units + [self.stiffness] * len(self.margin_weightings))
        self.start_score = self._trial_at(start.point).score

        self.best = Iterate(start.point)  # of the points tried that keep to the limits
        self.end = replace(start, score=-np.inf)  # SLSQP's latest iterate, which need not be the best
        self.ends_below_floor = False  # though it is above the soft one
        self.failures = deque[bool](maxlen=_RECENT)
        self.slacks = np.zeros(len(self.slack_units))  # of the ceilings and the soft floor, at the latest solution

        # SLSQP asks for the loss and for the constraints apart, at the same point. The loss is row 0 of each.
        self.values_at = _cached_for_one_point(self._values_at)
        self.slopes_at = _cached_for_one_point(self._slopes_at)

    def run(self, effort: Effort) -> Self:
        ending = self._minimize(effort)
        self.end = replace(self.end, ending=ending)
        # SLSQP nears a curved ceiling from above.
        inside = self.search.region.inside(self.end.point)
        if self.floor_db is not None or not np.array_equal(inside, self.end.point):
            trial = self._try(inside)
            if trial.solved and np.all(self.slacks / self.slack_units * self.stiffness >= -_NEAR_ENOUGH):
                self.end = replace(self.end, score=trial.score)
                self.ends_below_floor = not self._is_above_floor(trial)
        return self

    def _minimize(self, effort: Effort) -> Ending:
        limits = {"type": "ineq", "fun": lambda x: self.values_at(x)[1:], "jac": lambda x: self.slopes_at(x)[1:]}
        low, high = ((end - self.start.point) / self.variables.steps for end in (self.low, self.high))
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding error
                found = scipy.optimize.minimize(
                    lambda x: self.values_at(x)[0],
                    np.zeros(len(low)),
                    jac=lambda x: self.slopes_at(x)[0],
                    method="SLSQP",
                    bounds=scipy.optimize.Bounds(low, high),
                    constraints=[limits] if len(self.slacks) else [],
                    options={"ftol": effort.tolerance / self.stiffness**2, "maxiter": effort.iterations},
                )
        except _NoSlopeError:
            return Ending.BLOCKED
        return Ending.BLOCKED if any(self.failures) else _ENDING_BY_STATUS.get(found.status, Ending.STALLED)

    def _point_at(self, x: Vector) -> Vector:
        return np.clip(self.start.point + x * self.variables.steps, self.low, self.high)

    def _values_at(self, x: Vector) -> Float[np.ndarray, " 1+limits"]:
        trial = self._try(self._point_at(x))
        loss = (self.start_score - self.soft_score.value(trial.scores)) / self.loss_unit if trial.solved else _FAILED
        return np.append(loss, self.slacks / self.slack_units)

    def _slopes_at(self, x: Vector) -> Float[np.ndarray, "1+limits variables"]:
        if self.values_at(x)[0] == _FAILED:
            raise _NoSlopeError
        point = self._point_at(x)
        trial = self._trial_at(point)
        score_slope = self.problem.score_slope(trial, self.soft_score)
        margin_slopes = [self.problem.slope(trial, weights) for weights in self.margin_weightings]
        by_x = np.vstack([-score_slope, -self.problem.total_slopes(trial), *margin_slopes]) * self.variables.steps
        if not np.isfinite(by_x).all():
            raise _NoSlopeError
        # SLSQP asks for slopes only at the points that it accepts.
        self.end = Iterate(point, shares=np.maximum(self.soft_score.next_shares(trial.scores), _LEAST_SHARE))
        if self.floor_db is not None:
            margin_shares = np.maximum(self.soft_margin.next_shares(trial.margins_db), _LEAST_SHARE)
            self.end = replace(self.end, margin_shares=margin_shares)
        return by_x / np.append(self.loss_unit, self.slack_units)[:, None]

    def _try(self, point: Vector) -> Trial:
        """Solve at a point, and record the outcome."""
        trial = self._trial_at(point)
        self.failures.append(not trial.solved)
        if not trial.solved:
            self.search.record(point, np.nan, False)
            return trial
        self.slacks = self.problem.slacks(trial)
        is_allowed = bool(np.all(self.slacks >= -HEADROOM_DB / 20)) and self._is_above_floor(trial)
        if self.floor_db is not None:
            self.slacks = np.append(self.slacks, self.soft_margin.value(trial.margins_db) - self.floor_db - HEADROOM_DB)
        if is_allowed and trial.score > self.best.score:
            self.best = Iterate(point, trial.score)
        self.search.record(point, trial.score, is_allowed)
        return trial

    def _trial_at(self, point: Vector) -> Trial:
        return self.problem.trial(self.variables.controls_at(point), self.weightings)

    def _is_above_floor(self, trial: Trial) -> bool:
        return self.floor_db is None or trial.margin_db >= self.floor_db + HEADROOM_DB / 2


def _cached_for_one_point(function: Callable[[Vector], np.ndarray]) -> Callable[[Vector], np.ndarray]:
    cached = lru_cache(1)(lambda key: function(np.frombuffer(key)))
    return lambda x: cached(x.tobytes())


def random_start(region: Region, like: Vector, random: np.random.Generator) -> Vector:
    """A point with new pumps, and nearly the launch and the amplifier settings of `like`."""
    variables = region.variables
    point = like.copy()
    low, high = variables.bounds(like)
    powers = np.isin(variables.kinds, [Kind.POWER, Kind.PARAMETER])
    launches = variables.kinds == Kind.LAUNCH
    point[powers] = (low + (high - low) * random.uniform(0.1, 0.7, len(point)))[powers]
    point[launches] += random.normal()
    by_span_and_range = defaultdict(list)
    for index in np.flatnonzero(variables.kinds == Kind.WAVELENGTH):
        by_span_and_range[variables.each[index].spans, variables.each[index].windows].append(index)
    for pumps in map(np.array, by_span_and_range.values()):
        # One pump to each equal part of the range, in the order that the pumps already have.
        shares = (np.arange(len(pumps)) + random.uniform(size=len(pumps))) / len(pumps)
        point[pumps[np.argsort(like[pumps], kind="stable")]] = variables.each[pumps[0]].along_windows(shares)
    return region.inside(point)
