"""The search for the best optimum: a rough climb from each seeded start, then a fine one from the best few."""

import math
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import numpy as np

from jaxisrs.design.controls import Vector
from jaxisrs.design.local_search import Effort, Ending, Peak, SearchSetup, climb
from jaxisrs.design.objectives import SoftMinimum, natural_score, value_of
from jaxisrs.design.optimum import History
from jaxisrs.design.problem import Problem
from jaxisrs.design.region import Region
from jaxisrs.design.surrogate import NliOffsets
from jaxisrs.design.variables import Kind, Variables
from jaxisrs.link.ranges import Interval

Progress = Callable[[float, float], None]

_ROUGH = Effort(tolerance=1e-4, iterations=60, sharpness=(5,), is_rough=True)
_FINE = Effort(tolerance=1e-9, iterations=100, sharpness=(30, 300))
_FINE_FOR_SEVERAL = _FINE._replace(tolerance=1e-6)  # a soft minimum is no more exact than that
_CONFIRMING = 1e-4  # a tolerance; at the fine one, rounding can defeat SLSQP's line search even at an optimum
_NEGLIGIBLE = 1e-4  # like the tolerances, in dB of SNR or its like
_NEGLIGIBLE_FOR_SEVERAL = 1e-3
_FINALISTS = 2
_SAME_PEAK_STEPS = 0.3  # rough peaks are one if no variable differs by this many natural steps
_RESTARTS = 8
_RETREATS = (1, 0.95, 0.85, 0.7, 0.5, 0.25, 0.1, 0.03, 0)


class Search:
    def __init__(self, problem: Problem, progress: Progress | None) -> None:
        self.problem = problem
        self.region = problem.region
        self.design = problem.region.design
        self.count = self.design.starts or _default_start_count(self.region.variables)
        self.best: Peak | None = None  # so far, for an interruption
        self.progress = progress
        self._visits = list[tuple[float, float, int]]()
        self._start = 0
        self._climbs = 0
        self._natural = 1.0

    @property
    def history(self) -> History:
        scores, best, start = np.reshape(self._visits, (-1, 3)).T
        objective = self.design.objective
        return History(value_of(objective, scores), value_of(objective, best), start.astype(int))

    def run(self, first: Vector, offsets_db: NliOffsets, enough: float = math.inf) -> Peak | None:
        """The best optimum, unless no start led to a point that could be solved and kept to the limits.

        A rough peak is returned at once if its score is `enough`.
        """
        random = np.random.default_rng(self.design.seed)
        peaks = dict[int, Peak]()
        self._natural = natural_score(self.design.objective, self.region.controls.link) or self._probe(first)
        setup = SearchSetup(self.problem, offsets_db, self._natural, self._visit)
        for start in range(self.count):
            self._start = start
            point = random_start(self.region, first, random) if start else first
            if (solvable := self._solvable_start(point, offsets_db)) is not None:
                peaks[start] = climb(setup, Peak(solvable), _ROUGH)
                if peaks[start].score >= enough:
                    return peaks[start]
            self._climbs += 1
        finals = []
        for start in self._finalists(peaks):
            self._start = start
            finals.append(self._settle(setup, peaks[start]))
            self._climbs += 1
        return max((peak for peak in finals if np.isfinite(peak.score)), key=lambda peak: peak.score, default=None)

    def resettle(self, peak: Peak, offsets_db: NliOffsets) -> Peak:
        """Climb on after a change of model. Its scores do not compare with the history's, so they stay out of it."""
        return self._settle(SearchSetup(self.problem, offsets_db, self._natural, lambda *_: self._report()), peak)

    def _finalists(self, peaks: dict[int, Peak]) -> list[int]:
        """The best few starts, less those that reached the same peak as a better one."""
        finalists: list[int] = []
        for start in sorted(peaks, key=lambda start: -peaks[start].score)[:_FINALISTS]:
            gaps = [
                np.abs(peaks[start].point - peaks[other].point) / self.region.variables.steps for other in finalists
            ]
            if all(gap.max() > _SAME_PEAK_STEPS for gap in gaps):
                finalists.append(start)
        return finalists

    def _solvable_start(self, point: Vector, offsets_db: NliOffsets) -> Vector | None:
        """The point with its powers lowered until it can be solved and, if that is possible, keeps to the limits."""
        variables = self.region.variables
        solved = None
        lowest = variables.at_lowest(point)
        for share in _RETREATS:
            lowered = point if share == 1 else lowest + share * (point - lowest)
            values = variables.controls_at(lowered)
            trial = self.problem.trial(values, offsets_db)
            if trial.solved:
                solved = lowered
                if np.all(self.problem.slacks(values, trial)[len(self.region.sums) :] >= 0):
                    break
        return solved

    def _settle(self, setup: SearchSetup, peak: Peak) -> Peak:
        """Climb until a fresh start gains nothing, since a kink in a table can end SLSQP early."""
        peak = replace(peak, score=-np.inf, ending=Ending.BLOCKED)
        effort = _FINE_FOR_SEVERAL if self.problem.has_soft_minimum else _FINE
        negligible = _NEGLIGIBLE_FOR_SEVERAL if self.problem.has_soft_minimum else _NEGLIGIBLE
        refined = False
        for _ in range(_RESTARTS):
            if not self.problem.trial(self.region.variables.controls_at(peak.point), setup.offsets_db).solved:
                break
            higher = climb(setup, peak, effort)
            effort = effort._replace(sharpness=effort.sharpness[-1:])  # the shares have settled
            if higher.ending == Ending.STALLED:
                higher = replace(higher, ending=climb(setup, higher, effort._replace(tolerance=_CONFIRMING)).ending)
            gained = higher.score > peak.score + negligible * self._natural
            peak = higher if higher.score >= peak.score else replace(peak, ending=higher.ending)
            if peak.ending == Ending.BLOCKED and (gained or not refined) and self.problem.refine():
                refined = True
            elif not gained:
                return replace(peak, ending=Ending.CONVERGED) if peak.ending == Ending.ITERATION_LIMIT else peak
        return replace(peak, ending=Ending.ITERATION_LIMIT) if peak.ending == Ending.CONVERGED else peak

    def _probe(self, first: Vector) -> float:
        """The natural size of a user's own objective: how much it changes over a natural step."""
        variables = self.region.variables
        random = np.random.default_rng(self.design.seed)
        points = [first, *(random_start(self.region, first, random) for _ in range(4))]
        offsets_db = self.problem.no_offsets
        gradients = [
            self.problem.score_slope(variables.controls_at(point), offsets_db, SoftMinimum()) for point in points
        ]
        sizes = np.linalg.norm(gradients * variables.steps, axis=1)
        return median([float(size) for size in sizes if 0 < size < np.inf] or [1.0])

    def _visit(self, point: Vector, score: float, allowed: bool) -> None:
        if allowed and (self.best is None or score > self.best.score):
            self.best = Peak(point, score, Ending.INTERRUPTED)
        self._visits.append((score, self.best.score if self.best else np.nan, self._start))
        self._report()

    def _report(self) -> None:
        if self.progress:
            done = self._climbs / (self.count + min(self.count, _FINALISTS))
            self.progress(done, float(value_of(self.design.objective, self.best.score if self.best else np.nan)))


def _default_start_count(variables: Variables) -> int:
    """Pump wavelengths are what gives local optima."""
    if np.any(variables.kinds == Kind.WAVELENGTH):
        return 8
    return 3 if np.any(variables.kinds == Kind.POWER) else 1


def random_start(region: Region, like: Vector, random: np.random.Generator) -> Vector:
    """A point with new pumps, and nearly the launch and the amplifier settings of `like`."""
    variables = region.variables
    point = like.copy()
    low, high = variables.bounds(like)
    powers = np.isin(variables.kinds, [Kind.POWER, Kind.OWN])
    launches = variables.kinds == Kind.LAUNCH
    point[powers] = (low + (high - low) * random.uniform(0.1, 0.7, len(point)))[powers]
    point[launches] += random.normal()
    for peers in _peers(variables):
        # One pump to each equal part of the range, in the order that the pumps already have.
        shares = (np.arange(len(peers)) + random.uniform(size=len(peers))) / len(peers)
        point[peers[np.argsort(like[peers], kind="stable")]] = _along(variables.each[peers[0]].windows, shares)
    return region.inside(point)


def _peers(variables: Variables) -> list[np.ndarray]:
    """The wavelength variables, grouped by span and range."""
    groups: dict[object, list[int]] = {}
    for index, each in enumerate(variables.each):
        if each.kind == Kind.WAVELENGTH:
            groups.setdefault((each.spans, each.windows), []).append(index)
    return [np.array(group) for group in groups.values()]


def _along(windows: tuple[Interval, ...], shares: Vector) -> Vector:
    """The wavelengths at these shares of the windows' joint width."""
    low, high = np.array(windows).T
    ends = np.cumsum(high - low)
    index = np.searchsorted(ends, shares * ends[-1])
    return high[index] - (ends[index] - shares * ends[-1])
