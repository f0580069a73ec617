"""No command writes over a file that it reads, or under a name that promises another format."""

from pathlib import Path

import pytest
from commands import run

import jaxisrs as ji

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
