"""The rows of a table that hold no numbers: its header, and the remarks that are skipped with a warning."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple, TypeAlias

from jaxisrs.errors import InputError, located, warn_input
from jaxisrs.io.tables.cells import is_number
from jaxisrs.io.tables.headings import Heading, heading, is_unit
from jaxisrs.io.tables.rows import SPACES, Row, split_cells
from jaxisrs.io.text import shown

_TOTALS = ("total", "sum", "average")
_STATISTICS = ("mean", "avg", "median", "min", "minimum", "max", "maximum", "std", "stdev", "count")
_GAPS = ("nan", "na", "n/a", "#n/a", "n.a", "n.a.", "null", "none")
_MISSING_VALUES = (*_GAPS, "inf", "infinity", "err", "error")

_TWO_LETTERS = re.compile(r"[^\W\d_]{2}")

Select: TypeAlias = Callable[[Sequence[Heading]], Sequence[int]]

_MOST_ROWS_TRIED = 30
_UNITS_LABEL = re.compile(r"^\s*units?\b[\s:=,;]*", re.I)


def is_summary(cell: str, *, among_labels: bool = False) -> bool:
    """Whether a cell heads a row such as `Mean`. In a column of labels, "min" or "Total 2" may well name a case."""
    if among_labels:
        return cell.lower().removesuffix(":") in _TOTALS
    first_word = re.split(r"\W", cell, maxsplit=1)[0].lower()
    return first_word in _TOTALS or first_word in _STATISTICS


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return not cell.strip("-–—") or cell.lower() in _GAPS


def is_remark(row: Row) -> bool:
    """Whether a row holds only words."""
    return all(_is_prose(cell) for cell in row.cells if cell)


def is_footer(row: Row, chosen: Sequence[str], *, has_labels: bool, is_overlong: bool) -> bool:
    """Whether a row that cannot be read begins a footer.

    Args:
        row: A row below at least one row of numbers.
        chosen: Its cells in the columns that are read.
        has_labels: Whether the table's rows usually begin with text.
        is_overlong: Whether spaces part it into more cells than there are columns, as they do a sentence.
    """
    filled = [cell for cell in row.cells if cell]
    first = filled[0]
    has_more_cells = len(filled) > 1

    if any(is_summary(cell) for cell in (first, *chosen)):
        return True  # Mean,0.26
    if _is_missing_value(first):
        return False  # n/a,0.26
    if _is_number_with_unit(" ".join(filled[:2])):
        return False  # 1550 nm
    if has_more_cells and (_begins_as_number(first) or not any(map(str.isalnum, first))):
        return is_overlong and not is_number(filled[-1])  # "4 rows exported", but not "1O5,0.26" or "-,0.26"
    if has_labels and any(map(is_number, chosen)):
        return False  # case 7,100,oops
    if has_more_cells and re.search(r"\d{3}$", first):
        return False  # ca1550,0.26
    return bool(_TWO_LETTERS.search(first))  # End of data


def _is_prose(cell: str) -> bool:
    return bool(_TWO_LETTERS.search(cell)) and not _begins_as_number(cell) and not _is_missing_value(cell)


def _is_missing_value(cell: str) -> bool:
    is_spreadsheet_error = cell.startswith("#")
    return is_spreadsheet_error or cell.lower() in _MISSING_VALUES


def _is_number_with_unit(text: str) -> bool:
    return text[0].isdigit() and is_unit(text.lstrip("0123456789., "))


def _begins_as_number(cell: str) -> bool:
    """Whether a digit comes before any letter."""
    return next((char.isdigit() for char in cell if char.isalnum()), False)


class Header(NamedTuple):
    headings: list[Heading]
    columns: Sequence[int]  # those that are read
    end: int  # the index of the row after it


def find_header(above: list[Row], width: int, separator: str, select: Select) -> Header:
    """The row nearest the numbers that `select` accepts, with its units. A comment serves where no other row does."""
    is_text = [2 * sum(map(is_number, row.cells)) < sum(map(bool, row.cells)) for row in above]
    nearest_first = [index for index in reversed(range(len(above))) if is_text[index]][:_MOST_ROWS_TRIED]
    units = {index: cells for index in nearest_first if (cells := _units(above[index], width))}
    refusal = None
    for index in sorted(nearest_first, key=lambda index: (index in units, above[index].is_comment)):
        row = above[index]
        cells = units.get(index) or _names(row, width, separator)
        units_index = next((each for each in units if each > index and len(units[each]) <= len(cells)), index)
        if units_index != index:
            cells = _with_units(cells, units[units_index])
        headings = [heading(cell) for cell in cells]
        try:
            with located(f"line {row.line}"):
                columns = select(headings)
        except InputError as error:
            has_units = len(cells) == width and any(each.unit for each in headings)
            is_meant_as_header = has_units if row.is_comment else len(row.cells) >= min(width, 2)
            if refusal is None and is_meant_as_header:
                refusal = error
            continue
        if index - 1 in units and not any(each.unit for each in headings):  # the units stand above the names
            headings = [heading(cell) for cell in _with_units(cells, units[index - 1])]
        _warn_of_unused_units([above[each] for each in nearest_first if each > index and each != units_index])
        return Header(headings, columns, end=max(index, units_index) + 1)
    if refusal:
        raise refusal
    headings = [heading("")] * width
    # An instrument's details, such as `Span,100`, end with a line of text such as `[TRACE DATA]`.
    titles = [index for index in nearest_first if not above[index].is_comment and is_remark(above[index])]
    after = titles[0] + 1 if titles else 0
    end = next((index for index in range(after, len(above)) if not is_text[index]), len(above))
    return Header(headings, select(headings), end)


def _names(row: Row, width: int, separator: str) -> list[str]:
    """Where spaces separate columns they also separate a heading's words. Wide gaps, or else units, show the ends."""
    is_spaced = separator == SPACES or (separator == "\t" and len(row.cells) < width)
    if not is_spaced:
        return row.cells
    words = split_cells(row.text, SPACES)
    if len(words) == width and is_unit(words[0]) == is_unit(words[-1]):
        return words
    groups: list[list[str]] = [[]]
    for word in words:
        groups[-1].append(word)
        if heading(word).unit:
            groups.append([])
    by_gaps = re.split(r"\s{2,}|\t", row.text.strip())
    by_units = [" ".join(group) for group in groups if group]
    return next((cells for cells in (by_gaps, by_units) if len(cells) == width), row.cells)


def _units(row: Row, width: int) -> list[str] | None:
    """A row's cells if it holds only units, one for each column, however they are parted."""
    for cells in _partings(row):
        if len(cells) == width and _are_units(cells):
            return cells
    is_cut_short = len(row.cells) > 1 and _are_units(row.cells)  # the last columns have no unit
    return row.cells if is_cut_short and len(row.cells) < width else None


def _partings(row: Row) -> Iterator[list[str]]:
    text = _UNITS_LABEL.sub("", row.text).strip()
    yield row.cells
    yield re.split(r"\s*[,;|\t]\s*|\s{2,}", text)
    if not re.search(r"[,;|]", text):  # or `nm,Loss` would pass for a unit
        yield split_cells(text, SPACES)
        yield text.split(maxsplit=1)  # an axis has a unit of one word, as in `nm dB km-1`


def _are_units(cells: list[str]) -> bool:
    """A dash stands for no unit."""
    filled = [cell for cell in cells if cell.strip("-")]
    return all(map(is_unit, filled)) if filled else cells.count("-") > 1


def _with_units(names: list[str], units: list[str]) -> list[str]:
    bracketed = (unit if not unit.strip("-") or unit[0] == "[" else f"[{unit}]" for unit in units)
    return [f"{name} {unit}" for name, unit in zip_longest(names, bracketed, fillvalue="")]


def _warn_of_unused_units(rows: list[Row]) -> None:
    """Only of comments, since any other row below the header is reported when the numbers are read."""
    for row in rows:
        if row.is_comment and any(map(_are_units, _partings(row))):
            warn_input(
                f"line {row.line} skipped: {shown(row.text.strip())} does not give one unit for each column. "
                "Put each unit in brackets"
            )
