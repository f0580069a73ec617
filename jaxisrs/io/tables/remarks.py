"""Telling a remark or a footer, which is skipped with a warning, from a row with a bad cell, which is an error."""

import re
from collections.abc import Sequence

from jaxisrs.io.tables.cells import is_number
from jaxisrs.io.tables.headings import is_unit
from jaxisrs.io.tables.rows import Row

_TOTALS = ("total", "sum", "average")
_STATISTICS = ("mean", "avg", "median", "min", "minimum", "max", "maximum", "std", "stdev", "count")
_GAPS = ("nan", "na", "n/a", "#n/a", "n.a", "n.a.", "null", "none")
_MISSING_VALUES = (*_GAPS, "inf", "infinity", "err", "error")

_TWO_LETTERS = re.compile(r"[^\W\d_]{2}")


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
