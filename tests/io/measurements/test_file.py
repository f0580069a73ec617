"""The measurement file. Never edit the fixture of version 1: a failure on it breaks users' files."""

import dataclasses
import tomllib

import numpy as np
import pytest
from folders import FIXTURES
from sweeps import LIGHT_SPEED_NM_THZ

import jaxisrs as ji
from jaxisrs.calibration.measurement import MAX_MEASUREMENTS, MAX_SPECTRUM_POINTS

VERSION_1 = FIXTURES / "measurements-version-1" / "measured.toml"
HEAD = "[[measurements]]\n"
CURVE = "{ frequency_thz = [193], value = [10] }"
SNR = f"{HEAD}snr_db = {CURVE}\n"


@pytest.fixture
def load(tmp_path):
    def load(text, table=None):
        if table is not None:
            (tmp_path / "table.csv").write_text(table, encoding="utf-8")
        (tmp_path / "measured.toml").write_text(text, encoding="utf-8")
        return ji.load_measurements(tmp_path / "measured.toml")

    return load


def test_the_fixture_uses_every_key():
    used = {key for entry in tomllib.loads(VERSION_1.read_text())["measurements"] for key in entry}
    assert used == {field.name for field in dataclasses.fields(ji.Measurement)}


def test_version_1_keeps_its_meaning():
    off, gain, traces, osnr, gsnr, snr = ji.load_measurements(VERSION_1)
    assert (off.name, off.span, off.power_dbm, off.sigma_db, off.hold_out) == ("east, pumps off", 1, -2, 0.05, False)
    np.testing.assert_allclose(off.span_gain_db.frequency_thz, [193.2, 193.4, 193.6], atol=0.001)
    assert off.span_gain_db.value.tolist() == [-17.02, -17.18, -17.31]

    assert (gain.span, gain.power_dbm, gain.sigma_db, gain.hold_out) == (None, None, 0.1, True)
    assert gain.pump_power_mw.tolist() == [200, 150]
    assert gain.pump_wavelength_nm.tolist() == [1430, 1455.5]
    assert gain.on_off_gain_db.value.tolist() == [7.5, 7.25]

    np.testing.assert_allclose(traces.pumps_on.level_mw, [1e-6, 0.01, 0.1, 0.01, 1e-21])
    np.testing.assert_allclose(traces.pumps_off.level_mw, [2e-8, 0.001, 0.01, 0.001, -3e-8])
    for trace in (traces.pumps_on, traces.pumps_off):
        np.testing.assert_allclose(LIGHT_SPEED_NM_THZ / trace.frequency_thz, [1550.3, 1550.2, 1550.1, 1550, 1549.9])
        assert trace.resolution_nm == 0.1

    assert osnr.power_dbm.tolist() == [0, 1, 2]
    assert osnr.osnr_db.value.tolist() == [28, 27.5]
    assert gsnr.gsnr_db.value.tolist() == [19.5]
    assert snr.snr_db.value.tolist() == [18, 17]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"version = 2\n{SNR}", "version = 2: the file is for a newer jaxisrs"),
        ("[[spans]]\nlength_km = 80", "this is a scenario"),
        ("measurements = []", "measurements is empty"),
        (f"{HEAD}name = 'a'", r"measurements\[0\]: nothing is measured"),
        (f"{SNR}osnr_db = {CURVE}", "osnr_db and snr_db are two spectra"),
        (f"{SNR}{SNR}sigma = 1", r"measurements\[1\]: .*Did you mean 'sigma_db'"),
        (f"{SNR}sigma_db = 0", "sigma_db = 0: must lie between"),
        (f"{SNR}sigma_db = nan", "sigma_db"),
        (f"{SNR}hold_out = 'no'", "hold_out"),
        (f"{SNR}span = 0", "span = 0 contradicts snr_db"),
        (f"{SNR}pump_power_mw = [-1]", "pump_power_mw"),
        (f"{SNR}power_dbm = nan", "power_dbm"),
        (f"{HEAD}span_gain_db = {CURVE}\nspan = -1", "span = -1"),
        (f"{HEAD}snr_db = 10", "expected the path of a table"),
        (f"{HEAD}snr_db = 'absent.csv'", "snr_db = 'absent.csv': there is no file"),
        (f"{HEAD}snr_db = {{ frequency_thz = [193, 194], value = [10] }}", "1 values for 2 entries"),
        (f"{HEAD}snr_db = {{ frequency_thz = [193], value = [nan] }}", "value = nan"),
        (f"{HEAD}snr_db = {{ frequency_thz = [1550], value = [10] }}", "frequency_thz"),
        (f"{HEAD}pumps_on = 'table.csv'", "give both traces"),
        (f"{HEAD}pumps_on = {{ trace = 'A' }}", "pumps_on: .*file"),
        pytest.param(HEAD * (MAX_MEASUREMENTS + 1), "2,000", id="too many"),
    ],
)
def test_a_bad_file_is_refused_by_its_place(load, text, message):
    with pytest.raises(ji.InputError, match=f"measured.toml: .*{message}"):
        load(text, "wavelength_nm,level_dbm\n1550,-3\n")


@pytest.mark.parametrize(
    ("key", "table"),
    [
        ("on_off_gain_db", "Wavelength (nm);On-off gain (dB)\n1550,116;7,5\n1548,515;8\n"),
        ("on_off_gain_db", "frequency_thz,span_gain_db,on_off_gain_db\n193.6,-9,8\n193.4,-10,7.5\n"),
        ("span_gain_db", "Gain [dB]\tFrequency [GHz]\n7.5\t193400\n8\t193600\n"),
        ("osnr_db", "Channel,Frequency (THz),Power (dBm),OSNR (dB/0.1nm)\n1,193.4,0,7.5\n2,193.6,0,8\n"),
        ("gsnr_db", "frequency_thz,snr_db,gsnr_db,osnr_db\n193.4,1,7.5,2\n193.6,1,8,2\n"),
        ("snr_db", "frequency_thz,snr_nli_db,snr_db\n193.4,1,7.5\n193.5,-inf,-inf\n193.6,1,8\n"),
    ],
)
def test_a_table_gives_the_column_of_its_key(load, key, table):
    spectrum = getattr(load(f"{HEAD}{key} = 'table.csv'", table)[0], key)
    np.testing.assert_allclose(spectrum.frequency_thz, [193.4, 193.6], atol=1e-3)
    assert spectrum.value.tolist() == [7.5, 8]


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        ("snr_db", "frequency_thz,osnr_db\n193,20\n", "no column of SNR"),
        ("span_gain_db", "frequency_thz,loss_db\n193,20\n", "no column of span gain"),
        ("on_off_gain_db", "frequency_thz,span_gain_db\n193,-9\n", "no column of on-off gain"),
        ("on_off_gain_db", "frequency_thz,gain (dBm)\n193,9\n", "must be dB"),
        ("snr_db", "channel,snr_db\n1,20\n", "no column of wavelength or frequency"),
        pytest.param("snr_db", "frequency_thz,snr_db\n" + "193,20\n" * (MAX_SPECTRUM_POINTS + 1), "20,000", id="long"),
    ],
)
def test_a_table_of_something_else_is_refused(load, key, table, message):
    with pytest.raises(ji.InputError, match=f"table.csv.*{message}"):
        load(f"{HEAD}{key} = 'table.csv'", table)


def test_a_table_with_no_header_is_read_with_a_warning(load):
    with pytest.warns(ji.InputWarning, match="is read as wavelength_nm,snr_db"):
        (measurement,) = load(f"{HEAD}snr_db = 'table.csv'", "1550.116 7.5\n1548.515 8\n")
    np.testing.assert_allclose(measurement.snr_db.frequency_thz, [193.4, 193.6], atol=1e-3)


def test_a_channel_with_no_reading_is_skipped_with_a_warning(load):
    with pytest.warns(ji.InputWarning, match=r"1 row\(s\) with no value"):
        (measurement,) = load(f"{HEAD}snr_db = 'table.csv'", "frequency_thz,snr_db\n193.4,7.5\n193.5,\n193.6,8\n")
    assert measurement.snr_db.value.tolist() == [7.5, 8]


def snr_table(load, key, headings, title=""):
    table = f"{title}frequency_thz;{headings}\n193.4;20" + ";9" * headings.count(";")
    return getattr(load(f"{HEAD}{key} = 'table.csv'", table)[0], key).value


@pytest.mark.parametrize(
    ("key", "headings"),
    [
        ("osnr_db", "OSNR (0.1 nm) [dB]"),
        ("osnr_db", "OSNR (dB, ref. 12,5 GHz)"),
        ("osnr_db", "osnr_01nm_db"),
        ("osnr_db", "OSNR PM-QPSK (dB)"),
        ("osnr_db", "OSNR @ 0.1 nm;OSNR (signal bw)"),
        ("gsnr_db", "GSNR (signal bw, dB);GSNR (0.1 nm, dB)"),
        ("snr_db", "SNR (64 GBd) [dB];OSNR @ 0.5 nm"),
    ],
)
def test_the_quantitys_own_bandwidth_changes_nothing(load, key, headings):
    assert snr_table(load, key, headings) == [20]


@pytest.mark.parametrize(
    ("text", "ratio"),
    [
        ("OSNR @ 0.5 nm", 5),
        ("OSNR (0,5 nm RBW) [dB]", 5),
        ("osnr_0p5nm_db", 5),
        ("OSNR (dB/nm)", 10),
        ("OSNR in 50 pm", 0.5),
        ("OSNR (dB/25GHz)", 2),
    ],
)
def test_an_osnr_in_another_bandwidth_is_converted(load, text, ratio):
    with pytest.warns(ji.InputWarning, match="to give the OSNR in 0.1 nm"):
        assert snr_table(load, "osnr_db", text) == pytest.approx(20 + 10 * np.log10(ratio), abs=0.01)


@pytest.mark.parametrize(
    ("key", "text"),
    [
        ("gsnr_db", "GSNR (0.1 nm) [dB]"),
        ("gsnr_db", "gsnr_12_5ghz_db"),
        ("snr_db", "SNR in ref. bandwidth (dB)"),
        ("osnr_db", "OSNR (signal bw)"),
        ("osnr_db", "OSNR (signal bw) [dB]"),
        ("osnr_db", "OSNR in RBW (dB)"),
    ],
)
def test_a_bandwidth_that_the_table_cannot_convert_is_refused(load, key, text):
    with pytest.raises(ji.InputError, match=f"cannot be converted to {key}.*add 10 log10"):
        snr_table(load, key, text)


def test_a_bandwidth_in_a_title_is_pointed_out(load):
    with pytest.warns(ji.InputWarning, match="GSNR in 0.1 nm.*read as it stands"):
        snr_table(load, "gsnr_db", "GSNR (dB)", title="# GSNR in 0.1 nm\n")
