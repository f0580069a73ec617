"""Records stacked into arrays of one shape, so that one compiled loop serves any number of unlike spans.

Known numbers are stacked with NumPy, each field on its own. A field that is not differentiated then stays a constant.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.link.curve import Curve, PackedCurve, values_of
from jaxisrs.link.fiber import Fiber, raman_spectrum
from jaxisrs.link.numbers import Leaf, array_module
from jaxisrs.link.ranges import RANGES
from jaxisrs.link.record import NumberField, Record, new_unchecked, number, number_fields, unchecked
from jaxisrs.link.span import Section, Span
from jaxisrs.numerics.arrays import fresh

R = TypeVar("R", bound=Record)
T = TypeVar("T")

_LEAST_POINTS = 16
_PUMP_STEP = 4


class PartlyGiven(NamedTuple):
    """An optional field that only some of the stacked records have."""

    value: Leaf
    is_given: Bool[Leaf, ""]


def is_given(field: object) -> Bool[Leaf, ""]:
    return field.is_given if isinstance(field, PartlyGiven) else np.array(field is not None)


def given_or(field: Leaf | PartlyGiven | None, absent: float) -> Float[Leaf, ""]:
    if isinstance(field, PartlyGiven):
        return jnp.where(field.is_given, field.value, absent)
    return np.array(absent) if field is None else field


class PackedSpan(Span):
    """A span in the shape of every other: with pumps of 0 mW, losses of 0 dB and sections of 0 km at its far end.

    Each of `Span`'s numbers is there under its own name. The fibers are those of `stacked_sections`.
    """

    length_km: Float[Array, ""] = number(RANGES["length_km"], None)
    stacked_sections: Section = eqx.field(kw_only=True)  # with a leading axis
    has_section: Bool[Array, " sections"] = eqx.field(kw_only=True)
    has_pump: Bool[Array, " pumps"] = eqx.field(kw_only=True)
    forward: Bool[Array, " pumps"] = eqx.field(kw_only=True)

    @property
    def fibers(self) -> Fiber:
        return self.stacked_sections.fiber

    @property
    def section_km(self) -> Float[Array, " sections"]:
        return self.has_section * self.stacked_sections.length_km

    @property
    def has_joints(self) -> bool:
        """Whether some span of the line has several fibers."""
        return self.has_section.shape[-1] > 1

    @property
    def has_pieces(self) -> bool:
        """Whether some span of the line has a joint or a point loss."""
        return self.has_joints or self.losses.db.shape[-1] > 0

    @property
    def raman_peak_per_w_km(self) -> Float[Array, ""]:
        """The highest of any section, for a pump at its `raman_reference_nm`."""
        return jnp.max(values_of(self.fibers.raman_gain_per_w_km) * self.fibers.raman_gain_scale[:, None])


def stack_spans(spans: Sequence[Span], rounds: bool) -> PackedSpan:
    """With `rounds`, shapes are rounded up, so that most edits to a line compile nothing."""
    own_sections = [span.all_sections for span in spans]
    fibers = by_span(lambda each: stack([_with_raman_table(section.fiber) for section in each], rounds), own_sections)
    section_km = by_span(lambda each: stack_padded([section.length_km for section in each]), own_sections)
    pump_count = max(span.pumps.count for span in spans)
    pump_count = rounded_up(pump_count, _PUMP_STEP) if rounds else pump_count
    forward = [np.array([way == "forward" for way in span.pumps.direction], bool) for span in spans]
    return new_unchecked(
        PackedSpan,
        **vars(stack([unchecked(span, length_km=span.total_length_km, power_dbm=None) for span in spans], rounds))
        | {
            "pumps": stack([span.pumps for span in spans], width=pump_count),
            "losses": stack([span.losses for span in spans]),
            "stacked_sections": new_unchecked(Section, fiber=fibers, length_km=section_km),
            "has_section": stack_padded([np.ones(len(each), bool) for each in own_sections], False),
            "has_pump": stack_padded([np.ones(len(each), bool) for each in forward], False, pump_count),
            "forward": stack_padded(forward, True, pump_count),
        },
    )


def stack(records: Sequence[R], rounds: bool = False, width: int = 0) -> R:
    """One record whose numbers have a leading axis, and whose other fields are `None`. Vectors pad to `width`."""
    kind = type(records[0])
    stacked = {
        key: _stack_field([getattr(record, key) for record in records], field, rounds, width)
        for key, field in number_fields(kind).items()
    }
    return new_unchecked(kind, **dict.fromkeys(vars(records[0])) | stacked)


def _stack_field(values: list[Any], field: NumberField, rounds: bool, width: int) -> object:
    are_given = np.array([value is not None for value in values])
    if not are_given.any():
        return None
    if not are_given.all():
        padded = [np.array(field.padding) if value is None else value for value in values]
        return PartlyGiven(_stack_field(padded, field, rounds, width), are_given)  # type: ignore[arg-type]
    if not any(isinstance(value, Curve) for value in values):
        return stack_padded(values, field.padding, width)
    points, levels, axes = zip(*map(PackedCurve.of, values), strict=True)
    count = max(1 << (max(map(len, points)) - 1).bit_length(), _LEAST_POINTS) if rounds else 0
    return PackedCurve(stack_padded(points, None, count), stack_padded(levels, None, count), np.array(axes, np.int32))


def stack_padded(rows: Sequence[Leaf], padding: float | None = None, width: int = 0) -> Any:
    """Stack numbers, or vectors of unlike lengths. Each goes on with `padding`, or else with its last entry."""
    xp = array_module(rows)
    if np.ndim(rows[0]) == 0:
        return xp.stack(rows)
    width = max(width, *map(len, rows))
    return xp.stack([row if len(row) == width else padded_to(width, row, padding) for row in rows])


def padded_to(width: int, array: Leaf, padding: float | None = None) -> Leaf:
    """Longer in its last axis, by `padding` or else by its last entry."""
    xp = array_module(array)
    last = array[..., -1:] if padding is None else xp.asarray(padding, array.dtype)
    return xp.concatenate([array, xp.broadcast_to(last, (*array.shape[:-1], width - array.shape[-1]))], axis=-1)


def by_span(stack_all: Callable[[list[T]], Any], own: Sequence[Sequence[T]]) -> Any:
    """Each span's own things, stacked with the leading axes (spans, things). A span with fewer repeats its last."""
    width = max(map(len, own))
    stacked = stack_all([each[min(index, len(each) - 1)] for each in own for index in range(width)])
    return jax.tree.map(lambda leaf: leaf.reshape(len(own), width, *leaf.shape[1:]), stacked)


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def map_numbers(change: Callable[[str, Leaf], Leaf], tree: T) -> T:
    """Apply `change` to each declared number in a stacked pytree, given its key. Of a curve, it gets the values."""

    def of_field(key: str, value: Any) -> Any:
        if isinstance(value, PackedCurve | PartlyGiven):
            return value._replace(value=of_field(key, value.value))
        return None if value is None else change(key, value)

    def of_node(node: object) -> object:
        if not isinstance(node, Record):
            return node
        parts = {key: of_node(part) for key, part in vars(node).items() if isinstance(part, Record)}
        return unchecked(node, **parts, **{key: of_field(key, getattr(node, key)) for key in number_fields(type(node))})

    return jax.tree.map(of_node, tree, is_leaf=lambda node: isinstance(node, Record))


def _with_raman_table(fiber: Fiber) -> Fiber:
    """With its Raman gain as a curve whose first point is (0, 0)."""
    gain = fiber.raman_gain_per_w_km
    if isinstance(gain, Curve):
        offset_thz, value = gain.points, gain.value
    else:
        offset_thz, shape = fresh(raman_spectrum())
        value = gain * shape
    offset_thz, value = (array_module(each).concatenate([np.zeros(1), each]) for each in (offset_thz, value))
    axes = {"wavelength_nm": None, "frequency_thz": None, "offset_thz": offset_thz, "gain_db": None}
    return unchecked(fiber, raman_gain_per_w_km=new_unchecked(Curve, value=value, **axes))
