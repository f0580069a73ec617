"""A file of format version 1 keeps its meaning. Never edit a fixture: a failure here breaks users' files."""

import dataclasses
import json
import re

import numpy as np
import pytest
from folders import FIXTURES

import jaxisrs as ji
from jaxisrs.io.reports import result as report

FOLDER = FIXTURES / "version-1"
AS_BUILT = FIXTURES / "version-1-as-built"  # the keys that the first fixture lacks


def test_the_fixtures_use_every_key():
    text = "".join((folder / "line.toml").read_text(encoding="utf-8") for folder in (FOLDER, AS_BUILT))
    used = set(re.findall(r"(\w+)(?: =|\]\])", text))
    parts = (ji.Channels, ji.Curve, ji.Fiber, ji.Span, ji.Section, ji.Losses, ji.Amplifier, ji.Pumps)
    records = (*parts, ji.Condition, ji.Model, ji.Design)
    only_in_python = {"band", "excess_kurtosis", "variables"}
    keys = {field.name for record in records for field in dataclasses.fields(record)} - only_in_python
    assert used == keys | {"version", "channels", "spans", "conditions", "type", "first_thz", "spacing_ghz", "count"}


def test_its_settings_are_read():
    scenario = ji.load(FOLDER / "line.toml")
    assert scenario.model == ji.Model("integral", coherent=False, gap_db=0.5)
    assert scenario.design == ji.Design(
        objective="flat-gain",
        target_gain_db=8,
        launch="per-channel",
        power_dbm=(-5, 6),
        pump_power_mw=(0, 400),
        pump_wavelength_nm=(1420, 1490),
        total_launch_dbm=15,
        total_pump_mw=500,
        total_forward_pump_mw=100,
        pump_guard_thz=2,
        starts=2,
        seed=3,
    )
    first = scenario.link.spans[0]
    assert first.pumps.power_range_mw == ((0, 120), None)
    assert first.pumps.wavelength_range_nm == (None, (1470, 1495))
    assert first.amplifier[0].max_output_dbm == 21


def assert_gives_its_results(tolerances_db, **options):
    """Within 0.005 dB, the solver's own bound, except for the keys in `tolerances_db`."""
    expected = json.loads((FOLDER / "results.json").read_text())
    found = json.loads(report.as_json(ji.load(FOLDER / "line.toml").evaluate(**options), []))
    assert found["throughput_tbps"] == pytest.approx(expected["throughput_tbps"], rel=1e-2 if tolerances_db else 1e-3)
    for key, values in expected["channels"].items():
        tolerance = tolerances_db.get(key, 0.005 if "_db" in key else 1e-4)
        np.testing.assert_allclose(
            np.array(found["channels"][key], float), np.array(values, float), 0, tolerance, err_msg=key
        )


def test_it_gives_its_results():
    assert_gives_its_results({})


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
def test_the_closed_form_differs_from_them_only_in_nli():
    """It is a fit, which a release may improve, so it is held only to its stated range."""
    nli = dict.fromkeys(["snr_spm_db", "snr_xpm_db", "snr_nli_db"], 0.5)
    assert_gives_its_results(nli | {"gsnr_db": 0.1, "snr_db": 0.1}, nli="closed-form")


def test_the_settings_of_a_line_as_built_are_read():
    scenario = ji.load(AS_BUILT / "line.toml")
    assert scenario.model == ji.Model("integral", droop=True)
    assert scenario.design == ji.Design(objective="least-pump-power", min_margin_db=2, pump_power_mw=(0, 400))
    first, second = (span.amplifier for span in scenario.link.spans)
    assert (first.output_range_dbm, first.tilt_range_db, second.gain_range_db) == ((5, 11), (-2, 2), (20, 28))


def test_a_line_as_built_gives_its_results_in_each_condition():
    scenario = ji.load(AS_BUILT / "line.toml")
    links = {"as written": scenario.link} | {each.name: each.apply(scenario.link) for each in scenario.conditions}
    expected = json.loads((AS_BUILT / "results.json").read_text())
    assert expected.keys() == links.keys()
    for name, link in links.items():
        result = scenario.replace(link=link).evaluate()
        lit = np.isfinite(result.launch_dbm)
        for key, values in expected[name].items():
            found = np.asarray(getattr(result, key))[lit]
            np.testing.assert_allclose(found, values, 0, 0.005, err_msg=f"{name}: {key}")
