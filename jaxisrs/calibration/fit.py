"""The most probable offsets: Gauss–Newton on the misfit plus the prior, within bounds.

Here each unknown is in units of its prior's σ, and each residual in units of its point's, so the cost is |r|² + |x|².
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.observations import Observation
from jaxisrs.calibration.prediction import Prediction, Predictor
from jaxisrs.errors import SolveError

Matrix = Float[np.ndarray, "rows columns"]

_MOST_STEPS = 40
_LARGEST_MOVE = 4.0
_SETTLED = 0.01  # a fall in the cost: the next step would be a tenth of a standard error
_GOOD_ENOUGH = 1.0  # the closed form's profile fit leaves the cost a little rough
_MOST_HALVINGS = 6
_PUMP_STEP = 0.02


class Residuals(NamedTuple):
    """One spectrum's model less its measurement, and the slopes of that."""

    value: Vector
    slopes: Matrix


@dataclass(frozen=True)
class LeastSquares:
    predictor: Predictor
    observations: Sequence[Observation]
    counted: Sequence[Bool[np.ndarray, " points"]]  # for each observation, the points that are fitted
    sigma: Vector  # of every unknown's prior
    low: Vector  # in units of `sigma`, as is `high`
    high: Vector
    free: Bool[np.ndarray, " unknowns"]
    widening: float = 1.0  # a factor on every `sigma_db`
    pump: int | None = None  # one of the line's, whose relative change of power is the last unknown

    def with_weak_pump(self, pump: int) -> Self:
        """With one more unknown: this pump may have lost any share of its power."""
        return replace(
            self,
            pump=pump,
            sigma=np.append(self.sigma, 1),
            low=np.append(self.low, -1),
            high=np.append(self.high, 0),
            free=np.append(self.free, True),
        )

    def of_spans(self, spans: Container[int | None]) -> Self:
        """With only the measurements of these spans on their own."""
        kept = [index for index, each in enumerate(self.observations) if each.setting.span in spans]
        return replace(self, observations=[self.observations[i] for i in kept], counted=[self.counted[i] for i in kept])

    def offsets(self, x: Vector) -> Vector:
        """Every unknown's offset, from the free ones."""
        offsets = np.zeros(len(self.free))
        offsets[self.free] = x * self.sigma[self.free]
        return offsets

    def residuals(self, x: Vector) -> list[Residuals]:
        offsets = self.offsets(x)
        found = []
        for observation, counted in zip(self.observations, self.counted, strict=True):
            value_db, slopes = self._predict(observation, offsets)
            weight = 1 / (self.widening * observation.sigma_db)
            scaled = weight[:, None] * (slopes * self.sigma)[:, self.free]
            found.append(Residuals((weight * (value_db - observation.measured_db))[counted], scaled[counted]))
        return found

    def _predict(self, observation: Observation, offsets: Vector) -> Prediction:
        if self.pump is None:
            return self.predictor.predict(observation, offsets)
        is_weak = np.arange(len(observation.setting.pump_power_mw)) == self.pump
        is_reached = observation.setting.span in (None, self.predictor.pump_spans[self.pump])
        scale = 1 + is_reached * is_weak * offsets[-1]
        value_db, slopes = self.predictor.predict(observation, offsets[:-1], pump_scale=scale)
        # A difference needs no new program. Its step stays between no power and the stated one.
        step = np.copysign(_PUMP_STEP, -0.5 - offsets[-1])
        stepped = self.predictor.predict(observation, offsets[:-1], False, scale + is_reached * is_weak * step)
        return Prediction(value_db, np.column_stack([slopes, (stepped.value_db - value_db) / step]))

    def best_step(self, x: Vector, model: "Quadratic") -> Vector:
        """The step to the least of `model` within the bounds."""
        from scipy.optimize import lsq_linear

        root = np.linalg.cholesky(model.curvature)
        bounds = self.low[self.free] - x, self.high[self.free] - x
        return lsq_linear(root.T, -np.linalg.solve(root, model.gradient), bounds, method="bvls").x


class Quadratic(NamedTuple):
    """The cost near a point: cost + 2 gradient·step + step·curvature·step."""

    cost: float
    gradient: Vector
    curvature: Matrix

    @classmethod
    def at(cls, x: Vector, residuals: Sequence[Residuals]) -> "Quadratic":
        value = np.concatenate([each.value for each in residuals])
        slopes = np.concatenate([each.slopes for each in residuals])
        return cls(float(value @ value + x @ x), slopes.T @ value + x, slopes.T @ slopes + np.eye(len(x)))

    def without(self, spectrum: Residuals) -> "Quadratic":
        value, slopes = spectrum
        return Quadratic(
            self.cost - value @ value, self.gradient - slopes.T @ value, self.curvature - slopes.T @ slopes
        )

    def after(self, step: Vector) -> float:
        return float(self.cost + 2 * self.gradient @ step + step @ self.curvature @ step)

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.curvature).all())


class Fit(NamedTuple):
    x: Vector
    residuals: list[Residuals]
    settled: bool

    def scaled(self, factor: float) -> "Fit":
        return self._replace(residuals=[Residuals(factor * value, factor * slopes) for value, slopes in self.residuals])


def misfit(residuals: list[Residuals]) -> float:
    """The rms residual in units of σ, which is near 1 where the model and `sigma_db` are right."""
    return float(np.sqrt(np.mean(np.concatenate([each.value for each in residuals]) ** 2)))


def descend(problem: LeastSquares, x: Vector, on_step: Callable[[float], None]) -> Fit:
    """Minimize from `x`. After each step, `on_step` gets the rms residual in units of `sigma_db`."""
    residuals = solvable_residuals(problem, x)
    point_count = sum(len(each.value) for each in residuals)
    for _ in range(_MOST_STEPS):
        model = Quadratic.at(x, residuals)
        step = problem.best_step(x, model)
        # Where the model cannot follow the data, the standard errors grow with the misfit.
        promised = (model.cost - model.after(step)) / max(model.cost / point_count, 1)
        if promised < _SETTLED:
            return Fit(x, residuals, settled=True)
        found = _search(problem, x, step, model, halvings=1 if promised < _GOOD_ENOUGH else _MOST_HALVINGS)
        if found is None:
            return Fit(x, residuals, settled=promised < _GOOD_ENOUGH)
        x, residuals = found
        on_step(problem.widening * misfit(residuals))
    return Fit(x, residuals, settled=promised < _GOOD_ENOUGH)


def _search(
    problem: LeastSquares, x: Vector, step: Vector, model: Quadratic, halvings: int
) -> tuple[Vector, list[Residuals]] | None:
    """The first point, of the step and its halves, that lowers the cost."""
    share = min(1.0, _LARGEST_MOVE / np.abs(step).max())
    failures = 0
    for _ in range(halvings + 1):
        trial = np.clip(x + share * step, problem.low[problem.free], problem.high[problem.free])
        residuals = problem.residuals(trial)
        reached = Quadratic.at(trial, residuals)
        if reached.is_finite and reached.cost < model.cost:
            return trial, residuals
        failures += not reached.is_finite
        # One failure may be a step too far. After two, the solver's grid is the likelier cause.
        if reached.is_finite or failures < 2 or not problem.predictor.refine():
            share /= 2
    return None


def solvable_residuals(problem: LeastSquares, x: Vector) -> list[Residuals]:
    """The residuals, on a finer grid if the present one fails."""
    while True:
        residuals = problem.residuals(x)
        failed = [
            observation
            for observation, each in zip(problem.observations, residuals, strict=True)
            if not (np.isfinite(each.value).all() and np.isfinite(each.slopes).all())
        ]
        if not failed:
            return residuals
        if not problem.predictor.refine():
            raise SolveError(
                f"{failed[0].place}: the line has no solution at these settings: check pump_power_mw and power_dbm"
            )
