"""The `example` and `snr` commands, and what all commands share."""

import contextlib
import csv
import json
import os
import re
import subprocess
import sys

import equinox as eqx
import numpy as np
import pytest
from commands import run, run_python

import jaxisrs as ji
from jaxisrs.examples import example_names, example_text

# These share an example's shape, and so its compilation. The S band is dark.
LINE = example_text("scl-backward").replace("power_dbm = 0", "power_dbm = -inf")
OPAQUE = re.sub(r"power_mw = \d+", "power_mw = 0", LINE).replace('"ssmf"', '"opaque"') + (
    f"[fibers.opaque]\ntype = 'ssmf'\nloss_db_km.wavelength_nm = {[*range(1200, 1751, 5)]}\n"
    f"loss_db_km.value = {[99] * 111}"
)
KEYS = [
    *("frequency_thz", "wavelength_nm", "launch_dbm", "span_gain_db", "snr_spm_db", "snr_xpm_db", "snr_nli_db"),
    *("snr_ase_db", "snr_drb_db", "snr_trx_db", "osnr_db", "gsnr_db", "snr_db"),
]
OCCASIONAL = ["snr_fwm_db", "margin_db"]


@pytest.fixture
def line(tmp_path):
    (path := tmp_path / "line.toml").write_text(LINE)
    return path


@pytest.mark.interface
@pytest.mark.parametrize("words", [["--help"], ["snr", "--help"], ["example", "c-band"]])
def test_help_and_example_import_no_jax(words):
    done = run_python("-X", "importtime", "-m", "jaxisrs", *words)
    imported = {row.split("|")[-1].strip() for row in done.stderr.splitlines()}
    assert done.stdout
    assert "typer" in imported
    assert not imported & {"jax", "jaxlib", "numpy"}


def test_example_lists_and_prints():
    names = [row.split()[0] for row in run("example").stdout.splitlines()]
    assert {"c-band", "scl-backward", "scl-both", "design-scl"} <= set(names)
    assert run("example", "scl-both").stdout == example_text("scl-both")
    wrong = run("example", "scl-backwards")
    assert (wrong.exit_code, wrong.stdout) == (2, "")
    assert "Did you mean 'scl-backward'?" in wrong.stderr


@pytest.mark.parametrize(
    "name", [name if "scl" in name else pytest.param(name, marks=pytest.mark.slow) for name in example_names()]
)
def test_an_example_evaluates_without_warnings(name, line):
    line.write_text(run("example", name).stdout)
    done = run("snr", line, "--format", "json")
    assert (done.exit_code, done.stderr) == (0, "")
    assert 10 < min(json.loads(done.stdout)["channels"]["snr_db"]) < 25


def test_json_is_the_result_in_rising_frequency_with_null_for_what_is_not_finite(line):
    report, result = json.loads(run("snr", line, "--format", "json").stdout), ji.load(line).evaluate()
    assert (list(report), list(report["channels"])) == (["throughput_tbps", "warnings", "channels"], KEYS + OCCASIONAL)
    assert {value for key in OCCASIONAL for value in report["channels"][key]} == {None}
    assert report["throughput_tbps"] == result.throughput_tbps
    assert report["channels"]["launch_dbm"] == [-1] * 93 + [None] * 38
    for key in KEYS:
        assert report["channels"][key] == [x if np.isfinite(x) else None for x in getattr(result, key).tolist()]


@pytest.mark.interface
def test_csv_and_the_table_say_what_json_says(line, tmp_path):
    for name in ("out.json", "out.csv"):
        assert run("snr", line, "--output", tmp_path / name).stdout == ""
    report = json.loads((tmp_path / "out.json").read_text())
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert list(rows[0]) == KEYS
    for key in KEYS:
        assert [float(row[key]) if row[key] else None for row in rows] == report["channels"][key]
    table = run("snr", line).stdout
    assert f"{report['throughput_tbps']:.2f} Tb/s" in table
    assert f"{report['channels']['snr_db'][92]:.2f}" == table.splitlines()[-39].split()[-1]


@pytest.mark.skipif(sys.platform == "win32", reason="it needs a pseudo-terminal")
def test_a_terminal_ends_on_the_warnings_and_the_summary_and_a_pipe_starts_with_the_summary(line):
    line.write_text(LINE.replace("power_mw = ", "power_mw = 0."))
    assert run("snr", line).stdout.split()[0] == "Band"
    reader, writer = os.openpty()
    with subprocess.Popen([sys.executable, "-m", "jaxisrs", "snr", line], stdout=writer, stderr=writer) as command:
        os.close(writer)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux says that the terminal has closed
            while piece := os.read(reader, 4096):
                shown += piece
    os.close(reader)
    last = shown.decode().splitlines()[-6:]
    assert command.returncode == 0
    assert [row.split()[0] for row in last] == ["warning:", "Band", "1", "2", "3", "Throughput:"]


def test_a_warning_goes_once_to_standard_error_and_into_the_json(line):
    line.write_text(LINE.replace("power_mw = ", "power_mw = 0."))
    done = run("snr", line, "--format", "json")
    (warning,) = json.loads(done.stdout)["warnings"]
    assert (done.exit_code, done.stderr) == (0, f"warning: {warning}\n")
    assert "If it is in W, write 800" in warning


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        (LINE.replace("= 90", "= 90000"), 2, "line.toml: spans[0]: length_km = 90000"),
        (LINE + '[fibers."\\u001b[2J\\n"]', 2, r"fibers.\x1b[2J\n: the key"),
        (None, 2, "line.toml: cannot be read: No such file"),
        (OPAQUE, 3, "line.toml: "),
    ],
    ids=["bad value", "control characters", "no file", "no solution"],
)
def test_a_failure_has_its_status_and_one_line_and_leaves_the_output(line, tmp_path, text, status, message):
    line.write_text(text) if text else line.unlink()
    (output := tmp_path / "out.json").write_text("before")
    done = run("snr", line, "--output", output)
    assert (done.exit_code, done.stdout) == (status, "")
    (error,) = [row for row in done.stderr.splitlines() if not row.startswith("warning: ")]
    assert error.startswith("error: ")
    assert message in error
    assert output.read_text() == "before"
    assert {path.name for path in tmp_path.iterdir()} <= {"line.toml", "out.json"}


@pytest.mark.parametrize(
    ("output", "message"), [("line.toml", "writes no .toml"), ("a/b", "no folder"), (".", "it is a folder")]
)
def test_an_output_that_will_not_do_is_refused(line, output, message):
    done = run("snr", line, "--output", line.parent / output)
    assert (done.exit_code, line.read_text()) == (2, LINE)
    assert message in done.stderr


@pytest.mark.interface
def test_a_wrong_option_is_bad_input(line):
    assert run("snr", line, "--nli", "exact").exit_code == 2


def test_the_name_of_an_example_in_place_of_a_file_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run("snr", "c-band.toml")
    assert result.exit_code == 2
    assert "jaxisrs example c-band > c-band.toml" in result.stderr


def test_python_gets_the_same_example(line):
    line.write_text(example_text("scl-both"))
    assert eqx.tree_equal(ji.example("scl-both").link, ji.load(line).link)
    with pytest.raises(ji.InputError, match="Did you mean 'scl-both'"):
        ji.example("scl-bath")
