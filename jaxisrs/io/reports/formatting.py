"""What all reports share: numbers as cells, and the bands of a scenario."""

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.link import Channels

# The ITU's bands, except that C takes in the usual grid of 191.0 to 196.2 THz, where the ITU has 1530 to 1565 nm.
_BANDS_NM = {
    "O": (1260, 1360),
    "E": (1360, 1460),
    "S": (1460, 1527.9),
    "C": (1527.9, 1569.7),
    "L": (1569.7, 1625),
    "U": (1625, 1675),
}
_EXTENDED_C_NM = (1523.5, 1573.5)  # what the widest C-band amplifiers carry
_LEAST_SHARE = 0.2  # of the channels, so that a band's edges do not count


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> str:
    """Columns, flush right except those in `left`. No terminal's width cuts them, which would hide digits."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'<' if index in left else '>'}{width}" for index, width in enumerate(widths)]
    return "".join("  ".join(map(format, row, formats)) + "\n" for row in rows)


def fixed(value: float, decimals: int = 2, sign: str = "") -> str:
    return f"{value:{sign}z.{decimals}f}" if math.isfinite(value) else "-"


def extremes(values: np.ndarray) -> str:
    """Such as "14.20 to 16.05", or one number where both ends read the same."""
    if not len(values):
        return "-"
    return " to ".join(dict.fromkeys([fixed(values.min()), fixed(values.max())]))


def total_dbm(power_dbm: Float[np.ndarray, " lit"]) -> str:
    return fixed(10 * np.log10(np.sum(10 ** (power_dbm / 10)))) if len(power_dbm) else "-"


def with_nulls(values: ArrayLike) -> Any:
    """A number or an array as plain data, with `None` for a value that is not finite."""
    numbers = np.asarray(values, dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def json_text(report: Mapping[str, object]) -> str:
    return json.dumps(report, allow_nan=False) + "\n"


def csv_text(names: Sequence[str], rows: Iterable[Sequence[float | None]]) -> str:
    """With an empty cell for `None`."""
    lines = [names, *(["" if value is None else repr(value) for value in row] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def members_by_band(channels: Channels) -> dict[str, Int[np.ndarray, " members"]]:
    """Each band's channels, by a name such as "1 (C+L)", in the scenario's order."""
    wavelength_nm = LIGHT_SPEED_NM_THZ / np.asarray(channels.frequency_thz)
    bands = {}
    for band in range(channels.band_count):
        members = np.flatnonzero(np.equal(channels.band, band))
        bands[f"{band + 1} {_band_name(wavelength_nm[members])}".strip()] = members
    return bands


def _band_name(wavelength_nm: Float[np.ndarray, " channels"]) -> str:
    names = [
        name
        for name, (low_nm, high_nm) in _BANDS_NM.items()
        if np.mean((wavelength_nm >= low_nm) & (wavelength_nm < high_nm)) >= _LEAST_SHARE
    ]
    if "C" in names and _EXTENDED_C_NM[0] < wavelength_nm.min() and wavelength_nm.max() < _EXTENDED_C_NM[1]:
        return "(C)"
    return f"({'+'.join(names)})" if names else ""
