"""`jaxisrs calibrate`, its report and its figures."""

import re
import shutil
import sys
import tomllib

import matplotlib.pyplot as plt
import numpy as np
import pytest
from calibrations import calibration, planned, readings
from commands import run

import jaxisrs as ji
from jaxisrs.io.scenario.save import fingerprint


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = tmp_path / "line.toml"
    ji.save(planned(), line)
    line.write_text(line.read_text().replace("[[spans]]", "# From the hut to the coast.\n[[spans]]"))
    entries = []
    for index, each in enumerate(readings()):
        points = getattr(each, each.quantity)
        table = np.column_stack([points.frequency_thz, points.value])
        np.savetxt(f"{index}.csv", table, delimiter=",", header=f"frequency_thz,{each.quantity}", comments="")
        entries.append(
            f"[[measurements]]\n{each.quantity} = '{index}.csv'\npump_power_mw = {each.pump_power_mw.tolist()}\n"
        )
    (tmp_path / "measured.toml").write_text("".join(entries))
    return tmp_path


def test_it_writes_the_fitted_scenario_a_report_and_a_figure(folder):
    done = run("calibrate", "line.toml", "measured.toml", "--output", "fitted.toml", "--plot", "fit.svg")
    assert done.exit_code == 0, done.stderr
    assert "step 1: misfit" in done.stderr
    assert "warning" not in done.stderr

    text = (folder / "fitted.toml").read_text()
    assert "# From the hut to the coast.\n[[spans]]" in text
    assert re.search(r"^raman_gain_scale = 0\.\d{1,3}$", text, re.MULTILINE)
    assert len(text) < len((folder / "line.toml").read_text()) + 350
    assert fingerprint(ji.load("fitted.toml").link) == fingerprint(calibration().link)

    scale = calibration().parameters[0]
    assert re.search(rf"raman_gain_scale +1.000 +{scale.after:.3f} +± {scale.sigma:.3f} +{scale.low:.3f}", done.stdout)
    last = calibration().spectra[3]
    assert re.search(rf"3 +on_off_gain_db .* 20 +{last.before_rms_db:.3f} +{last.after_rms_db:.3f}", done.stdout)
    assert f"leaving one out at a time: {calibration().unseen_rms_db:.3f} dB rms" in done.stdout
    assert "cannot tell these apart" in done.stdout
    assert (folder / "fit.svg").read_text().count('id="axes_') == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["line.toml", "measured.toml", "-o", "line.toml"], "would overwrite the input line.toml"),
        (["line.toml", "measured.toml", "-o", "measured.toml"], "would overwrite the input measured.toml"),
        (["line.toml", "measured.toml", "-o", "spectrum.toml"], "would overwrite the input"),
        (["line.toml", "measured.toml", "-o", "loss.toml"], "would overwrite the input"),
        (["line.toml", "measured.toml", "-o", "2.csv"], "writes no .csv"),
        (["line.toml", "measured.toml", "-o", "r.xlsx"], "writes no .xlsx"),
        (["line.toml", "line.toml", "-o", "fitted.toml"], "line.toml: this is a scenario"),
        (["line.toml", "measured.toml", "-o", "fitted.toml", "--fit", "raman_gain_scale,los"], "fit names 'los'"),
    ],
)
def test_bad_input_changes_no_file(folder, words, message):
    (folder / "loss.csv").write_text("wavelength_nm,loss_db_km\n1400,0.3\n1650,0.2\n")
    with (folder / "line.toml").open("a") as line:
        line.write('[fibers.spare]\ntype = "ssmf"\nloss_db_km = "loss.csv"\n')
    (folder / "loss.toml").symlink_to("loss.csv")
    (folder / "spectrum.toml").symlink_to("2.csv")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = run("calibrate", *words)
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_condition_that_the_fitted_line_cannot_take_is_limited_with_a_note(folder):
    span = planned().spans[0]
    fiber = span.fiber.replace(extra_loss_db_km=0.04)
    lossy = planned().replace(spans=[span.replace(fiber=fiber, connector_in_db=2, connector_out_db=2)])
    conditions = (
        ji.Condition("aged", extra_connector_db=0.3),
        ji.Condition("renewed", extra_connector_db=-2, extra_loss_db_km=-0.2, pump_scale=0.9),
    )
    ji.save(ji.Scenario(lossy, conditions=conditions), "line.toml")
    done = run("calibrate", "line.toml", "measured.toml", "-o", "fitted.toml")
    assert done.exit_code == 0, done.stderr

    fitted = ji.load("fitted.toml")
    aged, renewed = fitted.conditions
    assert fingerprint(aged) == fingerprint(conditions[0])
    assert renewed.pump_scale == 0.9
    renewed_span = renewed.apply(fitted.link).spans[0]
    assert 0 <= min(renewed_span.connector_in_db, renewed_span.connector_out_db) <= 0.02
    for text in (done.stderr, (folder / "fitted.toml").read_text()):
        assert "conditions[1] (renewed): the fitted line cannot take extra_connector_db = -2, so" in text
        assert "conditions[1] (renewed): the fitted line cannot take extra_loss_db_km = -0.2, so" in text
        assert "conditions[0]" not in text


def test_a_fit_outlives_an_output_that_fails_after_it(folder, monkeypatch):
    (folder / "out").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    monkeypatch.setattr(sys.modules["jaxisrs.cli.calibrate"], "_show", lambda *_: shutil.rmtree(folder / "out", True))
    done = run("calibrate", "line.toml", "measured.toml", "-o", "out/fitted.toml")
    assert done.exit_code == 2
    assert "spans[0].raman_gain_scale" in done.stdout
    spare = re.search("the fitted line is kept in (.*)", done.stderr)[1]
    assert fingerprint(ji.load(spare).link) == fingerprint(calibration().link)


def test_the_examples_measurements_say_that_they_are_simulated():
    text = run("example", "calibrate-cl", "--measurements").stdout
    assert text.startswith("# SIMULATED")
    assert len(tomllib.loads(text)["measurements"]) == 10
    for words in (["c-band", "--measurements"], ["--measurements"]):
        refused = run("example", *words)
        assert refused.exit_code == 2
        assert "calibrate-cl" in refused.stderr


def test_the_figures_draw_what_was_found():
    left, right = plt.subplots(1, 2)[1]
    shown = calibration().spectra[1]
    lines = {line.get_label(): line.get_ydata() for line in ji.plot.measured(calibration(), left, index=1).lines}
    np.testing.assert_array_equal(lines["Measured"][np.isfinite(lines["Measured"])], shown.measured_db)
    np.testing.assert_array_equal(lines["Before"], shown.before_db)
    np.testing.assert_array_equal(lines["After"], shown.after_db)
    (dots,) = ji.plot.parameters(calibration(), right).lines
    assert dots.get_xdata()[0] == pytest.approx((calibration().parameters[0].after - 1) / 0.2)
    with pytest.raises(ji.InputError, match="index = 4"):
        ji.plot.measured(calibration(), left, index=4)
    plt.close()
