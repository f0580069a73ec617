"""A quantity that varies along an axis."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ, MAX_CURVE_POINTS
from jaxisrs.errors import InputError
from jaxisrs.link.numbers import Leaf, Numbers, array_module, as_leaf, as_scalar, as_vector, is_traced
from jaxisrs.link.ranges import Range, check_possible, checked
from jaxisrs.link.record import Record, number
from jaxisrs.numerics.interpolation import interpolate

SPECTRAL_AXES = ("wavelength_nm", "frequency_thz")
AXES = (*SPECTRAL_AXES, "offset_thz", "gain_db")
NO_AXIS = -1  # of a number, in place of an index into AXES


class Curve(Record):
    """Values along one axis, linear between the points, which may come in any order.

    Give `value` and exactly one axis, each of shape (points,). Past its ends a curve holds the end value, and
    `evaluate` warns. Raman gain, whose axis is `offset_thz`, instead starts from zero and is zero past its end. Only a
    noise figure may run along `gain_db`.

    Examples:
        >>> loss = ji.Curve(wavelength_nm=[1600, 1500], value=[0.19, 0.21])
        >>> loss.axis, loss.points.tolist(), loss.value.tolist()
        ('wavelength_nm', [1500.0, 1600.0], [0.21, 0.19])
    """

    value: Float[Leaf, " points"]
    wavelength_nm: Float[Leaf, " points"] | None
    frequency_thz: Float[Leaf, " points"] | None
    offset_thz: Float[Leaf, " points"] | None
    gain_db: Float[Leaf, " points"] | None

    def __init__(
        self,
        *,
        value: Numbers,
        wavelength_nm: Numbers | None = None,
        frequency_thz: Numbers | None = None,
        offset_thz: Numbers | None = None,
        gain_db: Numbers | None = None,
    ) -> None:
        axes = dict(zip(AXES, (wavelength_nm, frequency_thz, offset_thz, gain_db), strict=True))
        given = [name for name, points in axes.items() if points is not None]
        if len(given) != 1:
            raise InputError(f"a curve needs exactly one axis of {', '.join(AXES)}; it has {given or 'none'}")
        axis = given[0]
        points = as_vector(axis, axes[axis])
        values = as_vector("value", value)
        if not 2 <= len(points) <= MAX_CURVE_POINTS:
            raise InputError(f"{axis} has {len(points):,} point(s): a curve needs from 2 to {MAX_CURVE_POINTS:,}")
        if len(values) != len(points):
            raise InputError(f"value has {len(values)} entries, but {axis} has {len(points)}")
        check_possible(f"axis {axis}", points)
        order = array_module(points).argsort(points)
        points = as_leaf(axis, points[order])
        values = array_module(order, values).take(values, order)
        if not is_traced(points) and (repeated := points[1:][np.diff(points) == 0]).size:
            raise InputError(f"{axis} = {repeated[0]:.10g} comes twice in one curve")
        self.value = as_leaf("value", values)
        for name in AXES:
            setattr(self, name, points if name == axis else None)

    @property
    def axis(self) -> str:
        """The name of the axis, such as `"wavelength_nm"`."""
        return next(name for name in AXES if getattr(self, name) is not None)

    @property
    def points(self) -> Float[Leaf, " points"]:
        """The positions along the axis, rising."""
        return getattr(self, self.axis)


Quantity: TypeAlias = Curve | Float[Leaf, ""]


class PackedCurve(NamedTuple):
    """A number or a curve, in a form that stacks with any other. It is padded by repeating its last point."""

    points: Float[Leaf, " points"]
    value: Float[Leaf, " points"]
    axis: Int[Leaf, ""]

    @classmethod
    def of(cls, quantity: "Quantity | PackedCurve") -> "PackedCurve":
        if isinstance(quantity, PackedCurve):
            return quantity
        if isinstance(quantity, Curve):
            return cls(quantity.points, quantity.value, np.array(AXES.index(quantity.axis)))
        return cls(np.zeros(1), array_module(quantity).reshape(quantity, (1,)), np.array(NO_AXIS))

    def position(self, frequency_thz: Float[Leaf, "*shape"], gain_db: Leaf | float) -> Float[Array, "*shape"]:
        """On the curve's own axis."""
        is_by_wavelength = self.axis == AXES.index("wavelength_nm")
        spectral = jnp.where(is_by_wavelength, LIGHT_SPEED_NM_THZ / frequency_thz, frequency_thz)
        return jnp.where(self.axis == AXES.index("gain_db"), gain_db, spectral)


def quantity(
    range: Range,
    default: object = dataclasses.MISSING,
    *,
    axes: tuple[str, ...] = SPECTRAL_AXES,
    read_at: str = "channels",
    kw_only: bool = False,
) -> Any:
    """A field that holds a number, or a curve along one of `axes`."""
    return number(range, default, convert=partial(as_quantity, axes=axes), read_at=read_at, kw_only=kw_only)


def as_quantity(key: str, value: object, axes: tuple[str, ...] = SPECTRAL_AXES) -> Quantity:
    """A checked number, or a checked curve along one of `axes`."""
    if not isinstance(value, Curve):
        return checked(key, as_scalar(key, value, f"one number, or a Curve along {' or '.join(axes)}"))
    if value.axis not in axes:
        raise InputError(f"{key} is a curve along {value.axis}: its axis must be {' or '.join(axes)}")
    checked(key, value.value, np.max if value.axis == "offset_thz" else lambda values: np.median(np.abs(values)))
    return value


def values_of(quantity: Quantity) -> Float[Leaf, "*points"]:
    return quantity.value if isinstance(quantity, Curve | PackedCurve) else quantity


def at_frequency(
    quantity: Quantity | float, frequency_thz: Float[Leaf, "*shape"], gain_db: Leaf | float = 0.0
) -> Float[Array, "*shape"]:
    """The value as a program reads it. Only a noise figure may depend on `gain_db`."""
    if not isinstance(quantity, Curve | PackedCurve):
        return jnp.broadcast_to(quantity, jnp.shape(frequency_thz))
    curve = PackedCurve.of(quantity)
    return interpolate(curve.position(frequency_thz, gain_db), curve.points, curve.value)


def is_past_end(
    quantity: Quantity | None, frequency_thz: Float[Leaf, "*shape"], gain_db: Leaf | float = 0.0
) -> Bool[Leaf, "*shape"]:
    """Where `at_frequency` reads past an end, by more than rounding."""
    if not isinstance(quantity, Curve | PackedCurve):
        return np.zeros(jnp.shape(frequency_thz), bool)
    curve = PackedCurve.of(quantity)
    position = curve.position(frequency_thz, gain_db)
    slack = jnp.where(curve.axis == AXES.index("gain_db"), 1e-3, 1e-6 * position)
    return (curve.axis != NO_AXIS) & ((position < curve.points[0] - slack) | (position > curve.points[-1] + slack))


def at_wavelength(quantity: Quantity, wavelength_nm: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"]:
    """The value by NumPy, which compiles nothing, unless it is traced."""
    xp = array_module(quantity, wavelength_nm)
    if not isinstance(quantity, Curve):
        return xp.broadcast_to(quantity, xp.shape(wavelength_nm))
    position = wavelength_nm if quantity.axis == "wavelength_nm" else LIGHT_SPEED_NM_THZ / wavelength_nm
    return xp.interp(position, quantity.points, quantity.value)


def corners_nm(quantity: Quantity) -> list[float]:
    """The wavelengths of a spectral curve's points."""
    if not isinstance(quantity, Curve):
        return []
    points = np.asarray(quantity.points)
    return (points if quantity.axis == "wavelength_nm" else LIGHT_SPEED_NM_THZ / points).tolist()
