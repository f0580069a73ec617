"""The most probable offsets: Gauss–Newton on the misfit plus the prior, within bounds.

In the fit each unknown is in units of its prior's σ, and each residual in units of its point's, so the cost is
|r|² + |x|². The model's slopes are exact. One compiled program serves every span, and one the whole line. Each gives a
few slopes at a time, in forward mode, so that memory does not grow with the number of unknowns.
"""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from math import ceil
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Float

from jaxisrs.calibration.measurement import LINE_QUANTITIES, Vector
from jaxisrs.calibration.observations import Observation, OperatingPoint, pump_spans
from jaxisrs.calibration.unknowns import Prior, Unknown, shifted
from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.errors import SolveError
from jaxisrs.line.packing import pack
from jaxisrs.line.status import NODE_COUNTS
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.record import unchecked
from jaxisrs.nli.closed_form import ClosedForm
from jaxisrs.numerics.arrays import fresh, pick
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.raman.solver import MAX_ERROR_DB, solve
from jaxisrs.snr.evaluation import Model, evaluate_with

Matrix = Float[np.ndarray, "rows columns"]

NO_SOLUTION = "the line has no solution at these settings"
_MOST_SLOPES_AT_ONCE = 12
_LINE_ROWS = (*LINE_QUANTITIES, "snr_nli_db")  # a span has one row, its gain
_MOST_STEPS = 40
_LARGEST_MOVE = 4.0
_CONVERGED = 0.01  # a fall in the cost: the next step would be a tenth of a standard error
_GOOD_ENOUGH = 1.0  # the closed form's profile fit leaves the cost a little rough
_MOST_HALVINGS = 6
_PUMP_STEP = 0.02
_WEAK_PUMP = Prior(1.0, sigma=1.0, low=-1.0, high=0.0, decimals=2)  # it may have lost any share of its power


class Linearized(NamedTuple):
    value: Float[np.ndarray, "*points"]
    slopes: Float[np.ndarray, "*points unknowns"]


class Predictor:
    """Predicts observations of an `adjustable` link, in dB. They are NaN where the line has no solution.

    The line's program always uses the closed form. Another NLI model enters through `match`, as a factor on each
    channel's interference: that model is then evaluated a few times, and never differentiated.
    """

    def __init__(
        self, link: Link, unknowns: tuple[Unknown, ...], observations: Sequence[Observation], model: Model
    ) -> None:
        self.link = link
        self.unknowns = unknowns
        self.observations = observations
        # Without their priors, so that links which differ only in their numbers share a program.
        self._static = tuple(replace(each, prior=Prior(0, 0, 0, 0, 0)) for each in unknowns)
        self._model = model
        self._node_count = NODE_COUNTS[0]
        self._links: dict[OperatingPoint, Link] = {}
        self._nli_excess: dict[OperatingPoint, Vector] = {}  # the other model's NLI over the closed form's, less 1
        self._latest: dict[OperatingPoint, tuple[bytes, bool, Linearized]] = {}
        self._columns: dict[int | None, list[int]] = {None: list(range(len(unknowns)))}
        for index, unknown in enumerate(unknowns):
            if unknown.is_in_fiber:
                self._columns.setdefault(unknown.address.span, []).append(index)

    def predict(
        self, observation: Observation, offsets: Vector, with_slopes: bool = True, pump_scale: Vector | float = 1.0
    ) -> Linearized:
        """Without `with_slopes`, the slopes are incomplete."""
        pump_mw = np.multiply(observation.setting.pump_power_mw, pump_scale)
        setting = replace(observation.setting, pump_power_mw=tuple(pump_mw.tolist()))
        solved = self._solve(setting, offsets, with_slopes)
        if setting != observation.setting:  # it will not come again
            del self._latest[setting], self._links[setting]
        if observation.reference is not None:
            solved = Linearized(*map(np.subtract, solved, self._solve(observation.reference, offsets, with_slopes)))
        value_db, slopes = _with_excess(solved, self._nli_excess.get(observation.setting, 0.0))
        row = _LINE_ROWS.index(observation.quantity) if setting.span is None else 0
        return Linearized(observation.sampling.read(value_db[row]), observation.sampling.read(slopes[row].T).T)

    def spectra_db(self, offsets: Vector) -> list[Vector]:
        """Of every observation under the chosen model, on a finer grid if the present one fails."""
        while True:
            self.match(offsets)
            found = [self.predict(each, offsets, with_slopes=False).value for each in self.observations]
            if not np.isnan(np.concatenate(found)).any() or not self.refine():
                return found

    def refine(self) -> bool:
        """Go to the solver's next finer grid, if there is one."""
        finer = [count for count in NODE_COUNTS[:3] if count > self._node_count]
        if finer:
            self._node_count = finer[0]
            self._latest.clear()
        return bool(finer)

    def match(self, offsets: Vector) -> float:
        """Make the predictions at these offsets those of the chosen model. Returns the largest change, in dB."""
        change_db = 0.0
        if type(self._model.nli) is ClosedForm:
            return change_db
        row = _LINE_ROWS.index("gsnr_db")
        for setting in dict.fromkeys(each.setting for each in self.observations if each.quantity in _LINE_ROWS[row:]):
            solved = self._solve(setting, offsets, with_slopes=False)
            link = shifted(self._links[setting], self.unknowns, offsets)
            lit = np.isfinite(link.channels.power_dbm)
            wanted_db = np.asarray(evaluate_with(link, self._model).gsnr_db)
            so_far_db = _with_excess(solved, self._nli_excess.get(setting, 0.0)).value[row]
            change_db = max(change_db, np.max(np.abs(wanted_db[lit] - so_far_db[lit])))
            missing = np.where(lit, noise_share(np.where(lit, wanted_db, 0)) - noise_share(solved.value[row]), 0)
            self._nli_excess[setting] = missing / noise_share(solved.value[-1])
        return float(change_db)

    def _solve(self, setting: OperatingPoint, offsets: Vector, with_slopes: bool) -> Linearized:
        """At each row and channel."""
        columns = self._columns.get(setting.span, [])
        key = offsets[columns].tobytes()
        latest = self._latest.get(setting)
        if latest and latest[0] == key and latest[1] >= with_slopes:
            return latest[2]
        if setting not in self._links:
            self._links[setting] = setting.apply(self.link)
        link = fresh(self._links[setting])
        part = unchecked(self._model, nli=ClosedForm()) if setting.span is None else np.array(setting.span)
        sharing = [None] if setting.span is None else range(len(link.spans))  # the program, and so its width
        most = max(1, *(len(self._columns.get(span, [])) for span in sharing))
        width = ceil(most / ceil(most / _MOST_SLOPES_AT_ONCE))  # the least that needs no more batches
        batches = [columns[first : first + width] for first in range(0, len(columns), width)] or [[]]
        slopes = np.zeros((len(_LINE_ROWS) if setting.span is None else 1, link.channels.count, len(offsets)))
        for batch in batches if with_slopes else batches[:1]:
            directions = np.zeros((width, len(offsets)))
            directions[np.arange(len(batch)), batch] = 1
            value_db, changes = _rows_and_slopes(self._static, self._node_count, part, link, offsets, directions)
            slopes[..., batch] = np.asarray(changes)[..., : len(batch)]
        solved = Linearized(np.asarray(value_db), slopes)
        self._latest[setting] = key, with_slopes, solved
        return solved


def noise_share(snr_db: np.ndarray) -> np.ndarray:
    return np.exp(-snr_db / DB_PER_NEPER)


def _with_excess(solved: Linearized, nli_excess: Vector | float) -> Linearized:
    """The line's rows, with the interference raised by the share `nli_excess` in those that count it."""
    if not np.any(nli_excess):
        return solved
    counts_nli = np.array([[key != "osnr_db"] for key in _LINE_ROWS])
    own = noise_share(solved.value)
    added = counts_nli * nli_excess * own[-1]
    slopes = (own[..., None] * solved.slopes + added[..., None] * solved.slopes[-1]) / (own + added)[..., None]
    return Linearized(-DB_PER_NEPER * np.log(own + added), slopes)


@quick_jit
def _rows_and_slopes(
    unknowns: tuple[Unknown, ...], nodes: int, part: Model | Leaf, link: Link, offsets: Leaf, directions: Leaf
) -> tuple[Float[Array, "rows channels"], Float[Array, "rows channels directions"]]:
    """`part` is the model for the whole line, or the index of one span."""

    def rows_db(offsets: Array) -> Float[Array, "rows channels"]:
        moved = shifted(link, unknowns, offsets)
        if isinstance(part, Model):
            result = evaluate_with(moved, part, nodes=nodes)
            rows = jnp.stack([getattr(result, key) for key in _LINE_ROWS])
            return jnp.where(jnp.isinf(rows), jnp.sign(rows) * 300, rows)  # a dark channel, or a noise that is absent
        packed = pack(moved)
        span = pick(jax.tree.map(jnp.asarray, packed.spans), part)
        solved = solve(span, packed.channels, jnp.asarray(packed.launch_dbm[-1]), packed.lit, nodes)
        return jnp.where(solved.error_db <= MAX_ERROR_DB, solved.gain_db, jnp.nan)[None]

    return jax.vmap(lambda direction: jax.jvp(rows_db, (offsets,), (direction,)), out_axes=(None, -1))(directions)


def in_sigmas(priors: Sequence[Prior]) -> tuple[Vector, tuple[Vector, Vector]]:
    """Each prior's σ, and the bounds in units of it."""
    _, sigma, low, high, _ = np.array(priors).T
    return sigma, (low / sigma, high / sigma)


@dataclass(frozen=True)
class LeastSquares:
    predictor: Predictor
    counted: dict[Observation, Bool[np.ndarray, " points"]]  # those that are fitted, and which of their points
    free: Bool[np.ndarray, " unknowns"]
    sigma_scale: float = 1.0  # a factor on every `sigma_db`
    pump: int | None = None  # one of the line's, whose relative change of power is one more unknown, the last

    @cached_property
    def scales(self) -> tuple[Vector, tuple[Vector, Vector]]:
        priors = [each.prior for each in compress(self.predictor.unknowns, self.free)]
        return in_sigmas(priors if self.pump is None else [*priors, _WEAK_PUMP])

    def of_spans(self, spans: Container[int | None]) -> Self:
        """With only the measurements of these spans on their own."""
        return replace(self, counted={each: kept for each, kept in self.counted.items() if each.setting.span in spans})

    def offsets(self, x: Vector) -> Vector:
        """Every unknown's offset, from the free ones."""
        offsets = np.zeros(len(self.free))
        offsets[self.free] = (x * self.scales[0])[: self.free.sum()]
        return offsets

    def at(self, x: Vector) -> "Fit":
        residuals = {}
        for observation, counted in self.counted.items():
            value_db, slopes = self._predict(observation, x)
            weight = 1 / (self.sigma_scale * observation.sigma_db)
            value = weight * (value_db - observation.measured_db)
            residuals[observation] = Linearized(value[counted], (weight[:, None] * (slopes * self.scales[0]))[counted])
        return Fit(self, x, residuals)

    def solved_at(self, x: Vector) -> "Fit":
        """On a finer grid, if the present one fails."""
        while (fit := self.at(x)).failed:
            if not self.predictor.refine():
                raise SolveError(f"{fit.failed[0].place}: {NO_SOLUTION}: check pump_power_mw and power_dbm")
        return fit

    def _predict(self, observation: Observation, x: Vector) -> Linearized:
        offsets = self.offsets(x)
        if self.pump is None:
            value_db, slopes = self.predictor.predict(observation, offsets)
            return Linearized(value_db, slopes[:, self.free])
        is_reached = observation.setting.span in (None, pump_spans(self.predictor.link)[self.pump])
        is_weak = is_reached * (np.arange(len(observation.setting.pump_power_mw)) == self.pump)
        scale = 1 + is_weak * x[-1]
        value_db, slopes = self.predictor.predict(observation, offsets, pump_scale=scale)
        # A difference needs no new program. Its step stays between no power and the stated one.
        step = np.copysign(_PUMP_STEP, -0.5 - x[-1])
        stepped_db = self.predictor.predict(observation, offsets, False, scale + is_weak * step).value
        return Linearized(value_db, np.column_stack([slopes[:, self.free], (stepped_db - value_db) / step]))


class Quadratic(NamedTuple):
    """The cost near a point: cost + 2 gradient·step + step·curvature·step."""

    cost: float
    gradient: Vector
    curvature: Matrix

    def without(self, residuals: Linearized) -> "Quadratic":
        value, slopes = residuals
        cost, gradient, curvature = self
        return Quadratic(cost - value @ value, gradient - slopes.T @ value, curvature - slopes.T @ slopes)

    def after(self, step: Vector) -> float:
        return float(self.cost + 2 * self.gradient @ step + step @ self.curvature @ step)


@dataclass(frozen=True)
class Fit:
    """A problem at one point."""

    problem: LeastSquares
    x: Vector
    residuals: dict[Observation, Linearized]  # the model less the measurement
    converged: bool = True

    @cached_property
    def quadratic(self) -> Quadratic:
        value, slopes = map(np.concatenate, zip(*self.residuals.values(), strict=True))
        x = self.x
        return Quadratic(float(value @ value + x @ x), slopes.T @ value + x, slopes.T @ slopes + np.eye(len(x)))

    @property
    def misfit(self) -> float:
        """The rms residual in units of σ, which is near 1 where the model and `sigma_db` are right."""
        return rms(np.concatenate([each.value for each in self.residuals.values()]))

    @property
    def failed(self) -> list[Observation]:
        return [each for each, parts in self.residuals.items() if not all(np.isfinite(part).all() for part in parts)]

    def best_step(self, model: Quadratic) -> Vector:
        """The step to the least of `model` within the bounds."""
        root = np.linalg.cholesky(model.curvature)
        bounds = [bound - self.x for bound in self.problem.scales[1]]
        return scipy.optimize.lsq_linear(root.T, -np.linalg.solve(root, model.gradient), bounds, method="bvls").x


def rms(values: Vector) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def gauss_newton(problem: LeastSquares, x: Vector, on_step: Callable[[float], object] = lambda _: None) -> Fit:
    """Minimize from `x`. After each step, `on_step` gets the rms residual in units of `sigma_db`."""
    fit = problem.solved_at(x)
    point_count = sum(map(np.sum, problem.counted.values()))
    for _ in range(_MOST_STEPS):
        model = fit.quadratic
        step = fit.best_step(model)
        # Where the model cannot follow the data, the standard errors grow with the misfit.
        predicted_drop = (model.cost - model.after(step)) / max(model.cost / point_count, 1)
        if predicted_drop < _CONVERGED:
            break
        found = _line_search(fit, step, halvings=1 if predicted_drop < _GOOD_ENOUGH else _MOST_HALVINGS)
        if found is None:
            break
        fit = found
        on_step(problem.sigma_scale * fit.misfit)
    return replace(fit, converged=predicted_drop < _GOOD_ENOUGH)


def _line_search(fit: Fit, step: Vector, halvings: int) -> Fit | None:
    """The first point, of the step and its halves, that lowers the cost."""
    share = min(1.0, _LARGEST_MOVE / np.abs(step).max())
    failures = 0
    for _ in range(halvings + 1):
        trial = fit.problem.at(np.clip(fit.x + share * step, *fit.problem.scales[1]))
        if not trial.failed and trial.quadratic.cost < fit.quadratic.cost:
            return trial
        failures += bool(trial.failed)
        # One failure may be a step too far. After two, the solver's grid is the likelier cause.
        if not trial.failed or failures < 2 or not fit.problem.predictor.refine():
            share /= 2
    return None
