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
from jaxisrs.io.tables import cells
from jaxisrs.io.tables.cells import is_gap, is_number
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


class _Layout:
    """Where a table's numbers lie. They are found first, and then their header among the rows above them."""

    def __init__(self, rows: Iterator[Row], separator: str, select: Select) -> None:
        sample, numeric = _sample(rows)
        start = next((index + 1 for index, row in enumerate(sample[:-1]) if row.cells in _END_OF_SETTINGS), 0)
        settings, sample, numeric = sample[:start], sample[start:], numeric[start:]
        first = _first_data_row(sample, numeric)
        width = len(sample[first].cells)
        self.headings, self.columns, end = find_header(sample[:first], width, separator, select)
        body = sample[end:]
        chosen = (cell for row in body if not row.is_comment for cell in row.cells_at(self.columns))
        self.mark = cells.decimal_mark(chosen, separator)
        self.separator = separator
        # If so, text in the first column is usual, and no sign of a footer.
        self.has_labels = bool(sample[first].cells[0]) and 0 not in numeric[first]
        self.rows = chain(body, rows)
        self.above = settings + sample[:first]

    def read(self, most_rows: int, skips_gaps: bool, label_columns: Mapping[str, int]) -> NumberTable:
        too_long = InputError(f"the table has more than the limit of {most_rows:,} rows")
        values = array("d")
        lines = array("q")
        labels: dict[str, list[str]] = {name: [] for name in label_columns}
        footer: list[Row] = []
        for row in self._data_rows(skips_gaps):
            if len(lines) + len(footer) >= most_rows + SAMPLE_ROWS:
                raise too_long
            try:
                numbers = self._numbers(row)
            except InputError:
                if not lines and cells.is_remark(row.cells):  # such as the comments that Origin puts below the units
                    warn_input(f"line {row.line} skipped as a remark: {shown(row.text)}")
                elif lines and (footer or self._starts_footer(row)):
                    footer.append(row)
                else:
                    raise
                continue
            if footer:
                self._numbers(footer[0])  # raises: that was a bad row and no footer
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
            headings=tuple(self.headings[index] for index in self.columns),
            values=np.frombuffer(values).reshape(len(lines), -1),
            lines=np.frombuffer(lines, np.int64),
            other_headings=tuple(each for index, each in enumerate(self.headings) if index not in self.columns),
            notes=tuple(row.text for row in self.above + footer),
            labels=labels,
        )

    def _data_rows(self, skips_gaps: bool) -> Iterator[Row]:
        """Without comments, and rows with only a note beside the table. A gap has nothing in the last column read."""
        blank = [index for index, each in enumerate(self.headings) if not each.text] + [len(self.headings)]
        left = max((index for index in blank if index < min(self.columns)), default=0)
        right = min(index for index in blank if index > max(self.columns))
        skipped = defaultdict(list)
        for row in self.rows:
            first = row.cells[0]
            is_numbered = re.match(r"#\d", first)  # a label such as #2, or else a number that was commented out
            is_label = is_numbered and 0 not in self.columns and (self.has_labels or not is_number(first[1:]))
            if row.is_comment or (is_numbered and not is_label):
                chosen = [cell.lstrip("#") for cell in row.cells_at(self.columns)]
                if all(map(is_number, chosen)) or all(map(is_number, ["", *row.cells][-len(chosen) :])):
                    skipped["of numbers that are marked as comments"].append(row.line)
            elif not any(row.cells[left : right + 1]) or row.cells == ["[EndOfFile]"]:
                continue
            elif not skips_gaps or not is_gap(row.cells_at(self.columns)[-1]) or not any(map(is_number, row.cells)):
                yield row
            elif self.separator == SPACES and len(row.cells) != len(self.headings):
                yield row  # to be refused, since its cells have shifted
            elif any(row.cells_at(self.columns)):  # or else it belongs to a longer trace beside this one
                skipped["with no value"].append(row.line)
        for kind, lines in skipped.items():
            warn_input(f"{len(lines):,} row(s) {kind} are skipped, the first on line {lines[0]}")

    def _numbers(self, row: Row) -> list[float]:
        if len(row.cells) != len(self.headings):
            self._refuse_misaligned(row)
        if cells.is_summary(row.cells[0], among_labels=self.has_labels):
            raise InputError(f"line {row.line}: {shown(row.cells[0])} is not a number")
        chosen = row.cells_at(self.columns)
        if plain := cells.plain_numbers(chosen, self.mark):
            return plain
        numbers = []
        for index, cell in zip(self.columns, chosen, strict=True):
            try:
                numbers.append(cells.number(cell, self.mark))
            except InputError as error:
                column = shown(self.headings[index].text) if self.headings[index].text else index + 1
                raise InputError(f"line {row.line}, column {column}: {error}") from None
        return numbers

    def _refuse_misaligned(self, row: Row) -> None:
        """Refuse a row whose cells may not lie under their headings. Past an empty cell or a word, they are notes."""
        width = len(self.headings)
        extra = row.cells[width:]
        after = extra[0] if extra else ""
        is_shifted = self.separator == SPACES and (not extra or any(map(is_number, extra)))
        if is_shifted or is_number(after) or is_unit(after) or (after and self.separator == ","):
            hint = ". With decimal commas, separate the columns with semicolons" if self.separator == "," else ""
            counts = f"{len(row.cells)} cells for {width} headings"
            raise InputError(f"line {row.line}: {shown(row.text)} has {counts}{hint}")

    def _starts_footer(self, row: Row) -> bool:
        """Whether a row that cannot be read, below at least one that can, begins a footer."""
        chosen = row.cells_at(self.columns)
        first, *others = filter(None, row.cells)
        opening = " ".join([first, *others[:1]])
        if any(map(cells.is_summary, (first, *chosen))):
            return True  # Mean,0.26
        if cells.is_missing_value(first):
            return False  # n/a,0.26
        if opening[0].isdigit() and is_unit(opening.lstrip("0123456789., ")):
            return False  # 1550 nm
        if others and (cells.begins_as_number(first) or not any(map(str.isalnum, first))):
            is_sentence = self.separator == SPACES and len(row.cells) > len(self.headings)
            return is_sentence and not is_number(others[-1])  # "4 rows exported", but not "1O5,0.26" or "-,0.26"
        if self.has_labels and any(map(is_number, chosen)):
            return False  # case 7,100,oops
        if others and re.search(r"\d{3}$", first):
            return False  # ca1550,0.26
        return bool(cells.TWO_LETTERS.search(first))  # End of data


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
            return layout.read(most_rows, skips_gaps, label_columns(layout.headings))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel workbook: save it as .xlsx or CSV")
    text = decode(data)
    del data
    if "\0" in text:
        raise InputError("this is not a text table or an .xlsx workbook")
    separator = separator_of(text)
    layout = _Layout(text_rows(text, separator), separator, select)
    return layout.read(most_rows, skips_gaps, label_columns(layout.headings))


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
            layouts[name] = _Layout(rows, "", select)
        except InputError as error:
            errors.append(f"sheet {shown(name)}: {error}")
    if not layouts:
        raise InputError("; ".join(errors[:3]) or "the workbook has no visible sheet")
    layouts = {name: each for name, each in layouts.items() if any(h.text for h in each.headings)} or layouts
    if len(layouts) > 1:
        raise InputError(f"the sheets {shown(list(layouts))} each hold such a table: keep one, or hide the others")
    return layouts.popitem()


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
