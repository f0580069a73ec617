"""A design's scores, margins and totals as functions of its controls, over all its conditions."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.design.controls import Controls, Vector, repeats_of, without_ranges
from jaxisrs.design.objectives import Objective, SoftMinimum, name_of
from jaxisrs.design.region import Ceiling, Region
from jaxisrs.design.settings import uses_margins
from jaxisrs.design.surrogate import Leveled, NliLevel, nli_snrs_db
from jaxisrs.errors import InputError
from jaxisrs.line.status import NODE_COUNTS
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf, array_module
from jaxisrs.numerics.arrays import from_db, to_db
from jaxisrs.numerics.compiling import for_one_call, quick_jit
from jaxisrs.snr.evaluation import evaluate
from jaxisrs.snr.result import Result
from jaxisrs.snr.stages import SpanBudget, span_budget

_NO_LIGHT_DBM = -300.0  # the total of a dark amplifier, which must be finite

# For each total that needs a solve, its span and its amplifier. Without an amplifier it is the span's launch.
Places: TypeAlias = tuple[tuple[int, int | None], ...]

# A limit that needs a solve is kept at this distance, which leaves room for rounding the controls.
HEADROOM_DB = 0.002


class Options(NamedTuple):
    """Those of `evaluate`."""

    coherent: bool = True
    gap_db: float = 0.0
    droop: bool = False


class Inputs(NamedTuple):
    """They are arguments and not constants, so that another link of the same shape compiles nothing."""

    link: Link
    options: Options
    target_gain_db: float


class Reading(NamedTuple):
    """What a search needs to know of a link in one condition. It is NaN where the solve fails."""

    lone_score: Float[Any, ""]  # for an objective that is one number
    snr_db: Float[Any, " channels"]  # 0 for a dark channel
    totals_dbm: Float[Any, " places"]
    throughput_tbps: Float[Any, ""]
    nli_snrs_db: Float[Any, "causes channels"]

    @property
    def rows(self) -> Float[Any, " rows"]:
        """Everything that can be differentiated."""
        return array_module(self).concatenate([self.lone_score[None], self.snr_db, self.totals_dbm])


class Blend(NamedTuple):
    """Which derivative is wanted: that of −(1/p) ln Σ w exp(−p · rows).

    The weights of the rows' slopes then come from the same solve. One row alone has one finite `log_weights`.
    """

    log_weights: Float[Any, "*conditions rows"]
    sharpness: Any = 0.0  # p

    def slope_weights(self, rows: Float[Any, "*conditions rows"]) -> Float[Any, "*conditions rows"]:
        """They add up to 1, or are all 0 where no row has a weight."""
        xp = array_module(self, rows)
        is_weighted = self.log_weights > -np.inf
        exponents = xp.where(is_weighted, self.log_weights - self.sharpness * rows, np.finfo(float).min)
        terms = xp.exp(exponents - xp.max(exponents))
        return is_weighted * terms / xp.sum(terms)


Program: TypeAlias = Callable[[int, Inputs, Leveled, Any, Blend], tuple[Reading, Array]]


def program_for(objective: Objective, places: Places) -> Program:
    """A function of the node count, the inputs, the NLI model, the controls and a blend."""
    if callable(objective):
        # A function may read values that have changed since it was last traced, so its program is not kept.
        def own_step(nodes: int, *arguments: Any) -> tuple[Reading, Array]:
            return _search_step(objective, places, nodes, *arguments)

        return quick_jit(own_step, static_argnums=0)
    # The other objectives are made of the SNRs or the controls, so they share the throughput's program.
    return partial(_kept_step, "flat-gain" if objective == "flat-gain" else "throughput", places)


def reading_of(result: Result, lone_score: Leaf, totals_dbm: Leaf) -> Reading:
    return Reading(
        lone_score=lone_score,
        snr_db=array_module(result).where(result.launch_dbm == -np.inf, 0, result.snr_db),
        totals_dbm=totals_dbm,
        throughput_tbps=result.throughput_tbps,
        nli_snrs_db=nli_snrs_db(result),
    )


def lone_score_of(objective: Objective, result: Result) -> Float[Leaf, ""]:
    """The value of a user's function, or else the throughput."""
    xp = array_module(result)  # NumPy outside the search, where each JAX operation would compile
    score = objective(result) if callable(objective) else result.throughput_tbps
    if np.shape(score) != () or not np.issubdtype(xp.asarray(score).dtype, np.floating):
        raise InputError(f"the objective returned {reprlib.repr(score)}: expected one real number")
    return xp.asarray(score)


def _search_step(
    objective: Objective, places: Places, nodes: int, inputs: Inputs, model: Leveled, values: Array, blend: Blend
) -> tuple[Reading, Array]:
    def rows_at(values: Array) -> tuple[Array, Reading]:
        link = Controls(inputs.link).write(values)
        result = evaluate(link, nli=model, throw=False, nodes=nodes, **inputs.options._asdict())
        budget = cache(partial(span_budget, link, throw=False, nodes=nodes))
        lone_score: Leaf
        if objective == "flat-gain":
            lone_score = _gain_score(link, budget(), inputs.target_gain_db)
        else:
            lone_score = lone_score_of(objective, result)
        totals_dbm = [
            _highest_launch_dbm(link, budget(), span) if number is None else result.amplifier_output_dbm[span, number]
            for span, number in places
        ]
        reading = reading_of(result, lone_score, jnp.maximum(jnp.array(totals_dbm, float), _NO_LIGHT_DBM))
        return reading.rows, reading

    rows, pull_back, reading = jax.vjp(rows_at, values, has_aux=True)
    (gradient,) = pull_back(blend.slope_weights(rows))
    return reading, gradient


_kept_step = quick_jit(_search_step, static_argnums=(0, 1, 2))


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


class Gauge(NamedTuple):
    """A choice of SNRs, each reckoned from a reference."""

    counted: Bool[np.ndarray, "conditions channels"]
    reference_db: Float[np.ndarray, " channels"]

    def read(self, snr_db: Float[np.ndarray, "conditions channels"]) -> Vector:
        return (snr_db - self.reference_db)[self.counted]


@dataclass(frozen=True)
class Trial:
    """A design in each condition that the search watches. The first is the line as written."""

    readings: Reading  # with a leading axis for the conditions
    scores: Vector
    margins_db: Vector  # for each entry of `Problem.margin_gauge`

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
    """Each condition is another link of the same shape, with its pumps scaled. So one compiled program serves all."""

    def __init__(self, region: Region, model: Leveled, options: Options) -> None:
        design = region.design
        self.region = region
        self.model = model
        self.options = options
        self.follows_mixing = model.triples is not None  # then the chosen model is more exact than the integral
        self.nodes = NODE_COUNTS[0]
        self.evaluations = 0
        # "min-margin" raises the margin anyway, so its floor only judges the end.
        self.floor_db = None if design.objective == "min-margin" else design.min_margin_db

        link = without_ranges(region.controls.link)
        watched = region.conditions if uses_margins(design) or region.solved else ()
        links = [link, *(condition.apply(link) for condition in watched)]
        self.condition_count = len(links)
        self.unraised: NliLevel = np.array([model.raised_db] * len(links))
        lit = np.array([each.channels.power_dbm != -np.inf for each in links])
        required_db = np.asarray(link.channels.required_snr_db)
        self.margin_gauge = Gauge(lit & np.isfinite(required_db), np.nan_to_num(required_db, neginf=0))
        snr_gauge = Gauge(lit & (np.arange(len(links)) == 0)[:, None], np.zeros_like(required_db))
        self._score_gauge = {"min-snr": snr_gauge, "min-margin": self.margin_gauge}.get(name_of(design.objective))
        has_several_scores = self._score_gauge is not None and self._score_gauge.counted.sum() > 1
        self.has_soft_minimum = has_several_scores or self.floor_db is not None

        self._scales = [region.controls.scales_in(condition) for condition in (None, *watched)]
        self._inputs = jax.device_put([Inputs(each, options, design.target_gain_db or 0.0) for each in links])
        self._program = program_for(design.objective, tuple((each.span, each.amplifier) for each in region.solved))
        self._latest_key: object = None
        self._latest_trial: Trial
        self._gradients: dict[object, Vector] = {}  # at the latest trial

    def trial(self, values: Vector, level: NliLevel, expected: Sequence[Blend] | None = None) -> Trial:
        """Solve each condition. A solve brings one derivative with it: that of the first `expected` blend it is in."""
        key = (values.tobytes(), level.tobytes(), self.nodes)
        if key != self._latest_key:
            self._latest_key = None  # in case of an interrupt
            self._gradients = {}
            if expected is None:
                expected = [] if self._score_gauge else self.score_blends(SoftMinimum())
            readings = []
            for condition in range(self.condition_count):
                blend = next((each for each in expected if _involves(each, condition)), Blend(self._no_weights()))
                readings.append(self._solve(values, level, condition, blend))
            self._latest_trial = self.trial_from(values, readings)
            self._latest_key = key
            self.evaluations += 1
        return self._latest_trial

    def trial_from(self, values: Vector, readings: Sequence[Reading]) -> Trial:
        stacked = Reading(*map(np.array, zip(*readings, strict=True)))
        if self._score_gauge:
            scores = self._score_gauge.read(stacked.snr_db)
        elif self.region.design.objective == "least-pump-power":
            scores = -self.region.controls.line_pump_weights[None] @ values
        else:
            scores = stacked.lone_score[:1]
        return Trial(readings=stacked, scores=scores, margins_db=self.margin_gauge.read(stacked.snr_db))

    def refine(self) -> bool:
        """Go on to the next finer grid, which compiles. Returns whether there was one."""
        finer = [count for count in NODE_COUNTS if count > self.nodes]
        self.nodes = min(finer, default=self.nodes)
        return bool(finer)

    def slacks(self, values: Vector, trial: Trial) -> Vector:
        """How far each total lies below its ceiling, in mW or dB, in the order of `Region.ceilings`."""
        of_sums = [each.limit - each.total(values) for each in self.region.sums]
        of_solved = [each.limit - HEADROOM_DB for each in self.region.solved] - trial.totals_dbm
        return np.append(of_sums, of_solved)

    def breaches(self, trial: Trial) -> list[tuple[Ceiling, float]]:
        """Each of `Region.solved` that is broken, with its total."""
        pairs = zip(self.region.solved, trial.totals_dbm, strict=True)
        return [(ceiling, float(total)) for ceiling, total in pairs if total > ceiling.limit]

    def score_blends(self, soft: SoftMinimum) -> list[Blend]:
        """What `score_slope` will ask of the program: one blend, or none."""
        if self._score_gauge:
            return [self._blend_of(self._score_gauge, soft)]
        return [] if self.region.design.objective == "least-pump-power" else [self._one_row(condition=0, row=0)]

    def margin_blend(self, soft: SoftMinimum) -> Blend:
        return self._blend_of(self.margin_gauge, soft)

    def score_slope(self, values: Vector, level: NliLevel, soft: SoftMinimum) -> Vector:
        """The derivative by the variables of a soft minimum of the scores."""
        if blends := self.score_blends(soft):
            return self.slope(values, level, blends[0])
        return -self.region.controls.line_pump_weights @ self.region.variables.basis

    def total_slopes(self, values: Vector, level: NliLevel) -> Float[np.ndarray, "ceilings variables"]:
        """The derivatives by the variables of the totals, in the order of `Region.ceilings`."""
        slopes = [each.gradient(values) @ self.region.variables.basis for each in self.region.sums]
        if self.region.solved:
            highest_in = np.argmax(self.trial(values, level).readings.totals_dbm, axis=0)
            for row, condition in enumerate(highest_in, start=-len(highest_in)):
                slopes.append(self.slope(values, level, self._one_row(condition, row)))
        return np.reshape(slopes, (-1, len(self.region.variables)))

    def slope(self, values: Vector, level: NliLevel, blend: Blend) -> Vector:
        """The derivative of a blend by the variables: each condition's own, by its share of the weights."""
        readings = self.trial(values, level, [blend]).readings
        rows = np.array([Reading(*fields).rows for fields in zip(*readings, strict=True)])
        shares = blend.slope_weights(rows).sum(axis=1)
        gradient = np.zeros(len(values))
        for condition in np.flatnonzero(shares).tolist():
            if _key_of(blend, condition) not in self._gradients:
                self._solve(values, level, condition, blend)
            gradient += shares[condition] * self._gradients[_key_of(blend, condition)]
        return gradient @ self.region.variables.basis

    def _solve(self, values: Vector, level: NliLevel, condition: int, blend: Blend) -> Reading:
        scales = self._scales[condition]
        model = replace(self.model, raised_db=level[condition])
        own_blend = Blend(blend.log_weights[condition], np.float64(blend.sharpness))
        with for_one_call(False):  # it runs hundreds of times
            reading, gradient = self._program(self.nodes, self._inputs[condition], model, scales * values, own_blend)
        self._gradients[_key_of(blend, condition)] = scales * np.asarray(gradient)
        return Reading(*map(np.asarray, reading))

    def _no_weights(self) -> Float[np.ndarray, "conditions rows"]:
        row_count = 1 + self.region.controls.link.channels.count + len(self.region.solved)
        return np.full((self.condition_count, row_count), -np.inf)

    def _one_row(self, condition: int, row: int) -> Blend:
        log_weights = self._no_weights()
        log_weights[condition, row] = 0
        return Blend(log_weights)

    def _blend_of(self, gauge: Gauge, soft: SoftMinimum) -> Blend:
        conditions, channels = np.nonzero(gauge.counted)
        log_weights = self._no_weights()
        with np.errstate(divide="ignore"):
            log_weights[conditions, 1 + channels] = np.log(soft.shares) + soft.sharpness * gauge.reference_db[channels]
        return Blend(log_weights, soft.sharpness)


def _involves(blend: Blend, condition: int) -> bool:
    return bool(np.isfinite(blend.log_weights[condition]).any())


def _key_of(blend: Blend, condition: int) -> object:
    return condition, blend.log_weights[condition].tobytes(), blend.sharpness
