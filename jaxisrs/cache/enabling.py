"""`enable_cache`."""

import os
import re
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxisrs.cache.folders import closed_folder, own_cache_folder, usable_folder
from jaxisrs.cache.programs import StoredPrograms
from jaxisrs.cache.upkeep import drop_damaged_entries, trim
from jaxisrs.numerics.compiling import use_store

_PROGRAMS = "jaxisrs-programs"
# Only files with these names are ever removed.
_PROGRAM = r"[0-9a-f]{40}\.program(-refused|\.[0-9a-f]{8})?"
_JAX_ENTRY = r".+-[0-9a-f]{64}-cache"


def enable_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, as the command line does, so that a restarted notebook does not compile again.

    The package's own calls are then loaded whole. A `jax.jit` of yours is traced again, but not compiled: this also
    turns on JAX's persistent cache. The programs take at most 1 GB, and are safe to delete.

    Args:
        folder: Where to keep them. `None` takes `JAX_COMPILATION_CACHE_DIR`, or else the user's own cache folder.
            The programs are code that will be run, so choose a folder that no one else can write to.

    Returns:
        The folder in use, or `None` if it cannot be written, and nothing is kept.
    """
    # JAX has read JAX_COMPILATION_CACHE_DIR into its config by now.
    before = jax.config.values["jax_compilation_cache_dir"]
    chosen = before if folder is None else str(Path(folder).expanduser().absolute())
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    if chosen and "://" in chosen:
        return None  # a bucket, which JAX looks after
    is_own = not chosen or Path(chosen) == own_cache_folder()
    found = closed_folder(own_cache_folder()) if is_own else usable_folder(Path(chosen))

    if (found and str(found)) != before:
        jax.config.update("jax_compilation_cache_dir", found and str(found))
        compilation_cache.reset_cache()  # JAX settles on a folder at its first compilation
    programs = found and closed_folder(found / _PROGRAMS)
    use_store(StoredPrograms(programs) if programs else None)
    if found and programs:
        # In a folder that the user chose, JAX's entries may be another project's.
        entries = _named(found, _JAX_ENTRY) if is_own else []
        drop_damaged_entries(entries, ledger=programs / "checked.txt")
        trim([*_named(programs, _PROGRAM), *entries])
    return found


def _named(folder: Path, pattern: str) -> list[Path]:
    return [file for file in folder.glob("*") if re.fullmatch(pattern, file.name)]
