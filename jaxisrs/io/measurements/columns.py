"""What the tables of spectra and of traces share: a column of wavelength or frequency, and a stated bandwidth."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxisrs.calibration.measurement import Vector
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.io.tables.columns import AXIS_COLUMNS
from jaxisrs.io.tables.headings import Heading, heading
from jaxisrs.link.curve import SPECTRAL_AXES
from jaxisrs.link.ranges import check_possible

# An analyzer sweeps further than any channel lies. In no two units do these ranges overlap, but for nm and GHz.
_TYPICAL = {"wavelength_nm": (600, 3400), "frequency_thz": (90, 500)}
_AIR_INDEX = 1.000273  # of standard air, from 1200 to 1700 nm
_NM_PER_UNIT = {"nm": 1.0, "pm": 1e-3, "um": 1e3, "μm": 1e3, "m": 1e9}
_THZ_PER_UNIT = {"thz": 1.0, "ghz": 1e-3, "mhz": 1e-6, "hz": 1e-12, "cm-1": LIGHT_SPEED_NM_THZ * 1e-7}
BANDWIDTH_UNITS = "|".join([*_NM_PER_UNIT, *_THZ_PER_UNIT])
_BANDWIDTH = re.compile(
    rf"""(?:(?P<per>/|(?<![a-z])per)|@|(?<![a-z])(?:at|in))? [ _]*
         (?: (?P<number>(?:0|12)_\d+|\d+(?:[.,p]\d+)?(?:e-?\d+)?|\.\d+)[ _-]*  # 0.1 nm
           | (?(per)|(?<=[bmw][ _·])(?=nm|.?hz)) )                              # dBm/nm, or dbm_nm
         (?P<unit>{BANDWIDTH_UNITS})(?![a-z])(?:\^?[-−]1)?""",
    re.VERBOSE | re.IGNORECASE,
)


class Bandwidth(NamedTuple):
    size: float
    unit: str
    is_divisor: bool = False  # as in dBm/nm

    def in_nm(self, wavelength_nm: Vector) -> Vector:
        if self.unit in _NM_PER_UNIT:
            return np.full_like(wavelength_nm, self.size * _NM_PER_UNIT[self.unit])
        return self.size * _THZ_PER_UNIT[self.unit] * wavelength_nm**2 / LIGHT_SPEED_NM_THZ

    @property
    def nominal_nm(self) -> float:
        return float(self.in_nm(np.array(1550.0)))


def axis_named(found: Heading) -> str | None:
    """The axis that a heading names, by its words or else by its unit."""
    for axis in SPECTRAL_AXES:
        if AXIS_COLUMNS[axis].is_named(found):
            return axis
    return next((axis for axis in SPECTRAL_AXES if found.unit in AXIS_COLUMNS[axis].factors().keys() - {"m"}), None)


def axis_thz(found: Heading, points: Vector, medium: str = "") -> Vector:
    """An axis as frequencies. Wavelengths are in vacuum, unless the heading or else `medium` says air."""
    axis, factor = axis_and_factor(found, points)
    if axis == "frequency_thz":
        return factor * points
    stated = re.findall(r"(?<![a-z])(?:air(?![a-z])|vac)", f"{found.text} {' '.join(found.words)} {medium}".lower())
    wavelength_nm = (_AIR_INDEX if stated[:1] == ["air"] else 1) * factor * points
    check_possible("axis wavelength_nm", wavelength_nm)
    return LIGHT_SPEED_NM_THZ / wavelength_nm


def axis_and_factor(found: Heading, points: Vector) -> tuple[str, float]:
    """What the heading leaves out, the size of the numbers tells."""
    named = axis_named(found)
    if named and found.unit in AXIS_COLUMNS[named].factors():
        return named, AXIS_COLUMNS[named].factor(found)
    if found.unit == "cm":  # a wavenumber
        return "frequency_thz", _THZ_PER_UNIT["cm-1"]
    size = float(np.median(points))
    for axis in [named] if named else SPECTRAL_AXES:
        low, high = _TYPICAL[axis]
        for factor in AXIS_COLUMNS[axis].units.values():
            if low <= size * factor <= high:
                return axis, factor
    raise InputError(f"numbers near {size:g} are no optical wavelengths or frequencies: head them wavelength_nm")


def without_bandwidth(text: str) -> tuple[Heading, Bandwidth | None]:
    """`OSNR (dB/0.1 nm)` as `OSNR (dB)`, and its bandwidth."""
    plain = unicodedata.normalize("NFKC", text)
    found = _BANDWIDTH.search(plain)
    if found is None:
        return heading(text), None
    # A key cannot hold a decimal point, so 0p1, 0_1 and 01 stand for 0.1.
    digits = re.sub(r"[,p_]|(?<=^0)(?=\d)", ".", (found["number"] or "1").lower())
    rest = re.sub(r"[(\[]\W*[)\]]", "", plain.replace(found[0], " "))
    return heading(rest), Bandwidth(float(digits), found["unit"].lower(), bool(found["per"] or not found["number"]))
