"""Margins and conditions in `snr` and `batch`, and the `budget` command."""

import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from commands import run
from matplotlib.figure import Figure

import jaxisrs as ji
from jaxisrs import plot
from jaxisrs.examples import example_text

# The S band needs more than the others, so the least margin is not at the least SNR.
LINE = (
    example_text("scl-backward")
    .replace("power_dbm = -1", "power_dbm = -1\nrequired_snr_db = 15")
    .replace("power_dbm = 0", "power_dbm = 0\nrequired_snr_db = 18")
)
CONDITIONS = """
[[conditions]]
name = "Old"
extra_loss_db_km = 0.02
extra_connector_db = 0.3

[[conditions]]
name = "only S"
dark_thz = [186, 196]

[[conditions]]
name = "cut"
dark_thz = [180, 210]
"""


@pytest.fixture
def line(tmp_path):
    (path := tmp_path / "line.toml").write_text(LINE + CONDITIONS)
    return path


def as_json(*words):
    done = run(*words, "--format", "json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout)


def test_the_margin_is_the_snr_less_what_is_required(line):
    channels = as_json("snr", line)["channels"]
    np.testing.assert_allclose(np.subtract(channels["snr_db"], channels["margin_db"]), [15] * 93 + [18] * 38)
    assert run("snr", line, "--format", "csv").stdout.splitlines()[0].endswith("snr_db,margin_db")


def test_a_condition_in_full_is_the_line_edited_by_hand(line, tmp_path):
    edited = LINE.replace("_db = 0.25", "_db = 0.55").replace('"ssmf"', '"old"')
    (tmp_path / "old.toml").write_text(edited + "[fibers.old]\ntype = 'ssmf'\nextra_loss_db_km = 0.02")
    in_full = as_json("snr", line, "--condition", "Old")
    assert "conditions" not in in_full
    np.testing.assert_allclose(
        in_full["channels"]["margin_db"], as_json("snr", tmp_path / "old.toml")["channels"]["margin_db"], atol=1e-9
    )


def test_the_table_of_conditions_names_the_channel_with_the_least_margin(line):
    old, only_s, cut = as_json("snr", line)["conditions"]
    in_full = as_json("snr", line, "--condition", "Old")
    margin_db = in_full["channels"]["margin_db"]
    assert old["worst_channel"] == np.argmin(margin_db) + 1 != np.argmin(in_full["channels"]["snr_db"]) + 1
    assert (old["margin_db"], old["throughput_tbps"]) == (min(margin_db), in_full["throughput_tbps"])
    assert only_s["worst_channel"] > 93
    assert (cut["worst_channel"], cut["throughput_tbps"]) == (None, 0)
    table = run("snr", line).stdout
    assert re.search(rf"Old +{old['throughput_tbps']:.2f} +{old['worst_channel']} .* {old['margin_db']:.2f}\n", table)
    assert re.search("cut +0.00 +all dark", table)


def test_conditions_compile_nothing_more(line):
    scenario = ji.load(line)
    scenario.evaluate()
    events = []

    def listener(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        for condition in scenario.conditions:
            ji.evaluate(condition.apply(scenario.link), throw=False)
        assert not events
        jax.jit(lambda x: x + 1)(0.0)
        assert events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def test_an_unknown_condition_lists_the_known_ones(line):
    done = run("snr", line, "--condition", "old")
    assert done.exit_code == 2
    assert "'Old', 'only S', 'cut'" in done.stderr


def test_a_condition_has_its_own_warnings(line):
    line.write_text(LINE + "[[conditions]]\nname = 'hot'\npump_scale = 2\nraman_gain_scale = 2\ndark_thz = [186, 196]")
    warnings = as_json("snr", line)["warnings"]
    assert warnings
    assert all(warning.startswith("condition 'hot': ") for warning in warnings)


def test_plots_show_the_required_snr_and_the_margins(line):
    result = ji.load(line).evaluate()
    drawn = {each.get_label(): each.get_ydata() for each in plot.snr(result, Figure().subplots()).lines}
    assert set(np.round(drawn["Required"][np.isfinite(drawn["Required"])], 6)) == {15, 18}
    margin_db = plot.margin({"new": result, "again": result}, Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_array_equal(margin_db[np.isfinite(margin_db)], result.margin_db)
    with pytest.raises(ji.InputError, match="required_snr_db"):
        plot.margin(ji.example("scl-backward").evaluate())


@pytest.mark.slow
def test_a_batch_has_margins(line, tmp_path):
    (points := tmp_path / "points.csv").write_text("pump_1_mw\n100\n300\n")
    done = run("batch", line, points, "--keys", "snr_db,margin_db", "--output", tmp_path / "out.csv")
    assert "not in its [[conditions]]" in done.stderr
    rows = pd.read_csv(tmp_path / "out.csv")
    np.testing.assert_allclose(rows["snr_db_1"] - rows["margin_db_1"], 15, atol=1e-6)
    np.testing.assert_array_equal(rows["min_margin_db"], rows.filter(regex=r"^margin_db_").min(axis=1))


def test_the_budget_is_that_of_python_by_channel_and_by_band(line, tmp_path):
    budget = ji.span_budget(ji.load(line).link)
    spans = as_json("budget", line)["spans"]
    run("budget", line, "--output", tmp_path / "budget.csv")
    rows = pd.read_csv(tmp_path / "budget.csv", index_col=["span", "channel"])
    for key in ("input_dbm", "output_dbm", "on_off_gain_db", "effective_noise_figure_db"):
        np.testing.assert_allclose([span[key] for span in spans], getattr(budget, key), atol=1e-9)
        np.testing.assert_allclose(rows[key].unstack(), getattr(budget, key), atol=1e-9)
    *_, l_band, _, s_band = run("budget", line).stdout.splitlines()
    assert l_band.split()[:4] == ["spans[0]", "1", "(L)", f"{-1 + 10 * np.log10(47):.2f}"]
    assert f"{budget.on_off_gain_db[0, 93:].min():.2f} to {budget.on_off_gain_db[0, 93:].max():.2f}" in s_band


def test_a_dark_band_has_no_budget(line):
    assert run("budget", line, "--condition", "only S").stdout.splitlines()[2].split()[3:] == ["-"] * 6
