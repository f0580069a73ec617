"""Where a batch's points come from, a table or random draws, and the columns that describe them."""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.batch.chunks import Points, own_points
from jaxisrs.batch.sampling import Sampler
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.settings import Design
from jaxisrs.errors import InputError, located, muted, warn_input
from jaxisrs.io.tables.headings import Heading, heading
from jaxisrs.io.tables.table import NumberTable, read_table
from jaxisrs.link import Link
from jaxisrs.link.curve import Curve
from jaxisrs.link.link import amplifier_addresses, section_addresses, span_address
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.parameter import Address
from jaxisrs.link.ranges import RANGES, check_possible, check_usual
from jaxisrs.text import listed, shown

# Each kind of column, with the quantity that it sets. A later kind overrides an earlier one.
_QUANTITIES = {
    "pump_{}_mw": "power_mw",
    "pump_{}_nm": "wavelength_nm",
    "launch_dbm": "power_dbm",
    "band_{}_dbm": "power_dbm",
    "channel_{}_dbm": "power_dbm",
}
PUMP_POWER, PUMP_WAVELENGTH, LAUNCH, BAND_LAUNCH, CHANNEL_LAUNCH = _QUANTITIES
_FIBER_KEYS = ("extra_loss_db_km", "raman_gain_scale")  # these are set in each fiber of a span
_KEYS_BY_PART = {
    "amplifier": ("gain_db", "output_dbm", "tilt_db"),
    "span": ("length_km", "pump_loss_db", *_FIBER_KEYS),
    "section": ("length_km",),
}
# The other kinds go to `Points.values`, in the order of their columns.
_HARDWARE = {f"{part}_{{}}_{key}": (part, key) for part, keys in _KEYS_BY_PART.items() for key in keys}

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

MAX_TABLE_POINTS = 1_000_000
MAX_TABLE_BYTES = 200_000_000


class Column(NamedTuple):
    kind: str
    number: int = 0  # of the pump, band, channel or part, from 1

    @property
    def name(self) -> str:
        return self.kind.format(self.number)

    @property
    def is_hardware(self) -> bool:
        return self.kind in _HARDWARE

    def addresses(self, link: Link) -> tuple[Address, ...]:
        """What a column of hardware sets. It may replace a number, but may not change the kind of hardware."""
        part, key = _HARDWARE[self.kind]
        owner = _list_parts(link, part)[self.number - 1]
        name = f"{part} {self.number}"
        addresses = [owner / key]
        if key in _FIBER_KEYS:
            addresses = [each / "fiber" / key for each in section_addresses(link, self.number - 1)]
        if part == "span" and key == "length_km" and owner(link).sections:
            raise InputError(f"{name} has sections: vary their lengths, with a column such as section_1_length_km")
        if key == "tilt_db" and not owner(link).has_fixed_gain:
            raise InputError(f"{name} levels every channel, and so has no tilt: give it gain_db or output_dbm")
        if any(isinstance(address(link), Curve | None) for address in addresses):
            raise InputError(f"{name} has no number for {key} in the scenario: give it one to replace")
        return tuple(addresses)

    @property
    def quantity(self) -> str:
        """Its key in `RANGES`."""
        return _HARDWARE[self.kind][1] if self.is_hardware else _QUANTITIES[self.kind]

    def sets(self, link: Link) -> Bool[np.ndarray, " things"] | list[int]:
        """The pumps or channels that it sets. Only a channel's own column lights a dark one."""
        lit = np.isfinite(link.channels.power_dbm)
        if self.kind == BAND_LAUNCH:
            return lit & np.equal(link.channels.band, self.number - 1)
        return lit if self.kind == LAUNCH else [self.number - 1]


def points_from(link: Link, columns: Sequence[Column], values: Float[np.ndarray, "points columns"]) -> Points:
    mw, nm, dbm = (array.copy() for array in own_points(link, len(values))[:3])
    for kind, array in zip(_QUANTITIES, (mw, nm, dbm, dbm, dbm), strict=True):
        for index, column in enumerate(columns):
            if column.kind == kind:
                array[:, column.sets(link)] = values[:, [index]]
    of_hardware = [index for index, column in enumerate(columns) if column.is_hardware]
    return Points(mw, nm, dbm, values[:, of_hardware] if of_hardware else None)


@dataclass(frozen=True)
class SetHardware:
    """A `vary` that takes a value for each group of addresses. Equal ones share a compiled program."""

    columns: tuple[tuple[Address, ...], ...]

    def __call__(self, link: Link, values: Float[Leaf, " columns"]) -> Link:
        with muted():
            for column, addresses in enumerate(self.columns):
                for address in addresses:
                    link = address.replaced(link, values[column], check=True)
        return link


def _list_parts(link: Link, part: str) -> Sequence[Address]:
    """Each amplifier, span or section, in the file's order."""
    indices = range(len(link.spans))
    if part == "amplifier":
        return [address for index in indices for address in amplifier_addresses(link, index)]
    if part == "section":
        return [each for index in indices if link.spans[index].sections for each in section_addresses(link, index)]
    return [span_address(index) for index in indices]


def vary_for(link: Link, columns: Sequence[Column]) -> SetHardware | None:
    """What puts `Points.values` into a link, if any column goes there."""
    addresses = tuple(column.addresses(link) for column in columns if column.is_hardware)
    return SetHardware(addresses) if addresses else None


def _is_label(found: Heading) -> bool:
    """Whether a column only names or numbers the rows."""
    words = [word.removesuffix("s") for word in found.words if not word.isdigit()]
    return found.text in ("", "#") or (bool(words) and not found.unit and all(map(_LABELS.fullmatch, words)))


def _read_heading(text: str, link: Link) -> tuple[Column, Convert]:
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
    pump_count = sum(span.pumps.count for span in link.spans)
    counts = {"pump": pump_count, "band": link.channels.band_count, "channel": link.channels.count}
    count = counts[thing] if thing in counts else len(_list_parts(link, thing))
    number = numbers[0] if numbers else int(count == 1)
    if not 1 <= number <= count:
        has = f"the link's {thing}s are numbered from 1 to {count}" if count else "the link has none"
        raise InputError(f"the column {shown(text)} names no {thing}: {has}")
    column = Column(kind, number)
    if column.is_hardware:
        with located(f"the column {shown(text)}"):
            column.addresses(link)
    return column, convert


def _with_unit_once(text: str) -> Heading:
    """A row of units may repeat the unit that ends a name, as in `pump_1_mw [mW]`."""
    whole = heading(text)
    bare = heading(re.sub(r"[\[(][^\[\]()]*[\])]$", "", whole.text))
    return bare if bare.unit == whole.unit else whole


def _meaning(found: Heading, is_numbered: bool) -> tuple[str, Convert] | None:
    words = {_SYNONYMS.get(word, word) for word in found.words} - _POWER
    for kind in _HARDWARE:
        plain = heading(kind.format(""))
        if words == set(plain.words) and found.unit == plain.unit:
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


@dataclass(frozen=True)
class PointSource:
    """`values` gives the rows for a range of points. `identity` is plain data, equal for sources of the same points."""

    columns: Sequence[Column]
    size: int
    values: Callable[[range], Float[np.ndarray, "points columns"]]
    identity: object
    labels: dict[str, list[str]] = field(default_factory=dict)  # by heading; they are no part of the identity


def random_points(link: Link, design: Design, count: int, seed: int) -> PointSource:
    sampler = Sampler(link, design, seed)
    controls = sampler.region.controls
    places: dict[Column, int] = {}  # among the controls
    kinds = {PUMP_POWER: controls.powers, PUMP_WAVELENGTH: controls.wavelengths, CHANNEL_LAUNCH: controls.launches[0]}
    for kind, own in kinds.items():
        for index in np.flatnonzero(np.isin(own, sampler.region.variables.ranged)).tolist():
            is_flat = kind == CHANNEL_LAUNCH and design.launch == "flat"
            places.setdefault(Column(LAUNCH) if is_flat else Column(kind, index + 1), own[index])
    amplifiers = _list_parts(link, "amplifier")
    for address in controls.settings:
        if (place := controls.places[address][0]) in sampler.region.variables.ranged:
            places[Column(f"amplifier_{{}}_{address.key}", amplifiers.index(address.parent) + 1)] = place
    keys = ("launch", "power_dbm", "pump_power_mw", "pump_wavelength_nm", "pump_guard_thz")
    limits = [getattr(design, key) for key in (*keys, "total_launch_dbm", "total_pump_mw", "total_forward_pump_mw")]
    indices = list(places.values())
    return PointSource(list(places), count, lambda points: sampler.draw(points)[:, indices], [seed, limits])


def read_points(path: Path, link: Link) -> PointSource:
    """A row for each point. What has no column stays as in `link`."""
    with located(path):
        select = partial(_select, link)
        table = read_table(path, select, most_rows=MAX_TABLE_POINTS, most_bytes=MAX_TABLE_BYTES, label_columns=_labels)
        columns, converters = zip(*(_read_heading(each.text, link) for each in table.headings), strict=True)
        values = np.empty_like(table.values)
        for index, convert in enumerate(converters):
            with np.errstate(all="ignore"):  # what this spoils is refused next
                values[:, index] = convert(table.values[:, index])
        for quantity in dict.fromkeys(each.quantity for each in columns):
            _check(quantity, table, values, [index for index, each in enumerate(columns) if each.quantity == quantity])
        _warn_of_own_launches(link, columns)
    # The numbers as written, since machines may round a conversion differently.
    written = hashlib.sha256(np.ascontiguousarray(table.values, "<f8").data).hexdigest()
    identity = [written, [float(f"{convert(np.array(2.0)):.6g}") for convert in converters]]
    return PointSource(columns, len(values), lambda points: values[points.start : points.stop], identity, table.labels)


def _labels(headings: Sequence[Heading]) -> dict[str, int]:
    """The columns that label the rows, by their names in the output, where `point` is taken."""
    is_output = any(each.text == "batch_id" for each in headings)
    columns: dict[str, int] = {}
    for index, each in enumerate(headings):
        if _is_label(each) and (not is_output if index == 0 else each.text):
            name = re.sub(r'[\s,"#]+', " ", each.text).strip()
            name = "label" if name in ("", "point") else name
            columns[f"{name}_{index + 1}" if name in columns else name] = index
    return columns


def _select(link: Link, headings: Sequence[Heading]) -> list[int]:
    texts = [each.text for each in headings]
    if "batch_id" in texts and "converged" in texts:  # a batch's output, whose results follow its points
        headings = headings[: texts.index("converged")]
    if any(texts) and "" in texts[1:] and any(texts[texts.index("", 1) :]):
        warn_input(f"column {texts.index('', 1) + 1} has no heading, and is left out")
    found: dict[Column, int] = {}
    for index, each in enumerate(headings):
        if not _is_label(each):
            column = _read_heading(each.text, link)[0]
            if found.setdefault(column, index) != index:
                raise InputError(f"the columns {shown(texts[found[column]])} and {shown(each.text)} clash: keep one")
    if not found:
        raise InputError("no column says what varies: add a header such as pump_1_mw,pump_2_mw,launch_dbm")
    return list(found.values())


def _check(quantity: str, table: NumberTable, values: Float[np.ndarray, "points columns"], indices: list[int]) -> None:
    """Refuse the first impossible cell of a quantity, and check its extremes for a mistaken unit."""
    rule = RANGES[quantity]
    cells = values[:, indices]

    def place(cell: np.intp) -> str:
        row, column = np.unravel_index(cell, cells.shape)
        return f"line {table.lines[row]}, column {shown(table.headings[indices[column]].text)}"

    if not np.all(possible := rule.holds(cells)):
        with located(place(first := np.argmin(possible))):
            if np.isnan(cells.flat[first]):
                raise InputError("a power cannot be negative")
            check_possible(quantity, cells.flat[first])
    if len(used := np.flatnonzero(cells != rule.off)):
        lowest, highest = (used[find(cells.flat[used])] for find in (np.argmin, np.argmax))
        for cell in [highest] if quantity == "power_mw" else dict.fromkeys([lowest, highest]):
            with located(place(cell)):
                check_usual(quantity, float(cells.flat[cell]))


def _warn_of_own_launches(link: Link, columns: Sequence[Column]) -> None:
    own = [f"spans[{index}]" for index, span in enumerate(link.spans) if span.power_dbm is not None]
    if own and any(each.quantity == "power_dbm" for each in columns):
        warn_input(f"the points' launch does not reach a span with a power_dbm of its own: {listed(own, 3)}")
