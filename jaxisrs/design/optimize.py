"""A `Link` and a `Design` in, an `Optimum` out."""

import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache, partial

import equinox as eqx
import jax
import numpy as np

from jaxisrs.design.binding import binding_limits
from jaxisrs.design.candidates import Candidate, Optimizer
from jaxisrs.design.optimum import Optimum, numbered
from jaxisrs.design.problem import Problem
from jaxisrs.design.region import Region
from jaxisrs.design.search import Ending, Progress
from jaxisrs.design.settings import Design, uses_margins, value_of
from jaxisrs.design.surrogate import surrogate_for
from jaxisrs.design.variables import Kind
from jaxisrs.errors import InputError, ValidityWarning, expect
from jaxisrs.link import Condition, Link
from jaxisrs.link.condition import as_conditions
from jaxisrs.link.numbers import is_traced
from jaxisrs.link.record import unchecked
from jaxisrs.nli.closed_form import ClosedForm
from jaxisrs.nli.formats import most_bits
from jaxisrs.nli.model import AbstractNli
from jaxisrs.numerics.compiling import while_compiling
from jaxisrs.snr.evaluation import Model, check_own_classes, evaluate_with, runnable
from jaxisrs.snr.result import Result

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


def optimize(
    link: Link,
    design: Design,
    *,
    nli: AbstractNli | str = ClosedForm(),  # noqa: B008 (immutable)
    coherent: bool = True,
    gap_db: float = 0.0,
    droop: bool = False,
    conditions: Condition | Sequence[Condition] = (),
    progress: Progress | None = None,
) -> Optimum:
    """Find the pumps, the launch and the amplifier settings that are best within the limits of `design`.

    The design keeps to every limit exactly, and is never worse than a `link` that does. The same seed gives the same
    design. The search runs in float64 whatever JAX is set to, and not under `jit`. Ctrl-C ends it with the best design
    so far.

    Args:
        link: The line, with the first design to try.
        design: What may change, within which limits, and toward what.
        nli: The model that the design is judged by, as in `evaluate`. The search takes its slopes from `Integral`,
            which is exact and the fastest, and ends on this model's levels of NLI. For `Egn` it follows four-wave
            mixing too. A model of your own gives the slopes itself.
        coherent: As in `evaluate`.
        gap_db: As in `evaluate`.
        droop: As in `evaluate`.
        conditions: Each `Condition` that the same settings must serve. The margins and the limits hold in all of them.
        progress: Called after each solve with the share of the search that is done and the best objective so far. It
            may raise `KeyboardInterrupt` to end the search.

    Raises:
        InputError: A `ValueError`, for bad input and for limits that contradict each other.
        SolveError: If no design within the limits could be solved, or none reaches `min_margin_db`. The message then
            gives the best margin that can be had.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=-3)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> optimum = ji.optimize(link, ji.Design(launch="flat"))
        >>> print(f"{optimum.link.launch_powers_dbm[0]:.1f} dBm, {optimum.ended}")
        1.3 dBm, converged
    """
    link = expect("link", link, Link)
    design = expect("design", design, Design)
    model = runnable(Model(nli, coherent, gap_db, droop))
    if is_traced(link, model, conditions) or link.channels.frequency_thz.ndim != 1:
        raise InputError("optimize takes one link, outside jit, grad and vmap")
    exact_link, conditions = jax.tree.map(_in_float64, (link, as_conditions(conditions, link)))
    region = Region(exact_link, design, conditions)
    _check_objective(region)

    def in_each_condition(link: Link, model: Model = model) -> list[Result]:
        links = [link, *(condition.apply(link) for condition in conditions)]
        with jax.enable_x64(True):  # again, because the setting holds for one thread
            return jax.device_get([evaluate_with(each, model) for each in links])

    with jax.enable_x64(True), ThreadPoolExecutor(1) as background:
        check_own_classes(exact_link, model)
        start_results = cache(partial(background.submit, copy_context().run, in_each_condition, exact_link))

        def once_compiled(link: Link) -> list[Result]:
            start_results().result()
            return in_each_condition(link)

        problem = Problem(region, unchecked(model, nli=surrogate_for(model.nli, region.controls)))
        optimizer = Optimizer(problem, once_compiled, progress)
        with while_compiling(start_results):  # the chosen model is traced while the search compiles
            optimizer.run()
        start = optimizer.assess(region.controls.read(), exact_link, start_results().result())
        best = optimizer.choose(start)
        binding = binding_limits(problem, best.chosen.values, optimizer.ending == Ending.CONVERGED)

        def integral_value(candidate: Candidate) -> float:
            trial = candidate.integral
            if model.nli._is_own:  # then the search has not used the integral
                results = in_each_condition(candidate.link, unchecked(model, nli="integral"))
                trial = optimizer.assess(trial.values, candidate.link, results).chosen
            return float(value_of(design.objective, trial.score))

        start_integral_value, best_integral_value = map(integral_value, (start, best))

    _issue_warnings(region, best)
    # Outside the block above, this gives the caller's precision.
    result, *condition_results = jax.device_put(best.results)
    start_result, *start_condition_results = jax.device_put(start.results)
    names = region.condition_names[1:]
    return Optimum(
        link=best.link,
        result=result,
        condition_results=dict(zip(names, condition_results, strict=True)),
        value=float(value_of(design.objective, best.chosen.score)),
        integral_value=best_integral_value,
        start_link=link,
        start_result=start_result,
        start_condition_results=dict(zip(names, start_condition_results, strict=True)),
        start_value=float(value_of(design.objective, start.chosen.score)),
        start_integral_value=start_integral_value,
        design=design,
        ended=optimizer.ending.value,
        binding=binding,
        notes=tuple(_notes(problem, start, best, optimizer.ending)),
        history=optimizer.search.history,
    )


def _in_float64(leaf: np.ndarray) -> np.ndarray:
    return np.asarray(leaf, float) if eqx.is_inexact_array_like(leaf) else leaf


def _check_objective(region: Region) -> None:
    design = region.design
    controls = region.controls
    if design.objective == "flat-gain" and not len(controls.powers):
        raise InputError("objective = 'flat-gain' needs pumps, and the link has none")
    if design.objective == "least-pump-power" and Kind.POWER not in region.variables.kinds:
        raise InputError("objective = 'least-pump-power' needs pumps whose power has a range, such as pump_power_mw")
    if uses_margins(design) and not np.isfinite(controls.link.channels.required_snr_db)[controls.lit].any():
        key = "objective = 'min-margin'" if design.objective == "min-margin" else "min_margin_db"
        raise InputError(f"{key} needs a required_snr_db, and no lit channel has one")


def _issue_warnings(region: Region, best: Candidate) -> None:
    """Those of the line as written, and then what each condition adds."""
    as_written = best.results[0].warning_messages()
    messages = list(as_written)
    for condition, result in zip(region.conditions, best.results[1:], strict=True):
        added = [message for message in result.warning_messages() if message not in as_written]
        messages += [f"condition {condition.name!r}: {message}" for message in added]
    for message in messages:
        warnings.warn(message, ValidityWarning, stacklevel=3)


def _notes(problem: Problem, start: Candidate, best: Candidate, ending: Ending) -> Iterator[str]:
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
    if idle := [each.member for each in powers if best.chosen.values[each.controls[0]] == 0]:
        yield f"{numbered('pump', idle)} ended at 0 mW, and can be left out."
    if region.conditions and not uses_margins(region.design):
        yield (
            "the objective is for the line as written. To design for the conditions too, give required_snr_db, "
            'and min_margin_db or objective = "min-margin".'
        )
    for condition, result in zip(region.conditions, best.results[1:], strict=True):
        if not result.converged:
            yield f"the design cannot be solved in the condition {condition.name!r}."
    channels = best.link.channels
    most_tbps = 2 * np.sum((channels.symbol_rate_gbd / 1e3 * most_bits(channels.modulation))[region.controls.lit])
    throughput_tbps = best.integral.readings.throughput_tbps[0]
    if region.design.objective == "throughput" and throughput_tbps > _SATURATED_SHARE * most_tbps:
        yield (
            f"the modulation formats carry at most {most_tbps:.2f} Tb/s, so more SNR gains almost nothing. "
            'For the most margin, use objective = "min-snr".'
        )
    if not problem.follows_mixing:
        yield from _on_disagreement(region, best)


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
