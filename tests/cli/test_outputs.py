"""No command writes over a file that it reads, or under a name that promises another format."""

import os
import sys
from pathlib import Path

import pytest
from commands import run

import jaxisrs as ji
from jaxisrs.cli import main
from jaxisrs.cli.snr import Format, chosen_format

LINE = """
[[channels]]
frequency_thz = [193, 194]
symbol_rate_gbd = 64
power_dbm = 0
[[spans]]
fiber = "ssmf"
length_km = 80
amplifier = { noise_figure_db = "nf.txt" }
[optimize]
launch = "flat"
power_dbm = [-3, 3]
"""
FILES = {
    "line.toml": LINE,
    "nf.txt": "Gain (dB),NF (dB)\n0,9\n15,6\n30,5\n",
    "points.txt": "launch_dbm\n0\n",
    "measured.toml": '[[measurements]]\nsnr_db = "snr.txt"\n',
    "snr.txt": "Frequency (THz),SNR (dB)\n193,25\n194,25\n",
}
SNR, BUDGET, OPTIMIZE = "snr line.toml", "budget line.toml", "optimize line.toml"
BATCH, CALIBRATE = "batch line.toml points.txt --restart", "calibrate line.toml measured.toml"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The inputs must stay as they are, and no file may be added."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    Path("soft.svg").symlink_to("nf.txt")
    Path("soft").symlink_to("nf.txt")
    Path("hard").hardlink_to("nf.txt")
    Path("here").symlink_to(".")
    before = set(tmp_path.iterdir())
    yield
    assert {name: Path(name).read_text() for name in FILES} == FILES
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    "words",
    [
        *(f"{command} -o nf.txt" for command in (SNR, BUDGET, OPTIMIZE, BATCH, CALIBRATE)),
        *(f"{SNR} -o {name}" for name in ("soft", "hard", "here/here/nf.txt")),
        *(f"{command} -o new --plot soft.svg" for command in (SNR, OPTIMIZE, CALIBRATE)),
        f"{BATCH} -o points.txt",
        f"{CALIBRATE} -o snr.txt",
        f"{CALIBRATE} -o measured.toml",
    ],
)
def test_an_input_is_never_an_output(words):
    done = run(*words.split())
    assert (done.exit_code, done.stdout) == (2, "")
    assert "would overwrite the input" in done.stderr


def test_python_saves_over_the_scenario_but_not_over_its_table():
    scenario = ji.load("line.toml")
    ji.save(scenario, "line.toml")
    with pytest.raises(ji.InputError, match="would overwrite the input"):
        ji.save(scenario, "hard")


@pytest.mark.parametrize(
    ("command", "endings"),
    [
        *((command, ".toml") for command in (SNR, BUDGET)),
        *((command, ".csv .json") for command in (OPTIMIZE, CALIBRATE, "import-gnpy net.json -e eq.json")),
        (BATCH, ".json .toml"),
        (f"{SNR} --format csv", ""),
    ],
)
def test_a_name_that_promises_another_format_is_refused(command, endings):
    for ending in f".xlsx .HTML .pdf .png .csv.gz {endings}".split():
        done = run(*command.split(), "-o", f"r{ending}")
        assert (done.exit_code, done.stdout) == (2, "")
        assert "end the name in ." in done.stderr


def test_a_batch_that_is_already_there_is_judged_by_its_content_unless_it_restarts():
    words = ["batch", "line.toml", "--random", "0", "-o", "measured.toml"]
    assert "--random 0" in run(*words).stderr
    assert "writes no .toml" in run(*words, "--restart").stderr


def test_the_format_option_decides_over_the_ending_with_a_warning(capsys):
    assert chosen_format(Format.JSON, Path("r.json")) is chosen_format(Format.JSON, Path("r.txt")) is Format.JSON
    assert not capsys.readouterr().err
    assert chosen_format(Format.JSON, Path("r.csv")) is Format.JSON
    assert "r.csv ends in .csv" in capsys.readouterr().err


@pytest.mark.parametrize(("own", "level"), [({}, "3"), ({"TF_CPP_MIN_LOG_LEVEL": "0"}, "0")])
def test_the_command_quiets_xlas_log_unless_the_user_has_set_its_level(monkeypatch, own, level):
    monkeypatch.setattr(os, "environ", dict(own))
    monkeypatch.setattr(sys, "argv", ["jaxisrs", "--version"])
    monkeypatch.setattr("gc.freeze", lambda: None)
    with pytest.raises(SystemExit):
        main()
    assert os.environ["TF_CPP_MIN_LOG_LEVEL"] == level
