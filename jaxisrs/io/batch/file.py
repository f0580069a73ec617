"""A batch's output file, which grows by whole rows and can be taken up again after any interruption."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxisrs.errors import InputError
from jaxisrs.io.batch.rows import FORMAT_VERSION, LAST_COLUMNS, RowFormat, Tally
from jaxisrs.io.files import is_stream, refusing
from jaxisrs.places import located

_LONGEST_LINE = 2**22
_LOCKED_BYTE = 2**40  # past any batch's end, since Windows keeps even readers from a locked byte
_WAY_OUT = "choose another --output, or give --restart to replace it"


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
            lines = iter(lambda: reader.readline(_LONGEST_LINE), b"")
            header = next(lines, b"")
            start = header.partition(b"\0")[0]
            is_own = self._form.header.startswith(start) or self._form.header_with(()).startswith(start)
            if _is_torn(header) and is_own and self._is_blank(header):
                return
            if not header.rstrip().endswith(",".join(LAST_COLUMNS).encode()):
                raise InputError(f"the file exists, and is not the output of a batch: {_WAY_OUT}")
            for line in lines:
                if _is_torn(line) and self.tally.rows < self._form.size:
                    break
                if not self.tally.rows:
                    self._form.keep_labels_of(header)
                    expected = self._form.header
                if header != expected or not self._form.is_row(line, self.tally.rows):
                    raise InputError(f"{self._fault_in(line)}: {_WAY_OUT}")
                self._note(line)
        self._whole_bytes += len(header) if self.tally.rows else 0

    def append(self, rows: bytes) -> None:
        """Add rows, and see them onto the disk. If that fails, the file keeps just the rows that it had."""
        if os.fstat(self._file.fileno()).st_size != self._known_bytes:
            raise InputError(f"{self._path}: another program has changed the file during the batch")
        header = b"" if self._whole_bytes else self._form.header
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
            self._note(line)
        self._known_bytes = self._whole_bytes

    def _note(self, line: bytes) -> None:
        self._form.count(line, self.tally)
        self.last_row = line
        self._whole_bytes = self._whole_bytes + len(line)

    def _is_blank(self, start: bytes) -> bool:
        """Whether the file holds no more than this start of a header, and then zeros."""
        return len(start) == self._known_bytes and b"\0" not in start.rstrip(b"\0")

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
        _take_lock(file)
    except (BlockingIOError, PermissionError):
        raise InputError("another batch is writing to the file") from None
    except OSError:
        return  # some network file systems have no locks


def _take_lock(file: io.FileIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        try:
            file.seek(_LOCKED_BYTE)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        finally:
            file.seek(0)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _is_torn(line: bytes) -> bool:
    """A kill can cut the last row short, and a power cut can leave zeros where the last rows were to go."""
    return not line.endswith(b"\n") or b"\0" in line
