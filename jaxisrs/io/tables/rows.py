"""The rows of a text table, with its separator found from the text."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from jaxisrs.errors import InputError
from jaxisrs.io.tables.cells import is_number

SPACES = " "
SAMPLE_ROWS = 1_000  # the header must be among these
MAX_LINE_CHARACTERS = 200_000

_SEPARATORS = (";", "\t", "|", SPACES, ",")  # a comma comes last, since it may be a decimal mark
_COMMENT = re.compile(r" *(?:#+|%+|!|//)")
# Such as #N/A or #DIV/0!, before more cells or alone.
_SPREADSHEET_ERROR = re.compile(
    r" *(?:#[^\W\da-z][^\sa-z,;]*[,;\s]+[-+.\d#]|#{3,}[,;\t]|#(?:N/[AD]|NV|[^\W\da-z][^\sa-z,;]*[!?])[,;\s]*$)"
)
_NUMBERED_ROW = re.compile(r" *#\d++(?![.:/-]\d)(?: +|.*[,;|\t][ \"]*)[-+.\d]")  # #2 failed,200
_CLOSING_COMMENT = re.compile(r"\s#\s[^\"]*$")
_RULE = re.compile(r" *(?:```\w*|(?=.*(?:---|===|\*\*\*))[-=*+|:,;\s]++|\"?sep=.\"?) *", re.I)
_IN_SQUARE_BRACKETS = r"\[[^\[\]]*+\]"
_IN_ROUND_BRACKETS = r"\((?:[^()]|\([^()]*+\))*+\)"
# Spaces inside quotes or brackets, as in 1/(W km), part no cells.
_SPACED_CELL = re.compile(
    rf'"([^"]*+)"|({_IN_SQUARE_BRACKETS}|(?:{_IN_ROUND_BRACKETS}|{_IN_SQUARE_BRACKETS}|[^ \t])++)'
)
_ONLY_NUMBERS = re.compile(r"[-+−\d.,eE \t]++")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) *+"[^"]*+$')
_QUOTED_RECORD = re.compile(r'(?:[^"\n]++|"[^"]*+"(?![^,;\t\n"]))*+(?![^\n])')


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, with no empty ones at the end
    text: str
    is_comment: bool = False


def separator_of(text: str) -> str:
    """The first separator that splits most of the opening lines into numbers."""
    lines = [line for _, line, is_comment in islice(_lines(text), SAMPLE_ROWS) if not is_comment]
    lines = lines[:: len(lines) // 50 + 1]
    for least in (2, 1):
        counts = {each: sum(_holds_numbers(line, each, least) for line in lines) for each in _SEPARATORS}
        if most := max(counts.values()):
            found = next(each for each in _SEPARATORS if 2 * counts[each] > most)
            if found == "\t" and _tabs_are_white_space(text):
                return SPACES
            is_one_column = found == "," and all("," not in line or is_number(line.strip()) for line in lines)
            return ";" if is_one_column else found
    return next((each for each in ";\t," if any(each in line for line in lines)), ";")


def text_rows(text: str, separator: str) -> Iterator[Row]:
    """Each row that is not empty."""
    for number, line, is_comment in _lines(text):
        if cells := split_cells(line, separator):
            yield Row(number, cells, line, is_comment)


def split_cells(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        plain = not re.search(r'["(\[]', line)
        return trimmed(line.split() if plain and line.isascii() else [a or b for a, b in _SPACED_CELL.findall(line)])
    try:
        quoted = csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True) if '"' in line else None
        return trimmed(next(quoted) if quoted else line.split(separator))
    except csv.Error:  # an enormous cell
        return trimmed(line.split(separator))


def trimmed(cells: list[str]) -> list[str]:
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def uncommented(line: str) -> tuple[str, bool]:
    """A line without the mark that makes it a comment, and whether it had one."""
    mark = _COMMENT.match(line)
    if not mark or _SPREADSHEET_ERROR.match(line) or _NUMBERED_ROW.match(line):
        return line, False
    return line[mark.end() :], True


def _tabs_are_white_space(text: str) -> bool:
    """Whether white space lines up the rows of numbers, and tabs alone do not."""
    rows = []
    tabs_in_headings = set()
    for _, line, is_comment in _lines(text):
        if is_comment or not _ONLY_NUMBERS.fullmatch(line):
            tabs_in_headings.add(line.count("\t"))
        elif len(line.split()) > 1:
            rows.append(line)
    if len({len(row.split()) for row in rows}) != 1:
        return False  # some cells are empty, and only the tabs show which
    tabs_in_rows = {row.count("\t") for row in rows}
    if len(tabs_in_rows) > 1:
        return True
    has_one_number_a_cell = all(is_number(cell.strip()) for cell in rows[0].split("\t"))
    return not has_one_number_a_cell and tabs_in_rows.isdisjoint(tabs_in_headings)


def _holds_numbers(line: str, separator: str, least: int) -> bool:
    cells = split_cells(line, separator)[:100]
    if separator == SPACES and any("," in cell and not is_number(cell) for cell in cells[:2]):
        return False
    return len(cells) > 1 and sum(map(is_number, cells)) >= least


def _lines(text: str) -> Iterator[tuple[int, str, bool]]:
    """Each line's number, its text, and whether it is a comment. A quoted cell may run over a few lines."""
    lines = re.finditer(r"[^\n]*+\n?", text)
    number = 0
    for found in lines:
        number += 1
        if found.end() - found.start() > MAX_LINE_CHARACTERS:
            raise InputError(f"line {number} is longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        line, is_comment = uncommented(found[0].rstrip("\n\x1a"))
        more = 0
        if line.count('"') % 2 and not is_comment and _OPEN_QUOTE.search(line):
            whole = _QUOTED_RECORD.match(text, found.start(), found.end() + 2_000)
            more = whole[0].count("\n") if whole else 0
            line = " ".join([line, *(each[0].rstrip("\n") for each in islice(lines, more))])
        if line and not line.isspace() and not _RULE.fullmatch(line):
            yield number, _CLOSING_COMMENT.sub("", line) if "#" in line else line, is_comment
        number += more
