"""From a measurement file to `Measurement`s. Their constructor checks the values; this checks the keys."""

import os
from pathlib import Path
from typing import Any

from jaxisrs.calibration.measurement import MAX_MEASUREMENTS, QUANTITIES, Measurement, Spectrum, Trace
from jaxisrs.errors import InputError, expect, located
from jaxisrs.io.files import folder_of, read_bytes, refusing
from jaxisrs.io.measurements.analyzers import read_trace
from jaxisrs.io.measurements.spectra import read_spectrum
from jaxisrs.io.scenario.load import keys_of, table_path
from jaxisrs.io.scenario.syntax import as_entries, as_table, parse
from jaxisrs.io.text import decode, shown
from jaxisrs.link.curve import SPECTRAL_AXES

FORMAT_VERSION = 1


def load_measurements(path: str | os.PathLike[str]) -> list[Measurement]:
    """Read a measurement file, and the tables and traces that it names. `docs/calibration.md` describes the format.

    Raises:
        InputError: A `ValueError` that names the file, the key and the value.
    """
    return MeasurementReader(Path(path)).read()


class MeasurementReader:
    """Reads each of the files that a measurement file names once, and keeps their `paths`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._spectra: dict[tuple[Path, str], Spectrum] = {}
        self._traces: dict[tuple[Path, str | None], Trace] = {}

    def read(self) -> list[Measurement]:
        with located(self._path):
            document = parse(decode(read_bytes(self._path)))
            _check_version(document.get("version", FORMAT_VERSION))
            if "spans" in document and "measurements" not in document:
                raise InputError("this is a scenario, where a file of [[measurements]] is expected")
            entries = as_table(document, ("version", "measurements"), ["measurements"])["measurements"]
            measurements = []
            for place, entry in as_entries("measurements", entries, MAX_MEASUREMENTS):
                with located(place):
                    measurements.append(self._measurement(entry))
            if not measurements:
                raise InputError("measurements is empty: add a [[measurements]] table for each spectrum")
            return measurements

    def _measurement(self, entry: Any) -> Measurement:
        table = as_table(entry, keys_of(Measurement))
        for key, value in table.items():
            if key in QUANTITIES:
                table[key] = self._spectrum(key, value)
            elif key in ("pumps_on", "pumps_off"):
                table[key] = self._trace(key, value)
            elif key == "span" and isinstance(value, float) and value.is_integer():
                table[key] = int(value)
        return Measurement(**table)

    def _spectrum(self, key: str, value: Any) -> Spectrum:
        if isinstance(value, dict):
            with located(key):
                return Spectrum(**as_table(value, (*SPECTRAL_AXES, "value"), ["value"]))
        with located(f"{key} = {shown(value)}"):
            if not isinstance(value, str):
                raise InputError("expected the path of a table, or { frequency_thz = […], value = […] }")
            path = self._file(value)
            if (path, key) not in self._spectra:
                self._spectra[path, key] = read_spectrum(path, key)
            return self._spectra[path, key]

    def _trace(self, key: str, value: Any) -> Trace:
        with located(key):
            if not isinstance(value, str | dict):
                raise InputError(f'expected a path or {{ file = "…", trace = "A" }}, not {shown(value)}')
            table = {"file": value} if isinstance(value, str) else as_table(value, ("file", "trace"), ["file"])
            written = expect("file", table["file"], str)
            name = expect("trace", table["trace"], str) if "trace" in table else None
        with located(f"{key} = {shown(written)}"):
            path = self._file(written)
            if (path, name) not in self._traces:
                self._traces[path, name] = read_trace(path, name)
            return self._traces[path, name]

    def _file(self, written: str) -> Path:
        with refusing("cannot be read"):
            path = table_path(folder_of(self._path), written).resolve()
            if not path.is_file():  # a pipe would wait for ever
                raise InputError(
                    f"there is no file {str(path)[:300]}. A path starts from the measurement file's folder"
                )
        return path


def _check_version(version: Any) -> None:
    if isinstance(version, bool) or version != FORMAT_VERSION:
        is_newer = isinstance(version, int | float) and version > FORMAT_VERSION
        hint = "the file is for a newer jaxisrs; upgrade to open it" if is_newer else f"expected {FORMAT_VERSION}"
        raise InputError(f"version = {shown(version)}: {hint}")
