"""A measured profile in the place of the solved one."""

import numpy as np
import pytest
from links import small_link

import jaxisrs as ji


def unpumped(**changes):
    return small_link(power_mw=0, power_dbm=14, fiber={"gamma_per_w_km": 0.05}, **changes)


@pytest.mark.parametrize("probe_thz", [193.5, 184.5])
def test_one_trace_keeps_the_raman_tilt(probe_thz):
    """The trace is that of a dark channel, inside the comb or outside it, on a span that loses 0.004 dB/km more."""
    frequency_thz = np.sort([188.0, 188.15, 191.0, 193.4, probe_thz, 193.6, 197.0, 199.0])
    is_probe = frequency_thz == probe_thz
    link = unpumped(frequency_thz=frequency_thz).with_launch_powers(np.where(is_probe, -np.inf, 14))
    (solved,) = ji.raman_profile(link)
    trace_db = solved.gain_db[np.argmax(is_probe)] - 0.004 * solved.z_km
    result = ji.evaluate(link, profile=ji.Profile.from_samples(solved.z_km, probe_thz, trace_db), throw=False)
    assert np.ptp(result.span_gain_db) > 1
    np.testing.assert_allclose(result.span_gain_db, solved.gain_db[:8, -1] - 0.32, atol=0.002)
    assert not result.warnings.profile_mismatch.any()


def test_a_mismatch_blames_no_pumps():
    trace = ji.Profile.from_samples([0, 80], 193.5, [0, -20])
    result = ji.evaluate(unpumped(), profile=trace, throw=False)
    (message,) = [each for each in result.warning_messages() if "measured" in each]
    assert "pump" not in message


def test_the_solved_profiles_of_repeats_can_be_given_back():
    link = small_link(repeat=3, amplifier={"gain_db": 9})
    profiles = ji.raman_profile(link)
    solved = ji.evaluate(link, throw=False)
    np.testing.assert_allclose(ji.evaluate(link, profile=profiles, throw=False).snr_db, solved.snr_db, atol=0.002)
    with pytest.raises(ji.InputError, match="2 entries for 1 in spans, or 3 with their repeats"):
        ji.evaluate(link, profile=profiles[:2])
