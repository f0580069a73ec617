"""The possible and the usual range of a quantity, and the mistaken units that lead outside them."""

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, located, warn_input
from jaxisrs.link.numbers import Leaf, as_scalar, as_vector, is_traced

Interval: TypeAlias = tuple[float, float]

_ANY = (-math.inf, math.inf)


@dataclass(frozen=True)
class MistakenUnit:
    """A unit that a value may have been written in by mistake, with the factor or function that converts it."""

    name: str
    conversion: float | Callable[[float], float]
    plausible: Interval = _ANY  # as converted; outside it the hint would be far-fetched

    def convert(self, value: float) -> float:
        return self.conversion(value) if callable(self.conversion) else self.conversion * value


@dataclass(frozen=True)
class Range:
    possible: Interval
    usual: Interval = _ANY
    mistaken_units: tuple[MistakenUnit, ...] = ()
    off: float | None = None  # the value that switches the effect off, which is always accepted
    signed: bool = False  # `usual` is a range of magnitudes

    def holds(self, value: Float[Leaf, "*shape"]) -> Bool[Leaf, "*shape"]:
        inside = (value >= self.possible[0]) & (value <= self.possible[1])
        return inside if self.off is None else inside | (value == self.off)

    def is_usual(self, value: float) -> bool:
        return value == self.off or self.usual[0] <= (abs(value) if self.signed else value) <= self.usual[1]

    def hint(self, value: float) -> str:
        """A sentence on the unit that was probably meant, if there is one."""
        for unit in self.mistaken_units if value and math.isfinite(value) else ():
            meant = unit.convert(value)
            if self.is_usual(meant) and unit.plausible[0] <= meant < unit.plausible[1]:
                return f" If it is in {unit.name}, write {meant:.6g}."
        return ""


def _reciprocal(value: float) -> float:
    return LIGHT_SPEED_NM_THZ / value


_NOT_THZ = (MistakenUnit("Hz", 1e-12), MistakenUnit("GHz", 1e-3), MistakenUnit("nm", _reciprocal))
_NOT_NM = (MistakenUnit("m", 1e9), MistakenUnit("µm", 1e3), MistakenUnit("THz", _reciprocal))
_NOT_OFFSET = (MistakenUnit("Hz", 1e-12), MistakenUnit("1/cm", LIGHT_SPEED_NM_THZ * 1e-7), MistakenUnit("GHz", 1e-3))
NOT_GHZ = (MistakenUnit("Hz", 1e-9), MistakenUnit("MHz", 1e-3, (10, 500)), MistakenUnit("THz", 1e3, (10, 100.1)))
PERCENT = (MistakenUnit("%", 1e-2),)

FREQUENCY = Range((99.9, 400), (166, 261), _NOT_THZ)
WAVELENGTH = Range((750, 3000), (1150, 1800), _NOT_NM)
LUMPED_LOSS = Range((0, 60))

# By key. Each field of a `Record` adds its own; these keys are no field.
RANGES = {
    "first_thz": FREQUENCY,
    "spacing_ghz": Range((0.1, 1e5), (1, 20_000), NOT_GHZ),
    # A curve's axis may reach further than any wave does.
    "axis wavelength_nm": Range((300, 10_000), (300, 10_000), _NOT_NM),
    "axis frequency_thz": Range((30, 1000), (30, 1000), _NOT_THZ),
    "axis offset_thz": Range((0, 100), (1, 100), _NOT_OFFSET),
    "axis gain_db": Range((-100, 100)),
}


def check_possible(key: str, leaf: Leaf) -> Leaf:
    """Refuse known values outside the possible range. `evaluate` checks traced ones when it runs."""
    if is_traced(leaf):
        return leaf
    rule = RANGES[key]
    values = np.ravel(leaf)
    bad = values[~rule.holds(values)]
    if bad.size:
        value = float(bad[np.argmax(np.abs(bad))])
        low, high = rule.possible
        raise InputError(f"{key.split()[-1]} = {value:.10g}: must lie between {low:g} and {high:g}.{rule.hint(value)}")
    return leaf


def check_usual(key: str, value: float) -> None:
    """Warn of a value that is possible but unusual."""
    rule = RANGES[key]
    if not rule.is_usual(value):
        low, high = rule.usual
        stated = f"{key.split()[-1]} = {value:.10g}"
        warn_input(f"{stated} is unusual: most lie between {low:g} and {high:g}.{rule.hint(value)}")


def checked(key: str, leaf: Leaf, typical: Callable[[np.ndarray], float] | None = None) -> Leaf:
    """Check every value for possibility. Check the `typical` one, or else both extremes, for being usual."""
    if not is_traced(check_possible(key, leaf)):
        values = np.ravel(leaf)
        values = values[values != RANGES[key].off]
        if values.size:
            for value in {typical(values)} if typical else {values.min(), values.max()}:
                check_usual(key, float(value))
    return leaf


def checked_scalar(key: str, value: object) -> Leaf:
    return checked(key, as_scalar(key, value))


def as_interval(key: str, value: object, quantity: str) -> Interval | None:
    """A checked `(low, high)` of a quantity in `RANGES`."""
    if value is None:
        return None
    ends = as_vector(key, value)
    if len(ends) != 2 or not -np.inf < ends[0] <= ends[1]:
        raise InputError(f"{key} = {reprlib.repr(ends.tolist())}: expected [low, high]")
    with located(f"{key} = {ends.tolist()}"):
        check_possible(quantity, ends)
        check_usual(quantity, float(ends[1]))
    return float(ends[0]), float(ends[1])
