"""Where a batch's points come from, a table or random draws, and the columns that describe them."""

import hashlib
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.batch.points import KEYS_BY_PART, Points, SetHardware, hardware_addresses, list_parts, own_points
from jaxisrs.batch.sampling import Sampler
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.settings import Design
from jaxisrs.design.variables import Kind
from jaxisrs.errors import InputError, located, muted, warn_input
from jaxisrs.io.files import read_bytes
from jaxisrs.io.tables.cells import is_number
from jaxisrs.io.tables.headings import Heading, heading
from jaxisrs.io.tables.rows import separator_of, sheets, text_rows
from jaxisrs.io.tables.table import NumberTable, read_table
from jaxisrs.io.text import decode, shown
from jaxisrs.link import Link
from jaxisrs.link.parameter import Address
from jaxisrs.link.ranges import RANGES, check_possible, check_usual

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

MAX_TABLE_POINTS = 1_000_000
MAX_TABLE_BYTES = 200_000_000


class Column(NamedTuple):
    kind: str
    number: int = 0  # of the pump, band, channel or part, from 1

    @property
    def name(self) -> str:
        return self.kind.format(self.number)

    @classmethod
    def of_setting(cls, link: Link, address: Address) -> "Column":
        return cls(f"amplifier_{{}}_{address.key}", list_parts(link, "amplifier").index(address.parent) + 1)

    @property
    def is_hardware(self) -> bool:
        return self.kind in _HARDWARE

    def addresses(self, link: Link) -> tuple[Address, ...]:
        """What a column of hardware sets."""
        part, key = _HARDWARE[self.kind]
        return hardware_addresses(link, part, self.number - 1, key)

    @property
    def quantity(self) -> str:
        """Its key in `RANGES`."""
        return _HARDWARE[self.kind][1] if self.is_hardware else _QUANTITIES[FIELDS[self.kind]]

    def sets(self, link: Link) -> Bool[np.ndarray, " things"] | list[int]:
        """The pumps or channels that it sets. Only a channel's own column lights a dark one."""
        lit = np.isfinite(link.channels.power_dbm)
        if self.kind == BAND_LAUNCH:
            return lit & np.equal(link.channels.band, self.number - 1)
        return lit if self.kind == LAUNCH else [self.number - 1]


def points_from(link: Link, columns: Sequence[Column], values: Float[np.ndarray, "points columns"]) -> Points:
    arrays = {field: getattr(own_points(link, len(values)), field).copy() for field in set(FIELDS.values())}
    for kind, name in FIELDS.items():
        for index, column in enumerate(columns):
            if column.kind == kind:
                arrays[name][:, column.sets(link)] = values[:, [index]]
    of_hardware = [index for index, column in enumerate(columns) if column.is_hardware]
    return Points(**arrays, values=values[:, of_hardware] if of_hardware else None)


def values_from(link: Link, columns: Sequence[Column], points: Points) -> Float[np.ndarray, "points columns"]:
    hardware = [column for column in columns if column.is_hardware]

    def values_in(column: Column) -> Float[np.ndarray, " points"]:
        if column.is_hardware:
            return points.values[:, hardware.index(column)]
        return getattr(points, FIELDS[column.kind])[:, column.sets(link)][:, 0]

    return np.stack([values_in(column) for column in columns], axis=1)


def vary_for(link: Link, columns: Sequence[Column]) -> SetHardware | None:
    """What puts `Points.values` into a link, if any column goes there."""
    addresses = tuple(column.addresses(link) for column in columns if column.is_hardware)
    return SetHardware(addresses) if addresses else None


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
    if column.is_hardware:
        with located(f"the column {shown(text)}"):
            column.addresses(link)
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


@dataclass(frozen=True)
class PointSource:
    """`values` gives the rows for a range of points. `identity` is plain data, equal for sources of the same points."""

    columns: Sequence[Column]
    size: int
    values: Callable[[range], Float[np.ndarray, "points columns"]]
    identity: Any
    labels: dict[str, list[str]] = field(default_factory=dict)  # by heading; they are no part of the identity


def random_points(link: Link, design: Design, count: int, seed: int) -> PointSource:
    sampler = Sampler(link, design, seed)
    columns = [Column(PUMP_POWER, index + 1) for index in sampler.varied(Kind.POWER)]
    columns += [Column(PUMP_WAVELENGTH, index + 1) for index in sampler.varied(Kind.WAVELENGTH)]
    launches = [Column(CHANNEL_LAUNCH, index + 1) for index in sampler.varied(Kind.LAUNCH)]
    columns += [Column(LAUNCH)] if launches and design.launch == "flat" else launches
    columns += [Column.of_setting(link, address) for address in sampler.settings]
    keys = ("launch", "power_dbm", "pump_power_mw", "pump_wavelength_nm", "pump_guard_thz")
    limits = [getattr(design, key) for key in (*keys, "total_launch_dbm", "total_pump_mw", "total_forward_pump_mw")]
    return PointSource(columns, count, lambda points: values_from(link, columns, sampler.draw(points)), [seed, limits])


def read_points(path: Path, link: Link) -> PointSource:
    """A row for each point. What has no column stays as in `link`."""
    with located(path):
        table, labels = _labelled_table(path, link)
        columns, converters = zip(*(read_heading(each.text, link) for each in table.headings), strict=True)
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
    return PointSource(columns, len(values), lambda points: values[points.start : points.stop], identity, labels)


def _labelled_table(path: Path, link: Link) -> tuple[NumberTable, dict[str, list[str]]]:
    """The numbers, and the cells of each column that labels them."""
    headings: list[Heading] = []
    chosen: list[int] = []

    def select(offered: Sequence[Heading]) -> list[int]:
        chosen[:] = _select(link, offered)
        headings[:] = offered
        return list(chosen)

    if path.exists() and not path.is_file():  # a pipe can be read only once
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, "points")).write_bytes(read_bytes(path, MAX_TABLE_BYTES))
            return _labelled_table(copy, link)
    table = read_table(path, select, most_rows=MAX_TABLE_POINTS, most_bytes=MAX_TABLE_BYTES)
    if not (columns := _label_columns(headings)):
        return table, {}
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(b"PK\3\4"):
        with muted():
            pages = [rows for _, rows in sheets(data, MAX_TABLE_BYTES)]
    else:
        pages = [text_rows(text := decode(data), separator_of(text))]
    lines = set(table.lines.tolist())
    for page in pages:  # the table's sheet has numbers wherever the table has
        padded = (row.cells + [""] * len(headings) for row in page if row.line in lines)
        rows = [
            [cells[index] for index in columns.values()]
            for cells in padded
            if not pages[1:] or is_number(cells[chosen[0]])
        ]
        if len(rows) == len(lines):
            return table, dict(zip(columns, map(list, zip(*rows, strict=True)), strict=True))
    return table, {}


def _label_columns(headings: Sequence[Heading]) -> dict[str, int]:
    """By their names in the output, where `point` is taken."""
    is_output = any(each.text == "batch_id" for each in headings)
    columns: dict[str, int] = {}
    for index, each in enumerate(headings):
        if is_label(each) and (not is_output if index == 0 else each.text):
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
        if not is_label(each):
            column = read_heading(each.text, link)[0]
            if found.setdefault(column, index) != index:
                raise InputError(f"the columns {shown(texts[found[column]])} and {shown(each.text)} clash: keep one")
    if not found:
        raise InputError("no column says what varies: add a header such as pump_1_mw,pump_2_mw,launch_dbm")
    return list(found.values())


def _check(quantity: str, table: NumberTable, values: Float[np.ndarray, "points columns"], indices: list[int]) -> None:
    """Refuse the first impossible cell of a quantity, and check its extremes for slips of unit."""
    rule = RANGES[quantity]
    cells = values[:, indices]

    def place(cell: Any) -> str:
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
        listed = ", ".join(own[:3]) + (f" and {len(own) - 3} more" if own[3:] else "")
        warn_input(f"the points' launch does not reach a span with a power_dbm of its own: {listed}")
