"""Fitting one span to its gain: the figures, their intervals, and the report's warnings."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from calibrations import (
    FREQUENCY_THZ,
    LENGTH_KM,
    TRUTH,
    calibration,
    gain_db,
    planned,
    reading,
    readings,
    spectrum,
    true_link,
)
from sweeps import LIGHT_SPEED_NM_THZ

import jaxisrs as ji
from jaxisrs.calibration.fit import Predictor
from jaxisrs.io.reports.calibration import as_text


def by_name(found):
    return {each.name.removeprefix("spans[0]."): each for each in found.parameters}


def test_it_predicts_pumps_and_a_launch_that_it_never_saw():
    settings = ("span_gain_db", [120, 340], 0, [1435, 1475])
    true_db = gain_db(true_link(), *settings)
    assert np.abs(gain_db(planned(), *settings) - true_db).max() > 2
    np.testing.assert_allclose(gain_db(calibration().link, *settings), true_db, atol=0.15)


def test_each_truth_lies_in_its_interval():
    assert {each.name for each in calibration().parameters} >= TRUTH.keys()
    for each in calibration().parameters:
        assert each.low <= TRUTH.get(each.name, 0) <= each.high, each.name
        assert each.sigma < each.prior_sigma


def test_the_report_is_of_the_link_that_it_returns():
    found = calibration()
    span = found.link.spans[0]
    assert span.fiber.raman_gain_scale == by_name(found)["raman_gain_scale"].after
    assert span.connector_out_db == by_name(found)["connector_out_db"].after
    assert found.unmoved == ("spans[0].noise_figure_db", "transceiver_snr_db")
    assert found.to_pandas().loc["spans[0].connector_in_db", "before"] == 0.5
    for each, measurement in zip(found.spectra, readings(), strict=True):
        for link, model_db in ((planned(), each.before_db), (found.link, each.after_db)):
            np.testing.assert_allclose(gain_db(link, each.quantity, measurement.pump_power_mw), model_db, atol=1e-3)


def test_a_linear_problem_has_the_analytic_posterior():
    """Weak channels and no pumps: the span's loss is linear in two terms of the fiber's and in both connectors."""
    measurement = reading("span_gain_db", [0, 0], power_dbm=-40, sigma_db=0.2)
    found = by_name(ji.calibrate(planned(), measurement))
    infrared = np.maximum(LIGHT_SPEED_NM_THZ / FREQUENCY_THZ - 1530, 0) / 80
    ones = np.ones_like(infrared)
    slopes = -np.column_stack([LENGTH_KM * ones, LENGTH_KM * infrared, ones, ones]) / 0.2
    misses = (measurement.span_gain_db.value - gain_db(planned(), "span_gain_db", [0, 0], -40)) / 0.2
    covariance = np.linalg.inv(slopes.T @ slopes + np.diag(np.array([0.02, 0.02, 0.7, 0.7]) ** -2))

    assert list(found) == [
        "extra_loss_db_km (flat)",
        "extra_loss_db_km (infrared)",
        "connector_in_db",
        "connector_out_db",
    ]
    sigmas = np.array([each.sigma for each in found.values()])
    changes = np.array([each.after - each.before for each in found.values()])
    np.testing.assert_allclose(sigmas, np.sqrt(np.diag(covariance)), rtol=1e-3)
    np.testing.assert_allclose(changes / sigmas, covariance @ slopes.T @ misses / sigmas, atol=0.03)


def test_leaving_one_out_agrees_with_fitting_again():
    for index, each in enumerate(calibration().spectra):
        marked = [dataclasses.replace(one, hold_out=i == index) for i, one in enumerate(readings())]
        again = ji.calibrate(planned(), marked)
        assert again.unseen_rms_db == pytest.approx(each.unseen_rms_db, rel=0.1)
        assert [one.unseen_rms_db is not None for one in again.spectra] == [one.hold_out for one in marked]


def test_a_lone_spectrum_is_checked_on_stretches_of_itself():
    (only,) = ji.calibrate(planned(), readings()[3]).spectra
    assert only.after_rms_db < only.unseen_rms_db < only.before_rms_db / 3


def test_a_held_out_spectrum_does_not_move_the_fit():
    wrong = reading("on_off_gain_db", [200, 200], error_db=2, hold_out=True, name="wrong")
    with pytest.warns(ji.ValidityWarning, match=r"measurements\[4\] \(wrong\) is held out, and the fit misses it"):
        found = ji.calibrate(planned(), [*readings(), wrong])
    assert found.parameters == calibration().parameters
    assert found.unseen_rms_db == pytest.approx(2, abs=0.1)


def test_what_it_cannot_tell_apart_is_parted_by_the_measurement_that_it_names():
    (group,) = (each for each in calibration().confounded if "spans[0].connector_in_db" in each.names)
    assert "spans[0].extra_loss_db_km (flat)" in group.names
    assert "span_gain_db at a high and at a low launch" in group.remedy
    further = [reading("span_gain_db", [0, 0], power_dbm=dbm) for dbm in (-10, 14)]
    better = ji.calibrate(planned(), [*readings(), *further])
    assert by_name(better)["connector_in_db"].sigma < by_name(calibration())["connector_in_db"].sigma / 1.5


def test_stray_points_are_named_and_left_out():
    error_db = np.zeros(len(FREQUENCY_THZ))
    error_db[[0, 7]] = [-20, 1.5]
    with pytest.warns(ji.ValidityWarning, match=r"\[3\]: 2 point.* 186.500 THz by -\d+.\d+ dB, 190.000 THz by \+1"):
        found = ji.calibrate(planned(), [*readings()[:3], reading("on_off_gain_db", [150, 150], error_db=error_db)])
    assert len(found.warnings) == 1
    for each, clean in zip(found.parameters, calibration().parameters, strict=True):
        assert each.after == pytest.approx(clean.after, abs=clean.sigma / 2)


def test_a_spectrum_at_the_wrong_settings_is_named():
    mislabeled = dataclasses.replace(reading("on_off_gain_db", [200, 100]), pump_power_mw=[100, 200])
    with pytest.warns(ji.ValidityWarning) as caught:
        ji.calibrate(planned(), [*readings(), mislabeled])
    named = [str(each.message).split()[0] for each in caught if "disagrees with the rest" in str(each.message)]
    assert named == ["measurements[4]"]
    assert any("the line too" in str(each.message) and "hold_out" in str(each.message) for each in caught)


def in_service(pump_power_mw, link=None, noise_db=0.0):
    """One spectrum of the span's gain, which does not say what the pumps gave."""
    return ji.Measurement(span_gain_db=spectrum(gain_db(link or planned(), "span_gain_db", pump_power_mw) + noise_db))


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
@pytest.mark.parametrize(
    ("mw", "pump", "percent"), [([140, 200], 0, 56), ([192, 200], 0, 77), ([250, 100], 1, 50), ([250, 0], 1, 0)]
)
def test_the_report_names_a_weak_pump(mw, pump, percent):
    fitted = ji.calibrate(planned(), in_service(mw))
    assert any("weak pump" in each for each in fitted.warnings) == (percent < 75)
    assert repr(fitted).count("weak pump") == 1
    report = " ".join(as_text(fitted).split())
    (found,) = re.findall(r"a weak pump explains .*? spans\[0\]\.pumps\[(\d)\] \(\d+ nm\) at about (\d+) %", report)
    assert int(found[0]) == pump
    assert int(found[1]) == pytest.approx(percent, abs=3)


def test_sound_pumps_are_not_called_weak():
    assert "weak" not in as_text(calibration())
    for noise_db in np.random.default_rng(0).normal(0, 0.1, (3, len(FREQUENCY_THZ))):
        for link in (planned(), true_link()):
            assert "weak" not in as_text(ji.calibrate(planned(), in_service([250, 200], link, noise_db)))


def test_a_held_out_spectrum_that_the_fitted_line_cannot_solve_does_not_cost_the_fit(monkeypatch):
    predict = Predictor.predict

    def failing(self, observation, offsets, *args, **kwargs):
        found = predict(self, observation, offsets, *args, **kwargs)
        return found._replace(value=found.value * np.nan) if observation.hold_out and offsets.any() else found

    expected = calibration().parameters
    monkeypatch.setattr(Predictor, "predict", failing)
    monkeypatch.setattr(Predictor, "refine", lambda self: False)
    with pytest.warns(ji.ValidityWarning, match=r"measurements\[4\]: the fitted line has no solution"):
        found = ji.calibrate(planned(), [*readings(), reading("on_off_gain_db", [200, 200], hold_out=True)])
    assert found.parameters == expected
    assert "held out" in as_text(found)


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
def test_a_fit_stays_within_what_a_link_can_hold():
    link = planned().replace(spans=[planned().spans[0].replace(connector_out_db=59)])
    measured = ji.Measurement(span_gain_db=spectrum(gain_db(link, "span_gain_db", [250, 200]) - 3))
    assert ji.calibrate(link, measured, fit="connector_out_db").link.spans[0].connector_out_db == 60


def test_a_sigma_that_is_too_small_warns_and_does_not_narrow_the_intervals():
    with pytest.warns(ji.ValidityWarning, match=r"the misfit is \d+\.\d times sigma_db"):
        found = ji.calibrate(planned(), [dataclasses.replace(each, sigma_db=0.02) for each in readings()])
    assert len(found.warnings) == 1
    for each, honest in zip(found.parameters, calibration().parameters, strict=True):
        assert each.sigma == pytest.approx(honest.sigma, rel=0.25)
        assert each.after == pytest.approx(honest.after, abs=honest.sigma / 4)
    assert found.unseen_rms_db == pytest.approx(calibration().unseen_rms_db, rel=0.1)


def test_a_span_too_good_to_be_true_ends_at_the_bounds_and_says_so():
    with pytest.warns(ji.ValidityWarning) as caught:
        found = ji.calibrate(planned(), reading("span_gain_db", [0, 0], error_db=9))
    assert found.link.spans[0].connector_in_db == found.link.spans[0].connector_out_db == 0
    assert any("spans[0].connector_in_db is at its bound of 0" in str(each.message) for each in caught)


def test_a_wrong_length_that_the_fit_can_hide_is_still_noticed():
    short = planned().replace(spans=[planned().spans[0].replace(length_km=LENGTH_KM / 2)])
    with pytest.warns(ji.ValidityWarning, match=r"moved \d\.\d times its prior"):
        assert ji.calibrate(short, readings()).misfit < 2


def test_a_fiber_with_less_loss_at_the_pumps_than_its_preset_is_within_bounds():
    at_nm = np.arange(1400, 1651, 5)
    drier = ji.Curve(wavelength_nm=at_nm, value=-0.06 * (np.maximum(1500 - at_nm, 0) / 100) ** 2)
    span = planned().spans[0]
    true = planned().replace(spans=[span.replace(fiber=span.fiber.replace(extra_loss_db_km=drier))])
    measurements = [
        ji.Measurement(on_off_gain_db=spectrum(gain_db(true, "on_off_gain_db", mw)), pump_power_mw=mw)
        for mw in ([300, 0], [0, 300])
    ]
    water_peak = by_name(ji.calibrate(planned(), measurements))["extra_loss_db_km (water peak)"]
    assert water_peak.after == pytest.approx(-0.06, abs=0.003)


def test_sparse_points_count_once_each_wherever_they_lie():
    between_thz = (FREQUENCY_THZ[3::6] + FREQUENCY_THZ[4::6]) / 2
    value = np.interp(between_thz, FREQUENCY_THZ, gain_db(planned(), "on_off_gain_db", [250, 200]))
    (only,) = ji.calibrate(planned(), ji.Measurement(on_off_gain_db=spectrum(value, between_thz))).spectra
    np.testing.assert_array_equal(only.frequency_thz, between_thz)
    np.testing.assert_allclose(only.before_db, value, atol=1e-3)


def test_it_computes_in_float64_whatever_the_callers_setting():
    measurements = readings()
    expected = calibration().parameters
    with jax.enable_x64(False):
        assert ji.calibrate(planned(), measurements).parameters == expected
