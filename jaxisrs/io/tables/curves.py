"""A curve from a table: which columns hold its axis and its values, and in which units."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ, MAX_CURVE_POINTS
from jaxisrs.errors import InputError, located, warn_input
from jaxisrs.io.tables.headings import Heading, has_header, heading, missing_column, only_column
from jaxisrs.io.tables.raman_conditions import polarization_factor, without_conditions
from jaxisrs.io.tables.table import NumberTable, read_table
from jaxisrs.link import Curve
from jaxisrs.link.ranges import RANGES, check_possible
from jaxisrs.text import shown

Vector: TypeAlias = Float[np.ndarray, " rows"]
Lines: TypeAlias = Int[np.ndarray, " rows"]

_RAMAN_NOISE = 0.05  # of the peak: what a measured spectrum may be off by


@dataclass(frozen=True)
class ColumnNames:
    """How a quantity may be headed."""

    title: str
    names: str  # words that name it
    units: Mapping[str, float]  # each with its factor to the package's unit, which comes first
    qualifiers: str = ""  # words that may stand beside a name
    excluded: str = ""  # words that make it another quantity, as "slope" does beside "dispersion"
    preferred: str = ""  # words that single it out among columns of one name, as "extra" does among losses

    def is_named(self, found: Heading) -> bool:
        return not set(self.names.split()).isdisjoint(found.words)

    def is_plainly_named(self, found: Heading) -> bool:
        own_words = f"{self.names} {self.qualifiers} {self.preferred}".split()
        return self.is_named(found) and set(found.words) <= set(own_words)

    def is_another(self, found: Heading) -> bool:
        other_words = set(f"{self.excluded} {_DERIVED} {_UNWANTED_LIGHT}".split()) - set(self.names.split())
        return not other_words.isdisjoint(found.words)

    def has_own_unit(self, found: Heading) -> bool:
        """Too many things are in m or in dB for those units to tell."""
        return found.unit in self.factors().keys() - {"m", "db"}

    def factors(self) -> dict[str, float]:
        return {heading(f"[{unit}]").unit: factor for unit, factor in self.units.items()}

    def factor(self, found: Heading) -> float:
        if found.unit == "mw" and re.search(r"(?<!/)(?<!/\()\bm[ _]*(?:/|per|[ ·*]w)", found.text, re.I):
            raise InputError(f"{shown(found.text)} is in m/W: divide it by the effective area, to give 1/(W km)")
        if found.unit and found.unit not in self.factors():
            raise InputError(f"{shown(found.text)}: the unit of {self.title} must be one of {', '.join(self.units)}")
        return self.factors().get(found.unit, 1.0)


DECIBELS = {"dB": 1.0}
_METERS = {"nm": 1.0, "µm": 1e3, "m": 1e9}
_HERTZ = {"THz": 1.0, "GHz": 1e-3, "MHz": 1e-6, "Hz": 1e-12}
_SHIFT_UNITS = _HERTZ | {"1/cm": LIGHT_SPEED_NM_THZ * 1e-7}
_PER_WATT = {"1/(W km)": 1.0, "1/(km W)": 1.0, "1/(W m)": 1e3, "1/(m W)": 1e3}
_LOSS_UNITS = {"dB/km": 1.0, "dB/m": 1e3, "1/km": DB_PER_NEPER, "1/m": 1e3 * DB_PER_NEPER}
_LOSS = "loss attenuation atten att"
_EXTRA = "extra excess added additional aging ageing"
_AMPLIFIER = "amplifier amp edfa"
_SHIFT = "offset shift detuning delta δf δν df"
_DERIVED = "std stdev stddev sigma deviation uncertainty error slope tilt ripple normalized normalised relative"
_UNWANTED_LIGHT = "return rl orl reflection reflectance reflected isolation crosstalk directivity pdl pdg dependent"

AXIS_COLUMNS = {
    "wavelength_nm": ColumnNames("wavelength", "wavelength wavelengths wave lambda λ wl", _METERS),
    "frequency_thz": ColumnNames("frequency", "frequency frequencies freq f nu ν", _HERTZ),
    "offset_thz": ColumnNames("frequency offset", f"{_SHIFT} frequency freq f wavenumber", _SHIFT_UNITS),
    "gain_db": ColumnNames("gain", "gain g", DECIBELS),
}
_FIBER_LOSS = ColumnNames("loss", f"{_LOSS} alpha α", _LOSS_UNITS, "fiber fibre coefficient coef", "extra rayleigh")
_VALUE_COLUMNS = {
    "loss_db_km": _FIBER_LOSS,
    "extra_loss_db_km": replace(_FIBER_LOSS, title="extra loss", excluded="total rayleigh", preferred=_EXTRA),
    "rayleigh_per_km": ColumnNames(
        "Rayleigh backscattering",
        "rayleigh backscatter backscattering kappa κ",
        {"1/km": 1.0, "1/m": 1e3},
        "back scatter scattering coefficient coef",
        _LOSS,
    ),
    "dispersion_ps_nm_km": ColumnNames(
        "dispersion",
        "dispersion disp d cd",
        {"ps/(nm km)": 1.0, "ps/(km nm)": 1.0, "ps/(nm m)": 1e3, "s/m²": 1e6, "s/m/m": 1e6},
        "chromatic coefficient coef",
        "beta β pmd",
    ),
    "gamma_per_w_km": ColumnNames("gamma", "gamma γ nonlinear nonlinearity", _PER_WATT, "coefficient"),
    "effective_area_um2": ColumnNames(
        "effective area", "area aeff", {"µm²": 1.0, "m²": 1e12}, "effective eff mode", "mfd"
    ),
    "raman_gain_per_w_km": ColumnNames("Raman gain", "raman gain efficiency gr cr g", _PER_WATT, "coefficient r"),
    "noise_figure_db": ColumnNames(
        "noise figure", "nf noise", DECIBELS, f"figure effective eff equivalent {_AMPLIFIER}", "linear osnr"
    ),
    "ripple_db": ColumnNames("ripple", "ripple", DECIBELS, f"gain {_AMPLIFIER}", "linear nf noise"),
    "pump_loss_db": ColumnNames(
        "pump loss", f"{_LOSS} il", DECIBELS, "insertion path", "input output", preferred="pump"
    ),
    "gain_db": ColumnNames("gain", "gain g", DECIBELS, _AMPLIFIER, "linear osnr"),
    "input_loss_db": ColumnNames("input loss", f"{_LOSS} il", DECIBELS, "input insertion", "output out pump"),
    "output_loss_db": ColumnNames("output loss", f"{_LOSS} il", DECIBELS, "output out insertion", "input pump"),
}


def read_curve(path: Path, key: str) -> Curve:
    """The curve of the quantity `key`. Errors and warnings do not name the path."""
    table = read_table(path, partial(_columns, key), most_rows=MAX_CURVE_POINTS)
    for row in np.flatnonzero(np.isinf(table.values).any(axis=1))[:1]:
        raise InputError(f"line {table.lines[row]}: a curve's numbers must be finite")
    axis, factor = _axis(table, key)
    points = _scaled(table.values[:, 0], factor)
    column = _VALUE_COLUMNS[key]
    is_raman = axis == "offset_thz"
    headed = without_conditions(table.headings[1]) if is_raman else table.headings[1]
    values = _scaled(table.values[:, 1], column.factor(headed))
    lines = table.lines
    is_certain = column.is_plainly_named(headed) or headed.unit in column.factors().keys() - {"db"}
    if headed.text and not is_certain:
        warn_input(f"the column {shown(table.headings[1].text)} is read as {key}: head it so to confirm that")
    if is_raman:
        points, values, lines = _gain_side(points, values, lines)
        values = values * polarization_factor(path, table.headings[1], table.other_headings)
    _refuse_impossible(f"axis {axis}", points, lines)
    _refuse_impossible(key, values, lines)
    points, values = _without_repeats(axis, points, values, lines)
    return Curve(**{axis: points}, value=values)


def _axes_of(key: str) -> tuple[str, ...]:
    """The axes that a quantity may run along, the preferred one first."""
    if key == "raman_gain_per_w_km":
        return ("offset_thz",)
    return ("wavelength_nm", "frequency_thz", *(["gain_db"] if key == "noise_figure_db" else []))


def _columns(key: str, headings: Sequence[Heading]) -> tuple[int, int]:
    """The indices of the axis and of the values of the quantity `key`."""
    if not has_header(headings, f"{_axes_of(key)[0]},{key}"):
        return 0, 1
    axis = _find_axis(key, headings)[1]
    wanted = _VALUE_COLUMNS[key]
    others = {index: each for index, each in enumerate(headings) if each.text and index != axis}
    is_alone = len(others) == 1
    others = {index: each for index, each in others.items() if not wanted.is_another(each)}
    named = [index for index, each in others.items() if wanted.is_named(each)]
    named = [index for index in named if others[index].unit in ("", *wanted.factors())] or named
    preferred = [index for index in named if not set(wanted.preferred.split()).isdisjoint(others[index].words)]
    plain = [index for index in preferred or named if wanted.is_plainly_named(others[index])]
    # A heading in another language, or a product's name, will do if it names no other quantity.
    known = (*AXIS_COLUMNS.values(), *_VALUE_COLUMNS.values())
    unnamed = [index for index, each in others.items() if not any(column.is_named(each) for column in known)]
    if found := plain or named or [index for index in unnamed if is_alone or others[index].unit in wanted.factors()]:
        return axis, only_column(f"the {wanted.title}", headings, found)
    raise missing_column(wanted.title, headings, key)


def _find_axis(key: str, headings: Sequence[Heading]) -> tuple[str, int]:
    """The axis's name and the index of its column: by its name, or failing that by its unit."""
    usable = {
        index: each
        for index, each in enumerate(headings)
        if key == "raman_gain_per_w_km" or set(_SHIFT.split()).isdisjoint(each.words)
    }
    for matches in (ColumnNames.is_named, ColumnNames.has_own_unit):
        for axis in _axes_of(key):
            column = AXIS_COLUMNS[axis]
            if found := [index for index, each in usable.items() if matches(column, each)]:
                plain = [index for index in found if column.is_plainly_named(headings[index])]
                return axis, only_column(f"the {column.title}", headings, plain or found)
    titles = " or ".join(AXIS_COLUMNS[axis].title for axis in _axes_of(key))
    raise missing_column(titles, headings, " or ".join(_axes_of(key)))


def _axis(table: NumberTable, key: str) -> tuple[str, float]:
    """The axis and the factor to its unit. What the heading leaves out, the size of the numbers may tell."""
    found = table.headings[0]
    size = np.abs(table.values[:, 0]).max()
    if found.text:
        axis = _find_axis(key, [found])[0]
        if found.unit or axis in ("offset_thz", "gain_db"):
            return axis, AXIS_COLUMNS[axis].factor(found)
        low, high = RANGES[axis].possible
        factors = AXIS_COLUMNS[axis].units.values()
        return axis, next((each for each in factors if low <= float(size) * each <= high), 1.0)
    for axis in _axes_of(key):
        low, high = RANGES[axis].possible if axis in ("wavelength_nm", "frequency_thz") else (5, 100)
        if low <= size <= high:
            warn_input(f"the table has no header, and is read as {axis},{key}: add that line to confirm it")
            return axis, 1.0
    raise InputError(f"the table has no header: add a line such as {_axes_of(key)[0]},{key}")


def _scaled(values: Vector, factor: float) -> Vector:
    """Rounded to a float's digits, so that 1.55 µm is exactly 1550 nm."""
    return values if factor == 1 else np.array([float(f"{value * factor:.15g}") for value in values.tolist()])


def _gain_side(offset_thz: Vector, gain: Vector, lines: Lines) -> tuple[Vector, Vector, Lines]:
    """The side of a Raman spectrum that has the gain. The other may be its mirror image, its negative, or empty."""
    if np.abs(offset_thz).min() > 100 and np.abs(offset_thz).max() < 400:
        raise InputError(
            f"line {lines[0]}: {offset_thz[0]:g} THz is an optical frequency: give Raman gain against the pump's offset"
        )
    _refuse_impossible("axis offset_thz", np.abs(offset_thz), lines)
    if offset_thz.max() <= 0 and -gain.min() > gain.max():  # only the side on which a wave loses power
        gain = -gain
    peak = gain.max()
    side = offset_thz >= 0
    if gain[offset_thz > 0].max(initial=0) < (1 - _RAMAN_NOISE) * peak or offset_thz.max() <= 0:
        side = offset_thz <= 0
    distance_thz = np.abs(offset_thz)
    order = np.argsort(distance_thz[side])
    mirrored = np.interp(distance_thz, distance_thz[side][order], gain[side][order], right=0) if side.any() else 0
    differs = ~side & (gain > _RAMAN_NOISE * peak) & (np.abs(gain - mirrored) > _RAMAN_NOISE * peak)
    for row in np.flatnonzero(differs)[:1]:
        raise InputError(
            f"line {lines[row]}: the gain at {offset_thz[row]:g} THz differs from that at {-offset_thz[row]:g} THz: "
            "keep only the side that holds the Raman gain"
        )
    noise = side & (gain < 0) & (gain >= -_RAMAN_NOISE * peak)
    if noise.any():
        warn_input(f"line {lines[noise][0]}: slightly negative gain is read as 0, in {noise.sum()} row(s)")
    return distance_thz[side], np.where(noise, 0, gain)[side] + 0.0, lines[side]


def _refuse_impossible(key: str, values: Vector, lines: Lines) -> None:
    for row in np.flatnonzero(~RANGES[key].holds(values))[:1]:
        with located(f"line {lines[row]}"):
            check_possible(key, values[row])


def _without_repeats(axis: str, points: Vector, values: Vector, lines: Lines) -> tuple[Vector, Vector]:
    unique, first, which = np.unique(points, return_index=True, return_inverse=True)
    for row in np.flatnonzero(values != values[first][which])[:1]:
        earlier = first[which[row]]
        raise InputError(
            f"lines {lines[earlier]} and {lines[row]} give two values at {axis} = {points[row]:.10g}: "
            f"{values[earlier]:.10g} and {values[row]:.10g}"
        )
    return unique, values[first]
