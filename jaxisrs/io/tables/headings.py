"""A table's header: finding it among the rows above the numbers, and each heading as words and a unit."""

import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import TypeAlias

from jaxisrs.errors import InputError, located, warn_input
from jaxisrs.io.tables.cells import is_number, is_remark
from jaxisrs.io.tables.rows import SPACES, Row, split_cells
from jaxisrs.text import shown

_SYMBOLS = r"(?:[numck]?m2?|db[m]?|m?w|[kmgt]?hz|ps|np|microns?|(?:nano|micro)met(?:er|re)s?|per)"
_UNIT_START = re.compile(rf"(?<![^\W_])(?:1\s*/\W*)?{_SYMBOLS}(?![^\W_])")
_BRACKETED = re.compile(r"[(\[{]((?:[^()\[\]{}]|\([^()]*\))*)[)\]}](?:\^?-1)?")
_SCALE = re.compile(r"[x×*]\s*10\S*|\b1e[-+]?\d+|\b10\s*[-^]\S+")
_LONGEST = 200
_MOST_ROWS_TRIED = 30
_UNITS_LABEL = re.compile(r"^\s*units?\b[\s:=,;]*", re.I)


@dataclass(frozen=True)
class Heading:
    """`Loss (dB/km)`, `LOSS [dB km⁻¹]`, `LossDbKm` and `loss_db_km` all have the words `("loss",)` and the unit `dbkm`.

    Attributes:
        text: As written.
        words: The name in lower case, in runs of letters or of digits.
        unit: The unit's symbols run together, with `u` for micro and without the signs of division: `wkm` for
            1/(W·km), `um2` for µm². Empty if there is none. A factor, as in 10⁻³/W/m, stays in, so that no caller
            takes the unit for a known one.
    """

    text: str
    words: tuple[str, ...]
    unit: str


Select: TypeAlias = Callable[[Sequence[Heading]], Sequence[int]]


def heading(text: str) -> Heading:
    text = " ".join(text.split())
    plain = unicodedata.normalize("NFKC", text[:_LONGEST]).replace("−", "-").replace("μ", "u").replace("Μ", "u")
    if re.fullmatch(r"[A-Za-z0-9]+", plain):
        plain = re.sub(r"(?<=[a-z])(?<!\b[dm])(?=[A-Z])", " ", plain)
    name, unit = _name_and_unit(plain.lower())
    unit = "".join(_SCALE.findall(name)) + re.sub(r"^\W*1\s*/|-\s*1(?!\d)|(?<![a-z])per(?![a-z])", "", unit)
    unit = re.sub(r"microns?|micromet(?:er|re)s?", "um", re.sub(r"nanomet(?:er|re)s?", "nm", unit))
    words = tuple(word for word in re.findall(r"[^\W\d_]+|\d+", name) if word != "in")
    return Heading(text, words, re.sub(r"[^\w%]|_", "", unit))


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit and no name."""
    found = heading(text)
    return bool(found.unit) and not found.words


def quoted_headings(headings: Sequence[Heading]) -> str:
    return ", ".join(shown(each.text) for each in headings[:8] if each.text)


def has_header(headings: Sequence[Heading], example: str, each_row: str = "point") -> bool:
    """Only a table of two columns may go without one."""
    is_headed = any(each.text for each in headings)
    if not is_headed and len(headings) != 2:
        raise InputError(f"the table has no header: add {example} above a row for each {each_row}")
    return is_headed


def missing_column(title: str, headings: Sequence[Heading], example: str) -> InputError:
    return InputError(f"no column of {title} among {quoted_headings(headings)}: head it {example}")


def only_column(title: str, headings: Sequence[Heading], found: Sequence[int]) -> int:
    if len(found) > 1:
        names = quoted_headings([headings[index] for index in found])
        raise InputError(f"the columns {names} could each be {title}: keep one")
    return found[0]


def find_header(
    above: list[Row], width: int, separator: str, select: Select
) -> tuple[list[Heading], Sequence[int], int]:
    """The row nearest the numbers that `select` accepts, with its units. A comment serves where no other row does.

    Returns:
        The headings, the columns to read, and the index of the row after the header.
    """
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
        return headings, columns, max(index, units_index) + 1
    if refusal:
        raise refusal
    headings = [heading("")] * width
    # An instrument's details, such as `Span,100`, end with a line of text such as `[TRACE DATA]`.
    titles = [index for index in nearest_first if not above[index].is_comment and is_remark(above[index].cells)]
    after = titles[0] + 1 if titles else 0
    end = next((index for index in range(after, len(above)) if not is_text[index]), len(above))
    return headings, select(headings), end


def _name_and_unit(text: str) -> tuple[str, str]:
    brackets = list(_BRACKETED.finditer(text))
    units = [found for found in brackets if _UNIT_START.search(found[1]) and not text[: found.start()].endswith("/")]
    start = _UNIT_START.search(text)
    if start and not units:
        return text[: start.start()], text[start.start() :]
    if not brackets:
        return text, ""
    found = (units or brackets)[-1]
    return f"{text[: found.start()]} {text[found.end() :]}", found[1]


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
    """A row's cells if it holds only units, one for each column, however they are separated."""
    for cells in _possible_cells(row):
        if len(cells) == width and _are_units(cells):
            return cells
    is_cut_short = len(row.cells) > 1 and _are_units(row.cells)  # the last columns have no unit
    return row.cells if is_cut_short and len(row.cells) < width else None


def _possible_cells(row: Row) -> Iterator[list[str]]:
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
        if row.is_comment and any(map(_are_units, _possible_cells(row))):
            warn_input(
                f"line {row.line} skipped: {shown(row.text.strip())} does not give one unit for each column. "
                "Put each unit in brackets"
            )
