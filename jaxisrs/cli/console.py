"""What every command shares: results on standard output, warnings and errors on standard error, and the exit status."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer

from jaxisrs.errors import InputError, InputWarning, SolveError, ValidityWarning
from jaxisrs.io.files import check_destination, protecting_inputs, write_text
from jaxisrs.text import ManyFaultsError, printable

BAD_INPUT = 2
NO_SOLUTION = 3

# Endings that promise a format. Any other, such as .txt, .dat or none, takes whatever a command writes.
_FORMATS = (
    ".csv .json .toml .tsv .tab .jsonl .ndjson .json5 .geojson .yaml .yml .xml .ini .html .htm .xhtml .mhtml "
    ".md .markdown .rst .tex .ipynb .xlsx .xlsm .xlsb .xls .ods .numbers .docx .doc .odt .rtf .pptx .ppt .odp "
    ".pdf .ps .eps .svg .svgz .png .jpg .jpeg .gif .bmp .tif .tiff .webp .npy .npz .mat .parquet .pq .feather .arrow "
    ".orc .avro .h5 .hdf .hdf5 .nc .zarr .pkl .pickle .rds .rdata .db .sqlite .sqlite3 .sql .sor "
    ".zip .gz .tgz .bz2 .xz .zst .lz4 .7z .rar .tar"
)


def note(message: str) -> None:
    """Print one line on standard error. User text in it stays text."""
    typer.echo(printable(message), err=True)


@contextmanager
def reporting() -> Iterator[list[str]]:
    """Run a command's body. Yields the list of the package's warnings so far, each printed once as it arises.

    An `InputError` or a `SolveError` is printed without a traceback, and ends the command with status 2 or 3.
    """
    messages: list[str] = []
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *args: Any, **kwargs: Any) -> None:
        if not issubclass(category, InputWarning | ValidityWarning):
            show_other(message, category, *args, **kwargs)
        elif str(message) not in messages:
            messages.append(str(message))
            note(f"warning: {message}")

    with warnings.catch_warnings(), protecting_inputs():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("always", ValidityWarning)
        warnings.showwarning = show
        try:
            yield messages
        except (InputError, SolveError) as error:
            for line in str(error).split("\n") if isinstance(error, ManyFaultsError) else [error]:
                note(f"error: {line}")
            raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else NO_SOLUTION) from None


def check_output(output: Path | None, *endings: str) -> None:
    """Refuse, before the work, an output that cannot be written, or that the command has read or comes to read."""
    if output is not None:
        check_ending(output, *endings)
        check_destination(output)


def check_ending(output: Path, *endings: str) -> None:
    """Refuse a name that promises a format other than those of `endings`, if there are any."""
    if endings and (ending := output.suffix.lower()) in set(_FORMATS.split()) - set(endings):
        raise InputError(f"{output}: this command writes no {ending}: end the name in {' or '.join(endings)}")


def deliver(text: str, output: Path | None) -> None:
    """Write a result to a file, whole or not at all, or else to standard output."""
    if output is not None:
        write_text(output, text)
        return
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except BrokenPipeError:
        raise  # typer ends quietly when a reader such as `head` has had enough
    except OSError as error:
        raise InputError(f"standard output cannot be written: {error.strerror}") from None
