"""A local search from one point, by SciPy's SLSQP.

The least of several scores s has kinks, so it is raised by the exponential method of multipliers (Kort and Bertsekas).
With a sharpness p and shares μ, each pass solves the smooth problem

    maximize  F = −(1/p) ln Σ_j μ_j exp(−p s_j)     within the ranges and below the ceilings,

and then each term's part of that sum becomes its share:  μ_j ← μ_j exp(−p (s_j − F)).  The shares tend to the scores'
Lagrange multipliers. Since ∇F = Σ_j μ_j ∇s_j with the new shares, a step takes one derivative, not one for each score.

A floor under the margins is one constraint of the same form, with shares of its own. Its F lies above the least margin
until those shares have settled, so the floor is neared from below.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache, lru_cache
from importlib import import_module
from typing import NamedTuple, Self, TypeVar

import numpy as np
import scipy
from jaxtyping import Float
from threadpoolctl import ThreadpoolController

from jaxisrs.design.controls import Vector
from jaxisrs.design.objectives import SoftMinimum
from jaxisrs.design.problem import HEADROOM_DB, Problem, Trial
from jaxisrs.design.surrogate import NliOffsets

_NATURAL_MW = 100.0
_FAILED = 1e6  # in place of a failed solve's loss; SLSQP then cuts its step to a tenth
_LEAST_SHARE = 1e-7  # so that a score which has ceased to matter can come back
_SPARE_PASSES = 5  # to come up to the floor
_NEAR_ENOUGH = 0.01  # for the slacks of a rough climb, in their natural size
_RECENT = 10  # a climb is blocked if one of its last so many solves failed

T = TypeVar("T")


class Ending(StrEnum):
    CONVERGED = "converged"
    BLOCKED = "blocked"
    ITERATION_LIMIT = "iteration-limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


# SLSQP's other statuses say that its subproblem or its line search failed.
_ENDING_BY_STATUS = {0: Ending.CONVERGED, 9: Ending.ITERATION_LIMIT}


@dataclass(frozen=True)
class Peak:
    point: Vector
    score: float = -np.inf  # until a point keeps to the limits
    ending: Ending = Ending.BLOCKED
    shares: Vector | float = 1.0  # μ of the scores
    margin_shares: Vector | None = None  # and of the margins; equal at first


class Effort(NamedTuple):
    tolerance: float  # in units of the natural score
    iterations: int
    sharpness: tuple[float, ...]  # p for each pass, in 1/dB
    is_rough: bool = False  # then a soft floor will do


class SearchSetup(NamedTuple):
    """What stays the same from one climb to the next."""

    problem: Problem
    offsets_db: NliOffsets
    natural_score: float  # the change of score that is worth about 1 dB of SNR
    visit: Callable[[Vector, float, bool], None]  # gets each point tried, its score, and whether it is allowed


def climb(setup: SearchSetup, start: Peak, effort: Effort) -> Peak:
    """Raise the least score, from a `start` that can be solved. Each wavelength stays in its window."""
    problem = setup.problem
    has_floor = problem.floor_db is not None
    passes = list[_Pass]()
    # SLSQP's matrices are small, and waking BLAS threads for them takes several times longer than the work.
    with _thread_pools().limit(limits=1, user_api="blas"):
        for sharpness in effort.sharpness if problem.has_soft_minimum else (0.0,):
            passes.append(_Pass(setup, passes[-1].end if passes else start, sharpness).run(effort))
        if has_floor and effort.is_rough:
            return passes[-1].end
        for _ in range(_SPARE_PASSES):
            if not passes[-1].ends_below_floor:
                break
            passes.append(_Pass(setup, passes[-1].end, effort.sharpness[-1]).run(effort))
    best = max((each.best for each in passes), key=lambda peak: peak.score)
    ending = Ending.STALLED if passes[-1].ends_below_floor else passes[-1].end.ending
    return replace(passes[-1].end, point=best.point, score=best.score, ending=ending)


@cache
def _thread_pools() -> ThreadpoolController:
    """Those of NumPy and of SciPy, whose parts load only when they are first used."""
    import_module("scipy.optimize")
    return ThreadpoolController()


class _NoSlopeError(Exception):
    """SLSQP has given up backing out, and asks for a derivative where the solve fails."""


class _Values(NamedTuple):
    loss: float
    slacks: Vector


class _Slopes(NamedTuple):
    loss: Vector
    slacks: Float[np.ndarray, "limits variables"]


class _Pass:
    """One run of SLSQP. It begins with a unit Hessian, so it is shown every quantity in its natural size:

    x = (point − start)/step,     loss = (start's score − F)/((1 + p) · natural score),     slack/unit ≥ 0
    """

    def __init__(self, setup: SearchSetup, start: Peak, sharpness: float) -> None:
        self.setup = setup
        self.problem = setup.problem
        self.region = setup.problem.region
        self.variables = self.region.variables
        self.start = start
        self.low, self.high = self.variables.bounds(start.point)
        self.floor_db = self.problem.floor_db

        self.soft_score = SoftMinimum(start.shares, sharpness)
        equal_shares = 1 / max(np.sum(self.problem.margin_selection.counted), 1)
        self.soft_margin = SoftMinimum(equal_shares if start.margin_shares is None else start.margin_shares, sharpness)
        self.margin_weightings = [] if self.floor_db is None else [self.problem.margin_weights(self.soft_margin)]
        self.weightings = self.problem.score_weightings(self.soft_score) + self.margin_weightings

        self.stiffness = 1 + sharpness  # a sharper minimum curves more
        self.loss_unit = setup.natural_score * self.stiffness
        ceiling_units = [_NATURAL_MW if each.in_mw else 1 for each in self.region.ceilings]
        self.slack_units = np.array(ceiling_units + [self.stiffness] * len(self.margin_weightings))
        self.start_score = self._trial_at(start.point).score

        self.best = Peak(start.point)  # of the points tried that keep to the limits
        self.end = replace(start, score=-np.inf)  # SLSQP's latest iterate, which need not be the best
        self.ends_below_floor = False  # though it is above the soft one
        self.failures = list[bool]()
        self.slacks = np.zeros(len(self.slack_units))  # of the ceilings and the soft floor, at the latest solution

        # SLSQP asks for the loss and for the constraints apart, at the same point.
        self.values_at = _remembering(self._values_at)
        self.slopes_at = _remembering(self._slopes_at)

    def run(self, effort: Effort) -> Self:
        ending = self._minimize(effort)
        self.end = replace(self.end, ending=ending)
        # SLSQP nears a curved ceiling from above.
        inside = self.region.inside(self.end.point)
        if self.floor_db is not None or not np.array_equal(inside, self.end.point):
            trial = self._try(inside)
            if trial.solved and np.all(self.slacks / self.slack_units * self.stiffness >= -_NEAR_ENOUGH):
                self.end = replace(self.end, score=trial.score)
                self.ends_below_floor = not self._is_above_floor(trial)
        return self

    def _minimize(self, effort: Effort) -> Ending:
        limits = {"type": "ineq", "fun": lambda x: self.values_at(x).slacks, "jac": lambda x: self.slopes_at(x).slacks}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")  # by a rounding error
                found = scipy.optimize.minimize(
                    lambda x: self.values_at(x).loss,
                    self._x_at(self.start.point),
                    jac=lambda x: self.slopes_at(x).loss,
                    method="SLSQP",
                    bounds=scipy.optimize.Bounds(self._x_at(self.low), self._x_at(self.high)),
                    constraints=[limits] if len(self.slacks) else [],
                    options={"ftol": effort.tolerance / self.stiffness**2, "maxiter": effort.iterations},
                )
        except _NoSlopeError:
            return Ending.BLOCKED
        if any(self.failures[-_RECENT:]):
            return Ending.BLOCKED
        return _ENDING_BY_STATUS.get(found.status, Ending.STALLED)

    def _x_at(self, point: Vector) -> Vector:
        return (point - self.start.point) / self.variables.steps

    def _point_at(self, x: Vector) -> Vector:
        return np.clip(self.start.point + x * self.variables.steps, self.low, self.high)

    def _values_at(self, x: Vector) -> _Values:
        trial = self._try(self._point_at(x))
        loss = (self.start_score - self.soft_score.value(trial.scores)) / self.loss_unit if trial.solved else _FAILED
        return _Values(loss=loss, slacks=self.slacks / self.slack_units)

    def _slopes_at(self, x: Vector) -> _Slopes:
        if self.values_at(x).loss == _FAILED:
            raise _NoSlopeError
        point = self._point_at(x)
        values = self.variables.controls_at(point)
        offsets_db = self.setup.offsets_db
        score_by_x = self.problem.score_slope(values, offsets_db, self.soft_score) * self.variables.steps
        margin_slopes = [self.problem.slope(values, offsets_db, weights) for weights in self.margin_weightings]
        slacks_by_x = np.vstack([-self.problem.total_slopes(values, offsets_db), *margin_slopes]) * self.variables.steps
        if not (np.isfinite(score_by_x).all() and np.isfinite(slacks_by_x).all()):
            raise _NoSlopeError
        self._accept(point)
        return _Slopes(loss=-score_by_x / self.loss_unit, slacks=slacks_by_x / self.slack_units[:, None])

    def _accept(self, point: Vector) -> None:
        trial = self._trial_at(point)
        self.end = Peak(point, shares=np.maximum(self.soft_score.next_shares(trial.scores), _LEAST_SHARE))
        if self.floor_db is not None:
            margin_shares = np.maximum(self.soft_margin.next_shares(trial.margins_db), _LEAST_SHARE)
            self.end = replace(self.end, margin_shares=margin_shares)

    def _try(self, point: Vector) -> Trial:
        """Solve at a point, and keep the books."""
        trial = self._trial_at(point)
        self.failures.append(not trial.solved)
        if not trial.solved:
            self.setup.visit(point, np.nan, False)
            return trial
        self.slacks = self.problem.slacks(self.variables.controls_at(point), trial)
        is_allowed = bool(np.all(self.slacks >= -HEADROOM_DB / 20)) and self._is_above_floor(trial)
        if self.floor_db is not None:
            self.slacks = np.append(self.slacks, self.soft_margin.value(trial.margins_db) - self.floor_db - HEADROOM_DB)
        if is_allowed and trial.score > self.best.score:
            self.best = Peak(point, trial.score)
        self.setup.visit(point, trial.score, is_allowed)
        return trial

    def _trial_at(self, point: Vector) -> Trial:
        return self.problem.trial(self.variables.controls_at(point), self.setup.offsets_db, self.weightings)

    def _is_above_floor(self, trial: Trial) -> bool:
        return self.floor_db is None or trial.margin_db >= self.floor_db + HEADROOM_DB / 2


def _remembering(function: Callable[[Vector], T]) -> Callable[[Vector], T]:
    cached = lru_cache(1)(lambda key: function(np.frombuffer(key)))
    return lambda x: cached(x.tobytes())
