"""Compiled programs on disk: when they are used, and when they must not be."""

import os
import stat
import sys
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import run_python

import jaxisrs as ji
from jaxisrs import cache as stored
from jaxisrs.cache import StoredPrograms
from jaxisrs.examples import example_text


class Program:
    """A small program in a store, which counts how often it is compiled."""

    def __init__(self, folder, function=lambda x: 2 * x):
        self.folder = folder
        self.function = function
        self.compilations = 0

    def lower(self, name):
        self.compilations += 1

        def named(x):
            return self.function(x)

        named.__name__ = name
        return jax.jit(named).lower(np.eye(2))

    def __call__(self, key="key"):
        """As a new process would run it."""
        compiled = StoredPrograms(self.folder).program(key, self.lower)
        return compiled and compiled(np.eye(2))[0, 0]


@pytest.fixture
def program(tmp_path, monkeypatch):
    monkeypatch.setattr(ji, "_IMPORTED_AT", float("inf"))  # the source may be edited while the tests run
    return Program(tmp_path)


@pytest.mark.interface
def test_a_stored_program_is_loaded_and_not_compiled(program):
    assert (program(), program(), program.compilations) == (2, 2, 1)
    assert (program("another key"), program.compilations) == (2, 2)


@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[:200] + b"\0\1" + data[202:]]
)
def test_a_damaged_program_is_rebuilt_once(program, damage):
    program()
    (path,) = program.folder.glob("*.program")
    path.write_bytes(damage(path.read_bytes()))
    assert (program(), program(), program.compilations) == (2, 2, 2)


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(stored, "version", lambda name: "0"),
        lambda patch: patch.setattr(stored, "_processor", lambda: ["another"]),
        lambda patch: patch.setenv("XLA_SOMETHING", "1"),
        lambda patch: patch.setattr(ji, "__file__", ji.__file__.replace("__init__", f"link{os.sep}__init__")),
    ],
    ids=["libraries", "processor", "settings", "code"],
)
def test_a_program_does_not_outlive_what_made_it(program, monkeypatch, change):
    program()
    change(monkeypatch)
    assert (program(), program.compilations) == (2, 2)


def test_nothing_is_stored_once_the_files_differ_from_the_running_code(program, monkeypatch):
    monkeypatch.setattr(ji, "_IMPORTED_AT", 0)
    assert (program(), list(program.folder.iterdir())) == (None, [])


def test_a_program_that_depends_on_a_users_function_is_not_stored(program):
    assert (program(lambda: None), list(program.folder.iterdir())) == (None, [])


def test_a_program_that_calls_out_is_refused_once(program):
    program.function = jnp.linalg.inv
    assert (program(), program(), program.compilations) == (None, None, 1)


def test_a_program_that_fails_to_load_is_in_the_debug_log(program, caplog):
    program()
    (path,) = program.folder.glob("*.program")
    with caplog.at_level("DEBUG", "jaxisrs"):
        program()
        assert caplog.text == ""
        path.write_bytes(b"damaged")
        program()
    assert f"{path} failed to load" in caplog.text
    assert "zlib.error" in caplog.text


@pytest.fixture
def enabled(tmp_path, monkeypatch):
    """Gives the files that are left after `enable_cache` in a folder that held these."""
    before = jax.config.values["jax_compilation_cache_dir"]
    monkeypatch.setattr(stored, "own_cache_folder", lambda: tmp_path / "own")

    def left(folder, files):
        (tmp_path / folder / "jaxisrs-programs").mkdir(parents=True)
        for name, data in files.items():
            (tmp_path / folder / name).write_bytes(data)
        ji.enable_cache(tmp_path / folder)
        return {name for name in files if (tmp_path / folder / name).exists()}

    yield left
    monkeypatch.undo()
    ji.enable_cache(before)


WHOLE, CUT, ZSTD = (f"jit_f-{digit * 64}-cache" for digit in "abc")
PROGRAM = f"jaxisrs-programs/{'0' * 40}.program"
FILES = {
    WHOLE: zlib.compress(bytes(1000)),
    CUT: zlib.compress(bytes(1000))[:-5],
    ZSTD: b"\x28\xb5\x2f\xfd\x20\x01\x09\x00\x00x",  # a frame that holds "x"
    PROGRAM: b"code",
    "thesis-cache": b"notes",
    "jaxisrs-programs/my.program.txt": b"notes",
}


@pytest.mark.interface
@pytest.mark.parametrize(
    ("folder", "most_bytes", "removed"),
    [
        ("named", 1e9, set()),
        ("named", 0, {PROGRAM}),
        ("own", 1e9, {CUT}),
        ("own", 0, {PROGRAM, WHOLE, CUT, ZSTD}),
    ],
)
def test_the_cache_removes_only_its_own_files(enabled, monkeypatch, folder, most_bytes, removed):
    monkeypatch.setattr(stored, "MAX_CACHE_BYTES", most_bytes)
    assert enabled(folder, FILES) == FILES.keys() - removed


def test_the_files_used_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "MAX_CACHE_BYTES", 250)
    for used_s in (3, 1, 4, 2):
        (path := tmp_path / str(used_s)).write_bytes(bytes(100))
        os.utime(path, (used_s, used_s))
    stored._trim({path: path.stat() for path in tmp_path.iterdir()})
    assert {path.name for path in tmp_path.iterdir()} == {"3", "4"}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache folder is chosen as on Linux")
def test_an_edited_scenario_compiles_nothing_and_gives_the_same_numbers(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    line = tmp_path / "line.toml"

    def snr(cache):
        return run_python("-m", "jaxisrs", "snr", line, XDG_CACHE_HOME=str(tmp_path / cache), JAX_LOG_COMPILES="1")

    line.write_text(text := example_text("scl-backward"))
    first = snr("one")
    pump = 'pumps = [{ wavelength_nm = 1465, power_mw = 20, direction = "backward" },'
    line.write_text(text.replace("pumps = [", pump).replace("count = 38", "count = 36").replace("= 90", "= 85"))
    second = snr("one")
    assert "Finished XLA compilation" in first.stderr
    assert second.stderr == ""
    assert first.stdout != second.stdout == snr("two").stdout
    assert stat.S_IMODE((tmp_path / "one" / "jaxisrs").stat().st_mode) == 0o700


@pytest.mark.slow
def test_a_restarted_notebook_compiles_nothing(tmp_path):
    notebook = (
        f"import jaxisrs as ji; ji.enable_cache({str(tmp_path)!r}); print(ji.example('c-band').evaluate().snr_db)"
    )
    first, second = (run_python("-c", notebook, JAX_LOG_COMPILES="1") for _ in range(2))
    assert "Finished XLA compilation" in first.stderr
    assert (second.stdout, second.stderr) == (first.stdout, "")
