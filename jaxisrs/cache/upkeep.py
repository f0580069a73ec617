"""Keeping the cache sound and small. Other processes may be using it, so any file can vanish at any moment."""

import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path

MAX_CACHE_BYTES = 1_000_000_000

_ZSTD_MARK = b"\x28\xb5\x2f\xfd"


def trim(files: Iterable[Path]) -> None:
    """Remove the files that were used longest ago, until the rest fit in `MAX_CACHE_BYTES`."""
    by_age = sorted(_with_status(files), key=lambda each: max(each[1].st_atime, each[1].st_mtime), reverse=True)
    total_bytes = 0
    for file, status in by_age:
        total_bytes += status.st_size
        if total_bytes > MAX_CACHE_BYTES:
            with suppress(OSError):
                file.unlink()


def drop_damaged_entries(entries: Iterable[Path], ledger: Path) -> None:
    """Remove each of JAX's entries that does not unpack. JAX would warn of it at every run, and never replace it.

    The ledger lists the entries that have been checked as they now are.
    """
    checked: set[str] = set()
    with suppress(OSError):
        checked = set(ledger.read_text(errors="replace").splitlines())
    sound = set()
    for file, status in _with_status(entries):
        stamp = f"{file.name} {status.st_size} {status.st_mtime_ns}"
        with suppress(OSError):
            if stamp in checked or _unpacks(file.read_bytes()):
                sound.add(stamp)
            else:
                file.unlink()
    if sound != checked:
        with suppress(OSError):
            ledger.write_text("\n".join(sound), errors="replace")


def _with_status(files: Iterable[Path]) -> list[tuple[Path, os.stat_result]]:
    found = []
    for file in files:
        with suppress(OSError):
            found.append((file, file.stat()))
    return found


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
