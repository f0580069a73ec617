"""A `Link` and a `Design` in, an `Optimum` out."""

import math
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxisrs.design.binding import binding_limits
from jaxisrs.design.candidates import Candidate, Scorer, write_notes
from jaxisrs.design.controls import Vector
from jaxisrs.design.local_search import Ending
from jaxisrs.design.objectives import value_of
from jaxisrs.design.optimum import Optimum, name_worst_channels
from jaxisrs.design.problem import Problem
from jaxisrs.design.region import Region
from jaxisrs.design.search import Progress, Search
from jaxisrs.design.settings import Design, uses_margins
from jaxisrs.design.surrogate import NliOffsets, surrogate_for
from jaxisrs.design.variables import Kind
from jaxisrs.errors import InputError, SolveError, ValidityWarning, expect
from jaxisrs.link import Condition, Link
from jaxisrs.link.condition import as_conditions
from jaxisrs.link.numbers import is_traced
from jaxisrs.link.record import unchecked
from jaxisrs.nli.closed_form import ClosedForm
from jaxisrs.nli.model import AbstractNli
from jaxisrs.snr.evaluation import Model, check_own_classes, evaluate_with, runnable
from jaxisrs.snr.result import Result

_MATCHINGS = 3
_MATCHINGS_TO_FLOOR = 8
_AMPLE_DB = 0.1  # a margin this far above the floor is a good enough start

T = TypeVar("T")


@dataclass
class Findings:
    offsets_db: NliOffsets  # the search's latest
    candidates: list[Candidate] = field(default_factory=list)
    ending: Ending = Ending.BLOCKED


def find(search: Search, scorer: Scorer) -> Findings:
    """The search's optimum, and each step from there toward the chosen model's."""
    problem = search.problem
    findings = Findings(problem.no_offsets)
    try:
        first = _first_point(scorer)
        if problem.floor_db is not None:
            safe = _reach_floor(scorer, first, search.progress)
            if safe is None:
                return findings
            assert safe.point is not None
            first = safe.point
            findings.candidates.append(safe)
            _match_at(safe, scorer, findings)
        elif problem.follows_mixing:  # which may be most of the NLI
            _match_at(scorer.finish(first), scorer, findings)
        _search_and_match(search, scorer, first, findings)
    except KeyboardInterrupt:
        if search.best is None:
            raise
        findings.candidates.append(scorer.finish(search.best.point))
        findings.ending = Ending.INTERRUPTED
    return findings


def choose(scorer: Scorer, start: Candidate, findings: Findings) -> Candidate:
    """The best that keeps to the limits. That may be the link as given."""
    allowed = [each for each in findings.candidates if each.is_allowed]
    if start.is_allowed:
        allowed = [start, *(each for each in allowed if scorer.prefers(each, start))]
    if allowed:
        return max(allowed, key=lambda each: each.score)
    if sound := [each for each in (start, *findings.candidates) if each.is_sound]:
        raise _floor_error(scorer.region, sound, findings.ending)
    if start.chosen.has_solution and not np.isfinite(start.score):
        raise InputError(
            f"the objective is {start.score} for this link, and finite for no design that was tried: "
            "a dark channel's SNR is -inf, and that from an absent noise is inf"
        )
    raise SolveError(
        f"no design was found that can be solved and keeps to {' and '.join(start.breaches) or 'the limits'}: "
        "lower the powers or their ranges, and check any fixed gain_db"
    )


def _search_and_match(
    search: Search, scorer: Scorer, first: Vector, findings: Findings, enough: float = math.inf
) -> None:
    """It stops early at a score that is `enough`."""
    peak = search.run(first, findings.offsets_db, enough + _AMPLE_DB)
    if peak is None:
        findings.ending = Ending.STALLED if findings.candidates else Ending.BLOCKED
        return
    must_reach_floor = search.problem.floor_db is not None
    for count in range(_MATCHINGS_TO_FLOOR + 1):
        candidate = scorer.finish(peak.point)
        findings.candidates.append(candidate)
        falls_short = must_reach_floor and not candidate.meets_floor
        findings.ending = Ending.STALLED if falls_short else peak.ending
        is_last = count >= (_MATCHINGS_TO_FLOOR if falls_short else _MATCHINGS)
        if is_last or not candidate.is_sound or candidate.score >= enough or not _match_at(candidate, scorer, findings):
            return
        peak = search.resettle(peak, findings.offsets_db)


def _match_at(candidate: Candidate, scorer: Scorer, findings: Findings) -> bool:
    """Returns whether that changed the offsets."""
    offsets_db = scorer.next_offsets(candidate, findings.offsets_db)
    if offsets_db is not None:
        findings.offsets_db = offsets_db
    return offsets_db is not None


def _reach_floor(scorer: Scorer, first: Vector, progress: Progress | None) -> Candidate | None:
    """A design that keeps to the floor, by a search for the most margin. None if nothing could be solved."""
    given = scorer.finish(first)
    if given.is_allowed:
        return given
    region = scorer.region
    design = replace(region.design, objective="min-margin", target_gain_db=None)
    assert design.min_margin_db is not None
    problem = Problem(Region(region.controls.link, design, region.conditions), scorer.problem.model)
    problem.nodes = scorer.problem.nodes
    # So far there is no design to report, or to keep on an interrupt.
    search = Search(problem, None if progress is None else lambda *_: progress(0.0, math.nan))
    findings = Findings(problem.no_offsets)
    _match_at(given, scorer, findings)
    _search_and_match(search, Scorer(problem, scorer.evaluate), first, findings, enough=design.min_margin_db)
    scorer.problem.nodes = problem.nodes

    sound = [each for each in findings.candidates if each.is_sound]
    if not sound:
        return None
    safest = max(sound, key=lambda each: each.score)
    if not safest.meets_floor:
        raise _floor_error(region, sound, findings.ending)
    return scorer.assess(safest.values, safest.link, safest.results, safest.point)


def _floor_error(region: Region, sound: list[Candidate], ending: Ending) -> SolveError:
    safest = max(sound, key=lambda each: each.chosen.margin_db)
    margin_db = math.floor(1000 * safest.chosen.margin_db) / 1000  # down, so that it serves as a floor
    where = name_worst_channels(dict(zip(region.condition_names, safest.results, strict=True)))
    verdict = "cannot be met" if ending == Ending.CONVERGED else f"was not met by a search that ended {ending.value!r}"
    return SolveError(
        f"min_margin_db = {region.design.min_margin_db:g} {verdict}: the best margin within the other limits is "
        f"{margin_db:.3f} dB ({where}). Lower the floor, or loosen the limits"
    )


def _first_point(scorer: Scorer) -> Vector:
    """The link as given, moved inside the limits. The search gets as many nodes as that needs."""
    problem = scorer.problem
    region = scorer.region
    variables = region.variables
    point = region.inside(variables.fit(region.controls.read()))
    values = variables.controls_at(point)
    trial = problem.trial(values, problem.no_offsets)
    if not trial.has_solution:
        # Each finer grid compiles, so ask the cheaper program first whether one will help.
        watched = scorer.evaluate(region.controls.write(values))[: problem.condition_count]
        is_too_coarse = all(result.converged for result in watched)
        while is_too_coarse and problem.refine():
            is_too_coarse = not problem.trial(values, problem.no_offsets).has_solution
    elif problem.breaches(trial):
        lowest = variables.controls_at(variables.at_lowest(point))
        moving = [each.member for each in variables.each if each.kind == Kind.WAVELENGTH]
        another_might_do = (
            lowest[region.controls.powers[moving]].any() or np.isin(variables.kinds, [Kind.TILT, Kind.OWN]).any()
        )
        if not another_might_do:
            for ceiling, least_dbm in problem.breaches(problem.trial(lowest, problem.no_offsets)):
                raise region.contradiction(ceiling, least_dbm)
    return point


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
        >>> print(optimum.link.launch_powers_dbm[0].round(1), optimum.ended)
        0.9 converged
    """
    link = expect("link", link, Link)
    design = expect("design", design, Design)
    model = runnable(Model(nli, coherent, gap_db, droop))
    if is_traced(link, model, conditions) or link.channels.frequency_thz.ndim != 1:
        raise InputError("optimize takes one link, outside jit, grad and vmap")
    exact_link = _in_float64(link)
    conditions = _in_float64(as_conditions(conditions, link))
    region = Region(exact_link, design, conditions)
    _check_objective(region)

    def in_each_condition(link: Link, model: Model = model) -> list[Result]:
        links = [link, *(condition.apply(link) for condition in conditions)]
        with jax.enable_x64(True):  # again, because the setting holds for one thread
            return jax.device_get([evaluate_with(each, model) for each in links])

    with jax.enable_x64(True), ThreadPoolExecutor(1) as background:
        check_own_classes(exact_link, model)
        # The chosen model compiles while the search does.
        start_results = background.submit(copy_context().run, in_each_condition, exact_link)

        def once_compiled(link: Link) -> list[Result]:
            start_results.result()
            return in_each_condition(link)

        problem = Problem(region, unchecked(model, nli=surrogate_for(model.nli, region.controls)))
        search = Search(problem, progress)
        scorer = Scorer(problem, once_compiled)
        findings = find(search, scorer)
        start = scorer.assess(region.controls.read(), exact_link, start_results.result())
        best = choose(scorer, start, findings)
        binding = binding_limits(problem, findings.offsets_db, best.values, findings.ending == Ending.CONVERGED)
        integral_scores = [each.integral.score for each in (start, best)]
        if model.nli._is_own:  # then the search has not used the integral
            results = [in_each_condition(each.link, unchecked(model, nli="integral")) for each in (start, best)]
            pairs = zip((start, best), results, strict=True)
            integral_scores = [scorer.assess(each.values, each.link, own).score for each, own in pairs]

    _issue_warnings(region, best)
    # Outside the block above, this gives the caller's precision.
    result, *condition_results = jax.device_put(best.results)
    start_result, *start_condition_results = jax.device_put(start.results)
    names = region.condition_names[1:]
    return Optimum(
        link=best.link,
        result=result,
        condition_results=dict(zip(names, condition_results, strict=True)),
        value=float(value_of(design.objective, best.score)),
        integral_value=float(value_of(design.objective, integral_scores[1])),
        start_link=link,
        start_result=start_result,
        start_condition_results=dict(zip(names, start_condition_results, strict=True)),
        start_value=float(value_of(design.objective, start.score)),
        start_integral_value=float(value_of(design.objective, integral_scores[0])),
        design=design,
        ended=findings.ending.value,
        binding=binding,
        notes=tuple(write_notes(problem, start, best, findings.ending)),
        history=search.history,
    )


def _in_float64(tree: T) -> T:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float) if eqx.is_inexact_array_like(leaf) else leaf, tree)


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
        messages += [
            f"condition {condition.name!r}: {new}" for new in result.warning_messages() if new not in as_written
        ]
    for message in messages:
        warnings.warn(message, ValidityWarning, stacklevel=3)
