"""Whole executables on disk. Loading one skips the tracing and lowering that JAX's own cache still needs."""

import dataclasses
import hashlib
import io
import logging
import math
import os
import pickle
import platform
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
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

import jaxisrs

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
