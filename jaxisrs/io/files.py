"""Reading a file of bounded size, and writing one whole or not at all, and never over an input."""

import os
import re
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Literal

from jaxisrs.errors import InputError

MAX_FILE_BYTES = 5_000_000

_PATH_ERRORS = (OSError, ValueError, RuntimeError)  # the last two for a NUL in the name and a loop of links
_MOST_LINKS = 40
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
# By device and inode, which every link to a file and every spelling of its path share.
_uses: ContextVar[dict[tuple[int, int], dict[str, Path]] | None] = ContextVar("uses", default=None)


@contextmanager
def protecting_inputs() -> Iterator[None]:
    """Refuse a file that the block both reads and means to write, as soon as the second use is known."""
    token = _uses.set(_uses.get() or {})
    try:
        yield
    finally:
        _uses.reset(token)


@contextmanager
def refusing(action: str, kinds: tuple[type[Exception], ...] = _PATH_ERRORS) -> Iterator[None]:
    """Turn the system's refusal of a path into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        raise InputError(f"{action}: {getattr(error, 'strerror', None) or error}") from None


def read_bytes(path: Path, most_bytes: int = MAX_FILE_BYTES) -> bytes:
    """The content of a file or a pipe. Errors do not name the path: wrap the call in `located(path)`."""
    with refusing("cannot be read"), path.open("rb") as file:
        _record("input", path)
        data = file.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise InputError(f"the file is larger than the limit of {most_bytes / 1e6:g} MB")
    return data


def folder_of(path: Path) -> Path:
    """The folder that the paths in a file start from: that of the file itself, not of a link to it."""
    return Path.cwd() if _is_pipe_or_device(path) else path.resolve().parent


def is_stream(path: Path) -> bool:
    """Whether `path` must be written to and never replaced: a pipe, a device, or a descriptor such as /dev/stdout."""
    return _descriptor(path) is not None or _is_pipe_or_device(path)


def check_destination(path: Path) -> None:
    """Refuse a path that `writing` would fail on. Call it before long work."""
    with refusing(f"{path}: cannot be written"):
        _record("output", path)
        if (descriptor := _own_descriptor(path)) is not None:
            os.write(descriptor, b"")
        elif not is_stream(path):
            _draft_beside(path.resolve()).unlink()


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a path to write to. What it holds reaches `path` if the block succeeds, and is dropped if not."""
    with refusing(f"{path}: cannot be written"):
        _record("output", path)
        drafting = _appending(path) if is_stream(path) else _replacing(path.resolve())  # a link stays a link
    with refusing(f"{path}: cannot be written", (OSError,)), drafting as draft:
        yield draft


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with writing(path) as draft:
        draft.write_bytes(text.encode(errors="backslashreplace"))


def _record(use: Literal["input", "output"], path: Path) -> None:
    if (uses := _uses.get()) is None or not path.is_file():
        return
    status = path.stat()
    paths = uses.setdefault((status.st_dev, status.st_ino), {})
    paths[use] = path
    if len(paths) > 1:
        raise InputError(f"the output {paths['output']} would overwrite the input {paths['input']}")


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    draft = _draft_beside(target)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def _appending(path: Path) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder) / path.name
        yield draft
        for printed in filter(None, (sys.stdout, sys.stderr)):
            printed.flush()
        # Opened again by name, a log would get a second position, and one writer would overwrite the other.
        descriptor = _own_descriptor(path)
        with path.open("ab") if descriptor is None else open(descriptor, "wb", closefd=False) as stream:
            stream.write(draft.read_bytes())


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and (path.is_fifo() or path.is_socket() or stat.S_ISCHR(path.stat().st_mode))


def _descriptor(path: Path) -> re.Match[str] | None:
    """The entry in a process's folder of descriptors that `path` is, or that its links lead through."""
    for _ in range(_MOST_LINKS):
        path = path.parent.resolve() / path.name
        if found := _DESCRIPTOR.fullmatch(path.as_posix()):
            return found
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _own_descriptor(path: Path) -> int | None:
    found = _descriptor(path)
    return int(found["number"]) if found and found["process"] in (None, str(os.getpid())) else None


def _draft_beside(target: Path) -> Path:
    if target.is_dir():
        raise OSError("it is a folder")
    if not target.parent.is_dir():
        raise OSError(f"there is no folder {target.parent}")
    if target.exists() and not os.access(target, os.W_OK):
        raise OSError("it is read-only")
    draft = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}{target.suffix}")
    draft.touch(exist_ok=False)
    return draft
