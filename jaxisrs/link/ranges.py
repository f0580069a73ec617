"""The possible and the usual range of each quantity, and the slips of unit that lead outside them."""

import math
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ, MAX_LENGTH_KM, MAX_SPAN_POWER_W, MAX_USUAL_GAIN_DB
from jaxisrs.errors import InputError, located, warn_input
from jaxisrs.link.numbers import Leaf, as_scalar, as_vector, is_traced

Interval: TypeAlias = tuple[float, float]


@dataclass(frozen=True)
class Slip:
    """A unit that a value may have been written in by mistake."""

    unit: str
    convert: Callable[[float], float]
    plausible: Interval = (-math.inf, math.inf)  # as converted; outside it the hint would be far-fetched


def _scaled(unit: str, factor: float, plausible: Interval = (-math.inf, math.inf)) -> Slip:
    return Slip(unit, lambda value: value * factor, plausible)


def _inverted(unit: str) -> Slip:
    return Slip(unit, lambda value: LIGHT_SPEED_NM_THZ / value)


@dataclass(frozen=True)
class Range:
    possible: tuple[float, float]
    usual: tuple[float, float] = (-math.inf, math.inf)
    slips: tuple[Slip, ...] = ()
    off: float | None = None  # the value that switches the effect off, which is always accepted
    signed: bool = False  # `usual` is a range of magnitudes

    def holds(self, value: Float[Leaf, "*shape"]) -> Bool[Leaf, "*shape"]:
        inside = (value >= self.possible[0]) & (value <= self.possible[1])
        return inside if self.off is None else inside | (value == self.off)

    def is_usual(self, value: float) -> bool:
        return value == self.off or self.usual[0] <= (abs(value) if self.signed else value) <= self.usual[1]

    def likely_slip(self, value: float) -> Slip | None:
        if value == 0 or not math.isfinite(value):
            return None
        for slip in self.slips:
            meant = slip.convert(value)
            if self.is_usual(meant) and slip.plausible[0] <= meant < slip.plausible[1]:
                return slip
        return None


_FREQUENCY_SLIPS = (_scaled("Hz", 1e-12), _scaled("GHz", 1e-3), _inverted("nm"))
_WAVELENGTH_SLIPS = (_scaled("m", 1e9), _scaled("µm", 1e3), _inverted("THz"))
_RATE_SLIPS = (_scaled("Hz", 1e-9), _scaled("MHz", 1e-3, (10, 500)), _scaled("THz", 1e3, (10, 100.1)))
_WAVELENGTH = Range((750, 3000), (1150, 1800), _WAVELENGTH_SLIPS)
# Hollow-core fiber really has γ near 5e-4 /W/km, so only larger values count as this slip.
_GAMMA_IN_SI = _scaled("1/(W m)", 1e3, (0.55, 10))
_IN_METERS = _scaled("m", 1e-3, (10, math.inf))
_LUMPED_LOSS = Range((0, 60))

RANGES = {
    "frequency_thz": Range((99.9, 400), (166, 261), _FREQUENCY_SLIPS),
    "first_thz": Range((99.9, 400), (166, 261), _FREQUENCY_SLIPS),
    "wavelength_nm": _WAVELENGTH,
    "reference_nm": _WAVELENGTH,
    "raman_reference_nm": _WAVELENGTH,
    "spacing_ghz": Range((0.1, 1e5), (1, 20_000), _RATE_SLIPS),
    "symbol_rate_gbd": Range((0.1, 2000), (1, 500), _RATE_SLIPS),
    "power_dbm": Range((-150, 40), (-50, 23), off=-math.inf),
    "transceiver_snr_db": Range((-20, 200), (5, 100), off=math.inf),
    "excess_kurtosis": Range((-1, 10)),
    "length_km": Range((1e-3, MAX_LENGTH_KM), (0.5, MAX_LENGTH_KM), (_IN_METERS,)),
    "at_km": Range((0, MAX_LENGTH_KM), (0, MAX_LENGTH_KM), (_IN_METERS,)),
    "db": Range((-0.5, 60)),  # an OTDR reads a splice between unlike fibers as a small gain
    "connector_in_db": _LUMPED_LOSS,
    "connector_out_db": _LUMPED_LOSS,
    "input_loss_db": _LUMPED_LOSS,
    "output_loss_db": _LUMPED_LOSS,
    "power_mw": Range((0, 1e3 * MAX_SPAN_POWER_W), (5, 1e3 * MAX_SPAN_POWER_W), (_scaled("W", 1e3),), off=0),
    "loss_db_km": Range(
        (0, 100),
        (0.1, 1),
        (_scaled("dB/m", 1e3), _scaled("1/m", 1e3 * DB_PER_NEPER), _scaled("1/km", DB_PER_NEPER)),
        off=0,
    ),
    "dispersion_ps_nm_km": Range(
        (-500, 500), (0.05, 150), (_scaled("s/m²", 1e6), _scaled("ps/nm/m", 1e3)), off=0, signed=True
    ),
    "slope_ps_nm2_km": Range((-5, 5), (1e-3, 0.5), (_scaled("s/m³", 1e-3),), off=0, signed=True),
    "gamma_per_w_km": Range((0, 100), (0.3, 10), (_GAMMA_IN_SI,), off=0),
    "effective_area_um2": Range((1, 5000), (10, 300), (_scaled("m²", 1e12),)),
    "raman_gain_per_w_km": Range(
        (0, 50), (0.05, 5), (_scaled("1/(W m)", 1e3), _scaled("m/W, for an area of 80 µm²", 1e3 / 80e-12)), off=0
    ),
    "rayleigh_per_km": Range((0, 1e-2), (1e-5, 1e-3), (_scaled("1/m", 1e3),), off=0),
    "temperature_k": Range((1, 1000), (200, 400), (Slip("°C", lambda value: value + 273.15),)),
    "noise_figure_db": Range((-20, 60), (-20, 30)),  # `Amplifier` has a warning of its own below 0
    "gain_db": Range((-60, 80), (-60, MAX_USUAL_GAIN_DB)),
    "max_output_dbm": Range((-50, 50), off=math.inf),
    "output_dbm": Range((-50, 40), (-20, 37)),
    "tilt_db": Range((-40, 40), (-15, 15)),
    "ripple_db": Range((-40, 40), (-10, 10)),
    "pump_loss_db": _LUMPED_LOSS,
    "raman_gain_scale": Range((0, 10), (0.2, 4), (_scaled("%", 1e-2),), off=0),
    "extra_loss_db_km": Range((-1, 100), (-0.2, 1)),
    "required_snr_db": Range((-20, 100), (-5, 40), off=-math.inf),
    "extra_connector_db": Range((-60, 60), (-2, 10)),
    "pump_scale": Range((0, 10), (0, 2), (_scaled("%", 1e-2),)),
    "gap_db": Range((0, 30)),
    # A curve's axis may reach further than any wave does.
    "axis wavelength_nm": Range((300, 10_000), (300, 10_000), _WAVELENGTH_SLIPS),
    "axis frequency_thz": Range((30, 1000), (30, 1000), _FREQUENCY_SLIPS),
    "axis offset_thz": Range(
        (0, 100), (1, 100), (_scaled("Hz", 1e-12), _scaled("1/cm", LIGHT_SPEED_NM_THZ * 1e-7), _scaled("GHz", 1e-3))
    ),
    "axis gain_db": Range((-100, 100)),
}


def _meaning(slip: Slip | None, value: float) -> str:
    return f" If it is in {slip.unit}, write {slip.convert(value):.6g}." if slip else ""


def check_possible(key: str, leaf: Leaf) -> None:
    """Refuse known values outside the possible range. `evaluate` checks traced ones when it runs."""
    if is_traced(leaf):
        return
    rule = RANGES[key]
    values = np.ravel(leaf)
    bad = values[~rule.holds(values)]
    if bad.size:
        value = float(bad[np.argmax(np.abs(bad))])
        low, high = rule.possible
        meaning = _meaning(rule.likely_slip(value), value)
        raise InputError(f"{key.split()[-1]} = {value:.10g}: must lie between {low:g} and {high:g}.{meaning}")


def check_usual(key: str, value: float) -> None:
    """Warn of a value that is possible but unusual, and name the slip of unit that may lie behind it."""
    rule = RANGES[key]
    if rule.is_usual(value):
        return
    slip = rule.likely_slip(value)
    stated = f"{key.split()[-1]} = {value:.10g}"
    warn_input(f"{stated} is unusual: most lie between {rule.usual[0]:g} and {rule.usual[1]:g}.{_meaning(slip, value)}")


def checked(key: str, leaf: Leaf, typical: Callable[[np.ndarray], Any] | None = None) -> Leaf:
    """Check every value for possibility. Check the `typical` one, or else both extremes, for being usual."""
    check_possible(key, leaf)
    if not is_traced(leaf):
        values = np.ravel(leaf)
        values = values[values != RANGES[key].off]
        if values.size:
            for value in {typical(values)} if typical else {values.min(), values.max()}:
                check_usual(key, float(value))
    return leaf


def checked_scalar(key: str, value: Any) -> Leaf:
    return checked(key, as_scalar(key, value))


def as_interval(key: str, value: Any, quantity: str) -> Interval | None:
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
