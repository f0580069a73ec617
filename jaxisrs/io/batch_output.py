"""A batch's output: a CSV file that grows by a whole row for each point, and resumes after any interruption."""

import hashlib
import io
import json
import os
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxisrs.batch.chunks import Outcome
from jaxisrs.errors import InputError, located
from jaxisrs.io.batch_points import PointSource
from jaxisrs.io.files import is_stream, refusing
from jaxisrs.io.scenario.load import Scenario
from jaxisrs.io.scenario.save import as_document
from jaxisrs.snr.result import CHANNEL_KEYS
from jaxisrs.text import shown, spelling_hint

FORMAT_VERSION = 1
# Every version ends its rows so. A row that lacks the end was cut short.
LAST_COLUMNS = ("point_count", "format_version", "batch_id")

_NONE = "none"  # an empty cell would make pandas guess that the column holds numbers
_STATUS_COLUMNS = ("converged", "failure", "warnings")
_SUMMARIES = ("throughput_tbps", "min_snr_db", "mean_snr_db", "solver_error_db")
_NEEDS = {"snr_fwm_db": "--nli egn", "margin_db": "required_snr_db in [[channels]]"}
_IDENTITY_PRESETS = ("ssmf", "pscf", "nzdsf")  # another could restate an old fiber, and so change a `batch_id`
_SAME_DB = 0.02
_SAME_SHARE = 2e-4  # for the throughput

_LONGEST_LINE = 2**22
_LOCKED_BYTE = 2**40  # past any batch's end, since Windows keeps even readers from a locked byte
_REMEDY = "choose another --output, or give --restart to replace it"


@dataclass
class Tally:
    """What the rows so far hold."""

    rows: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)


def keys_for(scenario: Scenario) -> tuple[str, ...]:
    """The keys by channel that this scenario has values for."""
    keys: tuple[str, ...] = CHANNEL_KEYS
    if scenario.model.nli == "egn":
        keys += ("snr_fwm_db",)
    if np.isfinite(scenario.link.channels.required_snr_db).any():
        keys += ("margin_db",)
    return keys


class RowFormat:
    """The rows of one batch. `batch_id` differs for any input that would give other rows."""

    def __init__(self, scenario: Scenario, source: PointSource, keys: Sequence[str], precision: str) -> None:
        offered = keys_for(scenario)
        for key in keys:
            if key not in offered:
                unknown = f"{shown(key)} is not a key of the result. {spelling_hint(key, offered)}"
                raise InputError(f"{key} needs {_NEEDS[key]}" if key in _NEEDS else unknown)
        self.size = source.size
        self._keys = [key for key in offered if key in keys]
        self._has_margins = "margin_db" in offered
        summaries = (*_SUMMARIES, "min_margin_db") if self._has_margins else _SUMMARIES
        channels = range(1, scenario.link.channels.count + 1)
        by_channel = [f"{key}_{number}" for key in self._keys for number in channels]
        inputs = [column.name for column in source.columns]
        self._names = ["point", *inputs, *_STATUS_COLUMNS, *summaries, *by_channel]
        # The link as a file would state it, which outlasts comments, folders and the layout of the pytree.
        link = as_document(Scenario(scenario.link), {}, (Path(), Path()), presets=_IDENTITY_PRESETS) | {"version": None}
        model = asdict(scenario.model)
        if not model["droop"]:  # a batch that began before there was such a key must keep its id
            del model["droop"]
        identity = [link, model, source.identity, source.size, inputs, self._keys, precision]
        self.batch_id = "b" + hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        self._labels = source.labels
        self._label_names = list(source.labels)
        self._ending = f",{self.size},{FORMAT_VERSION},{self.batch_id}\n".encode()
        self.status = slice(1 + len(inputs), 1 + len(inputs) + len(_STATUS_COLUMNS))

    def header(self, has_labels: bool = True) -> bytes:
        """Labels come after the results, so that those have the same places with them and without."""
        labels = self._label_names if has_labels else []
        return (",".join([*self._names, *labels, *LAST_COLUMNS]) + "\n").encode()

    def keep_labels_of(self, header: bytes) -> None:
        """Go on with the columns of labels that a file began with. Earlier releases wrote none."""
        self._label_names = header.decode(errors="replace").split(",")[len(self._names) : -len(LAST_COLUMNS)]

    def rows(self, points: range, values: Float[np.ndarray, "points columns"], outcome: Outcome) -> bytes:
        result = outcome.result
        lit = np.isfinite(result.launch_dbm)
        with np.errstate(invalid="ignore"):  # with no lit channel, there is no mean and no least
            mean_db = np.sum(result.snr_db, axis=1, where=lit) / np.sum(lit, axis=1)
        least_snr_db, least_margin_db = np.fmin.reduce(np.where(lit, [result.snr_db, result.margin_db], np.nan), axis=2)
        summaries = [result.throughput_tbps, least_snr_db, mean_db, result.solver_error_db]
        if self._has_margins:
            summaries.append(least_margin_db)
        by_channel = [getattr(result, key) for key in self._keys]
        numbers = np.column_stack([*summaries, *by_channel])
        failures = np.where(result.converged, _NONE, np.where(outcome.possible, "unsolved", "impossible"))
        flags = {cause: np.any(flag, axis=1) for cause, flag in result.warnings.as_dict().items()}
        template = ",".join(["%.9g"] * numbers.shape[1])

        def row(index: int) -> bytes:
            causes = " ".join(cause for cause in flags if flags[cause][index]) or _NONE
            cells = [points[index], *values[index].tolist(), result.converged[index], failures[index], causes]
            cells.append(template % tuple(numbers[index]))
            cells += [self._label(name, points[index]) for name in self._label_names]
            return ",".join(map(str, cells)).encode() + self._ending

        return b"".join(map(row, range(len(points))))

    def _label(self, name: str, point: int) -> str:
        text = " ".join(self._labels[name][point].split()) if name in self._labels else ""
        return '"' + text.replace('"', '""') + '"' if re.search(r'[,"]| # ', text) else text

    def is_row(self, line: bytes, point: int) -> bool:
        width = re.sub(rb'"[^"]*"', b"", line).count(b",") + 1
        is_whole = width == len(self._names) + len(self._label_names) + len(LAST_COLUMNS)
        return line.startswith(b"%d," % point) and line.endswith(self._ending) and is_whole

    def agree(self, first: bytes, second: bytes) -> bool:
        """Whether two rows hold the same point and, within the model's accuracy, the same results.

        Only numbers count, since another release may warn of other causes at the same point.
        """
        unlabelled = (b",".join(line.split(b",")[: len(self._names)]) for line in (first, second))
        old, new = (np.genfromtxt([line.decode(errors="replace")], delimiter=",") for line in unlabelled)
        same = np.isclose(old, new, rtol=_SAME_SHARE, atol=_SAME_DB, equal_nan=True)  # text reads as NaN
        return bool(np.delete(same, self.status.stop + _SUMMARIES.index("solver_error_db")).all())


class BatchFile:
    """Only `append` changes the file.

    Attributes:
        tally: What its whole rows hold.
        last_row: The last of them.
    """

    def __init__(self, path: Path, file: io.FileIO, form: RowFormat) -> None:
        self._path = path
        self._file = file
        self._form = form
        self.tally = Tally()
        self.last_row = b""
        self._whole_bytes = 0
        self._known_bytes = os.fstat(file.fileno()).st_size

    def read(self) -> None:
        """Find the rows that an earlier run finished. Refuse a file of other input, or one that was edited."""
        with open(self._file.fileno(), "rb", closefd=False) as reader:
            reader.seek(0)
            lines = iter(lambda: reader.readline(_LONGEST_LINE), b"")
            header = next(lines, b"")
            start = header.partition(b"\0")[0]
            is_own = self._form.header().startswith(start) or self._form.header(has_labels=False).startswith(start)
            is_all = len(header) == self._known_bytes and b"\0" not in header.rstrip(b"\0")
            if _is_incomplete(header) and is_own and is_all:
                return  # the file holds only the start of a header, and perhaps zeros
            if not header.rstrip().endswith(",".join(LAST_COLUMNS).encode()):
                raise InputError(f"the file exists, and is not the output of a batch: {_REMEDY}")
            for line in lines:
                if _is_incomplete(line) and self.tally.rows < self._form.size:
                    break
                if not self.tally.rows:
                    self._form.keep_labels_of(header)
                    expected = self._form.header()
                if header != expected or not self._form.is_row(line, self.tally.rows):
                    raise InputError(f"{self._fault_in(line)}: {_REMEDY}")
                self._record(line)
        self._whole_bytes += len(header) if self.tally.rows else 0

    def append(self, rows: bytes) -> None:
        """Add rows, and see them onto the disk. If that fails, the file keeps just the rows that it had."""
        if os.fstat(self._file.fileno()).st_size != self._known_bytes:
            raise InputError(f"{self._path}: another program has changed the file during the batch")
        header = b"" if self._whole_bytes else self._form.header()
        try:
            self._file.seek(self._file.truncate(self._whole_bytes))
            data = memoryview(header + rows)
            while data:
                data = data[self._file.write(data) :]
            os.fsync(self._file.fileno())
        except OSError as error:
            with suppress(OSError):
                self._file.truncate(self._whole_bytes)
            raise InputError(
                f"{self._path}: cannot be written: {error.strerror}. It holds {self.tally.rows:,} of "
                f"{self._form.size:,} points, and the same command goes on from there"
            ) from None
        self._whole_bytes += len(header)
        for line in rows.splitlines(keepends=True):
            self._record(line)
        self._known_bytes = self._whole_bytes

    def _record(self, line: bytes) -> None:
        _, failure, causes = line.decode(errors="replace").split(",", self._form.status.stop)[self._form.status]
        self.tally.rows += 1
        self.tally.failures.update({failure} - {_NONE})
        self.tally.warnings.update(cause for cause in causes.split() if cause != _NONE)
        self.last_row = line
        self._whole_bytes += len(line)

    def _fault_in(self, line: bytes) -> str:
        *_, version, batch_id = f",{line.decode(errors='replace').strip()}".split(",")
        if version.isdecimal() and len(version) < 9 and int(version) > FORMAT_VERSION:
            return f"the file has format version {version}, and this release writes {FORMAT_VERSION}; upgrade jaxisrs"
        if batch_id != self._form.batch_id and not self.tally.rows:
            return "the file holds a batch of other input: the scenario, the points or an option has changed"
        return f"line {self.tally.rows + 2} is not point {self.tally.rows} as it was written, so the file was edited"


def check_name(path: Path) -> None:
    with refusing(f"{path}: cannot be written"):
        if is_stream(path) or (path.exists() and not path.is_file() and not path.is_dir()):
            raise InputError(f"{path}: a batch needs an ordinary file, so that it can resume")


@contextmanager
def opened(path: Path, form: RowFormat, restart: bool) -> Iterator[BatchFile]:
    """Open or make the file, and hold it against other batches. One that was made here and stays empty is removed."""
    with refusing(f"{path}: cannot be written"):
        is_new = not path.exists()
        file = io.FileIO(os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o666), "r+")
    with file:
        with located(path), refusing("cannot be read"):
            _lock(file)
            output = BatchFile(path, file, form)
            if not restart:
                output.read()
        try:
            yield output
        finally:
            with suppress(OSError):
                if is_new and not path.stat().st_size:
                    path.resolve().unlink()


def _lock(file: io.FileIO) -> None:
    """The system drops the lock when the process ends, however it ends. Without locks, `append` still notices."""
    try:
        if sys.platform == "win32":
            import msvcrt

            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise InputError("another batch is writing to the file") from None
    except OSError:
        return  # some network file systems have no locks


def _is_incomplete(line: bytes) -> bool:
    """A kill can cut the last row short, and a power cut can leave zeros where the last rows were to go."""
    return not line.endswith(b"\n") or b"\0" in line
