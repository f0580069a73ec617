"""The rows of each sheet of an .xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jaxisrs.errors import InputError
from jaxisrs.io.tables.cells import NOT_COMPUTED, RECALCULATE
from jaxisrs.io.tables.rows import Row, trimmed, uncommented
from jaxisrs.places import warn_input

MAX_UNPACKING = 6  # times the limit on the file's size; 100,000 rows of two numbers unpack to about 13 MB
_EXCEL_ROWS = 1_048_576
_FORMULA_RESULT = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f\b[^<>]*+/>)\s*+(?:<(?:\w+:)?v>([^<]*+))?")
# A program that cannot compute formulas asks the next spreadsheet to.
_AWAITS_CALCULATION = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')


def sheets(data: bytes, most_bytes: int) -> list[tuple[str, Iterator[Row]]]:
    """The name and the rows of each visible sheet."""
    with _as_workbook():
        results, awaits_calculation = _inspect(data, MAX_UNPACKING * most_bytes)
        stored = _visible_sheets(data, as_values=True)
        # XlsxWriter, which pandas uses, stores 0 for every formula.
        has_false_zeros = b"0" in results and awaits_calculation
        written = _visible_sheets(data, as_values=False) if has_false_zeros else [None] * len(stored)
    if b"" in results:
        warn_input(f"some formulas have no stored result, and count as empty: {RECALCULATE}")
    if results - {b""} == {b"0"} and not has_false_zeros:
        warn_input(f"every formula's stored result is 0. If they were never computed, {RECALCULATE}")
    return [(sheet.title, _rows(sheet, twin, most_bytes)) for sheet, twin in zip(stored, written, strict=True)]


def _visible_sheets(data: bytes, *, as_values: bool) -> list[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions, which are not read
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


def _rows(sheet: Any, with_formulas: Any, most_cells: int) -> Iterator[Row]:
    count = 0
    with _as_workbook():
        for line, values in enumerate(_values(sheet, with_formulas), 1):
            count += len(values)
            if count > most_cells or line > _EXCEL_ROWS:
                raise InputError(f"the sheet is larger than the limit of {most_cells:,} cells in {_EXCEL_ROWS:,} rows")
            if cells := trimmed([_text(value) for value in values]):
                first, is_comment = uncommented(",".join(cells))
                if is_comment:
                    cells[0] = cells[0].lstrip("#%!/ ")
                yield Row(line, cells, first, is_comment)


def _values(sheet: Any, with_formulas: Any) -> Iterator[Sequence[Any]]:
    """Each row's values. Given the same sheet `with_formulas`, a formula's result of 0 is marked as not computed."""
    sheet.reset_dimensions()  # some programs state a wrong size, and rows past it would be lost
    rows = sheet.iter_rows(values_only=True)
    if with_formulas is None:
        yield from rows
        return
    with_formulas.reset_dimensions()
    for values, cells in zip(rows, with_formulas.iter_rows(), strict=True):
        yield [
            NOT_COMPUTED if value == 0 and cell.data_type == "f" else value
            for value, cell in zip(values, cells, strict=True)
        ]


def _text(value: Any) -> str:
    if isinstance(value, float):
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))  # 1.2340 cannot be taken for thousands
    return "" if value is None else str(value)
