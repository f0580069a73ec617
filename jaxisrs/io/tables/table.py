"""A table of numbers under headings, from a text file or a workbook as people really save them."""

import re
from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jaxisrs.errors import InputError, located, muted, warn_input
from jaxisrs.io.files import MAX_FILE_BYTES, read_bytes
from jaxisrs.io.tables.cells import (
    TWO_LETTERS,
    begins_as_number,
    decimal_mark,
    is_gap,
    is_missing_value,
    is_number,
    is_remark,
    is_summary,
    number,
    plain_numbers,
)
from jaxisrs.io.tables.headings import Heading, Select, find_header, is_unit
from jaxisrs.io.tables.rows import SAMPLE_ROWS, SPACES, Row, separator_of, sheets, text_rows
from jaxisrs.text import decode, shown

_SAMPLE_CELLS = 20_000
_WORKBOOK_START = b"PK\3\4"
_END_OF_SETTINGS = (["[TRACE DATA]"], ["[Data]"])  # in the files of Yokogawa's and Thorlabs's analyzers


@dataclass(frozen=True)
class NumberTable:
    """The chosen columns of a table. A value may be infinite, but never NaN."""

    headings: tuple[Heading, ...]
    values: Float[np.ndarray, "rows columns"]
    lines: Int[np.ndarray, " rows"]
    other_headings: tuple[Heading, ...]  # of the columns that were not chosen
    notes: tuple[str, ...]  # the lines above and below the numbers, such as an instrument's settings
    labels: dict[str, list[str]]  # a cell for each row, in the columns that were asked for as text


@dataclass(frozen=True)
class _Layout:
    headings: Sequence[Heading]
    columns: Sequence[int]
    separator: str
    mark: str | None
    has_labels: bool  # text in the first column is usual, and no sign of a footer
    rows: Iterator[Row]
    above: list[Row]


def read_table(
    path: Path,
    select: Select,
    *,
    most_rows: int,
    most_bytes: int = MAX_FILE_BYTES,
    skips_gaps: bool = False,
    label_columns: Callable[[Sequence[Heading]], Mapping[str, int]] = lambda _: {},
) -> NumberTable:
    """Read a table. Errors and warnings name the line but not the path: wrap the call in `located(path)`.

    Args:
        path: Delimited text in any usual encoding, or an .xlsx workbook.
        select: From a row of headings, the indices of the columns to read; the others may hold anything. It raises an
            `InputError` for a row that is not the header, and is then offered the rows above. A table with no header
            offers empty headings.
        most_rows: The limit on rows of numbers.
        most_bytes: The limit on the file's size.
        skips_gaps: Whether a row with no value in the last chosen column is skipped with a warning, and not refused.
        label_columns: From the header, the index of each column to keep as text, by its name in `labels`.
    """
    data = read_bytes(path, most_bytes)
    if data.startswith(_WORKBOOK_START):
        name, layout = _sheet_with_table(data, select, most_bytes)
        with located(f"sheet {shown(name)}"):
            return _read_body(layout, most_rows, skips_gaps, label_columns(layout.headings))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel workbook: save it as .xlsx or CSV")
    text = decode(data)
    del data
    if "\0" in text:
        raise InputError("this is not a text table or an .xlsx workbook")
    separator = separator_of(text)
    layout = _layout(text_rows(text, separator), separator, select)
    return _read_body(layout, most_rows, skips_gaps, label_columns(layout.headings))


def text_lines(path: Path) -> Iterator[tuple[str, str]]:
    """The place and the whole text of each line of a table's file: titles, comments and sheets' names too."""
    data = read_bytes(path)
    if not data.startswith(_WORKBOOK_START):
        yield from ((f"line {line}", text) for line, text in enumerate(decode(data).split("\n"), 1))
        return
    with muted():
        found = sheets(data, MAX_FILE_BYTES)
    for name, rows in found:
        yield "a sheet's name", name
        yield from ((f"line {row.line} of sheet {shown(name)}", "\t".join(row.cells)) for row in rows)


def _sheet_with_table(data: bytes, select: Select, most_bytes: int) -> tuple[str, _Layout]:
    layouts = {}
    errors = []
    for name, rows in sheets(data, most_bytes):
        try:
            layouts[name] = _layout(rows, "", select)
        except InputError as error:
            errors.append(f"sheet {shown(name)}: {error}")
    if not layouts:
        raise InputError("; ".join(errors[:3]) or "the workbook has no visible sheet")
    layouts = {name: each for name, each in layouts.items() if any(h.text for h in each.headings)} or layouts
    if len(layouts) > 1:
        raise InputError(f"the sheets {shown(list(layouts))} each hold such a table: keep one, or hide the others")
    return layouts.popitem()


def _layout(rows: Iterator[Row], separator: str, select: Select) -> _Layout:
    """Find the numbers first, and then their header among the rows above them."""
    sample, numeric = _sample(rows)
    start = next((index + 1 for index, row in enumerate(sample[:-1]) if row.cells in _END_OF_SETTINGS), 0)
    settings, sample, numeric = sample[:start], sample[start:], numeric[start:]
    first = _first_data_row(sample, numeric)
    width = len(sample[first].cells)
    headings, columns, end = find_header(sample[:first], width, separator, select)
    body = sample[end:]
    cells = (row.cells[i] for row in body if not row.is_comment for i in columns if i < len(row.cells))
    mark = decimal_mark(cells, separator)
    has_labels = bool(sample[first].cells[0]) and 0 not in numeric[first]
    above = settings + sample[:first]
    return _Layout(headings, columns, separator, mark, has_labels, chain(body, rows), above)


def _sample(rows: Iterator[Row]) -> tuple[list[Row], list[frozenset[int]]]:
    """The opening rows, and where each holds numbers."""
    sample = []
    numeric = []
    count = 0
    for row in islice(rows, SAMPLE_ROWS):
        sample.append(row)
        numeric.append(frozenset(i for i, cell in enumerate(row.cells) if not row.is_comment and is_number(cell)))
        count += len(row.cells)
        if count > _SAMPLE_CELLS and len(sample) > 20:
            break
    return sample, numeric


def _first_data_row(sample: list[Row], numeric: list[frozenset[int]]) -> int:
    """The first row that has numbers wherever most rows do. Details such as `Points,551` have fewer."""
    patterns = (
        [each for each in numeric if len(each) > 1]
        or [each for each, row in zip(numeric, sample, strict=True) if each and len(each) == sum(map(bool, row.cells))]
        or [each for each in numeric if each]
    )
    if not sample:
        raise InputError("the table is empty")
    if not patterns:
        raise InputError(
            f"the table has no rows of numbers: line {sample[-1].line} is {shown(sample[-1].text)}. "
            "A cell holds one number, and its unit goes in the header"
        )
    usual = Counter(reversed(patterns)).most_common(1)[0][0]
    return next(index for index, each in enumerate(numeric) if each >= usual)


def _read_body(layout: _Layout, most_rows: int, skips_gaps: bool, label_columns: Mapping[str, int]) -> NumberTable:
    too_long = InputError(f"the table has more than the limit of {most_rows:,} rows")
    values = array("d")
    lines = array("q")
    labels: dict[str, list[str]] = {name: [] for name in label_columns}
    footer: list[Row] = []
    for row in _data_rows(layout, skips_gaps):
        if len(lines) + len(footer) >= most_rows + SAMPLE_ROWS:
            raise too_long
        try:
            numbers = _numbers(row, layout)
        except InputError:
            if not lines and is_remark(row.cells):  # such as the row of comments that Origin puts below the units
                warn_input(f"line {row.line} skipped as a remark: {shown(row.text)}")
            elif lines and (footer or _starts_footer(row, layout)):
                footer.append(row)
            else:
                raise
            continue
        if footer:
            _numbers(footer[0], layout)  # raises: that was a bad row and no footer
        values.extend(numbers)
        lines.append(row.line)
        for name, index in label_columns.items():
            labels[name] += row.cells_at([index])
    if not lines:
        raise InputError("no row has a number in every column that is read")
    if len(lines) > most_rows:
        raise too_long
    if footer:
        place = f"line {footer[0].line}" if len(footer) == 1 else f"lines {footer[0].line} to {footer[-1].line}"
        warn_input(f"{place} skipped as a footer: {shown(footer[0].text)}")
    return NumberTable(
        headings=tuple(layout.headings[index] for index in layout.columns),
        values=np.frombuffer(values).reshape(len(lines), -1),
        lines=np.frombuffer(lines, np.int64),
        other_headings=tuple(each for index, each in enumerate(layout.headings) if index not in layout.columns),
        notes=tuple(row.text for row in layout.above + footer),
        labels=labels,
    )


def _data_rows(layout: _Layout, skips_gaps: bool) -> Iterator[Row]:
    """Without comments, and rows that hold only a note beside the table. A gap has nothing in the last column read."""
    blank = [index for index, each in enumerate(layout.headings) if not each.text] + [len(layout.headings)]
    left = max((index for index in blank if index < min(layout.columns)), default=0)
    right = min(index for index in blank if index > max(layout.columns))
    skipped = defaultdict(list)
    for row in layout.rows:
        cells = row.cells
        is_numbered = re.match(r"#\d", cells[0])  # a label such as #2, or else a number that was commented out
        is_label = is_numbered and 0 not in layout.columns and (layout.has_labels or not is_number(cells[0][1:]))
        if row.is_comment or (is_numbered and not is_label):
            chosen = [cell.lstrip("#") for cell in row.cells_at(layout.columns)]
            if all(map(is_number, chosen)) or all(map(is_number, ["", *cells][-len(chosen) :])):
                skipped["of numbers that are marked as comments"].append(row.line)
        elif not any(cells[left : right + 1]) or cells == ["[EndOfFile]"]:
            continue
        elif not skips_gaps or not is_gap(row.cells_at(layout.columns)[-1]) or not any(map(is_number, cells)):
            yield row
        elif layout.separator == SPACES and len(cells) != len(layout.headings):
            yield row  # to be refused, since its cells have shifted
        elif any(row.cells_at(layout.columns)):  # or else it belongs to a longer trace beside this one
            skipped["with no value"].append(row.line)
    for kind, lines in skipped.items():
        warn_input(f"{len(lines):,} row(s) {kind} are skipped, the first on line {lines[0]}")


def _numbers(row: Row, layout: _Layout) -> list[float]:
    if len(row.cells) != len(layout.headings):
        _refuse_misaligned(row, layout)
    if is_summary(row.cells[0], among_labels=layout.has_labels):
        raise InputError(f"line {row.line}: {shown(row.cells[0])} is not a number")
    chosen = row.cells_at(layout.columns)
    if plain := plain_numbers(chosen, layout.mark):
        return plain
    numbers = []
    for index, cell in zip(layout.columns, chosen, strict=True):
        try:
            numbers.append(number(cell, layout.mark))
        except InputError as error:
            column = shown(layout.headings[index].text) if layout.headings[index].text else index + 1
            raise InputError(f"line {row.line}, column {column}: {error}") from None
    return numbers


def _refuse_misaligned(row: Row, layout: _Layout) -> None:
    """Refuse a row whose cells may not lie under their headings. Past an empty cell or a word, they are notes."""
    width = len(layout.headings)
    extra = row.cells[width:]
    after = extra[0] if extra else ""
    is_shifted = layout.separator == SPACES and (not extra or any(map(is_number, extra)))
    if is_shifted or is_number(after) or is_unit(after) or (after and layout.separator == ","):
        hint = ". With decimal commas, separate the columns with semicolons" if layout.separator == "," else ""
        raise InputError(f"line {row.line}: {shown(row.text)} has {len(row.cells)} cells for {width} headings{hint}")


def _starts_footer(row: Row, layout: _Layout) -> bool:
    """Whether a row that cannot be read, below at least one that can, begins a footer."""
    chosen = row.cells_at(layout.columns)
    first, *others = filter(None, row.cells)
    opening = " ".join([first, *others[:1]])
    if any(is_summary(cell) for cell in (first, *chosen)):
        return True  # Mean,0.26
    if is_missing_value(first):
        return False  # n/a,0.26
    if opening[0].isdigit() and is_unit(opening.lstrip("0123456789., ")):
        return False  # 1550 nm
    if others and (begins_as_number(first) or not any(map(str.isalnum, first))):
        is_sentence = layout.separator == SPACES and len(row.cells) > len(layout.headings)
        return is_sentence and not is_number(others[-1])  # "4 rows exported", but not "1O5,0.26" or "-,0.26"
    if layout.has_labels and any(map(is_number, chosen)):
        return False  # case 7,100,oops
    if others and re.search(r"\d{3}$", first):
        return False  # ca1550,0.26
    return bool(TWO_LETTERS.search(first))  # End of data
