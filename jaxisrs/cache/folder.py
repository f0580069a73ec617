"""`enable_cache`, and keeping its folder private, undamaged and small. Other processes may be using it too."""

import os
import re
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxisrs.cache.programs import JAX_THRESHOLD, StoredPrograms
from jaxisrs.numerics.compiling import use_store

MAX_CACHE_BYTES = 1_000_000_000

_ZSTD_MARK = b"\x28\xb5\x2f\xfd"
_PROGRAMS = "jaxisrs-programs"
# Only files with these names are ever removed.
_PROGRAM = r"[0-9a-f]{40}\.program(-refused|\.[0-9a-f]{8})?"
_JAX_ENTRY = r".+-[0-9a-f]{64}-cache"

_Files = dict[Path, os.stat_result]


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
