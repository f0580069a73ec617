"""Measurements that do not suit the link are refused before anything is compiled."""

import numpy as np
import pytest
from calibrations import FREQUENCY_THZ, planned, spectrum
from sweeps import sweep_mw

import jaxisrs as ji
from jaxisrs.calibration.observations import observe

GAIN = spectrum(np.full(len(FREQUENCY_THZ), 5))
SWEEP_NM = np.arange(1520, 1615, 0.05)
ON, OFF = (
    ji.Trace(wavelength_nm=SWEEP_NM, level_mw=sweep_mw(SWEEP_NM, FREQUENCY_THZ, pumped=pumped))
    for pumped in (True, False)
)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"on_off_gain_db": spectrum([5, 5], [229, 230])}, "from 229.000 to 230.000 THz .* misses the channels"),
        ({"snr_db": spectrum([5], [197])}, "snr_db lies at 197.000 THz .* misses the lit channels"),
        ({"on_off_gain_db": GAIN, "pump_power_mw": [90, 90, 90]}, r"3 value\(s\), but spans\[0\] has 2 pump"),
        ({"snr_db": GAIN, "pump_wavelength_nm": [1450]}, r"1 value\(s\), but the line.* has 2 pump"),
        ({"on_off_gain_db": GAIN, "power_dbm": [0, 0]}, "power_dbm"),
        ({"on_off_gain_db": GAIN, "span": 1}, "span = 1: the scenario's spans are numbered from 0 to 0"),
        ({"on_off_gain_db": GAIN, "pump_power_mw": [0, 0]}, "needs a pump that is on"),
        ({"on_off_gain_db": spectrum(-GAIN.value)}, "its sign is reversed"),
        ({"span_gain_db": GAIN, "pump_power_mw": [0, 0]}, "a loss is a negative gain"),
        ({"pumps_on": OFF, "pumps_off": ON}, "pumps_on and pumps_off are swapped"),
        ({"pumps_on": OFF, "pumps_off": ON, "pump_wavelength_nm": [1425, 1540]}, "are swapped"),
        ({"pumps_on": ON, "pumps_off": ON}, "the same trace"),
    ],
)
def test_a_measurement_is_refused_by_its_name(keys, message):
    with pytest.raises(ji.InputError, match=rf"measurements\[0\] \(east\): .*{message}"):
        ji.calibrate(planned(), [ji.Measurement(name="east", **keys)])


def test_there_must_be_something_to_fit_to_and_something_to_fit():
    with pytest.raises(ji.InputError, match="there are 0 measurements"):
        ji.calibrate(planned(), [])
    with pytest.raises(ji.InputError, match="leaves nothing to fit"):
        ji.calibrate(planned(), ji.Measurement(on_off_gain_db=GAIN, hold_out=True))
    with pytest.raises(ji.InputError, match="no measurement depends on noise_figure_db"):
        ji.calibrate(planned(), ji.Measurement(on_off_gain_db=GAIN), fit="noise_figure_db")
    with pytest.raises(ji.InputError, match="Did you mean 'raman_gain_scale'"):
        ji.calibrate(planned(), ji.Measurement(on_off_gain_db=GAIN), fit=["raman_gain_scal"])
    with pytest.raises(ji.InputError, match="Expected one of raman_gain_scale"):
        ji.calibrate(planned(), ji.Measurement(on_off_gain_db=GAIN), fit=["raman_gain_slope"])


def test_points_beyond_the_channels_are_left_out_with_a_warning():
    with pytest.warns(ji.InputWarning, match="1 of the 3 points of on_off_gain_db miss the channels"):
        (observation,) = observe(planned(), ji.Measurement(on_off_gain_db=spectrum([4, 5, 6], [190, 196, 197])))
    assert observation.measured_db.tolist() == [4, 5]
