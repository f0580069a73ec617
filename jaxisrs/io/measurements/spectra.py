"""A measured spectrum from a table, with the bandwidth that its heading states."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxisrs.calibration.measurement import LINE_QUANTITIES, MAX_SPECTRUM_POINTS, Spectrum, Vector
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, warn_input
from jaxisrs.io.tables.curves import AXIS_COLUMNS, DECIBELS, ColumnNames
from jaxisrs.io.tables.headings import Heading, has_header, heading, missing_column, only_column
from jaxisrs.io.tables.table import read_table
from jaxisrs.link.curve import SPECTRAL_AXES
from jaxisrs.link.ranges import check_possible
from jaxisrs.text import shown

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

_NOT_GAIN = "snr osnr gsnr nf noise loss attenuation power level linear"
_NOT_SNR = "gain loss power level linear ase nli spm xpm fwm drb trx required margin"
_COLUMNS = {
    "on_off_gain_db": ColumnNames("on-off gain", "gain g onoff", DECIBELS, "on off raman", f"span net {_NOT_GAIN}"),
    "span_gain_db": ColumnNames("span gain", "gain g", DECIBELS, "span net", f"on onoff {_NOT_GAIN}"),
    "osnr_db": ColumnNames("OSNR", "osnr", DECIBELS, "", f"snr gsnr {_NOT_SNR}"),
    "gsnr_db": ColumnNames("GSNR", "gsnr gosnr", DECIBELS, "", f"snr osnr gosnr {_NOT_SNR}"),
    "snr_db": ColumnNames("SNR", "snr esnr", DECIBELS, "", f"osnr gsnr {_NOT_SNR}"),
}
_SIGNAL_BANDWIDTH = re.compile(
    r"""(?:in[ _]|@\ ?)?
        (?: (?:sig(?:nal)?|ch(?:annel)?)[ _.-]*(?:bw|band(?:width)?) | \bsignal(?=[,)\]])
          | (?:symbol|baud)[ _-]*rate | [\d.]+[ _]?gb(?:au)?d | \bRs\b )""",
    re.VERBOSE | re.IGNORECASE,
)
_BANDWIDTH_WORD = re.compile(r"(?<![a-z])(?:ref(?:erence)?\W*)?(?:[rn]?bw|bandwidth|res(?:olution)?)(?![a-z])", re.I)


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


def read_spectrum(path: Path, key: str) -> Spectrum:
    """The points of the quantity `key`. Errors and warnings do not name the path."""
    table = read_table(path, partial(_columns, key), most_rows=MAX_SPECTRUM_POINTS, skips_gaps=True)
    axis_heading, value_heading = table.headings
    points, values = table.values.T
    column = _COLUMNS[key]
    name, shift_db = _in_own_bandwidth(key, value_heading)
    if shift_db is None:
        own = "12.5 GHz" if key == "osnr_db" else "the symbol rate"
        raise InputError(
            f"the column {shown(value_heading.text)} cannot be converted to {key}, whose bandwidth is {own}: "
            f"to values in a bandwidth B, add 10 log10(B / {own}), and head them {key}"
        )
    if name.unit not in ("", "db"):
        raise InputError(f"{shown(value_heading.text)}: the unit of {column.title} must be dB")
    if shift_db:
        warn_input(f"the column {shown(value_heading.text)} is moved by {shift_db:+.2f} dB, to give the OSNR in 0.1 nm")
    elif name == value_heading:
        _warn_of_bandwidth_in_notes(key, table.notes)
    frequency_thz = axis_thz(axis_heading, points)
    if not value_heading.text:
        axis = _axis_and_factor(axis_heading, points)[0]
        warn_input(f"the table has no header, and is read as {axis},{key}: add that line to confirm it")
    elif not column.is_named(name):
        warn_input(f"the column {shown(value_heading.text)} is read as {key}: head it so to confirm that")
    is_lit = ~np.isneginf(values)  # a dark channel
    return Spectrum(value=values[is_lit] + shift_db, frequency_thz=frequency_thz[is_lit])


def axis_named(found: Heading) -> str | None:
    """The axis that a heading names, by its words or else by its unit."""
    tests = (ColumnNames.is_named, ColumnNames.has_own_unit)
    return next((axis for matches in tests for axis in SPECTRAL_AXES if matches(AXIS_COLUMNS[axis], found)), None)


def axis_thz(found: Heading, points: Vector, medium: str = "") -> Vector:
    """An axis as frequencies. Wavelengths are in vacuum, unless the heading or else `medium` says air."""
    axis, factor = _axis_and_factor(found, points)
    if axis == "frequency_thz":
        return factor * points
    stated = re.findall(r"(?<![a-z])(?:air(?![a-z])|vac)", f"{found.text} {' '.join(found.words)} {medium}".lower())
    wavelength_nm = (_AIR_INDEX if stated[:1] == ["air"] else 1) * factor * points
    check_possible("axis wavelength_nm", wavelength_nm)
    return LIGHT_SPEED_NM_THZ / wavelength_nm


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


def _axis_and_factor(found: Heading, points: Vector) -> tuple[str, float]:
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


def _in_own_bandwidth(key: str, found: Heading) -> tuple[Heading, float | None]:
    """The heading without its bandwidth, and the dB that bring its values to that of `key`, if any do."""
    if key not in LINE_QUANTITIES:
        return found, 0.0
    text, of_signal = _SIGNAL_BANDWIDTH.subn("", found.text)
    name, bandwidth = without_bandwidth(text)
    if not bandwidth and not of_signal:
        return found, None if _BANDWIDTH_WORD.search(text) else 0.0
    text = re.sub(r"(?i)\b(?:ref(?:erence)?|noise)\b", "", _BANDWIDTH_WORD.sub("", name.text))
    name = heading(re.sub(r"[(\[]\W*[)\]]", "", text))
    if key != "osnr_db":
        return name, None if bandwidth else 0.0
    ratio = bandwidth.nominal_nm / 0.1 if bandwidth else 0.0
    if abs(ratio - 1) < 0.005:  # by convention, 12.5 GHz is 0.1 nm
        return name, 0.0
    return name, 10 * float(np.log10(ratio)) if 0 < ratio <= 100 else None


def _warn_of_bandwidth_in_notes(key: str, notes: Sequence[str]) -> None:
    for note in notes:
        is_about_snr = re.search(r"snr|noise|ref\w*\W+b(?:w|and)", note, re.I)
        states_one = _SIGNAL_BANDWIDTH.search(note) or re.search(r"\d ?(?:nm|ghz)", note, re.I)
        if is_about_snr and states_one and _in_own_bandwidth(key, heading(note))[1] != 0:
            warn_input(f"the table says {shown(note)}, but is read as it stands: put any bandwidth in the heading")


def _columns(key: str, headings: Sequence[Heading]) -> tuple[int, int]:
    if not has_header(headings, f"frequency_thz,{key}"):
        return 0, 1
    stated = [_in_own_bandwidth(key, each) for each in headings]
    wanted = _COLUMNS[key]
    is_snr = [any(word.endswith("snr") for word in each.words) for each in headings]
    axes = [index for index, each in enumerate(headings) if axis_named(each) and not is_snr[index]]
    if not axes:
        raise missing_column("wavelength or frequency", headings, "wavelength_nm")
    others = {index: each for index, (each, _) in enumerate(stated) if each.text and index not in axes}
    possible = {index: each for index, each in others.items() if not wanted.is_another(each)}
    for found in (
        [index for index, each in possible.items() if each.words == heading(key).words],
        [index for index, each in possible.items() if wanted.is_plainly_named(each)],
        [index for index, each in possible.items() if wanted.is_named(each)],
        [index for index, each in possible.items() if each.unit == "db" or len(others) == 1],
    ):
        found = [index for index in found if stated[index][1] == 0] or found  # GNPy gives each in two bandwidths
        if found:
            return axes[0], only_column(key, headings, found)
    raise missing_column(wanted.title, headings, key)
