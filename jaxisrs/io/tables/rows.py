"""The rows of a text table, with its separator found from the text, or of each sheet of a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from jaxisrs.errors import InputError, warn_input
from jaxisrs.io.tables.cells import NOT_COMPUTED, RECALCULATE, is_gap, is_number

SPACES = " "
SAMPLE_ROWS = 1_000  # the header must be among these

_MOST_LINE_CHARACTERS = 200_000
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
# Spaces inside quotes or brackets, as in 1/(W km), separate no cells.
_SPACED_CELL = re.compile(
    rf'"([^"]*+)"|({_IN_SQUARE_BRACKETS}|(?:{_IN_ROUND_BRACKETS}|{_IN_SQUARE_BRACKETS}|[^ \t])++)'
)
_ONLY_NUMBERS = re.compile(r"[-+−\d.,eE \t]++")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t]) *+"[^"]*+$')
_QUOTED_RECORD = re.compile(r'(?:[^"\n]++|"[^"]*+"(?![^,;\t\n"]))*+(?![^\n])')

_MOST_UNPACKING = 6  # times the limit on the file's size; 100,000 rows of two numbers unpack to about 13 MB
_EXCEL_ROWS = 1_048_576
_FORMULA_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]*+/>)\s*+(?:<(?:\w+:)?v>([^<]*+))?")
# A program that cannot compute formulas asks the next spreadsheet to.
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')

_Sheet: TypeAlias = Any  # openpyxl has no types


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, with no empty ones at the end
    text: str
    is_comment: bool

    def cells_at(self, columns: Sequence[int]) -> list[str]:
        return [self.cells[index] if index < len(self.cells) else "" for index in columns]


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
        return _trimmed(line.split() if plain and line.isascii() else [a or b for a, b in _SPACED_CELL.findall(line)])
    try:
        quoted = csv.reader(io.StringIO(line), delimiter=separator, skipinitialspace=True) if '"' in line else None
        return _trimmed(next(quoted) if quoted else line.split(separator))
    except csv.Error:  # an enormous cell
        return _trimmed(line.split(separator))


def sheets(data: bytes, most_bytes: int) -> list[tuple[str, Iterator[Row]]]:
    """The name and the rows of each visible sheet."""
    with _as_workbook():
        results, awaits_calculation = _inspect(data, _MOST_UNPACKING * most_bytes)
        stored = _visible_sheets(data, as_values=True)
        # XlsxWriter, which pandas uses, stores 0 for every formula.
        has_false_zeros = b"0" in results and awaits_calculation
        written = _visible_sheets(data, as_values=False) if has_false_zeros else [None] * len(stored)
    if b"" in results:
        warn_input(f"some formulas have no stored result, and count as empty: {RECALCULATE}")
    if results - {b""} == {b"0"} and not has_false_zeros:
        warn_input(f"every formula's stored result is 0. If they were never computed, {RECALCULATE}")
    return [(sheet.title, _rows(sheet, twin, most_bytes)) for sheet, twin in zip(stored, written, strict=True)]


def _trimmed(cells: list[str]) -> list[str]:
    cells = list(map(str.strip, cells))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _uncommented(line: str) -> tuple[str, bool]:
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
    above = ""
    for found in lines:
        number += 1
        if found.end() - found.start() > _MOST_LINE_CHARACTERS:
            raise InputError(f"line {number} is longer than the limit of {_MOST_LINE_CHARACTERS:,} characters")
        line, is_comment = _uncommented(found[0].rstrip("\n\x1a"))
        more = 0
        if line.count('"') % 2 and not is_comment and _OPEN_QUOTE.search(line):
            whole = _QUOTED_RECORD.match(text, found.start(), found.end() + 2_000)
            more = whole[0].count("\n") if whole else 0
            line = " ".join([line, *(each[0].rstrip("\n") for each in islice(lines, more))])
        if line and not line.isspace() and not _RULE.fullmatch(line):
            if "#" in line:
                line = _without_closing_comment(line, above)
            above = above if is_comment else line
            yield number, line, is_comment
        number += more


def _without_closing_comment(line: str, above: str) -> str:
    """A # between spaces begins a comment, except after words in a row of numbers that fits under the row `above`."""
    separator = next((each for each in ";\t|," if each in above), ",")
    for kept in (line, re.sub(r'\s#\s[^"#]*$', "", line)):  # a comment may follow a label such as `run # 5`
        cells = split_cells(kept, separator)
        marked = [found[1].strip() for cell in cells if (found := re.match(r"(|.*?\s)#(?:\s|$)", cell))]
        are_labels = not any(is_gap(start) or all(map(is_number, start.split())) for start in marked)
        if are_labels and any(map(is_number, cells)) and len(cells) <= above.count(separator) + 1:
            return kept
    return _CLOSING_COMMENT.sub("", line)


def _visible_sheets(data: bytes, *, as_values: bool) -> list[_Sheet]:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=as_values, keep_links=False)
    return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]


@contextmanager
def _as_workbook() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each have their own
        raise InputError(f"not a readable .xlsx workbook ({str(error)[:100]}): save it as .xlsx or CSV") from None


def _inspect(data: bytes, most_unpacked_bytes: int) -> tuple[set[bytes], bool]:
    """Refuse what would swell in memory. Give the formulas' stored results, and whether they await calculation."""
    results: set[bytes] = set()
    awaits_calculation = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > most_unpacked_bytes:
            raise InputError(f"the workbook unpacks to more than the limit of {most_unpacked_bytes / 1e6:g} MB")
        for member in archive.infolist():
            with archive.open(member) as file:
                content = file.read(member.file_size + 1)
            if b"<!ENTITY" in content.replace(b"\0", b""):
                raise InputError("the workbook defines XML entities, which no spreadsheet writes")
            awaits_calculation |= bool(_AWAITS_CALCULATION.search(content))
            if "worksheets/" in member.filename:
                results.update(_FORMULA_RESULT.findall(content))
    return results, awaits_calculation


def _rows(sheet: _Sheet, with_formulas: _Sheet | None, most_cells: int) -> Iterator[Row]:
    count = 0
    with _as_workbook():
        for line, values in enumerate(_values(sheet, with_formulas), 1):
            count += len(values)
            if count > most_cells or line > _EXCEL_ROWS:
                raise InputError(f"the sheet is larger than the limit of {most_cells:,} cells in {_EXCEL_ROWS:,} rows")
            if cells := _trimmed([_text(value) for value in values]):
                first, is_comment = _uncommented(",".join(cells))
                if is_comment:
                    cells[0] = cells[0].lstrip("#%!/ ")
                yield Row(line, cells, first, is_comment)


def _values(sheet: _Sheet, with_formulas: _Sheet | None) -> Iterator[Sequence[object]]:
    """Each row's values. Given the same sheet `with_formulas`, a formula's result of 0 is marked as not computed."""
    sheet.reset_dimensions()  # some programs state a wrong size, and rows past it would be lost
    rows = sheet.iter_rows(values_only=True)
    if with_formulas is None:
        yield from rows
        return
    with_formulas.reset_dimensions()
    for values, cells in zip(rows, with_formulas.iter_rows(), strict=True):
        pairs = zip(values, cells, strict=True)
        yield [NOT_COMPUTED if value == 0 and cell.data_type == "f" else value for value, cell in pairs]


def _text(value: object) -> str:
    if isinstance(value, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))  # 1.2340 cannot be taken for thousands
    return "" if value is None else str(value)
