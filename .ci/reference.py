"""Run the shared folder's checker with every command in this one process, where they share their programs."""

import runpy
import sys
from pathlib import Path
from subprocess import CompletedProcess
from unittest import mock

from typer.testing import CliRunner

from jaxisrs.cli import app

FOLDERS = {"closed-form": ("reference", "hardware"), "integral": ("reference", "hardware"), "egn": ("egn",)}


def run_here(words: list[str], **_options: object) -> CompletedProcess:
    import jax

    # XLA aborts at Linux's limit on memory maps, which many programs reach.
    if Path("/proc/self/maps").read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
    done = CliRunner().invoke(app, words[1:], catch_exceptions=False)
    return CompletedProcess(words, done.exit_code, done.stdout, done.stderr)


def main(shared: Path) -> bool:
    check = runpy.run_path(str(shared / "check_reference.py"))["check"]
    verdicts = []
    for nli, folders in FOLDERS.items():
        for folder in folders:
            with mock.patch("subprocess.run", run_here):
                passed = [check(path, nli, "jaxisrs") for path in sorted(shared.glob(f"{folder}/*.toml"))]
            print(f"{sum(passed)} of {len(passed)} in {folder} are within tolerance ({nli})")
            verdicts.append(bool(passed) and all(passed))
    return all(verdicts)


if __name__ == "__main__":
    sys.exit(not main(Path(sys.argv[1])))
