"""From a measurement file to `Measurement`s. Their constructor checks the values; this checks the keys."""

import operator
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

from jaxisrs.calibration.measurement import MAX_MEASUREMENTS, QUANTITIES, Measurement, Spectrum, Trace
from jaxisrs.errors import InputError, expect, located
from jaxisrs.io.files import folder_of, read_bytes, refusing
from jaxisrs.io.measurements.analyzers import read_trace
from jaxisrs.io.measurements.spectra import read_spectrum
from jaxisrs.io.scenario.load import keys_of, table_path
from jaxisrs.io.scenario.syntax import as_table, parse, read_each
from jaxisrs.link.curve import SPECTRAL_AXES
from jaxisrs.text import decode, shown

FORMAT_VERSION = 1


def load_measurements(path: str | os.PathLike[str]) -> list[Measurement]:
    r"""Read a measurement file, and the tables and traces that it names. `docs/calibration.md` describes the format.

    Raises:
        InputError: A `ValueError` that names the file, the key and the value.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("snr.csv").write_text("Frequency (THz),SNR (dB)\n193.0,28.6\n193.7,28.4\n")
        >>> _ = Path("measured.toml").write_text('[[measurements]]\nsnr_db = "snr.csv"\n')
        >>> (measurement,) = ji.load_measurements("measured.toml")
        >>> measurement.snr_db.value.tolist()
        [28.6, 28.4]
    """
    path = Path(path)
    with located(path):
        document = parse(decode(read_bytes(path)))
        version = document.get("version", FORMAT_VERSION)
        if isinstance(version, bool) or version != FORMAT_VERSION:
            is_newer = isinstance(version, int | float) and version > FORMAT_VERSION
            hint = "the file is for a newer jaxisrs; upgrade to open it" if is_newer else f"expected {FORMAT_VERSION}"
            raise InputError(f"version = {shown(version)}: {hint}")
        if "spans" in document and "measurements" not in document:
            raise InputError("this is a scenario, where a file of [[measurements]] is expected")
        document = as_table(document, ("version", "measurements"), ["measurements"])
        read = partial(_measurement, path, cache(operator.call))  # many measurements may name one file
        measurements = list(read_each(document, "measurements", MAX_MEASUREMENTS, read))
        if not measurements:
            raise InputError("measurements is empty: add a [[measurements]] table for each spectrum")
        return measurements


def _measurement(path: Path, call_once: Callable[..., Spectrum | Trace], entry: object) -> Measurement:
    table = as_table(entry, keys_of(Measurement))
    for key, value in table.items():
        if key in QUANTITIES and isinstance(value, dict):
            with located(key):
                table[key] = Spectrum(**as_table(value, (*SPECTRAL_AXES, "value"), ["value"]))
        elif key in QUANTITIES:
            with located(f"{key} = {shown(value)}"):
                if not isinstance(value, str):
                    raise InputError("expected the path of a table, or { frequency_thz = […], value = […] }")
                table[key] = call_once(read_spectrum, _file_beside(path, value), key)
        elif key in ("pumps_on", "pumps_off"):
            with located(key):
                written, name = _file_and_trace(value)
            with located(f"{key} = {shown(written)}"):
                table[key] = call_once(read_trace, _file_beside(path, written), name)
        elif key == "span" and isinstance(value, float) and value.is_integer():
            table[key] = int(value)
    return Measurement(**table)


def _file_and_trace(value: object) -> tuple[str, str | None]:
    if not isinstance(value, str | dict):
        raise InputError(f'expected a path or {{ file = "…", trace = "A" }}, not {shown(value)}')
    table = {"file": value} if isinstance(value, str) else as_table(value, ("file", "trace"), ["file"])
    return expect("file", table["file"], str), expect("trace", table["trace"], str) if "trace" in table else None


def _file_beside(path: Path, written: str) -> Path:
    with refusing("cannot be read"):
        file = table_path(folder_of(path), written).resolve()
        if not file.is_file():  # a pipe would wait for ever
            raise InputError(f"there is no file {str(file)[:300]}. A path starts from the measurement file's folder")
    return file
