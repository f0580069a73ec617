"""What a table's cell holds: a number, however its decimals and thousands are marked, or a gap, or words."""

import re
from collections.abc import Iterable, Sequence

from jaxisrs.errors import InputError
from jaxisrs.text import shown

NOT_COMPUTED = "#FORMULA!"  # stands for such a cell, in the manner of a spreadsheet's own errors
RECALCULATE = "recalculate the workbook in a spreadsheet and save it, or write values in place of formulas"

_TYPOGRAPHY = str.maketrans("−–－＋．，’\xa0\u2009\u202f０１２３４５６７８９", "---+.,'   0123456789")
_TOTALS = ("total", "sum", "average")
_STATISTICS = ("mean", "avg", "median", "min", "minimum", "max", "maximum", "std", "stdev", "count")
_GAPS = ("nan", "na", "n/a", "#n/a", "n.a", "n.a.", "null", "none")
_MISSING_VALUES = (*_GAPS, "inf", "infinity", "err", "error")
TWO_LETTERS = re.compile(r"[^\W\d_]{2}")
_WHOLE = r"(?:[0-9]++|[1-9][0-9]{{0,2}}(?:[{thousands} '][0-9]{{3}})++)"
# By decimal mark. "12," is a number before a separator, so a comma needs digits after it.
_NUMBERS = {
    mark: re.compile(rf"[-+]?(?:(?:{whole}(?:{fraction})?|[{mark}][0-9]++)(?:e[-+]?[0-9]++)?|inf)", re.I)
    for mark, whole, fraction in (
        (".", _WHOLE.format(thousands=","), r"\.[0-9]*+"),
        (",", _WHOLE.format(thousands="."), r",[0-9]++"),
    )
}
_PLAIN = {mark: re.compile(rf"[-+0-9{mark}eE;]*+") for mark in _NUMBERS}


def is_number(cell: str) -> bool:
    """Whether a cell holds a number, or a formula that stands where one should."""
    if cell == NOT_COMPUTED:
        return True
    cell = cell.translate(_TYPOGRAPHY)
    return cell.isascii() and any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def decimal_mark(cells: Iterable[str], separator: str) -> str | None:
    """The mark that settles a cell such as 1,550, or `None` if the table does not show which it uses."""
    marks = set()
    has_comma = False
    for cell in cells:
        readings = _readings(cell)
        marks |= set(readings) if len(readings) == 1 else set()
        has_comma |= bool(readings) and "," in cell
    if marks:
        return marks.pop() if len(marks) == 1 else None
    if has_comma:
        return "," if separator == ";" else None
    return "."


def number(cell: str, mark: str | None) -> float:
    """The value of one cell. NaN is not a number."""
    if cell == NOT_COMPUTED:
        raise InputError(f"its formula was never computed: {RECALCULATE}")
    readings = _readings(cell)
    values = sorted(set(readings.values()))
    if not values:
        raise InputError(f"{shown(cell)} is not a number" if cell else "the cell is empty")
    if len(values) == 1:
        return values[0]
    if mark is None:
        raise InputError(
            f"{shown(cell)} may be {values[0]:g} or {values[1]:g}: "
            "write the table with one decimal mark and no separator of thousands"
        )
    return readings[mark]


def plain_numbers(cells: Sequence[str], mark: str | None) -> list[float] | None:
    """A whole row at once, many times faster than `number`. `None` if some cell needs that function."""
    joined = ";".join(cells)
    if mark is None or not _PLAIN[mark].fullmatch(joined):
        return None
    try:
        values = list(map(float, cells if mark == "." else joined.replace(",", ".").split(";")))
    except ValueError:
        return None
    return values if len(values) == len(cells) else None


def is_summary(cell: str, *, among_labels: bool = False) -> bool:
    """Whether a cell heads a row such as `Mean`. In a column of labels, "min" or "Total 2" may well name a case."""
    if among_labels:
        return cell.lower().removesuffix(":") in _TOTALS
    first_word = re.split(r"\W", cell, maxsplit=1)[0].lower()
    return first_word in _TOTALS or first_word in _STATISTICS


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return not cell.strip("-–—") or cell.lower() in _GAPS


def is_missing_value(cell: str) -> bool:
    """Whether a cell stands where a number failed, as a spreadsheet's #DIV/0! does."""
    return cell.startswith("#") or cell.lower() in _MISSING_VALUES


def begins_as_number(cell: str) -> bool:
    """Whether a digit comes before any letter."""
    return next((char.isdigit() for char in cell if char.isalnum()), False)


def is_remark(cells: Sequence[str]) -> bool:
    """Whether a row holds only words."""
    filled = filter(None, cells)
    return all(TWO_LETTERS.search(cell) and not (begins_as_number(cell) or is_missing_value(cell)) for cell in filled)


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it fits."""
    cell = cell.translate(_TYPOGRAPHY)
    return {
        mark: float(re.sub(rf"[^-+\w{mark}]", "", cell).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if cell.isascii() and pattern.fullmatch(cell)
    }
