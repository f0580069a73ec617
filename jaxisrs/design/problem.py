"""A design's scores, margins and totals as functions of its controls, over all its conditions.

Every objective is a list of scores, and the search raises the least of them.
"""

import inspect
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.design.optimum import repeats_of
from jaxisrs.design.region import Ceiling, Region
from jaxisrs.design.settings import Objective, uses_margins
from jaxisrs.design.surrogate import NliOffsets
from jaxisrs.design.variables import Controls, Indices, Vector, without_ranges
from jaxisrs.errors import InputError
from jaxisrs.line.status import NODE_COUNTS
from jaxisrs.link import Condition, Link
from jaxisrs.link.numbers import Leaf, array_module
from jaxisrs.link.parameter import Address
from jaxisrs.link.record import unchecked
from jaxisrs.numerics.arrays import from_db, to_db
from jaxisrs.numerics.compiling import map_arrays, optimization_level, quick_jit
from jaxisrs.snr.evaluation import Model, evaluate_with
from jaxisrs.snr.result import Result
from jaxisrs.snr.stages import SpanBudget, span_budget

_NO_LIGHT_DBM = -300.0  # the total of a dark amplifier, which must be finite

# For each total that needs a solve, its span and its amplifier. Without an amplifier it is the span's launch.
Places: TypeAlias = tuple[tuple[int, int | None], ...]

# A limit that needs a solve is kept at this distance, which leaves room for rounding the controls.
HEADROOM_DB = 0.002


class Inputs(NamedTuple):
    """They are arguments and not constants, so that another link of the same shape compiles nothing."""

    link: Link
    condition: Condition | None
    parameter_leaves: tuple[Address, ...]
    target_gain_db: float


class Reading(NamedTuple):
    """What a search needs to know of a link in one condition. It is NaN where the solve fails."""

    scalar_score: Float[Leaf, ""]  # for an objective that is one number
    snr_db: Float[Leaf, " channels"]  # 0 for a dark channel
    totals_dbm: Float[Leaf, " places"]
    throughput_tbps: Float[Leaf, ""]
    nli_snrs_db: Float[Leaf, "causes channels"]

    @property
    def rows(self) -> Float[Leaf, " rows"]:
        """Everything that can be differentiated."""
        return array_module(self).concatenate([self.scalar_score[None], self.snr_db, self.totals_dbm])


class SoftMinimum(NamedTuple):
    """F = −(1/p) ln Σ_j μ_j exp(−p s_j), a smooth stand-in for the least of the scores s."""

    shares: Vector | float = 1.0  # μ
    sharpness: float = 0.0  # p, in 1/dB

    def value(self, scores: Vector) -> float:
        """F. A single score needs no sharpness, and is its own minimum."""
        least = float(np.min(scores))
        if len(scores) == 1:
            return least
        return least - float(np.log(np.sum(self._terms(scores)))) / self.sharpness

    def next_shares(self, scores: Vector) -> Vector:
        """Each term's part of the sum, which is also ∂F/∂s_j."""
        terms = self._terms(scores)
        return terms / np.sum(terms)

    def _terms(self, scores: Vector) -> Vector:
        return self.shares * np.exp(-self.sharpness * (scores - np.min(scores)))


class RowWeights(NamedTuple):
    """Which derivative is wanted: that of −(1/p) ln Σ w exp(−p · rows).

    The weights of the rows' slopes then come from the same solve. One row alone has one finite `log_weights`.
    """

    log_weights: Float[Leaf, "*conditions rows"]
    sharpness: float = 0.0  # p

    def slope_weights(self, rows: Float[Leaf, "*conditions rows"]) -> Float[Leaf, "*conditions rows"]:
        """They add up to 1, or are all 0 where no row has a weight."""
        xp = array_module(self, rows)
        is_weighted = self.log_weights > -np.inf
        exponents = xp.where(is_weighted, self.log_weights - self.sharpness * rows, np.finfo(float).min)
        terms = xp.exp(exponents - xp.max(exponents))
        return is_weighted * terms / xp.sum(terms)


def reading_of(result: Result, scalar_score: Leaf, totals_dbm: Leaf) -> Reading:
    xp = array_module(result)
    snr_db = xp.where(result.launch_dbm == -np.inf, 0, result.snr_db)
    nli_snrs_db = xp.stack([result.snr_spm_db, result.snr_xpm_db, result.snr_fwm_db])
    return Reading(scalar_score, snr_db, totals_dbm, result.throughput_tbps, nli_snrs_db)


def scalar_score_of(objective: Objective, result: Result, link: Link) -> Float[Leaf, ""]:
    """The value of a user's function, or else the throughput."""
    xp = array_module(result)  # NumPy outside the search, where each JAX operation would compile
    if not callable(objective):
        return result.throughput_tbps
    score = objective(result, link) if _takes_link(objective) else objective(result)
    if np.shape(score) != () or not np.issubdtype(xp.asarray(score).dtype, np.floating):
        raise InputError(f"the objective returned {reprlib.repr(score)}: expected one real number")
    return xp.asarray(score)


def _takes_link(objective: Callable[..., object]) -> bool:
    """Whether it needs a second argument."""
    try:
        inspect.signature(objective).bind(None)
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError)  # else it has no signature, as some built-in callables have not
    return False


def _search_step(
    objective: Objective, places: Places, nodes: int, inputs: Inputs, model: Model, values: Array, weights: RowWeights
) -> tuple[Reading, Array]:
    def rows_at(values: Array) -> tuple[Leaf, Reading]:
        link = Controls(inputs.link, inputs.parameter_leaves).write(values)
        if inputs.condition is not None:
            link = inputs.condition.apply(link)
        result = evaluate_with(link, model, nodes=nodes)
        budget = cache(partial(span_budget, link, throw=False, nodes=nodes, nli=None))
        scalar_score = scalar_score_of(objective, result, link)
        if objective == "flat-gain":
            scalar_score = _gain_score(link, budget(), inputs.target_gain_db)
        totals_dbm = [
            _highest_launch_dbm(link, budget(), span) if number is None else result.amplifier_output_dbm[span, number]
            for span, number in places
        ]
        reading = reading_of(result, scalar_score, jnp.maximum(jnp.array(totals_dbm, float), _NO_LIGHT_DBM))
        return reading.rows, reading

    rows, pull_back, reading = jax.vjp(rows_at, values, has_aux=True)
    (gradient,) = pull_back(weights.slope_weights(rows))
    return reading, gradient


_kept_step = quick_jit(_search_step)


def _gain_score(link: Link, budget: SpanBudget, target_gain_db: float) -> Float[Array, ""]:
    """Minus the mean squared error of the on-off gain, over the lit channels and the spans that have pumps."""
    pumped = np.repeat([span.pumps.count > 0 for span in link.spans], [span.repeat for span in link.spans])
    counted = pumped[:, None] & jnp.isfinite(link.channels.power_dbm)
    errors_db = jnp.where(counted, budget.on_off_gain_db - target_gain_db, 0)
    return -jnp.sum(errors_db**2) / jnp.maximum(jnp.sum(counted), 1)


def _highest_launch_dbm(link: Link, budget: SpanBudget, index: int) -> Float[Array, ""]:
    """The total, over those repeats of a span that follow a fixed gain. A launch that is set needs no solve."""
    follows_fixed_gain = [False, *(span.has_fixed_gain for span in link.spans for _ in range(span.repeat))]
    repeats = np.array([place for place in repeats_of(link, index) if follows_fixed_gain[place]])
    return jnp.max(to_db(jnp.sum(from_db(budget.input_dbm[repeats]), axis=1)))


@dataclass(frozen=True)
class Trial:
    """A design in each condition that the search watches. The first is the line as written."""

    values: Vector  # the controls
    readings: Reading  # with a leading axis for the conditions
    scores: Vector
    margins_db: Vector  # wherever `Problem.has_margin`
    offsets_db: NliOffsets
    gradients: dict[object, Vector]  # those that are known so far, by their condition and weights

    @property
    def score(self) -> float:
        return float(np.min(self.scores))

    @property
    def margin_db(self) -> float:
        return float(np.min(self.margins_db, initial=np.inf))

    @property
    def totals_dbm(self) -> Vector:
        """The highest of each of `Region.solved`."""
        return np.max(self.readings.totals_dbm, axis=0)

    @property
    def has_solution(self) -> bool:
        return bool(np.isfinite(self.readings.throughput_tbps).all())

    @property
    def solved(self) -> bool:
        """Whether the objective and the totals are finite too."""
        return self.has_solution and bool(np.isfinite(self.scores).all() and np.isfinite(self.totals_dbm).all())


class Problem:
    """One compiled program serves every condition. The `nli` of `model` is a `SurrogateNli`."""

    def __init__(self, region: Region, model: Model) -> None:
        design = region.design
        self.region = region
        self.model = model
        self.follows_mixing = model.nli.triples is not None  # then the chosen model is more exact than the integral
        self.nodes = NODE_COUNTS[0]
        self.evaluations = 0
        # "min-margin" raises the margin anyway, so its floor only judges the end.
        self.floor_db = None if design.objective == "min-margin" else design.min_margin_db

        link = without_ranges(region.controls.link)
        watched = region.conditions if uses_margins(design) or region.solved else ()
        links = [link, *(condition.apply(link) for condition in watched)]
        self.condition_count = len(links)
        self.no_offsets: NliOffsets = np.array([model.nli.offsets_db] * len(links))
        self.offsets_db = self.no_offsets  # until they are matched to the chosen model
        self._lit = np.array([each.channels.power_dbm != -np.inf for each in links])
        self._required_db = np.asarray(link.channels.required_snr_db)
        self.has_margin = self._lit & np.isfinite(self._required_db)
        self._pump_weights = np.zeros(region.controls.size)  # for the power in the whole line, repeats counted
        self._pump_weights[region.controls.powers] = [link.spans[index].repeat for index in region.controls.pump_span]
        self._no_weights = np.full((len(links), 1 + link.channels.count + len(region.solved)), -np.inf)
        scored = self.has_margin if design.objective == "min-margin" else self._lit[0]
        self._scores_snrs = design.objective in ("min-snr", "min-margin")
        self.has_soft_minimum = (self._scores_snrs and scored.sum() > 1) or self.floor_db is not None

        conditions = [_in_one_shape(each, link) for each in (Condition("none"), *watched)] if watched else [None]
        leaves = region.controls.parameter_leaves
        inputs = [Inputs(link, each, leaves, design.target_gain_db or 0.0) for each in conditions]
        self._inputs = map_arrays(jax.device_put, inputs)
        places = tuple((each.span, each.amplifier) for each in region.solved)
        # The other objectives are made of the SNRs or the controls, so they share the throughput's program.
        self._program: Callable[..., tuple[Reading, Array]]
        self._program = partial(_kept_step, "flat-gain" if design.objective == "flat-gain" else "throughput", places)
        if callable(design.objective):
            # A function may read values that have changed since it was last traced, so its program is not kept.
            self._program = quick_jit(lambda *arguments: _search_step(design.objective, places, *arguments))
        self._latest: dict[object, Trial] = {}

    def trial(self, values: Vector, expected: Sequence[RowWeights] | None = None, matched: bool = True) -> Trial:
        """Solve each condition, with the NLI's offsets if `matched`.

        A solve brings one derivative with it: that of the first of `expected` that it is in.
        """
        offsets_db = self.offsets_db if matched else self.no_offsets
        key = (values.tobytes(), offsets_db.tobytes(), self.nodes)
        if key not in self._latest:
            if expected is None:
                expected = [] if self._scores_snrs else self.score_weightings(SoftMinimum())
            readings = []
            gradients = {}
            for condition in range(self.condition_count):
                involved = (each for each in expected if np.isfinite(each.log_weights[condition]).any())
                weights = next(involved, RowWeights(self._no_weights))
                reading, gradients[_key_of(weights, condition)] = self._solve(values, offsets_db, condition, weights)
                readings.append(reading)
            self._latest = {key: replace(self.trial_from(values, readings), offsets_db=offsets_db, gradients=gradients)}
            self.evaluations += 1
        return self._latest[key]

    def trial_from(self, values: Vector, readings: Sequence[Reading]) -> Trial:
        stacked = Reading(*map(np.array, zip(*readings, strict=True)))
        margins_db = np.asarray(stacked.snr_db - np.nan_to_num(self._required_db, neginf=0))[self.has_margin]
        scores = np.asarray(stacked.scalar_score[:1])
        if self.region.design.objective == "min-margin":
            scores = margins_db
        elif self.region.design.objective == "min-snr":
            scores = np.asarray(stacked.snr_db)[0, self._lit[0]]
        elif self.region.design.objective == "least-pump-power":
            scores = -self._pump_weights[None] @ values
        return Trial(values, stacked, scores, margins_db, self.no_offsets, gradients={})

    def refine(self) -> bool:
        """Go on to the next finer grid, which compiles. Returns whether there was one."""
        finer = [count for count in NODE_COUNTS if count > self.nodes]
        self.nodes = min(finer, default=self.nodes)
        return bool(finer)

    def slacks(self, trial: Trial) -> Vector:
        """How far each total lies below its ceiling, in mW or dB, in the order of `Region.ceilings`."""
        of_sums = [each.limit - each.total(trial.values) for each in self.region.sums]
        of_solved = [each.limit - HEADROOM_DB for each in self.region.solved] - trial.totals_dbm
        return np.append(of_sums, of_solved)

    def breaches(self, trial: Trial) -> list[tuple[Ceiling, float]]:
        """Each of `Region.solved` that is broken, with its total."""
        pairs = zip(self.region.solved, trial.totals_dbm, strict=True)
        return [(ceiling, float(total)) for ceiling, total in pairs if total > ceiling.limit]

    def score_weightings(self, soft: SoftMinimum) -> list[RowWeights]:
        """What `score_slope` will ask of the program: one set of weights, or none."""
        if self.region.design.objective == "min-margin":
            return [self.margin_weights(soft)]
        if self.region.design.objective == "min-snr":
            return [self._weights_on(0, 1 + np.flatnonzero(self._lit[0]), soft)]
        return [] if self.region.design.objective == "least-pump-power" else [self._weights_on(0, 0, SoftMinimum())]

    def margin_weights(self, soft: SoftMinimum) -> RowWeights:
        conditions, channels = np.nonzero(self.has_margin)
        return self._weights_on(conditions, 1 + channels, soft, self._required_db[channels])

    def score_slope(self, trial: Trial, soft: SoftMinimum) -> Vector:
        """The derivative by the variables of a soft minimum of the scores."""
        if weightings := self.score_weightings(soft):
            return self.slope(trial, weightings[0])
        return -self._pump_weights @ self.region.variables.basis

    def total_slopes(self, trial: Trial) -> Float[np.ndarray, "ceilings variables"]:
        """The derivatives by the variables of the totals, in the order of `Region.ceilings`."""
        slopes = [each.gradient(trial.values) @ self.region.variables.basis for each in self.region.sums]
        highest_in = np.argmax(trial.readings.totals_dbm, axis=0)
        for row, condition in enumerate(highest_in, start=-len(highest_in)):
            slopes.append(self.slope(trial, self._weights_on(condition, row, SoftMinimum())))
        return np.reshape(slopes, (-1, len(self.region.variables.each)))

    def slope(self, trial: Trial, weights: RowWeights) -> Vector:
        """The derivative of the weighted rows by the variables: each condition's own, by its share of the weights."""
        rows = np.array([Reading(*fields).rows for fields in zip(*trial.readings, strict=True)])
        shares = weights.slope_weights(rows).sum(axis=1)
        gradient = np.zeros(len(trial.values))
        for condition in np.flatnonzero(shares).tolist():
            key = _key_of(weights, condition)
            if key not in trial.gradients:
                _, trial.gradients[key] = self._solve(trial.values, trial.offsets_db, condition, weights)
            gradient += shares[condition] * trial.gradients[key]
        return gradient @ self.region.variables.basis

    def _solve(
        self, values: Vector, offsets_db: NliOffsets, condition: int, weights: RowWeights
    ) -> tuple[Reading, Vector]:
        model = unchecked(self.model, nli=unchecked(self.model.nli, offsets_db=offsets_db[condition]))
        own_weights = RowWeights(weights.log_weights[condition], float(weights.sharpness))
        with optimization_level(None):  # it runs hundreds of times
            reading, gradient = self._program(self.nodes, self._inputs[condition], model, values, own_weights)
        return Reading(*map(np.asarray, reading)), np.asarray(gradient)

    def _weights_on(
        self, conditions: Indices | int, rows: Indices | int, soft: SoftMinimum, zero: Vector | float = 0.0
    ) -> RowWeights:
        """For a soft minimum of these rows, each reckoned from its `zero`."""
        log_weights = self._no_weights.copy()
        with np.errstate(divide="ignore"):
            log_weights[conditions, rows] = np.log(soft.shares) + soft.sharpness * zero
        return RowWeights(log_weights, soft.sharpness)


def _in_one_shape(condition: Condition, link: Link) -> Condition:
    pump_scale = np.broadcast_to(condition.pump_scale, sum(span.pumps.count for span in link.spans))
    dark_thz = np.zeros(2) if condition.dark_thz is None else condition.dark_thz
    return unchecked(condition, name="", pump_scale=pump_scale, dark_thz=dark_thz)


def _key_of(weights: RowWeights, condition: int) -> object:
    return condition, weights.log_weights[condition].tobytes(), weights.sharpness
