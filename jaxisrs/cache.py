"""Compiled programs on disk, in a folder that is kept private, undamaged and small. Other processes may be using it.

They are whole executables, so loading one skips the tracing and lowering that JAX's own cache still needs.
"""

import dataclasses
import hashlib
import io
import logging
import math
import os
import pickle
import platform
import re
import secrets
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import Enum
from functools import cached_property
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import jax
import platformdirs
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

import jaxisrs
from jaxisrs.numerics.compiling import use_store

MAX_CACHE_BYTES = 1_000_000_000

_ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_PROGRAMS = "jaxisrs-programs"
# Only files with these names are ever removed.
_PROGRAM = r"[0-9a-f]{40}\.program(-refused|\.[0-9a-f]{8})?"
_JAX_ENTRY = r".+-[0-9a-f]{64}-cache"

_Files = dict[Path, os.stat_result]

JAX_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"

_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "optax", "numpy", "scipy")
_VARIABLES = ("XLA_", "EQX_", "LIBTPU_")
_PROCESSOR_KEYS = ("vendor_id", "cpu family", "model", "model name", "flags", "CPU implementer", "CPU part", "Features")
_OWN_MODULES = ("jaxisrs", "builtins", "equinox")

# Calls out of the program, to what only tracing or lowering sets up.
_OUTSIDE_CALLS = ("@lapack_", "_callback", "@cusolver", "@hipsolver")

_log = logging.getLogger(__name__)
_threshold_lock = threading.Lock()
_thresholds_s: list[float] = []  # as each pause found it. Whichever thread leaves last restores the first


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, as the command line does, so that a restarted notebook does not compile again.

    The package's own calls are then loaded whole. A `jax.jit` of yours is traced again, but not compiled: this also
    turns on JAX's persistent cache. The programs take at most 1 GB, and are safe to delete.

    Args:
        folder: Where to keep them. `None` takes `JAX_COMPILATION_CACHE_DIR`, or else the user's own cache folder.
            The programs are code that will be run, so choose a folder that no one else can write to.

    Returns:
        The folder in use, or `None` if it cannot be written, and nothing is kept.

    Examples:
        >>> folder = ji.enable_cache()
        >>> folder.is_dir()
        True
    """
    # JAX has read JAX_COMPILATION_CACHE_DIR into its config by now.
    before = jax.config.values["jax_compilation_cache_dir"]
    chosen = before if folder is None else str(Path(folder).expanduser().absolute())
    jax.config.update(JAX_THRESHOLD, 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    if chosen and "://" in chosen:
        return None  # a bucket, which JAX looks after
    is_own = not chosen or Path(chosen) == own_cache_folder()
    found = _usable_folder(Path(chosen or own_cache_folder()), is_private=is_own)

    if (found and str(found)) != before:
        jax.config.update("jax_compilation_cache_dir", found and str(found))
        compilation_cache.reset_cache()  # JAX settles on a folder at its first compilation
    programs = found and _usable_folder(found / _PROGRAMS, is_private=True)
    use_store(StoredPrograms(programs) if programs else None)
    if found and programs:
        # In a folder that the user chose, JAX's entries may be another project's.
        entries = _files(found, _JAX_ENTRY) if is_own else {}
        _trim(_files(programs, _PROGRAM) | _without_damaged(entries, checklist=programs / "checked.txt"))
    return found


def own_cache_folder() -> Path:
    return platformdirs.user_cache_path("jaxisrs", appauthor=False)


def _usable_folder(folder: Path, *, is_private: bool) -> Path | None:
    """The folder, made if need be, or `None` if it cannot be written. No one else may own or enter a private one."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if is_private:
            if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
                return None
            folder.chmod(0o700)
    except (OSError, ValueError):
        return None
    return folder if os.access(folder, os.R_OK | os.W_OK | os.X_OK) else None


def _files(folder: Path, pattern: str) -> _Files:
    found = {}
    for file in folder.glob("*"):
        with suppress(OSError):
            if re.fullmatch(pattern, file.name):
                found[file] = file.stat()
    return found


def _trim(files: _Files) -> None:
    """Remove the files that were used longest ago, until the rest fit in `MAX_CACHE_BYTES`."""
    total_bytes = 0
    for file in sorted(files, key=lambda file: max(files[file].st_atime, files[file].st_mtime), reverse=True):
        total_bytes += files[file].st_size
        if total_bytes > MAX_CACHE_BYTES:
            with suppress(OSError):
                file.unlink()


def _without_damaged(entries: _Files, checklist: Path) -> _Files:
    """Remove each of JAX's entries that does not unpack. JAX would warn of it at every run, and never replace it.

    The checklist names the entries that have been checked as they now are.
    """
    checked: set[str] = set()
    with suppress(OSError):
        checked = set(checklist.read_text(errors="replace").splitlines())
    intact = {}
    for file, status in entries.items():
        stamp = f"{file.name} {status.st_size} {status.st_mtime_ns}"
        with suppress(OSError):
            if stamp in checked or _unpacks(file.read_bytes()):
                intact[stamp] = file
            else:
                file.unlink()
    if intact.keys() != checked:
        with suppress(OSError):
            checklist.write_text("\n".join(intact), errors="replace")
    return {file: entries[file] for file in intact.values()}


def _unpacks(data: bytes) -> bool:
    """JAX packs an entry with Zstandard where Python has it, and else with zlib. Without the module, it passes."""
    unpackers = ("compression.zstd", "zstandard") if data.startswith(_ZSTD_MARK) else (zlib.__name__,)
    for name in unpackers:
        try:
            import_module(name).decompress(data)
        except ImportError:
            continue
        except Exception:  # each module has errors of its own
            return False
        break
    return True


class _ForeignCodeError(Exception):
    """An argument holds a user's own function or class, which may mean something else in the next process."""


class StoredPrograms:
    """A `ProgramStore` in one folder, with a file for each program."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @cached_property
    def _installation(self) -> str | None:
        return _installation_digest()

    def program(self, identity: object, lower: Callable[[str], Lowered]) -> Compiled | None:
        if self._installation is None:
            _log.debug("no program is stored or loaded, since the package's files may differ from the running code")
            return None
        try:
            key = repr((self._installation, _as_plain_data(identity)))
        except _ForeignCodeError:
            return None
        path = self._folder / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.program"
        if (loaded := _load(path)) is not None:
            return loaded
        refusal = path.with_suffix(".program-refused")
        if os.path.exists(refusal):  # noqa: PTH110 (`Path.exists` can raise)
            return None
        # An executable from JAX's own cache is saved without its code, and fails when run. A new name finds none.
        lowered = lower(f"stored_{secrets.token_hex(8)}")
        text = lowered.as_text()
        if any(call in text for call in _OUTSIDE_CALLS):
            with suppress(OSError):
                refusal.touch()
            return None
        with _pausing_jax_cache():
            compiled = lowered.compile()
        if _installation_digest() == self._installation:  # tracing may have imported files that were edited meanwhile
            _save(path, compiled)
        return compiled


def _installation_digest() -> str | None:
    """Of the code, the libraries and the machine. `None` if the files are no longer the code that is running."""
    package = Path(jaxisrs.__file__).parent
    digest = hashlib.sha256()
    try:
        sources = sorted(package.rglob("*.py"))
        if not sources or max(source.stat().st_mtime for source in sources) > jaxisrs._IMPORTED_AT:
            return None
        for source in sources:
            digest.update(source.relative_to(package).as_posix().encode() + source.read_bytes())
        libraries = [version(name) for name in _LIBRARIES]
    except (OSError, ImportError):
        return None
    device = jax.local_devices()[0]
    variables = sorted(item for item in os.environ.items() if item[0].startswith(_VARIABLES))
    machine = (sys.version, platform.machine(), _processor(), device.device_kind, device.client.platform_version)
    digest.update(repr((libraries, variables, machine, jax.device_count())).encode())
    return digest.hexdigest()


def _processor() -> list[str]:
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if found := sorted({line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_KEYS}):
            return found
    return [platform.processor(), platform.node()]  # without its features, only the same machine is safe


def _as_plain_data(value: object) -> object:
    """A static argument or the structure of a pytree, as plain data whose `repr` tells it from any other."""
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return value
    if isinstance(value, PyTreeDef):
        return _as_plain_data(value.node_data()), _as_plain_data(value.children())
    if isinstance(value, type):
        return _class_name(value)
    kind = _class_name(type(value))
    if isinstance(value, tuple | list):
        return kind, [_as_plain_data(each) for each in value]
    if isinstance(value, dict):
        return kind, _as_plain_data(list(value.items()))
    if isinstance(value, Enum):
        return kind, value.name
    if dataclasses.is_dataclass(value):
        return kind, [_as_plain_data(getattr(value, field.name)) for field in dataclasses.fields(value)]
    if type(value).__module__.startswith("equinox") and not callable(value):  # its sentinels for absent fields
        return kind, _as_plain_data(getattr(value, "__dict__", None))
    raise _ForeignCodeError


def _class_name(kind: type) -> str:
    if kind.__module__.partition(".")[0] not in _OWN_MODULES:
        raise _ForeignCodeError
    return f"{kind.__module__}.{kind.__qualname__}"


@contextmanager
def _pausing_jax_cache() -> Iterator[None]:
    """While any thread is inside, JAX's own cache takes no new entry. It would be a second copy."""
    with _threshold_lock:
        _thresholds_s.append(jax.config.values[JAX_THRESHOLD])
        jax.config.update(JAX_THRESHOLD, math.inf)
    try:
        yield
    finally:
        with _threshold_lock:
            jax.config.update(JAX_THRESHOLD, _thresholds_s.pop())


class _Pickler(pickle.Pickler):
    """Equinox's pytree structures hold sentinels that it knows by identity. Those are stored by name."""

    def persistent_id(self, value: object) -> tuple[str, str] | None:
        module = type(value).__module__
        if not module.startswith("equinox"):
            return None
        return next(((module, name) for name, known in vars(sys.modules[module]).items() if known is value), None)


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: tuple[str, str]) -> object:
        return getattr(import_module(place[0]), place[1])


def _load(path: Path) -> Compiled | None:
    """`None` for a file that is missing or damaged. zlib's checksum finds damage before anything is run."""
    try:
        code, inputs, outputs = _Unpickler(io.BytesIO(zlib.decompress(path.read_bytes()))).load()
        first = jax.local_devices()[:1]
        loaded = serialize_executable.deserialize_and_load(code, inputs, outputs, execution_devices=first)
    except FileNotFoundError:
        _log.debug("there is no stored program %s", path)
        return None
    except Exception:
        _log.debug("the stored program %s failed to load, and is compiled again", path, exc_info=True)
        return None
    with suppress(OSError):
        os.utime(path)  # so that the programs in use are the last to be trimmed
    return loaded


def _save(path: Path, compiled: Compiled) -> None:
    """Whole or not at all. A program that cannot be kept is no fault: it is only compiled again."""
    temporary = path.with_name(f"{path.name}.{secrets.token_hex(4)}")
    try:
        pickled = io.BytesIO()
        _Pickler(pickled).dump(serialize_executable.serialize(compiled))
        temporary.write_bytes(zlib.compress(pickled.getvalue(), 1))
        temporary.replace(path)
    except Exception:
        _log.debug("the program %s could not be stored", path, exc_info=True)
    with suppress(OSError):
        temporary.unlink(missing_ok=True)
