"""A quantity that varies along an axis."""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ, MAX_CURVE_POINTS
from jaxisrs.errors import InputError
from jaxisrs.link.numbers import Leaf, Record, array_module, as_leaf, as_scalar, as_vector, is_traced
from jaxisrs.link.ranges import check_possible, checked

SPECTRAL_AXES = ("wavelength_nm", "frequency_thz")
AXES = (*SPECTRAL_AXES, "offset_thz", "gain_db")


class Curve(Record):
    """Values along one axis, linear between the points, which may come in any order.

    Give `value` and exactly one axis, each of shape (points,):

        Curve(wavelength_nm=[1500, 1600], value=[0.21, 0.19])

    Past its ends a curve holds the end value, and `evaluate` warns. Raman gain, whose axis is `offset_thz`, instead
    starts from zero and is zero past its end. Only a noise figure may run along `gain_db`.
    """

    value: Float[Leaf, " points"]
    wavelength_nm: Float[Leaf, " points"] | None
    frequency_thz: Float[Leaf, " points"] | None
    offset_thz: Float[Leaf, " points"] | None
    gain_db: Float[Leaf, " points"] | None

    def __init__(
        self,
        *,
        value: Any,
        wavelength_nm: Any = None,
        frequency_thz: Any = None,
        offset_thz: Any = None,
        gain_db: Any = None,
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


def as_quantity(key: str, value: Any, axes: tuple[str, ...] = SPECTRAL_AXES) -> Quantity:
    """A checked number, or a checked curve along one of `axes`."""
    if not isinstance(value, Curve):
        return checked(key, as_scalar(key, value, f"one number, or a Curve along {' or '.join(axes)}"))
    if value.axis not in axes:
        raise InputError(f"{key} is a curve along {value.axis}: its axis must be {' or '.join(axes)}")
    checked(key, value.value, np.max if value.axis == "offset_thz" else lambda values: np.median(np.abs(values)))
    return value


def values_of(quantity: Quantity) -> Float[Leaf, "*points"]:
    return quantity.value if isinstance(quantity, Curve) else quantity


def at_wavelength(quantity: Quantity, wavelength_nm: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"]:
    xp = array_module(quantity, wavelength_nm)
    if not isinstance(quantity, Curve):
        return xp.broadcast_to(quantity, xp.shape(wavelength_nm))
    position = wavelength_nm if quantity.axis == "wavelength_nm" else LIGHT_SPEED_NM_THZ / wavelength_nm
    return xp.interp(position, quantity.points, quantity.value)
