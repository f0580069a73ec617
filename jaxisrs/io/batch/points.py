"""Where a batch's points come from: a table, or random draws."""

import hashlib
import re
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxisrs.batch.sampling import Sampler
from jaxisrs.design.settings import Design
from jaxisrs.design.variables import Kind
from jaxisrs.errors import InputError
from jaxisrs.io.batch import point_columns as kinds
from jaxisrs.io.batch.point_columns import Column, is_label, read_heading, values_from
from jaxisrs.io.files import read_bytes
from jaxisrs.io.tables.cells import is_number
from jaxisrs.io.tables.headings import Heading
from jaxisrs.io.tables.rows import separator_of, text_rows
from jaxisrs.io.tables.table import NumberTable, read_table
from jaxisrs.io.tables.workbook import sheets
from jaxisrs.io.text import decode, shown
from jaxisrs.link import Link
from jaxisrs.link.ranges import RANGES, check_possible, check_usual
from jaxisrs.places import located, muted, warn_input

MAX_TABLE_POINTS = 1_000_000
MAX_TABLE_BYTES = 200_000_000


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
    columns = [Column(kinds.PUMP_POWER, index + 1) for index in sampler.varied(Kind.POWER)]
    columns += [Column(kinds.PUMP_WAVELENGTH, index + 1) for index in sampler.varied(Kind.WAVELENGTH)]
    launches = [Column(kinds.CHANNEL_LAUNCH, index + 1) for index in sampler.varied(Kind.LAUNCH)]
    columns += [Column(kinds.LAUNCH)] if launches and design.launch == "flat" else launches
    columns += [Column.of(knob) for knob in sampler.knobs]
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
