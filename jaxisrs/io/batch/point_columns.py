"""The columns that describe a batch's points: their names, their units, and what they set in a link."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.batch.hardware import KEYS_BY_PART, Knob, TurnKnobs, check_knob, list_parts
from jaxisrs.batch.points import Points, own_points
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.io.tables.headings import Heading, heading
from jaxisrs.io.text import shown
from jaxisrs.link import Link
from jaxisrs.places import located

# Each kind of column, with the field of `Points` that it sets. A later kind overrides an earlier one.
FIELDS = {
    "pump_{}_mw": "pump_powers_mw",
    "pump_{}_nm": "pump_wavelengths_nm",
    "launch_dbm": "launch_powers_dbm",
    "band_{}_dbm": "launch_powers_dbm",
    "channel_{}_dbm": "launch_powers_dbm",
}
PUMP_POWER, PUMP_WAVELENGTH, LAUNCH, BAND_LAUNCH, CHANNEL_LAUNCH = FIELDS
# The other kinds go to `Points.values`, in the order of their columns.
_HARDWARE = {f"{part}_{{}}_{key}": (part, key) for part, keys in KEYS_BY_PART.items() for key in keys}
_QUANTITIES = {"pump_powers_mw": "power_mw", "pump_wavelengths_nm": "wavelength_nm", "launch_powers_dbm": "power_dbm"}

Convert = Callable[[np.ndarray], np.ndarray]

_TO_MW: dict[str, Convert] = {"mw": np.asarray, "w": lambda w: 1e3 * w, "dbm": lambda dbm: 10 ** (dbm / 10)}
_TO_DBM: dict[str, Convert] = {
    "dbm": np.asarray,
    "mw": lambda mw: 10 * np.log10(mw),
    "w": lambda w: 30 + 10 * np.log10(w),
}
_TO_NM: dict[str, Convert] = {
    "nm": np.asarray,
    "um": lambda um: 1e3 * um,
    "m": lambda m: 1e9 * m,
    "thz": lambda thz: LIGHT_SPEED_NM_THZ / thz,
    "ghz": lambda ghz: 1e3 * LIGHT_SPEED_NM_THZ / ghz,
    "hz": lambda hz: 1e12 * LIGHT_SPEED_NM_THZ / hz,
}
_POWER = {"power", "pwr"}
_SPECTRAL = {"wavelength": "nm", "lambda": "nm", "λ": "nm", "wl": "nm", "frequency": "thz", "freq": "thz"}
_CHANNEL = {"channel", "chan", "ch"}
_SYNONYMS = {"amp": "amplifier", "edfa": "amplifier", "out": "output"}
_LABELS = re.compile(
    r"point|case|run|test|trial|sample|scenario|setting|name|label|tag|id|index|row|no|nr|number|unnamed"
    r"|note|comment|remark|description|date|time|timestamp"
)
_EXPECTED = "pump_1_mw, pump_1_nm, launch_dbm, band_1_dbm, channel_1_dbm, amplifier_1_tilt_db or span_1_length_km"


class Column(NamedTuple):
    kind: str
    number: int = 0  # of the pump, band, channel or part, from 1

    @property
    def name(self) -> str:
        return self.kind.format(self.number)

    @classmethod
    def of(cls, knob: Knob) -> "Column":
        return cls(f"{knob.part}_{{}}_{knob.key}", knob.place + 1)

    @property
    def knob(self) -> Knob | None:
        if self.kind not in _HARDWARE:
            return None
        part, key = _HARDWARE[self.kind]
        return Knob(part, self.number - 1, key)

    @property
    def quantity(self) -> str:
        """Its key in `RANGES`."""
        return self.knob.key if self.knob else _QUANTITIES[FIELDS[self.kind]]

    def sets(self, link: Link) -> Bool[np.ndarray, " things"] | list[int]:
        """The pumps or channels that it sets. Only a channel's own column lights a dark one."""
        lit = np.isfinite(link.channels.power_dbm)
        if self.kind == BAND_LAUNCH:
            return lit & np.equal(link.channels.band, self.number - 1)
        return lit if self.kind == LAUNCH else [self.number - 1]


def points_from(link: Link, columns: Sequence[Column], values: Float[np.ndarray, "points columns"]) -> Points:
    arrays = {field: getattr(own_points(link, len(values)), field).copy() for field in set(FIELDS.values())}
    for kind, field in FIELDS.items():
        for index, column in enumerate(columns):
            if column.kind == kind:
                arrays[field][:, column.sets(link)] = values[:, [index]]
    of_hardware = [index for index, column in enumerate(columns) if column.knob]
    return Points(**arrays, values=values[:, of_hardware] if of_hardware else None)


def values_from(link: Link, columns: Sequence[Column], points: Points) -> Float[np.ndarray, "points columns"]:
    knobs = [column.knob for column in columns if column.knob]

    def values_in(column: Column) -> Float[np.ndarray, " points"]:
        if column.knob:
            return points.values[:, knobs.index(column.knob)]
        return getattr(points, FIELDS[column.kind])[:, column.sets(link)][:, 0]

    return np.stack([values_in(column) for column in columns], axis=1)


def vary_for(columns: Sequence[Column]) -> TurnKnobs | None:
    """What puts `Points.values` into a link, if any column goes there."""
    knobs = tuple(column.knob for column in columns if column.knob)
    return TurnKnobs(knobs) if knobs else None


def is_label(found: Heading) -> bool:
    """Whether a column only names or numbers the rows."""
    words = [word.removesuffix("s") for word in found.words if not word.isdigit()]
    return found.text in ("", "#") or (bool(words) and not found.unit and all(map(_LABELS.fullmatch, words)))


def read_heading(text: str, link: Link) -> tuple[Column, Convert]:
    """The column that a heading names, and the way from its unit to the column's."""
    numbers = [int(digits) for digits in re.findall(r"\d+", text[:200])]
    meanings = (_meaning(_with_unit_once(re.sub(r"\d+", gap, text)), bool(numbers)) for gap in (" ", ""))
    meaning = next(filter(None, meanings), None)
    # An index in square brackets may count from 0 or from 1.
    if meaning is None or len(numbers) > 1 or re.search(r"\[\s*\d+\s*\]", text):
        raise InputError(
            f"the column {shown(text)} is not one that a batch varies. Head it like {_EXPECTED}, with its unit, "
            "or head it 'label' to keep it as one"
        )
    kind, convert = meaning
    if kind == LAUNCH:
        return Column(kind), convert
    thing = kind.partition("_")[0]
    count = _count_of(thing, link)
    number = numbers[0] if numbers else int(count == 1)
    if not 1 <= number <= count:
        has = f"the link's {thing}s are numbered from 1 to {count}" if count else "the link has none"
        raise InputError(f"the column {shown(text)} names no {thing}: {has}")
    column = Column(kind, number)
    if column.knob:
        with located(f"the column {shown(text)}"):
            check_knob(link, column.knob)
    return column, convert


def _with_unit_once(text: str) -> Heading:
    """A row of units may repeat the unit that ends a name, as in `pump_1_mw [mW]`."""
    whole = heading(text)
    bare = heading(re.sub(r"[\[(][^\[\]()]*[\])]$", "", whole.text))
    return bare if bare.unit == whole.unit else whole


def _count_of(thing: str, link: Link) -> int:
    if thing in KEYS_BY_PART:
        return len(list_parts(link, thing))
    pump_count = sum(span.pumps.count for span in link.spans)
    return {"pump": pump_count, "band": link.channels.band_count, "channel": link.channels.count}[thing]


def _hardware_kind(found: Heading) -> str | None:
    words = {_SYNONYMS.get(word, word) for word in found.words} - _POWER
    for kind in _HARDWARE:
        plain = heading(kind.format(""))
        if words == set(plain.words) and found.unit == plain.unit:
            return kind
    return None


def _meaning(found: Heading, is_numbered: bool) -> tuple[str, Convert] | None:
    if kind := _hardware_kind(found):
        return kind, np.asarray
    words = {word.removesuffix("s") for word in found.words}
    unit = found.unit
    if "pump" in words:
        words -= {"pump", "raman"}
        if words <= _POWER and unit in _TO_MW:
            return PUMP_POWER, _TO_MW[unit]
        unit = unit or next((_SPECTRAL[word] for word in words if word in _SPECTRAL), "")
        return (PUMP_WAVELENGTH, _TO_NM[unit]) if words <= set(_SPECTRAL) and unit in _TO_NM else None
    # `power_mw` and `power_1_dbm` could as well be a pump's.
    is_launch = words & {"launch", "band", *_CHANNEL} or (words and unit == "dbm" and not is_numbered)
    if not is_launch or unit not in _TO_DBM:
        return None
    if words - _POWER - {"launch"} == {"band"}:
        return BAND_LAUNCH, _TO_DBM[unit]
    if words <= {"launch", *_POWER, *_CHANNEL}:
        return CHANNEL_LAUNCH if is_numbered else LAUNCH, _TO_DBM[unit]
    return None
