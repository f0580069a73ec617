"""What was measured, and at which settings."""

import reprlib
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, as_flag, expect, located
from jaxisrs.link import Curve
from jaxisrs.link.curve import SPECTRAL_AXES
from jaxisrs.link.numbers import Numbers, as_leaf, as_scalar, as_vector
from jaxisrs.link.ranges import check_possible, checked

Vector: TypeAlias = Float[np.ndarray, " n"]

SPAN_QUANTITIES = ("on_off_gain_db", "span_gain_db")
LINE_QUANTITIES = ("osnr_db", "gsnr_db", "snr_db")
QUANTITIES = (*SPAN_QUANTITIES, *LINE_QUANTITIES)

MAX_MEASUREMENTS = 2_000
MAX_SPECTRUM_POINTS = 20_000
MAX_TOTAL_POINTS = 200_000
MAX_TRACE_POINTS = 250_000
_LARGEST_DB = 150.0
_LARGEST_LEVEL_DBM = 50.0
_LEAST_SIGMA_DB = 0.001
_MOST_SIGMA_DB = 10
_LONGEST_NAME = 200


@dataclass(frozen=True, init=False, eq=False)
class Spectrum:
    """Measured points in dB. Unlike a `Curve`, it may hold one point, or several readings at one frequency.

    Give `value` and one of `frequency_thz` and `wavelength_nm`, each of shape (points,), in any order.

    Examples:
        >>> ji.Spectrum(wavelength_nm=[1530, 1560], value=[9.1, 11.8]).value.tolist()
        [11.8, 9.1]
    """

    frequency_thz: Vector
    value: Vector

    def __init__(
        self, *, value: Numbers, frequency_thz: Numbers | None = None, wavelength_nm: Numbers | None = None
    ) -> None:
        frequency_thz, values = _in_rising_frequency(frequency_thz, wavelength_nm, value, MAX_SPECTRUM_POINTS)
        for bad in values[~(np.abs(values) <= _LARGEST_DB)][:1]:
            raise InputError(f"value = {bad:g}: a measured point must lie within ±{_LARGEST_DB:g} dB")
        vars(self).update(frequency_thz=frequency_thz, value=values)


@dataclass(frozen=True, init=False, eq=False)
class Trace:
    """A sweep of an optical spectrum analyzer, or the readings of a channel monitor.

    Args:
        frequency_thz: Where each sample lies, shape (samples,). Or give `wavelength_nm`, in vacuum.
        level_mw: Each sample's level, which noise may make negative. Or give `level_dbm`.
        resolution_nm: The analyzer's resolution, if known. Two traces that are compared must agree in it.

    Examples:
        >>> ji.Trace(frequency_thz=[193.0, 193.1], level_dbm=[-10, 0], resolution_nm=0.1).level_mw.tolist()
        [0.1, 1.0]
    """

    frequency_thz: Vector
    level_mw: Vector
    resolution_nm: float | None

    def __init__(
        self,
        *,
        frequency_thz: Numbers | None = None,
        wavelength_nm: Numbers | None = None,
        level_mw: Numbers | None = None,
        level_dbm: Numbers | None = None,
        resolution_nm: Numbers | None = None,
    ) -> None:
        if (level_mw is None) == (level_dbm is None):
            raise InputError("a trace needs either level_mw or level_dbm")
        if level_mw is None:
            level_dbm = np.asarray(as_vector("level_dbm", level_dbm))
            level_mw = 10 ** (np.minimum(level_dbm, 2 * _LARGEST_LEVEL_DBM) / 10)
        frequency_thz, level_mw = _in_rising_frequency(frequency_thz, wavelength_nm, level_mw, MAX_TRACE_POINTS)
        if not np.all(np.abs(level_mw) <= 10 ** (_LARGEST_LEVEL_DBM / 10)):
            raise InputError(f"a trace's levels must be numbers up to {_LARGEST_LEVEL_DBM:g} dBm")
        if resolution_nm is not None:
            resolution_nm = float(as_scalar("resolution_nm", resolution_nm))
        vars(self).update(frequency_thz=frequency_thz, level_mw=level_mw, resolution_nm=resolution_nm)


class DensityTrace(Trace):
    """A trace in mW/nm, from a file that states no resolution with which to give it in mW."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """One measured spectrum. Give one of the five quantities, or both traces.

    A quantity is a `Spectrum` or a `Curve`. A setting that is left out is the link's own.

    Args:
        on_off_gain_db: One span's output with its pumps on, over that with them off.
        span_gain_db: One span from end to end, with its connectors and without its amplifier. A loss is negative.
        pumps_on: A `Trace` of one span's output. With `pumps_off`, it gives each channel's on-off gain.
        pumps_off: The same with the span's pumps off.
        osnr_db: At the line's end, in 12.5 GHz.
        gsnr_db: At the line's end, from everything but the transceiver.
        snr_db: At the line's end, from everything.
        span: For a span's quantity, its index in `link.spans`; 0 when left out.
        pump_power_mw: One value for each of that span's pumps, or for a line's quantity each of the line's.
        pump_wavelength_nm: Likewise.
        power_dbm: The launch into that span or into the line: one value for all lit channels, or one for each channel
            in rising frequency.
        sigma_db: The standard error of each point.
        hold_out: Predict this spectrum, and do not fit to it.
        name: For the report.

    Examples:
        >>> gain = ji.Spectrum(wavelength_nm=[1530, 1545, 1560], value=[9.1, 11.2, 11.8])
        >>> ji.Measurement(on_off_gain_db=gain, span=0, pump_power_mw=[250, 200], sigma_db=0.05).quantity
        'on_off_gain_db'
    """

    on_off_gain_db: Spectrum | Curve | None = None
    span_gain_db: Spectrum | Curve | None = None
    pumps_on: Trace | None = None
    pumps_off: Trace | None = None
    osnr_db: Spectrum | Curve | None = None
    gsnr_db: Spectrum | Curve | None = None
    snr_db: Spectrum | Curve | None = None
    span: int | None = None
    pump_power_mw: Any = None
    pump_wavelength_nm: Numbers | None = None
    power_dbm: Any = None
    sigma_db: float = 0.1
    hold_out: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        self._check_one_quantity()
        if self.span is not None:
            if isinstance(self.span, bool) or not isinstance(self.span, int | np.integer) or self.span < 0:
                raise InputError(f"span = {reprlib.repr(self.span)}: expected a whole number, counted from 0")
            if self.quantity in LINE_QUANTITIES:
                raise InputError(f"span = {self.span} contradicts {self.quantity}, which is measured at the line's end")
        if self.name is not None and len(expect("name", self.name, str)) > _LONGEST_NAME:
            raise InputError(f"name = {reprlib.repr(self.name)}: the limit is {_LONGEST_NAME} characters")
        fields = vars(self)  # which may be set, though the class is frozen
        for key, typical in (("power_mw", np.max), ("wavelength_nm", None)):
            if fields[f"pump_{key}"] is not None:
                with located(f"pump_{key}"):
                    fields[f"pump_{key}"] = checked(key, as_vector(key, fields[f"pump_{key}"]), typical)
        if self.power_dbm is not None:
            fields["power_dbm"] = checked("power_dbm", as_leaf("power_dbm", self.power_dbm))
        fields["sigma_db"] = float(as_scalar("sigma_db", self.sigma_db))
        if not _LEAST_SIGMA_DB <= self.sigma_db <= _MOST_SIGMA_DB:
            raise InputError(f"sigma_db = {self.sigma_db:g}: must lie between {_LEAST_SIGMA_DB} and {_MOST_SIGMA_DB}")
        fields["hold_out"] = bool(as_flag("hold_out", self.hold_out))
        if self.pumps_on is None:
            fields[self.quantity] = _as_spectrum(self.quantity, fields[self.quantity])

    @property
    def quantity(self) -> str:
        """What was measured, such as `"snr_db"`. Traces measure `"on_off_gain_db"`."""
        return next((key for key in QUANTITIES if getattr(self, key) is not None), "on_off_gain_db")

    def _check_one_quantity(self) -> None:
        if (self.pumps_on is None) != (self.pumps_off is None):
            raise InputError("pumps_on and pumps_off come as a pair: give both traces")
        given = [key for key in (*QUANTITIES, "pumps_on") if getattr(self, key) is not None]
        if not given:
            raise InputError(f"nothing is measured: give one of {', '.join(QUANTITIES)}, or pumps_on with pumps_off")
        if len(given) > 1:
            raise InputError(f"{given[0]} and {given[1]} are two spectra: give each a measurement of its own")
        if self.pumps_on is not None:
            expect("pumps_on", self.pumps_on, Trace)
            expect("pumps_off", self.pumps_off, Trace)


def _as_spectrum(key: str, value: object) -> Spectrum:
    if not isinstance(value, Curve):
        return expect(key, value, Spectrum)
    if value.axis not in SPECTRAL_AXES:
        raise InputError(f"{key} is a curve along {value.axis}: its axis must be {' or '.join(SPECTRAL_AXES)}")
    with located(key):
        return Spectrum(value=value.value, **{value.axis: value.points})


def _in_rising_frequency(
    frequency_thz: object, wavelength_nm: object, value: object, most: int
) -> tuple[Vector, Vector]:
    if (frequency_thz is None) == (wavelength_nm is None):
        raise InputError("give either frequency_thz or wavelength_nm")
    axis = "frequency_thz" if wavelength_nm is None else "wavelength_nm"
    points = np.asarray(as_vector(axis, frequency_thz if wavelength_nm is None else wavelength_nm))
    values = np.asarray(as_vector("value", value))
    if not 1 <= len(points) <= most:
        raise InputError(f"{axis} has {len(points):,} points: expected from 1 to {most:,}")
    if len(values) != len(points):
        raise InputError(f"there are {len(values)} values for {len(points)} entries of {axis}")
    check_possible(f"axis {axis}", points)
    frequency_thz = points if wavelength_nm is None else LIGHT_SPEED_NM_THZ / points
    order = np.argsort(frequency_thz, kind="stable")
    return frequency_thz[order], values[order]
