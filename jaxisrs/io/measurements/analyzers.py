"""A trace from a spectrum analyzer's file: in Yokogawa's layout, Anritsu's or Thorlabs's, or a plain table.

All three makers put lines of settings above the numbers. A file of several traces has a block of settings and a pair
of columns for each, as `TrA(WL),TrA(Level)[LOG]` or `Wavelength(A),Level(A)`. A file of one may have no header.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from jaxisrs.calibration.measurement import MAX_TRACE_POINTS, DensityTrace, Trace, Vector
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, warn_input
from jaxisrs.io.measurements.spectra import BANDWIDTH_UNITS, Bandwidth, axis_named, axis_thz, without_bandwidth
from jaxisrs.io.tables.headings import Heading, has_header, heading, missing_column, quoted_headings
from jaxisrs.io.tables.table import read_table
from jaxisrs.text import shown

MAX_TRACE_BYTES = 20_000_000
_LARGEST_NOISE_MW = 0.01
_COARSEST_RESOLUTION_NM = 10.0
_MW_PER_UNIT = {"mw": 1.0, "w": 1e3, "uw": 1e-3, "nw": 1e-6, "pw": 1e-9}
_MW_AT_0_DB = {"dbm": 1.0, "db": 1.0, "dbw": 1e3}
_LEVEL_WORDS = {"level", "power", "intensity", "amplitude", "trace", "psd"}
_AXIS_UNITS = ("nm", "um", "m", "thz", "ghz", "cm")

# These are matched against lines in lower case. The one group of each is the setting's value.
_SETTINGS = {
    "resolution": rf"((?:reslnf?|res(?:olution)?|rbw)(?:[\W_]|bandwidth|bw|{BANDWIDTH_UNITS})*\d.*)",
    "medium": r"(?:measwl|(?:value in )?air/vac(?:uum)?|(?:wavelengths? )?medium|wavelengths? in)\W+(air|vac|[01])",
    "axis unit": r"x[ _-]?(?:axis)?[ _]?unit\W+(\w.*)",
    "level unit": r"(?:y[ _-]?(?:axis)?|level|power)[ _]?unit\W+(\w.*)",
    "density": r"lsunt\W+(\d)",
    "samples": r"(?:smpl|sampling points)\W+(\d+)",
    "length": r"length\W+(\d+)$",
    "computed": r"(?:trace )?type\W+(calc|math|transmi|absor|[a-j] ?- ?[a-j]\b)",
    "formula": r"(calc|[a-j][-/][a-j]l?)$",
}
_BLOCK = re.compile(r"\W*trace\W+([a-j])\W*$")  # Trace,A or [TRACE A]
_LETTER = re.compile(r"(?:(?:level|trace|tr)[\W_]*)?([a-j])(?![^\W_])", re.IGNORECASE)


def read_trace(path: Path, name: str | None = None) -> Trace:
    """The trace called `name`, or the only one. Errors and warnings do not name the path."""
    select = partial(_columns, name)
    table = read_table(path, select, most_rows=MAX_TRACE_POINTS, most_bytes=MAX_TRACE_BYTES, skips_gaps=True)
    axis_heading, level_heading = table.headings
    _check_choice(name, [level_heading, *table.other_headings])
    settings = _settings(table.notes, _letter(level_heading.text))
    if "computed" in settings or {"formula", "density"} <= settings.keys():  # Yokogawa's has a line such as "A-B"
        raise InputError("the analyzer computed this trace, so it holds ratios and not powers: name a measured one")
    samples = table.values
    if len(samples) < (declared := int(settings.get("samples", 0))):
        warn_input(f"the file declares {declared:,} samples and holds {len(samples):,}: it seems to be cut short")
        samples = samples[: max(len(samples) - 1, 1)]  # the last number may have lost digits
    points, levels = samples.T
    if np.any(np.diff(np.sort(points)) == 0) and np.any(np.diff(points) > 0) and np.any(np.diff(points) < 0):
        raise InputError("the table holds several sweeps, one below the other: save each trace in a file of its own")

    axis_heading = _plain(axis_heading) if axis_heading.text else _stated_axis(settings)
    medium = settings.get("medium", "").replace("0", "air")  # Yokogawa's code
    frequency_thz = axis_thz(axis_heading, points, medium)
    unit, bandwidth = _level_unit(level_heading, axis_heading, settings)
    divisor = bandwidth if bandwidth and bandwidth.is_divisor else None
    resolution = _resolution(settings) or (None if divisor else bandwidth)
    level_mw = _level_mw(unit, levels, is_instrument=resolution is not None)
    if divisor:
        wavelength_nm = LIGHT_SPEED_NM_THZ / frequency_thz
        level_mw = level_mw / divisor.in_nm(wavelength_nm)
        if resolution is None:
            return DensityTrace(frequency_thz=frequency_thz, level_mw=level_mw)
        level_mw = level_mw * resolution.in_nm(wavelength_nm)
    return Trace(frequency_thz=frequency_thz, level_mw=level_mw, resolution_nm=resolution and resolution.nominal_nm)


def _columns(name: str | None, headings: Sequence[Heading]) -> tuple[int, int]:
    """The level's column, after the nearest column of wavelength to its left.

    A doubtful choice is refused only later, since the reader would go on to try the settings as a header.
    """
    if not has_header(headings, "wavelength_nm,level_dbm", "sample"):
        return 0, 1
    axes = [index for index, each in enumerate(headings) if _is_axis(each)]
    if not axes:
        raise missing_column("wavelength or frequency", headings, "wavelength_nm")
    levels = _levels(name, headings) or _levels(None, headings)
    if not levels:
        raise missing_column("level", headings, "level_dbm or level_mw")
    return max((index for index in axes if index < levels[0]), default=axes[0]), levels[0]


def _check_choice(name: str | None, headings: Sequence[Heading]) -> None:
    offered = quoted_headings([headings[index] for index in _levels(None, headings)])
    if name is None and len(_levels(name, headings)) > 1:
        raise InputError(f'the file holds the traces {offered}: choose one, as in {{ file = "…", trace = "A" }}')
    if name is not None and not offered:
        raise InputError(f"trace = {shown(name)}: the file holds one trace, with no name. Give just its path")
    if name is not None and len(_levels(name, headings)) != 1:
        raise InputError(f"trace = {shown(name)} must name one of the columns {offered}")


def _levels(name: str | None, headings: Sequence[Heading]) -> list[int]:
    others = {index: each for index, each in enumerate(headings) if each.text and not _is_axis(each)}
    if name is None:
        has_word = {index: not _LEVEL_WORDS.isdisjoint(_plain(each).words) for index, each in others.items()}
        return [index for index, each in others.items() if has_word[index] or _unit(each.text)[0]] or list(others)
    called = re.compile(rf"(?<![^\W_]){re.escape(name.strip())}(?![^\W_])", re.IGNORECASE)
    by_name = [index for index, each in others.items() if called.search(each.text)]
    is_letter = _LETTER.fullmatch(name.strip())
    return by_name or [index for index, each in others.items() if is_letter and _letter(each.text) == _letter(name)]


def _plain(found: Heading) -> Heading:
    """Yokogawa's `TrA(WL)` as `WL A`."""
    return heading(re.sub(r"^tr([a-j]) ?\((\w+)\)", r"\2 \1 ", found.text, flags=re.IGNORECASE))


def _letter(text: str) -> str:
    """The analyzer's own name for the trace in a heading, if there is one."""
    found = _LETTER.match(text.strip())
    return found[1].lower() if found else ""


def _is_axis(found: Heading) -> bool:
    return bool(axis_named(_plain(found))) and _LEVEL_WORDS.isdisjoint(set(found.words) - {"trace"})


def _settings(notes: Sequence[str], letter: str) -> dict[str, str]:
    """The settings of one trace: those in its own block, and else those outside every block."""
    blocks: dict[str, dict[str, str]] = defaultdict(dict)
    block = ""
    for line in (" ".join(note.lower().replace('"', " ").split()).strip(",; ") for note in notes):
        if opening := _BLOCK.match(line):
            block = opening[1]
        elif re.match(r"\W*\[", line):
            block = ""
        elif computed := re.match(r"\W*tr(?:ace)? ?([a-j])\b.*\bcalc", line):
            blocks[computed[1]]["computed"] = line
        for key, pattern in _SETTINGS.items():
            if found := re.match(rf"\W*{pattern}", line):
                blocks[block].setdefault(key, found[1])
    shared = blocks.pop("", {})
    if any("thorlabs" in note.lower() or "[spectrumheader]" in note.lower() for note in notes):
        shared |= {"resolution unit": "cm-1", "samples": shared.get("length", "0")}
    if letter:
        return shared | blocks[letter]
    first, *others = list(blocks.values()) or [{}]
    if any(each != first for each in others):
        raise InputError("the file has the settings of several traces: head the level's column as in Level(A)")
    return shared | first


def _stated_axis(settings: dict[str, str]) -> Heading:
    """A heading from Thorlabs's `nm_air` and the like."""
    unit, _, medium = settings.get("axis unit", "").partition("_")
    found = heading(f"{medium} [{unit}]" if unit else "")
    if unit and found.unit not in _AXIS_UNITS:
        raise InputError(f"the axis is in {shown(unit)}: save the trace against wavelength or frequency")
    return found


def _resolution(settings: dict[str, str]) -> Bandwidth | None:
    text = settings.get("resolution", "")
    number = re.search(r"(?<!cm-)\d+(?:[.,]\d+)?(?:e[-+]?\d+)?", text)
    if number is None or not (size := float(number[0].replace(",", "."))):
        return None
    unit = re.search(rf"(?<![a-z])(?:{BANDWIDTH_UNITS})(?![a-z])", text)
    usual_unit = "ghz" if text.startswith("reslnf") else settings.get("resolution unit", "nm")
    return Bandwidth(size, unit[0] if unit else usual_unit)


def _unit(text: str) -> tuple[str, Bandwidth | None]:
    """The unit of power in a heading, or none, and the bandwidth that goes with it."""
    found, bandwidth = without_bandwidth(text)
    if bandwidth and not 0 < bandwidth.nominal_nm <= (np.inf if bandwidth.is_divisor else _COARSEST_RESOLUTION_NM):
        bandwidth = None  # such as a pump's wavelength
    words = (found.unit, *found.words, *re.findall(r"[a-z]+", found.text.lower().replace("μ", "u")))
    return next((each for each in words if each in _MW_PER_UNIT | _MW_AT_0_DB), ""), bandwidth


def _level_unit(level: Heading, axis: Heading, settings: dict[str, str]) -> tuple[str, Bandwidth | None]:
    """From the heading, or else from the settings."""
    unit, bandwidth = _unit(level.text)
    if scale := re.search(r"\[(log|lin)\]", level.text.lower()):
        unit = "dbm" if scale[1] == "log" else "mw"
    if not unit and (stated := settings.get("level unit")):
        unit, bandwidth = _unit(stated)
        if not unit:
            raise InputError(f"the levels are in {shown(stated)}: save the trace in dBm or mW")
        if not bandwidth and re.search("norm|dens", stated):  # Thorlabs's power per unit of the axis
            bandwidth = Bandwidth(1.0, "cm-1" if axis.unit == "cm" else axis.unit or "nm", is_divisor=True)
    code = settings.get("density", "0")
    if code not in "01":
        raise InputError(f"LSUNT = {code} is an unknown unit of level: save the trace in dBm or dBm/nm")
    return unit, bandwidth or (Bandwidth(1.0, "nm", is_divisor=True) if code == "1" else None)


def _level_mw(unit: str, levels: Vector, is_instrument: bool) -> Vector:
    if not unit:
        # Noise takes a level in mW a little below zero, and a floor in dBm lies far below it.
        unit = "mw" if levels.max() > 0 and levels.min() > -min(_LARGEST_NOISE_MW, levels.max()) else "dbm"
        if unit == "mw" and not is_instrument:
            if levels.min() > levels.max() / 100 and levels.max() > 0.1:
                raise InputError("the levels may be in dBm or in mW: head their column level_dbm or level_mw")
            warn_input("the levels have no unit, and are read as mW: head their column level_mw to confirm that")
    if unit in _MW_PER_UNIT:
        return _MW_PER_UNIT[unit] * levels
    return _MW_AT_0_DB[unit] * 10 ** (np.minimum(levels, 100) / 10)
