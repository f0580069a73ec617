"""Each channel's on-off gain from two analyzer traces."""

import numpy as np
import pytest
from sweeps import LIGHT_SPEED_NM_THZ, gain_db, sweep_mw

import jaxisrs as ji
from jaxisrs.calibration.traces import on_off_gain

SWEEP_NM = np.arange(1530, 1570, 0.02)


def comb(spacing_ghz):
    return np.arange(192, 195, spacing_ghz / 1e3)


def traces(center_thz, on_nm=SWEEP_NM, off_nm=SWEEP_NM, **analyzer):
    return [
        ji.Trace(wavelength_nm=nm, level_mw=sweep_mw(nm, center_thz, pumped=pumped, **analyzer))
        for nm, pumped in ((on_nm, True), (off_nm, False))
    ]


def found(on, off, center_thz, gbd=64):
    return on_off_gain(on, off, center_thz, np.full(len(center_thz), gbd / 1e3))


@pytest.mark.parametrize(
    ("spacing_ghz", "gbd", "resolution_nm"),
    [(200, 64, 0.1), (50, 32, 0.1), (150, 128, 0.1), (75, 69, 0.2), (100, 64, 1), (500, 10, 1), (700, 32, 2)],
)
def test_any_comb_and_resolution_gives_the_gain_even_on_unlike_grids(spacing_ghz, gbd, resolution_nm):
    center_thz = comb(spacing_ghz)
    analyzer = {"gbd": gbd, "resolution_nm": resolution_nm, "ase_mw": 3e-7, "noise_mw": 1e-7}
    gain = found(*traces(center_thz, off_nm=np.arange(1530.013, 1570, 0.05), **analyzer), center_thz, gbd)
    np.testing.assert_array_equal(gain.frequency_thz, center_thz)
    np.testing.assert_allclose(gain.gain_db, gain_db(center_thz), atol=0.05)
    assert gain.error_db.max() < 0.05


def test_a_floor_as_high_as_the_signal_is_taken_off():
    center_thz = comb(200)
    gain = found(*traces(center_thz, ase_mw=2e-4), center_thz)
    np.testing.assert_allclose(gain.gain_db, gain_db(center_thz), atol=0.03)


def test_negative_noise_averages_out_and_sets_the_error():
    center_thz = comb(200)
    on, off = traces(center_thz, noise_mw=2e-5)
    assert off.level_mw.min() < 0
    gain = found(on, off, center_thz)
    misses = (gain.gain_db - gain_db(center_thz)) / gain.error_db
    assert 0.5 < np.sqrt(np.mean(misses**2)) < 1.7


def test_floor_values_in_dbm_stand_for_negative_noise():
    center_thz = comb(200)
    clipped = [
        ji.Trace(frequency_thz=each.frequency_thz, level_dbm=10 * np.log10(np.maximum(each.level_mw, 1e-21)))
        for each in traces(center_thz, noise_mw=2e-6)
    ]
    np.testing.assert_allclose(found(*clipped, center_thz).gain_db, gain_db(center_thz), atol=0.04)


def test_a_sparse_table_gives_one_point_for_each_of_its_rows():
    center_thz = comb(200)
    read_thz = center_thz[::4]
    on = ji.Trace(wavelength_nm=np.round(LIGHT_SPEED_NM_THZ / read_thz, 2), level_dbm=gain_db(read_thz) - 20)
    off = ji.Trace(frequency_thz=read_thz, level_dbm=np.full(len(read_thz), -20))
    gain = found(on, off, center_thz)
    np.testing.assert_array_equal(gain.frequency_thz, read_thz)
    np.testing.assert_allclose(gain.gain_db, gain_db(read_thz))


def test_a_channel_that_was_not_lit_is_left_out():
    center_thz = comb(200)
    with pytest.warns(ji.InputWarning, match=r"1 channel\(s\) do not stand above .* 192.600 THz"):
        gain = found(*traces(np.delete(center_thz, 3), noise_mw=1e-7), center_thz)
    np.testing.assert_allclose(gain.gain_db, gain_db(np.delete(center_thz, 3)), atol=0.02)


def test_a_sweep_of_part_of_the_comb_gives_the_channels_that_it_holds_whole():
    center_thz = comb(200)
    part_nm = np.arange(LIGHT_SPEED_NM_THZ / 194, LIGHT_SPEED_NM_THZ / 192.9, 0.02)
    gain = found(*traces(center_thz, part_nm, part_nm), center_thz)
    np.testing.assert_allclose(gain.frequency_thz, [193, 193.2, 193.4, 193.6, 193.8])
    np.testing.assert_allclose(gain.gain_db, gain_db(gain.frequency_thz), atol=0.02)


def test_traces_of_other_channels_are_refused():
    center_thz = comb(200)
    on, off = traces(center_thz, noise_mw=1e-7)
    with pytest.raises(ji.InputError, match="no channel stands above the noise floor"):
        found(on, off, center_thz + 0.1)
    with pytest.raises(ji.InputError, match=r"pumps_on runs from 190.9\d* to 195.9\d* THz, and misses the channels"):
        found(on, off, center_thz - 6)


def test_two_resolutions_are_refused():
    on, off = (ji.Trace(frequency_thz=[193], level_mw=[1], resolution_nm=nm) for nm in (0.1, 0.5))
    with pytest.raises(ji.InputError, match=r"0.1 nm and pumps_off of 0.5 nm"):
        found(on, off, np.array([193.0]))


def test_channels_that_only_one_sweep_reaches_are_left_out_with_a_warning():
    center_thz = comb(200)
    on, off = traces(center_thz, on_nm=SWEEP_NM[SWEEP_NM < LIGHT_SPEED_NM_THZ / 192.9])
    with pytest.warns(ji.InputWarning, match=r"^5 channel.* only one of the two traces"):
        assert found(on, off, center_thz).frequency_thz[0] == pytest.approx(193)
