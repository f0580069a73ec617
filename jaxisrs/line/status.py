"""Why there is, or is not, a result: the checks on traced input and on the solve, and the errors that they raise."""

from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.constants import LENGTH_SLACK, LIGHT_SPEED_NM_THZ, MAX_SPAN_POWER_W
from jaxisrs.errors import InputError, OwnModelError, SolveError
from jaxisrs.line.packing import PackedLink
from jaxisrs.line.propagation import Checks
from jaxisrs.link import Fiber
from jaxisrs.link.channels import overlaps_next
from jaxisrs.link.curve import AXES, PackedCurve, values_of
from jaxisrs.link.numbers import Leaf, array_module, as_count, is_traced
from jaxisrs.link.ranges import RANGES, check_possible
from jaxisrs.link.record import unchecked
from jaxisrs.link.span import DARK_IN_A_SPAN
from jaxisrs.link.stacking import map_numbers
from jaxisrs.numerics.failures import stand_in
from jaxisrs.raman.medium import attenuation_per_km
from jaxisrs.raman.solver import MAX_ERROR_DB

NODE_COUNTS = (33, 65, 129, 257)
_NODE_RANGE = (9, 513)

Output = TypeVar("Output")


class Status(IntEnum):
    SOLVED = 0
    OVERFLOW = 1
    TOO_COARSE = 2
    STALLED = 3
    IMPOSSIBLE = 4
    OWN_NLI = 5
    OWN_AMPLIFIER = 6  # and one more for each later stack of amplifiers


def status_of(possible: Bool[Leaf, ""], checks: Checks, is_finite: Array, is_nli_valid: Array | bool = True) -> Array:
    """The most basic fault, since each may cause those after it."""
    faults = {
        Status.IMPOSSIBLE: ~possible,
        Status.STALLED: ~jnp.isfinite(checks.error_db),
        **{Status.OWN_AMPLIFIER + index: ~each for index, each in enumerate(checks.are_finite)},
        Status.OWN_NLI: jnp.logical_not(is_nli_valid),
        Status.TOO_COARSE: checks.error_db > MAX_ERROR_DB,
        Status.OVERFLOW: ~is_finite,
    }
    status = jnp.int32(Status.SOLVED)
    for code, fault in reversed(faults.items()):
        status = jnp.where(fault, np.int32(code), status)
    return status


def refine(
    link: PackedLink,
    compute: Callable[[int], tuple[Output, Int[Array, ""]]],
    nodes: int | None,
    throw: bool,
    node_counts: Sequence[int] = NODE_COUNTS,
    nli_name: str = "",
) -> Output:
    """Call `compute` with each node count until its status is good, or is not known yet."""
    if nodes is not None and as_count("nodes", nodes, _NODE_RANGE[1]) < _NODE_RANGE[0]:
        raise InputError(f"nodes = {nodes}: expected at least {_NODE_RANGE[0]}")
    for count in node_counts if nodes is None else (int(nodes),):
        output, traced_status = compute(count)
        status = known(traced_status)
        if status is None or status not in (Status.TOO_COARSE, Status.STALLED):
            break
    if status is None or status == Status.SOLVED or not throw:
        return output
    if status == Status.IMPOSSIBLE:
        _refuse_impossible(link)
    if status >= Status.OWN_AMPLIFIER:
        name = link.amplifiers[int(status) - Status.OWN_AMPLIFIER].name
        raise OwnModelError(f"{name} returned a gain_db or a noise_figure_db that is NaN or infinite for a lit channel")
    if status == Status.OWN_NLI:
        raise OwnModelError(f"{nli_name} returned an SPM or an XPM that is NaN, infinite or negative for a lit channel")
    if status == Status.OVERFLOW:
        raise SolveError(
            "a power or a noise left the range of floating point: check the losses and any fixed gain_db or output_dbm"
        )
    if status == Status.TOO_COARSE and nodes is not None:
        raise SolveError(f"nodes = {nodes} leaves an error above {MAX_ERROR_DB} dB in the Raman solution: raise it")
    raise SolveError(
        f"the Raman equations found no solution within {MAX_ERROR_DB} dB on {count} nodes: lower the pump or launch "
        "powers, and check any fixed gain_db"
    )


def known(value: Leaf) -> np.ndarray | None:
    """The value, unless it exists only when a compiled program runs. Under a bare `grad` it is known."""
    try:
        return np.asarray(jax.extend.core.concrete_or_error(None, value))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        return None


def is_possible(link: PackedLink) -> Bool[Leaf, ""]:
    """The constructors' checks again. Known numbers are checked at once, and only the traced ones by the program."""
    numbers = _numbers(link)
    verdict = np.array(all(RANGES[key].holds(np.asarray(leaf)).all() for key, leaf in numbers if not is_traced(leaf)))
    if traced := [(RANGES[key], leaf) for key, leaf in numbers if is_traced(leaf)]:
        # One comparison of one long vector compiles much faster than one for each field.
        rules = [(*rule.possible, np.nan if rule.off is None else rule.off) for rule, _ in traced]
        low, high, off = np.repeat(np.array(rules), [leaf.size for _, leaf in traced], axis=0).T
        every = jnp.concatenate([jnp.ravel(leaf) for _, leaf in traced])
        verdict = verdict & jnp.all(((every >= low) & (every <= high)) | (every == off))
    with np.errstate(all="ignore"):  # what overflows is out of range
        for fault in _faults(link).values():
            verdict = verdict & ~fault.any()
    return verdict


def within_ranges(link: PackedLink) -> PackedLink:
    """The link with each traced number moved into its range, so that an impossible one cannot spread NaN."""

    def moved(key: str, leaf: Leaf) -> Leaf:
        if not is_traced(leaf):
            return leaf
        low, high = RANGES[key].possible
        return stand_in(leaf, jnp.where(RANGES[key].holds(leaf), leaf, jnp.where(leaf > high, high, low)))

    return unchecked(map_numbers(moved, link), launch_dbm=moved("power_dbm", link.launch_dbm))


def _numbers(link: PackedLink) -> list[tuple[str, Leaf]]:
    found = [("power_dbm", link.launch_dbm)]
    map_numbers(lambda key, leaf: found.append((key, leaf)) or leaf, link)  # type: ignore[func-returns-value]
    return found


def _refuse_impossible(link: PackedLink) -> None:
    for key, leaf in _numbers(link):
        check_possible(key, leaf)
    for message, fault in _faults(link).items():
        if not is_traced(fault) and np.any(fault):
            raise InputError(message)
    raise InputError("the link holds a number outside its possible range: build it outside `grad` to see which")


def _faults(link: PackedLink) -> dict[str, Bool[Leaf, "..."]]:
    """The checks that concern several numbers."""
    channels = link.channels
    spans = link.spans
    xp = array_module(link.launch_dbm, spans.pumps.power_mw)
    launch_mw = xp.sum(xp.where(link.lit, 10 ** (link.launch_dbm[:-1] / 10), 0), axis=-1)
    total_mw = launch_mw + spans.pumps.power_mw.sum(axis=-1)
    is_past_end = (spans.losses.at_km > spans.length_km[:, None] * (1 + LENGTH_SLACK)) & (spans.losses.db != 0)
    faults = {
        "frequency_thz must rise, and channels must not overlap": overlaps_next(
            channels.frequency_thz, channels.symbol_rate_gbd
        ),
        "at_km lies past the span's length_km": is_past_end,
        DARK_IN_A_SPAN: link.launch_dbm == -np.inf,
        "a fiber's loss_db_km and extra_loss_db_km add up to less than 0": _has_negative_loss(spans.fibers),
        f"power_dbm and power_mw add up to more than {MAX_SPAN_POWER_W:g} W": total_mw > 1.000001e3 * MAX_SPAN_POWER_W,
    }
    for stack in link.amplifiers:
        for key in ("tilt_db", "ripple_db") if stack.own_channels is None and not stack.leaves.has_fixed_gain else ():
            message = f"{key} needs gain_db or output_dbm"
            faults[message] = faults.get(message, False) | (values_of(getattr(stack.leaves, key)) != 0).any()
    return faults


def _has_negative_loss(fibers: Fiber) -> Bool[Leaf, "..."]:
    """The sum of two curves is least at a corner of one of them."""
    terms: tuple = (fibers.loss_db_km, fibers.extra_loss_db_km)
    curves = [term for term in terms if isinstance(term, PackedCurve)]
    if len(curves) < 2:
        loss, extra = (term.value.min(axis=-1) if isinstance(term, PackedCurve) else values_of(term) for term in terms)
        return loss + extra < -1e-6
    if not is_traced(curves):
        return np.array(False)  # the constructor has checked them
    corners_thz = jnp.concatenate([_corners_thz(curve) for curve in curves], axis=-1)
    return jax.vmap(jax.vmap(attenuation_per_km))(fibers, corners_thz) < -1e-6


def _corners_thz(curve: PackedCurve) -> Float[Array, "spans sections points"]:
    points = jnp.maximum(curve.points, 1)  # a number's one point is 0
    return jnp.where(curve.axis[..., None] == AXES.index("wavelength_nm"), LIGHT_SPEED_NM_THZ / points, points)
