"""Which limits hold a design back, and what loosening each would gain: the Lagrange multipliers.

At the highest least score, the worst scores s_j and the outward normals n_k of the limits that are touched satisfy

    Σ_j μ_j ∇s_j = Σ_k λ_k n_k,      Σ_j μ_j = 1,      μ ≥ 0,   λ ≥ 0,

and loosening limit k by one unit gains λ_k. A floor is touched by each of the worst margins m, with n = −∇m.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.optimum import NEAR_WORST_DB, BindingLimit, name_amplifier, name_spans, numbered, repeats_of
from jaxisrs.design.problem import Problem, SoftMinimum, Trial
from jaxisrs.design.region import Region
from jaxisrs.design.settings import value_of
from jaxisrs.design.variables import UNITS, Kind, Variable, Variables, Vector
from jaxisrs.link import Link

# A limit binds if it is this near, which allows for rounding.
_NEAR = {"mW": 0.1, "nm": 0.02, "dB": 0.005}
_NEAR_TOTAL = {"mW": 0.7, "dB": 0.01}
_EQUALITY_WEIGHT = 1e3  # makes least squares meet an equation all but exactly
_limit = partial(BindingLimit, where="", gain=0.0)


class _Constraint(NamedTuple):
    """One constraint that binds. A limit may have several, such as one for each pump."""

    limit: BindingLimit | None  # with no place or gain yet; None if it cannot be loosened
    noun: str
    members: Sequence[int]
    normal: Vector  # n: by the variables, outward, for each unit of loosening


def binding_limits(problem: Problem, values: Vector, is_optimum: bool) -> tuple[BindingLimit, ...]:
    """The limits that these controls touch. Only at an optimum do their multipliers mean anything."""
    region = problem.region
    trial = problem.trial(values)
    outside = problem.trial(_just_outside(region.variables, values))
    constraints = [*_at_floor(problem, trial, outside), *_at_ceilings(problem, trial, outside)]
    constraints += _at_bounds(region, values)
    limits = list(dict.fromkeys(constraint.limit for constraint in constraints if constraint.limit))

    gains = np.full(len(limits), np.nan)
    if limits and is_optimum:
        worst = np.eye(len(trial.scores))[trial.scores <= trial.score + NEAR_WORST_DB]
        score_slopes = np.array([problem.score_slope(outside, SoftMinimum(shares)) for shares in worst])
        normals = np.array([constraint.normal for constraint in constraints])
        belongs = np.array([[constraint.limit == limit for constraint in constraints] for limit in limits])
        gains = _least_gains(score_slopes * region.variables.steps, normals * region.variables.steps, belongs)
    if region.design.objective == "flat-gain":  # from the mean square to its root
        gains /= 2 * max(value_of("flat-gain", trial.score), 1e-3)

    return tuple(
        replace(limit, where=_place(region.controls.link, limit, constraints), gain=float(gain))
        for limit, gain in zip(limits, gains, strict=True)
    )


def _least_gains(
    score_slopes: Float[np.ndarray, "scores variables"],
    normals: Float[np.ndarray, "constraints variables"],
    belongs: Bool[np.ndarray, "limits constraints"],
) -> Float[np.ndarray, " limits"]:
    """Each limit's Σ λ_k over its own constraints.

    Where two limits say the same, λ is not unique. Loosening one of them alone gains the least sum that is possible.
    """
    if not (np.isfinite(score_slopes).all() and np.isfinite(normals).all()):
        return np.full(len(belongs), np.nan)
    # The unknowns are μ, and then each λ in a unit that gives its column a size of 1.
    slope_size = np.abs(score_slopes).max() or 1
    normal_sizes = np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    lambda_units = slope_size / normal_sizes
    balance = np.hstack([score_slopes.T / slope_size, -normals.T / normal_sizes])  # Σ μ ∇s − Σ λ n = 0
    sum_of_shares = np.append(np.ones(len(score_slopes)), np.zeros(len(normals)))  # Σ μ = 1
    matrix = np.vstack([balance, _EQUALITY_WEIGHT * sum_of_shares])
    right_side = np.append(np.zeros(len(balance)), _EQUALITY_WEIGHT)

    # A rounded optimum meets the equations only nearly, so the nearest fit stands in for their right side.
    nearest, _ = scipy.optimize.nnls(matrix, right_side, maxiter=100 * matrix.shape[1])

    def least_gain(own: Bool[np.ndarray, " constraints"]) -> float:
        gain_by_unknown = np.append(np.zeros(len(score_slopes)), own * lambda_units)
        least = scipy.optimize.linprog(gain_by_unknown / gain_by_unknown.max(), A_eq=matrix, b_eq=matrix @ nearest).x
        return max(gain_by_unknown @ (nearest if least is None else least), 0)

    return np.array([least_gain(own) for own in belongs])


def _just_outside(variables: Variables, values: Vector) -> Vector:
    """A range often ends on a point of a loss table, where the slope that counts is the one beyond the end."""
    point = variables.fit(values)
    low, high = variables.bounds(point)
    outward = np.where(point - low < high - point, -1, 1) * (variables.kinds == Kind.WAVELENGTH)
    return values + variables.basis @ (1e-6 * outward)


def _at_floor(problem: Problem, trial: Trial, outside: Trial) -> Iterator[_Constraint]:
    if problem.floor_db is None:
        return
    channels = np.nonzero(problem.has_margin)[1]
    for index in np.flatnonzero(trial.margins_db <= problem.floor_db + NEAR_WORST_DB).tolist():
        alone = SoftMinimum(np.eye(1, len(channels), index)[0])
        normal = -problem.slope(outside, problem.margin_weights(alone))
        # `Optimum` names the channels anew, from its results.
        yield _Constraint(_limit("min_margin_db", problem.floor_db, per="dB"), "channel", [channels[index]], normal)


def _at_ceilings(problem: Problem, trial: Trial, outside: Trial) -> Iterator[_Constraint]:
    link = problem.region.controls.link
    slopes = problem.total_slopes(outside)
    for ceiling, slack, slope in zip(problem.region.ceilings, problem.slacks(trial), slopes, strict=True):
        unit = "mW" if ceiling.in_mw else "dB"
        if slack < _NEAR_TOTAL[unit] and slope.any():
            noun = f"{name_amplifier(link, ceiling.span, ceiling.amplifier)}span"
            yield _Constraint(_limit(ceiling.key, ceiling.limit, per=unit), noun, repeats_of(link, ceiling.span), slope)


def _at_bounds(region: Region, values: Vector) -> Iterator[_Constraint]:
    point = region.variables.fit(values)
    low, high = region.variables.bounds(point)
    for index, variable in enumerate(region.variables.each):
        upward = np.eye(1, len(point), index)[0]
        near = _NEAR.get(UNITS[variable.kind], 5 * 10.0**-variable.decimals)
        if point[index] - low[index] <= near:
            yield _at_bound(region, variable, float(low[index]), -upward)
        if high[index] - point[index] <= near:
            yield _at_bound(region, variable, float(high[index]), upward)


def _at_bound(region: Region, variable: Variable, end: float, outward: Vector) -> _Constraint:
    controls = region.controls
    link = controls.link
    limit = _limit(variable.key, end, per=UNITS[variable.kind])
    places = [place for index in variable.spans for place in repeats_of(link, index)]
    if variable.kind == Kind.LAUNCH:
        noun = f"{name_spans(link, places)}, channel" if len(controls.launched) > 1 else "channel"
        channels = np.flatnonzero(controls.lit).tolist() if region.design.launch == "flat" else [variable.member]
        return _Constraint(limit, noun, channels, outward)
    if variable.kind not in (Kind.POWER, Kind.WAVELENGTH):
        amplifier = None if variable.kind == Kind.PARAMETER else variable.member
        return _Constraint(limit, f"{name_amplifier(link, variable.spans[0], amplifier)}span", places, outward)
    if variable.kind == Kind.WAVELENGTH and end not in variable.range:
        limit = _limit("pump_guard_thz", region.design.pump_guard_thz, per="THz")
        outward = outward * (LIGHT_SPEED_NM_THZ / end**2)  # for each THz
    # Neither a power nor a guard band can go below 0.
    return _Constraint(limit if limit.limit else None, "pump", [variable.member], outward)


def _place(link: Link, limit: BindingLimit, constraints: list[_Constraint]) -> str:
    members_by_noun: dict[str, list[int]] = {}
    for constraint in constraints:
        if constraint.limit == limit:
            members_by_noun.setdefault(constraint.noun, []).extend(constraint.members)
    return "; ".join(
        noun.removesuffix("span") + name_spans(link, members) if noun.endswith("span") else numbered(noun, members)
        for noun, members in members_by_noun.items()
    )
