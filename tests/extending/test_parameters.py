"""Any number of a link can be changed, designed and fitted."""

import equinox as eqx
import jax
import numpy as np
import pytest
from own_models import CHANNELS, Neural, Tilted, line

import jaxisrs as ji

PUMPS = ji.Pumps([1440, 1460], 100, "backward")
PUMPED = ji.Link(CHANNELS, ji.Span("ssmf", 80, pumps=PUMPS, amplifier=ji.Amplifier(5)))


def test_one_call_changes_a_number_an_entry_a_field_that_is_none_or_a_part():
    span = PUMPED.spans[0]
    changes = [
        (lambda link: link.spans[0].all_sections[0].length_km, 90, span.replace(length_km=90)),
        (lambda link: link.spans[0].pumps.power_mw[-1], 50, span.replace(pumps=PUMPS.replace(power_mw=[100, 50]))),
        (lambda link: link.spans[0].amplifiers[0].gain_db, 9, span.replace(amplifier=ji.Amplifier(5, 9))),
        (lambda link: link.spans[0].fiber, "pscf", span.replace(fiber="pscf")),
    ]
    for where, value, expected in changes:
        assert PUMPED.with_value(where, value) == PUMPED.replace(spans=[expected])


@pytest.mark.parametrize(
    ("where", "message"),
    [
        (lambda link: link.spans[0].length_km, "length_km = -1"),
        (lambda link: link.spans[0].lenght_km, "lenght_km"),
        (lambda link: link.spans[0].length_km * 2, "only pick a part"),
        (lambda link: 3, "where returned int"),
    ],
)
def test_a_wrong_change_is_refused(where, message):
    with pytest.raises(ji.InputError, match=message):
        PUMPED.with_value(where, -1)


@pytest.mark.interface
@pytest.mark.parametrize("transform", [lambda function: function, jax.jit])
@pytest.mark.parametrize("key", ["power_dbm", "transceiver_snr_db"])
def test_tree_at_reaches_the_fields_that_read_as_infinite(key, transform):
    def change(link):
        return eqx.tree_at(lambda link: getattr(link.channels, key), link, np.full(8, 9.0))

    changed = transform(change)(PUMPED.with_launch_powers([-np.inf] + [0] * 7))
    assert np.all(getattr(changed.channels, key) == 9)
    assert np.all(changed.channels.required_snr_db == -np.inf)


def test_a_link_prints_as_a_short_table_of_values():
    text = repr(PUMPED.replace(spans=[PUMPED.spans[0]] * 300))
    assert "100 mW at 1440 nm" in text
    assert len(text.splitlines()) <= 16


@pytest.mark.slow
def test_a_design_sets_an_own_amplifier_as_it_does_the_built_in_one_in_every_condition():
    channels = CHANNELS.replace(required_snr_db=15, power_dbm=-2)
    aged = ji.Condition("aged", extra_connector_db=0.3)
    gain = ji.Parameter(lambda link: link.spans[0].amplifier.gain_db, 14, 20)
    design = ji.Design(objective="min-margin", variables=[gain])
    own = ji.optimize(line(Tilted(5.0, 15.0), channels), design, conditions=aged)
    ranged = line(ji.Amplifier(5, 15, gain_range_db=(14, 20)), channels)
    built_in = ji.optimize(ranged, ji.Design(objective="min-margin"), conditions=aged)
    assert own.value > own.start_value + 1
    assert own.value == pytest.approx(built_in.value, abs=0.002)


def test_a_parameter_on_the_pumps_keeps_to_their_total_and_an_objective_sees_the_budget():
    def mean_gain_db(result, link):
        return ji.span_budget(link, nli=None).on_off_gain_db.mean()

    pumps = ji.Parameter(lambda link: link.spans[0].pumps.power_mw, 0, [500, 120])
    best = ji.optimize(PUMPED, ji.Design(objective=mean_gain_db, variables=[pumps], total_pump_mw=300, starts=1))
    assert best.link.pump_powers_mw.sum() == pytest.approx(300, abs=0.05)
    assert best.value == pytest.approx(float(mean_gain_db(None, best.link)))
    with pytest.raises(ji.InputError, match="another range too"):
        ji.optimize(PUMPED, ji.Design(variables=[pumps], pump_power_mw=(0, 200)))


@pytest.mark.slow
def test_a_design_trains_a_whole_network():
    weights = ji.Parameter(lambda link: link.spans[0].amplifier, -3, 3)
    best = ji.optimize(line(Neural()), ji.Design(variables=[weights]))
    assert best.value > best.start_value
    assert best.value == pytest.approx(float(ji.evaluate(best.link).throughput_tbps))


def test_a_calibration_finds_an_own_amplifiers_numbers_and_draws_from_their_posterior():
    def figure_and_tilt(link):
        return link.spans[0].amplifier.noise_figure_db, link.spans[0].amplifier.tilt_db

    truth = ji.evaluate(line(Tilted(6.2, 16.0, 0.8)))
    spectrum = ji.Spectrum(frequency_thz=truth.frequency_thz, value=truth.osnr_db)
    measured = ji.Measurement(osnr_db=spectrum, sigma_db=0.02)
    calibration = ji.calibrate(line(Tilted(5.0, 16.0)), measured, fit=[ji.Parameter(figure_and_tilt, -9, 9, 2)])
    assert calibration.parameters[1].name == "spans[0].amplifier.tilt_db"
    np.testing.assert_allclose(figure_and_tilt(calibration.link), [6.2, 0.8], atol=0.002)
    drawn = np.array([figure_and_tilt(each) for each in calibration.draw_links(1000)])
    np.testing.assert_allclose(drawn.mean(axis=0), [6.2, 0.8], atol=0.004)
    np.testing.assert_allclose(drawn.std(axis=0), [each.sigma for each in calibration.parameters], rtol=0.1)
    with pytest.raises(ji.InputError, match="needs a sigma"):
        ji.calibrate(calibration.link, measured, fit=[ji.Parameter(figure_and_tilt, -9, 9)])
