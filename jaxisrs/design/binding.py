"""Which limits hold a design back, and what loosening each would gain: the Lagrange multipliers.

At the highest least score, the worst scores s_j and the outward normals n_k of the limits that are touched satisfy

    Σ_j μ_j ∇s_j = Σ_k λ_k n_k,      Σ_j μ_j = 1,      μ ≥ 0,   λ ≥ 0,

and loosening limit k by one unit gains λ_k. A floor is touched by each of the worst margins m, with n = −∇m.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.controls import Vector, name_amplifier, numbered, repeats_of
from jaxisrs.design.objectives import SoftMinimum, value_of
from jaxisrs.design.optimum import NEAR_WORST_DB, BindingLimit, name_spans
from jaxisrs.design.problem import Problem, Trial
from jaxisrs.design.region import Region
from jaxisrs.design.surrogate import NliOffsets
from jaxisrs.design.variables import AMPLIFIER_KINDS, UNITS, Kind, Variable, Variables
from jaxisrs.link import Link

# A limit binds if it is this near, which allows for rounding.
_NEAR = {"mW": 0.1, "nm": 0.02, "dB": 0.005}
_NEAR_TOTAL = {"mW": 0.7, "dB": 0.01}
_WEIGHTY = 1e3  # makes least squares meet an equation all but exactly


class _Limit(NamedTuple):
    key: str
    value: float
    unit: str  # in which it loosens


class _Contact(NamedTuple):
    """One constraint that binds. A limit may have several, such as one for each pump."""

    limit: _Limit | None  # None if it cannot be loosened
    noun: str
    members: Sequence[int]
    normal: Vector  # n: by the variables, outward, for each unit of loosening


def binding_limits(
    problem: Problem, offsets_db: NliOffsets, values: Vector, is_optimum: bool
) -> tuple[BindingLimit, ...]:
    """The limits that these controls touch. Only at an optimum do their multipliers mean anything."""
    region = problem.region
    trial = problem.trial(values, offsets_db)
    outside = _just_outside(region.variables, values)
    contacts = [
        *_at_floor(problem, offsets_db, outside, trial),
        *_at_ceilings(region, problem.slacks(values, trial), problem.total_slopes(outside, offsets_db)),
        *_at_bounds(region, values),
    ]
    limits = list(dict.fromkeys(contact.limit for contact in contacts if contact.limit))

    gains = np.full(len(limits), np.nan)
    if limits and is_optimum:
        worst = np.eye(len(trial.scores))[trial.scores <= trial.score + NEAR_WORST_DB]
        score_slopes = np.array([problem.score_slope(outside, offsets_db, SoftMinimum(shares)) for shares in worst])
        normals = np.array([contact.normal for contact in contacts])
        belongs = np.array([[contact.limit == limit for contact in contacts] for limit in limits])
        gains = _least_gains(score_slopes * region.variables.steps, normals * region.variables.steps, belongs)
    if region.design.objective == "flat-gain":  # from the mean square to its root
        gains /= 2 * max(value_of("flat-gain", trial.score), 1e-3)

    return tuple(
        BindingLimit(
            key=limit.key,
            limit=limit.value,
            where=_place(region.controls.link, limit, contacts),
            gain=float(gain),
            per=limit.unit,
        )
        for limit, gain in zip(limits, gains, strict=True)
    )


def _least_gains(
    score_slopes: Float[np.ndarray, "scores variables"],
    normals: Float[np.ndarray, "contacts variables"],
    belongs: Bool[np.ndarray, "limits contacts"],
) -> Float[np.ndarray, " limits"]:
    """Each limit's Σ λ_k over its own contacts.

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
    matrix = np.vstack([balance, _WEIGHTY * sum_of_shares])
    right_side = np.append(np.zeros(len(balance)), _WEIGHTY)

    # A rounded optimum meets the equations only nearly, so the nearest fit stands in for their right side.
    nearest, _ = scipy.optimize.nnls(matrix, right_side, maxiter=100 * matrix.shape[1])

    def least_gain(own_contacts: Bool[np.ndarray, " contacts"]) -> float:
        gain_by_unknown = np.append(np.zeros(len(score_slopes)), own_contacts * lambda_units)
        least = scipy.optimize.linprog(gain_by_unknown / gain_by_unknown.max(), A_eq=matrix, b_eq=matrix @ nearest).x
        return max(gain_by_unknown @ (nearest if least is None else least), 0)

    return np.array([least_gain(own_contacts) for own_contacts in belongs])


def _just_outside(variables: Variables, values: Vector) -> Vector:
    """A range often ends on a point of a loss table, where the slope that counts is the one beyond the end."""
    point = variables.fit(values)
    low, high = variables.bounds(point)
    outward = np.where(point - low < high - point, -1, 1) * (variables.kinds == Kind.WAVELENGTH)
    return values + variables.basis @ (1e-6 * outward)


def _at_floor(problem: Problem, offsets_db: NliOffsets, values: Vector, trial: Trial) -> Iterator[_Contact]:
    if problem.floor_db is None:
        return
    channels = np.nonzero(problem.margin_selection.counted)[1]
    for index in np.flatnonzero(trial.margins_db <= problem.floor_db + NEAR_WORST_DB).tolist():
        alone = SoftMinimum(np.eye(1, len(channels), index)[0])
        yield _Contact(
            limit=_Limit("min_margin_db", problem.floor_db, "dB"),
            noun="channel",  # `Optimum` names them anew, from its results
            members=[channels[index]],
            normal=-problem.slope(values, offsets_db, problem.margin_weights(alone)),
        )


def _at_ceilings(region: Region, slacks: Vector, slopes: Float[np.ndarray, "ceilings variables"]) -> Iterator[_Contact]:
    link = region.controls.link
    for ceiling, slack, slope in zip(region.ceilings, slacks, slopes, strict=True):
        unit = "mW" if ceiling.in_mw else "dB"
        if slack < _NEAR_TOTAL[unit] and slope.any():
            yield _Contact(
                limit=_Limit(ceiling.key, ceiling.limit, unit),
                noun=f"{name_amplifier(link, ceiling.span, ceiling.amplifier)}span",
                members=repeats_of(link, ceiling.span),
                normal=slope,
            )


def _at_bounds(region: Region, values: Vector) -> Iterator[_Contact]:
    point = region.variables.fit(values)
    low, high = region.variables.bounds(point)
    for index, variable in enumerate(region.variables.each):
        upward = np.eye(1, len(point), index)[0]
        near = _NEAR.get(UNITS[variable.kind], 5 * 10.0**-variable.decimals)
        if point[index] - low[index] <= near:
            yield _at_bound(region, variable, float(low[index]), -upward)
        if high[index] - point[index] <= near:
            yield _at_bound(region, variable, float(high[index]), upward)


def _at_bound(region: Region, variable: Variable, end: float, outward: Vector) -> _Contact:
    controls = region.controls
    limit = _Limit(variable.key, end, UNITS[variable.kind])
    if variable.kind == Kind.OWN:
        return _Contact(limit=limit, noun="span", members=repeats_of(controls.link, variable.spans[0]), normal=outward)
    if variable.kind == Kind.LAUNCH:
        places = [place for index in variable.spans for place in repeats_of(controls.link, index)]
        noun = f"{name_spans(controls.link, places)}, channel" if len(controls.launched) > 1 else "channel"
        channels = np.flatnonzero(controls.lit).tolist() if region.design.launch == "flat" else [variable.member]
        return _Contact(limit=limit, noun=noun, members=channels, normal=outward)
    if variable.kind in AMPLIFIER_KINDS.values():
        noun = f"{name_amplifier(controls.link, variable.spans[0], variable.member)}span"
        return _Contact(limit=limit, noun=noun, members=repeats_of(controls.link, variable.spans[0]), normal=outward)

    contact = _Contact(limit=limit, noun="pump", members=[variable.member], normal=outward)
    if variable.kind == Kind.POWER and end == 0:
        return contact._replace(limit=None)
    if variable.kind == Kind.WAVELENGTH and end not in variable.range:
        guard_thz = region.design.pump_guard_thz
        guard = _Limit("pump_guard_thz", guard_thz, "THz") if guard_thz else None
        thz_per_nm = LIGHT_SPEED_NM_THZ / end**2
        return contact._replace(limit=guard, normal=outward * thz_per_nm)
    return contact


def _place(link: Link, limit: _Limit, contacts: list[_Contact]) -> str:
    members_by_noun: dict[str, list[int]] = {}
    for contact in contacts:
        if contact.limit == limit:
            members_by_noun.setdefault(contact.noun, []).extend(contact.members)
    return "; ".join(
        noun.removesuffix("span") + name_spans(link, members) if noun.endswith("span") else numbered(noun, members)
        for noun, members in members_by_noun.items()
    )
