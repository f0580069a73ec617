"""`jaxisrs.plot` and `--plot`: what is drawn is the data, and what cannot be drawn is refused."""

import dataclasses
import os
import re
import subprocess
import sys

import jax
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from calibrations import calibration
from commands import run
from links import small_link
from matplotlib.figure import Figure

import jaxisrs as ji
from jaxisrs.examples import example_text

# Two bands of four channels. One channel is dark, which leaves the first one alone.
FREQUENCY_THZ = np.array([188.0, 188.1, 188.2, 188.3, 193.4, 193.5, 193.6, 193.7])
WAVELENGTH_NM = 299_792.458 / FREQUENCY_THZ
POWER_DBM = np.array([1, -np.inf, 2, 3, 0, 1, 2, 1])
LIT = np.isfinite(POWER_DBM)
# That one has names for an axis and no legend, and is tested with the calibration.
FIGURES = [name for name in ji.plot.__all__ if name != "parameters"]
SCENARIO = """
[[channels]]
frequency_thz = [193.4]
symbol_rate_gbd = 64
power_dbm = 0
[[spans]]
fiber = "ssmf"
length_km = 80
amplifier = { noise_figure_db = 5 }
pumps = [{ wavelength_nm = 1450, power_mw = 200, direction = "backward" }]
[optimize]
pump_power_mw = [0, 300]
"""


def line(**changes):
    return small_link(**{"frequency_thz": FREQUENCY_THZ, "power_dbm": POWER_DBM, "repeat": 3} | changes)


def curves(ax):
    return {curve.get_label(): curve for curve in ax.get_lines()}


def points(curve):
    xy = curve.get_xydata()
    return xy[np.isfinite(xy).all(axis=1)].T


def pieces(curve):
    """The number of points in each unbroken stretch."""
    return [len(run) for run in "".join(" x"[int(each)] for each in np.isfinite(curve.get_ydata())).split()]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return ji.evaluate(line(transceiver_snr_db=25))


@pytest.fixture(scope="module")
def profiles():
    return ji.raman_profile(line(power_mw=(250, 0, 100), connector_in_db=0.5))


@pytest.fixture(scope="module")
def budget():
    return ji.span_budget(line())


@pytest.fixture(scope="module")
def optimum(result):
    link = line(power_dbm=POWER_DBM + 1, power_mw=(300, 0, 50), wavelength_nm=(1430, 1452, 1470))
    tried = np.array([[5, 7, np.nan, 2, 8], [5, 7, 7, 7, 8]])
    return ji.Optimum(
        **dict.fromkeys(["value", "integral_value", "start_value", "start_integral_value"], 8.0),
        link=link,
        result=ji.evaluate(link),
        start_link=line(),
        start_result=result,
        design=ji.Design(),
        ended="converged",
        binding=(),
        notes=(),
        history=ji.History(*tried, np.array([0, 0, 0, 1, 1])),
    )


@pytest.fixture
def arguments(result, profiles, budget, optimum):
    return {
        "snr": [result],
        "margin": [{f"{db} dB required": dataclasses.replace(result, margin_db=result.snr_db - db) for db in (15, 18)}],
        "measured": [calibration()],
        "spectrum": [FREQUENCY_THZ, POWER_DBM],
        "raman_gain": [budget],
        "line_power": [profiles],
        **{name: [profiles[0]] for name in ("span_power", "fit")},
        **{name: [optimum] for name in ("before_after", "pumps", "history")},
    }


@pytest.fixture
def scenario(tmp_path):
    (path := tmp_path / "line.toml").write_text(SCENARIO)
    return path


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_takes_or_makes_axes_with_units_and_changes_no_setting(name, arguments):
    settings, draw = dict(mpl.rcParams.copy()), getattr(ji.plot, name)
    own = Figure().subplots()
    assert draw(*arguments[name], own) is own
    assert not plt.get_fignums()
    assert draw(*arguments[name]).figure is plt.gcf()
    assert re.search(r"\((nm|km)\)$|^Designs tried$", own.get_xlabel())
    assert name == "spectrum" or re.search(r"\((dB|dBm|mW|Tb/s)\)$", own.get_ylabel())
    assert dict(mpl.rcParams.copy()) == settings


@pytest.mark.parametrize("size", [(7, 4), (4.5, 3.2)])
@pytest.mark.parametrize("name", [name for name in FIGURES if name != "spectrum"])
def test_the_legend_lies_inside_the_axes_and_above_the_data(name, size, arguments):
    ax = getattr(ji.plot, name)(*arguments[name], Figure(size, layout="constrained").subplots())
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert ax.bbox.x0 <= box.x0 < box.x1 <= ax.bbox.x1
    assert box.y0 > ax.transData.transform((0, ax.dataLim.y1))[1]


@pytest.mark.parametrize(
    ("steps_ghz", "expected"),
    [
        ([], [1]),
        ([100], [2]),
        ([5000], [1, 1]),
        ([100, 100, 500, 100], [3, 2]),
        ([50, 50, 100, 50, 50], [3, 3]),
        ([50, 50, 300, 300, 50, 50], [3, 1, 3]),
        ([50, 50, 50, 150, 150, 150], [7]),
        ([50, 50, 50, 250, 150, 150], [4, 3]),
        ([75, 87.5, 75, 87.5], [5]),
        ([1000, 1000, 1000], [1, 1, 1, 1]),
    ],
)
def test_no_line_crosses_a_gap_and_no_channel_vanishes(steps_ghz, expected):
    frequency_thz = 190 + np.cumsum([0, *steps_ghz]) / 1e3
    (curve,) = ji.plot.spectrum(frequency_thz[::-1], 2 * frequency_thz[::-1], x="frequency_thz").get_lines()
    assert pieces(curve) == expected
    np.testing.assert_allclose(points(curve), [frequency_thz, 2 * frequency_thz])
    assert (np.sum(curve.get_markevery()) if curve.get_marker() == "o" else 0) == expected.count(1)


def test_snr_shows_each_cause_that_counts(result):
    drawn = curves(ji.plot.snr(result))
    for label, key in {
        "Total": "snr_db",
        "ASE": "snr_ase_db",
        "NLI": "snr_nli_db",
        "Transceiver": "snr_trx_db",
    }.items():
        np.testing.assert_allclose(points(drawn[label]), [WAVELENGTH_NM[LIT], getattr(result, key)[LIT]])
        assert pieces(drawn[label]) == [1, 2, 4]
    assert len({curve.get_color() for curve in drawn.values()}) == len(drawn)
    for rayleigh_per_km, counts in ((1e-5, False), (5e-4, True)):
        drawn = curves(ji.plot.snr(ji.evaluate(line(fiber={"rayleigh_per_km": rayleigh_per_km}))))
        assert ("Double Rayleigh" in drawn, "Transceiver" in drawn) == (counts, False)


def test_raman_gain_shows_the_chosen_span(budget):
    budget = dataclasses.replace(budget, on_off_gain_db=budget.on_off_gain_db + np.arange(3)[:, None])
    drawn = curves(ji.plot.raman_gain(budget, span=2))
    np.testing.assert_allclose(points(drawn["On-off gain"])[1], budget.on_off_gain_db[2, LIT], atol=1e-4)
    np.testing.assert_allclose(points(drawn["Effective noise figure"])[1], budget.effective_noise_figure_db[2, LIT])


def test_span_power_starts_from_the_launch_and_ends_on_the_backward_pumps(profiles):
    ax = ji.plot.span_power(profiles[0])
    (channels,) = ax.collections
    np.testing.assert_allclose(
        [path[0] for path in channels.get_segments()], [[0, dbm - 0.5] for dbm in POWER_DBM[LIT]]
    )
    np.testing.assert_allclose(channels.get_array(), WAVELENGTH_NM[LIT])
    ends = {label: curve.get_xydata()[-1] for label, curve in curves(ax).items()}
    assert list(ends) == ["← 1425 nm", "← 1480 nm"]
    np.testing.assert_allclose(list(ends.values()), [[80, 10 * np.log10(250)], [80, 20]], atol=0.01)


def test_many_pumps_share_a_legend_entry():
    directions = ("forward", "backward") * 10
    profile = ji.Profile(np.array([0, 50]), np.linspace(193, 215, 21), np.zeros(21), np.zeros((21, 2)), 1, directions)
    ax = ji.plot.span_power(profile)
    assert len(ax.get_lines()) == 21
    assert ax.get_legend_handles_labels()[1] == ["Channel, 1553.3 nm", "→ forward pumps", "← backward pumps"]


def test_line_power_lays_the_spans_end_to_end():
    frequency_thz, launch_dbm = [188, 188.1, 193, 193.1], np.array([[0], [2], [-3], [-1]])
    spans = [ji.Profile.from_samples([0, km], frequency_thz, launch_dbm - [0, 0.2 * km]) for km in (50, 100)]
    drawn = curves(ji.plot.line_power(spans))
    np.testing.assert_allclose(points(drawn["1594–1595 nm"]), [[0, 50, 50, 150], [1, -9, 1, -19]])
    np.testing.assert_allclose(points(drawn["1553 nm"]), [[0, 50, 50, 150], [-2, -12, -2, -22]])


def test_fit_pairs_the_nearest_lit_channel_with_its_fit(profiles):
    solved, fitted = ji.plot.fit(profiles[0], wavelength_nm=WAVELENGTH_NM[1] - 0.01).get_lines()
    assert solved.get_label().startswith(f"{WAVELENGTH_NM[2]:.1f} nm")
    np.testing.assert_allclose(solved.get_ydata(), profiles[0].gain_db[2])
    np.testing.assert_allclose(fitted.get_ydata(), solved.get_ydata(), atol=0.1)


def test_a_design_before_and_after(optimum):
    launch = curves(ji.plot.before_after(optimum, key="launch_dbm"))
    np.testing.assert_allclose([points(launch[key])[1] for key in ("Before", "After")], POWER_DBM[LIT] + [[0], [1]])
    pumps = curves(ji.plot.pumps(optimum))
    np.testing.assert_allclose(points(pumps["Before, forward"]), [[1452], [150]])
    np.testing.assert_allclose(points(pumps["After, backward"]), [[1430, 1470], [300, 50]])
    assert "After, forward" not in pumps  # it is idle
    history = curves(ji.plot.history(optimum))
    np.testing.assert_allclose(points(history["Tried"]), [[1, 2, 4, 5], [5, 7, 2, 8]])
    np.testing.assert_allclose(points(history["Best so far"])[1], [5, 7, 7, 7, 8])


def test_empty_figures_say_why(optimum):
    dark = line(power_dbm=-np.inf, power_mw=0)
    unpumped = line(wavelength_nm=[], power_mw=[], direction=[])
    profiles = ji.raman_profile(dark)
    for ax, text in [
        (ji.plot.snr(ji.evaluate(dark)), "dark"),
        (ji.plot.raman_gain(ji.span_budget(dark)), "dark"),
        (ji.plot.span_power(profiles[0]), "dark"),
        (ji.plot.line_power(profiles), "dark"),
        (ji.plot.fit(profiles[0]), "dark"),
        (ji.plot.pumps(dataclasses.replace(optimum, link=unpumped, start_link=unpumped)), "No pumps"),
        (ji.plot.history(dataclasses.replace(optimum, history=ji.History(*np.zeros((3, 0))))), "No design"),
    ]:
        assert text in ax.texts[0].get_text()
        ax.figure.draw_without_rendering()


def test_a_failed_solve_is_refused(optimum):
    impossible = jax.tree.map(lambda leaf: leaf * np.nan if np.shape(leaf) == (3,) else leaf, line())
    failed, profiles = ji.evaluate(impossible, throw=False), ji.raman_profile(impossible, throw=False)
    for draw, argument in [
        (ji.plot.snr, failed),
        (ji.plot.raman_gain, ji.span_budget(impossible, throw=False)),
        (ji.plot.span_power, profiles[0]),
        (ji.plot.fit, profiles[0]),
        (ji.plot.line_power, profiles),
    ]:
        with pytest.raises(ji.InputError, match="did not converge"):
            draw(argument)
    assert not plt.get_fignums()
    drawn = curves(ji.plot.before_after(dataclasses.replace(optimum, start_result=failed)))
    assert [pieces(drawn[label]) for label in ("Before (no solution)", "After")] == [[], [1, 2, 4]]


def test_wrong_arguments_are_named(result, profiles, budget, optimum):
    other = ji.Profile.from_samples([0, 1], [193], [[0, 0]])
    for call, message in [
        (lambda: ji.plot.snr(line()), "expected Result"),
        (lambda: ji.plot.snr(result, "left"), "expected Axes"),
        (lambda: ji.plot.snr(result, x="nm"), "wavelength_nm, frequency_thz"),
        (lambda: ji.plot.snr(jax.tree.map(lambda leaf: leaf[None], result)), "holds a batch"),
        (lambda: jax.jit(ji.plot.snr)(result), "outside jit"),
        (lambda: ji.plot.spectrum(WAVELENGTH_NM, POWER_DBM), "frequency_thz"),
        (lambda: ji.plot.spectrum(FREQUENCY_THZ, [1, 2]), "values has 2"),
        (lambda: ji.plot.span_power(profiles), "pick one span"),
        (lambda: ji.plot.line_power([profiles[0], other]), "the same channels"),
        (lambda: ji.plot.line_power([]), "at least one span"),
        (lambda: ji.plot.fit(profiles[0], wavelength_nm=1.55), "wavelength_nm = 1.55"),
        (lambda: ji.plot.raman_gain(budget, span=3), "from 0 to 2"),
        (lambda: ji.plot.before_after(optimum, key="snr"), "snr_db"),
        (lambda: ji.plot.history(result), "expected Optimum"),
    ]:
        with pytest.raises(ji.InputError, match=message):
            call()
    assert not plt.get_fignums()


@pytest.mark.parametrize(("name", "mark"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF"), ("a.svg", b"<?xml")])
def test_snr_draws_each_format_and_still_prints(name, mark, scenario, tmp_path):
    done = run("snr", scenario, "--plot", tmp_path / name)
    assert (done.exit_code, done.stdout, done.stderr) == (0, run("snr", scenario).stdout, "")
    assert (tmp_path / name).read_bytes().startswith(mark)
    assert {path.name for path in tmp_path.iterdir()} == {name, scenario.name}


@pytest.mark.parametrize("command", ["snr", "optimize"])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("a.txt", ".png, .pdf, .svg"),
        ("a", ".png, .pdf, .svg"),
        ("nowhere/a.png", "no folder"),
        ("folder.png", "it is a folder"),
        ("link.svg", "the same file"),
        ("in.svg", "overwrite the input"),
    ],
)
def test_a_bad_path_is_refused_before_the_scenario_is_read(command, name, message, tmp_path):
    (tmp_path / "folder.png").mkdir()
    (tmp_path / "in.svg").write_text("no scenario")
    (tmp_path / "link.svg").symlink_to("out")
    done = run(command, tmp_path / "in.svg", "--output", tmp_path / "out", "--plot", tmp_path / name)
    assert done.exit_code == 2
    assert message in done.stderr
    assert {path.name for path in tmp_path.iterdir()} == {"folder.png", "in.svg", "link.svg"}


def test_a_failed_write_keeps_the_old_figure_and_gives_the_numbers(scenario, tmp_path, monkeypatch):
    def fill_the_disk(figure, file, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill_the_disk)
    (path := tmp_path / "a.png").write_bytes(b"old")
    done = run("snr", scenario, "--plot", path)
    assert done.exit_code == 2
    assert "No space left" in done.stderr
    assert "Throughput" in done.stdout
    assert path.read_bytes() == b"old"
    assert set(tmp_path.iterdir()) == {path, scenario}


def test_the_snr_stands_when_a_figure_has_no_solution(scenario, tmp_path, monkeypatch):
    def fail(link, nli):
        raise ji.SolveError("too hard")

    monkeypatch.setattr(ji, "span_budget", fail)
    done = run("snr", scenario, "--plot", tmp_path / "a.svg")
    assert done.exit_code == 0
    assert "lacks some figures: too hard" in done.stderr
    assert (tmp_path / "a.svg").read_text(encoding="utf-8").count("No solution") == 1


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["TkAgg", "a-backend-of-another-environment"])
def test_plot_needs_no_display_whatever_the_backend(backend, tmp_path):
    (tmp_path / "line.toml").write_text(example_text("c-band"))
    environment = {key: value for key, value in os.environ.items() if "DISPLAY" not in key} | {"MPLBACKEND": backend}
    words = [sys.executable, "-m", "jaxisrs", "snr", "line.toml", "--plot", "a.svg"]
    subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert "from end to end" in (tmp_path / "a.svg").read_text(encoding="utf-8")


@pytest.mark.slow
def test_optimize_draws_the_design_that_it_saves(scenario, tmp_path):
    done = run("optimize", scenario, "--output", tmp_path / "best.toml", "--plot", tmp_path / "a.svg")
    assert done.exit_code == 0
    throughput_tbps = ji.load(tmp_path / "best.toml").evaluate().throughput_tbps
    assert f"to {throughput_tbps:.2f} Tb/s" in (tmp_path / "a.svg").read_text(encoding="utf-8")
