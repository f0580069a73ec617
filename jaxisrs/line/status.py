"""The constructors' range checks again, on a packed link. Traced numbers can be checked only as the program runs."""

import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import LENGTH_SLACK, LIGHT_SPEED_NM_THZ, MAX_SPAN_POWER_W
from jaxisrs.errors import InputError, SolveError
from jaxisrs.link.channels import overlaps_next
from jaxisrs.link.curve import AXES
from jaxisrs.link.numbers import Leaf, array_module, as_count, is_traced, unchecked
from jaxisrs.link.ranges import RANGES, check_possible
from jaxisrs.link.span import DARK_IN_A_SPAN
from jaxisrs.link.stacking import Line, PackedCurve, PackedFiber
from jaxisrs.numerics.failures import stand_in
from jaxisrs.raman.solver import MAX_ERROR_DB

NODE_COUNTS = (33, 65, 129, 257)
_NODE_RANGE = (9, 513)

Output = TypeVar("Output")


def is_possible(line: Line) -> Bool[Leaf, ""]:
    """Known numbers are checked at once, and only the traced ones by the program."""
    quantities = list(_quantities(line))
    verdicts = [_in_range([each for each in quantities if is_traced(each[1]) == traced]) for traced in (False, True)]
    with np.errstate(all="ignore"):  # what overflows is out of range
        verdicts += [~fault.any() for fault in _faults(line).values()]
    return reduce(operator.and_, verdicts)


def _in_range(quantities: list[tuple[str, Any]]) -> Bool[Leaf, ""]:
    if not quantities:
        return np.array(True)
    # One comparison of one long vector compiles much faster than one for each field.
    keys, values = zip(*quantities, strict=True)
    rules = [(*RANGES[key].possible, np.nan if RANGES[key].off is None else RANGES[key].off) for key in keys]
    low, high, off = np.repeat(np.array(rules), [value.size for value in values], axis=0).T
    xp = array_module(values)
    every = xp.concatenate([xp.ravel(value) for value in values])
    return xp.all(((every >= low) & (every <= high)) | (every == off))


def refuse_impossible(line: Line) -> None:
    """Raise for what `is_possible` rejects, as far as the numbers are known."""
    for key, value in _quantities(line):
        check_possible(key, value)
    for message, fault in _faults(line).items():
        if array_module(fault) is np and np.any(fault):
            raise InputError(message)


def _quantities(line: Line) -> Iterator[tuple[str, Any]]:
    for record in (
        {key: getattr(line.channels, key) for key in vars(line.channels)},
        *(part._asdict() for part in (line.spans, line.spans.fibers, line.spans.amplifiers)),
    ):
        for key, value in record.items():
            if key in RANGES:
                yield key, value.value if isinstance(value, PackedCurve) else value


def _faults(line: Line) -> dict[str, Any]:
    channels = line.channels
    spans = line.spans
    amplifiers = spans.amplifiers
    xp = array_module(channels.power_dbm, spans.power_dbm, spans.power_mw)
    total_mw = xp.sum(xp.where(line.lit, 10 ** (spans.power_dbm / 10), 0), axis=-1) + xp.sum(spans.power_mw, axis=-1)
    return {
        "frequency_thz must rise, and channels must not overlap": overlaps_next(
            channels.frequency_thz, channels.symbol_rate_gbd
        ),
        "at_km lies past the span's length_km": spans.at_km > spans.length_km[:, None] * (1 + LENGTH_SLACK),
        DARK_IN_A_SPAN: line.lit & (spans.power_dbm == -np.inf),
        "a fiber's loss_db_km and extra_loss_db_km add up to less than 0": _has_negative_loss(spans.fibers),
        "a section's length_km must be positive": spans.has_section & (spans.section_km <= 0),
        "tilt_db needs gain_db or output_dbm": ~amplifiers.has_fixed_gain & (amplifiers.tilt_db != 0),
        "ripple_db needs gain_db or output_dbm": ~amplifiers.has_fixed_gain[..., None]
        & (amplifiers.ripple_db.value != 0),
        f"power_dbm and power_mw add up to more than {MAX_SPAN_POWER_W:g} W": total_mw > 1.000001e3 * MAX_SPAN_POWER_W,
    }


def _has_negative_loss(fibers: PackedFiber) -> Bool[Leaf, "..."]:
    """The sum of two curves is least at a corner of one of them."""
    loss = fibers.loss_db_km
    extra = fibers.extra_loss_db_km
    if not is_traced(extra.value) and np.min(extra.value) >= 0:
        return np.array(False)
    if min(loss.value.shape[-1], extra.value.shape[-1]) == 1:
        return loss.value.min(axis=-1) + extra.value.min(axis=-1) < -1e-6

    def of_fiber(loss: PackedCurve, extra: PackedCurve) -> Bool[Leaf, " corners"]:
        corners_thz = jnp.concatenate([_corners_thz(loss), _corners_thz(extra)])
        return loss.at(corners_thz) + extra.at(corners_thz) < -1e-6

    return jax.vmap(jax.vmap(of_fiber))(loss, extra) if is_traced(loss, extra) else np.array(False)


def _corners_thz(curve: PackedCurve) -> Leaf:
    points = jnp.maximum(curve.points, 1)  # a number's one point is 0
    return jnp.where(curve.axis == AXES.index("wavelength_nm"), LIGHT_SPEED_NM_THZ / points, points)


def within_ranges(line: Line) -> Line:
    """The line with each traced number moved into its range, so that an impossible one cannot spread NaN."""

    def moved(key: str, value: Any) -> Any:
        if isinstance(value, PackedCurve):
            return value._replace(value=moved(key, value.value))
        if key not in RANGES or not is_traced(value):
            return value
        low, high = RANGES[key].possible
        return stand_in(value, jnp.where(RANGES[key].holds(value), value, jnp.where(value > high, high, low)))

    def of_part(part: Any) -> Any:
        return part._replace(**{key: moved(key, value) for key, value in part._asdict().items()})

    spans = of_part(line.spans)._replace(fibers=of_part(line.spans.fibers), amplifiers=of_part(line.spans.amplifiers))
    section_km = spans.section_km
    if is_traced(section_km):
        section_km = jnp.where(spans.has_section, moved("length_km", section_km), 0)
    channels = {key: moved(key, getattr(line.channels, key)) for key in vars(line.channels)}
    return Line(unchecked(line.channels, **channels), spans._replace(section_km=section_km), line.stages)


class Status:
    """Why there is, or is not, a result. A larger code is a more basic fault."""

    SOLVED, OVERFLOW, TOO_COARSE, STALLED, IMPOSSIBLE = range(5)


def status_of(possible: Bool[Array, ""], errors_db: Float[Array, " stages"], finite: Bool[Array, ""]) -> Array:
    error_db = jnp.max(errors_db)
    faults = [~possible, ~jnp.isfinite(error_db), error_db > MAX_ERROR_DB, ~finite]
    return jnp.select(faults, [Status.IMPOSSIBLE, Status.STALLED, Status.TOO_COARSE, Status.OVERFLOW], Status.SOLVED)


def known(value: Any) -> np.ndarray | None:
    """The value, unless it exists only when a compiled program runs. Under a bare `grad` it is known."""
    try:
        return np.asarray(jax.extend.core.concrete_or_error(None, value))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
        return None


def refine(
    line: Line,
    compute: Callable[[int], tuple[Output, Array]],
    nodes: int | None,
    throw: bool,
    node_counts: tuple[int, ...] = NODE_COUNTS,
) -> Output:
    """Call `compute` with each node count until its status is good, or is not known yet."""
    if nodes is not None and as_count("nodes", nodes, _NODE_RANGE[1]) < _NODE_RANGE[0]:
        raise InputError(f"nodes = {nodes}: expected at least {_NODE_RANGE[0]}")
    for count in node_counts if nodes is None else (nodes,):
        output, traced_status = compute(count)
        status = known(traced_status)
        if status is None or status not in (Status.TOO_COARSE, Status.STALLED):
            break
    if status is None or status == Status.SOLVED or not throw:
        return output
    if status == Status.IMPOSSIBLE:
        refuse_impossible(line)
        raise InputError("the link holds a number outside its possible range: build it outside `grad` to see which")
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
