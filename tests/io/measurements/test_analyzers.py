"""Analyzer files as they are saved."""

import csv

import numpy as np
import openpyxl
import pytest
from folders import FIXTURES
from sweeps import LIGHT_SPEED_NM_THZ

import jaxisrs as ji
from jaxisrs.calibration.traces import on_off_gain
from jaxisrs.io.measurements.analyzers import read_trace

YOKOGAWA = (FIXTURES / "measurements-version-1" / "yokogawa.csv").read_text()
ANRITSU = (FIXTURES / "measurements-version-1" / "anritsu.csv").read_text()
WAVELENGTH_NM = np.array([1550.2, 1550.1, 1550.0])
LEVEL_MW = np.array([1e-6, 0.1, 0.001])
LEVEL_DBM = np.array([-60, -10, -30])


def as_cell(text):
    try:
        return text if "inf" in text else float(text)
    except ValueError:
        return text


@pytest.fixture(params=["text", "workbook"])
def read(tmp_path, request):
    def read(text, name=None):
        path = tmp_path / "trace"
        path.write_bytes(text.encode())
        if request.param == "workbook" and "," in text and not set(";\t") & set(text):
            book = openpyxl.Workbook()
            for row in csv.reader(text.splitlines()):
                book.active.append(list(map(as_cell, row)))
            book.save(path)
        return read_trace(path, name)

    return read


def table(header, *columns, separator=","):
    return "\n".join([header, *(separator.join(f"{cell:.10g}" for cell in row) for row in zip(*columns, strict=True))])


def yokogawa(axis, levels):
    return table(YOKOGAWA[: YOKOGAWA.index("\n1549.9")], axis, levels)


@pytest.mark.parametrize(
    "text",
    [
        table("wavelength_nm,level_dbm", WAVELENGTH_NM, LEVEL_DBM),
        table("Wavelength (nm)\tPower (mW)", WAVELENGTH_NM, LEVEL_MW, separator="\t"),
        table("Wavelength [m];Power [W]", WAVELENGTH_NM / 1e9, LEVEL_MW / 1e3, separator=";").replace(".", ","),
        table("Level (uW),Frequency (THz)", LEVEL_MW * 1e3, LIGHT_SPEED_NM_THZ / WAVELENGTH_NM),
        table("nm,dBm", WAVELENGTH_NM, LEVEL_DBM),
        table("wavelength,level", WAVELENGTH_NM, LEVEL_DBM),
        table("", WAVELENGTH_NM, LEVEL_DBM, separator="  "),
        table("", WAVELENGTH_NM / 1e3, LEVEL_DBM),
        yokogawa(WAVELENGTH_NM, LEVEL_DBM).replace("\n", "\r\n"),
        yokogawa(WAVELENGTH_NM, LEVEL_MW),
        yokogawa(LIGHT_SPEED_NM_THZ / WAVELENGTH_NM, LEVEL_DBM).replace('"WLFREQ", 0', '"WLFREQ", 1'),
        yokogawa(WAVELENGTH_NM / 1.000273, LEVEL_DBM).replace('"MEASWL",1', '"MEASWL",0'),
        table("Trace,A\nResolution,0.1,nm\n\nWavelength(A),Level(A)", WAVELENGTH_NM, LEVEL_DBM),
    ],
    ids=range(13),
)
def test_every_layout_and_unit_gives_the_same_trace(read, text):
    trace = read(text)
    np.testing.assert_allclose(LIGHT_SPEED_NM_THZ / trace.frequency_thz, WAVELENGTH_NM, atol=1e-4)
    np.testing.assert_allclose(trace.level_mw, LEVEL_MW)


def test_each_of_anritsus_traces_has_its_own_wavelengths_and_settings(read):
    trace = read(ANRITSU, "a")
    assert trace.resolution_nm == 0.5
    peak_nm = LIGHT_SPEED_NM_THZ / trace.frequency_thz[np.argmax(trace.level_mw)]
    assert peak_nm == pytest.approx(1549.7 + 0.423, abs=0.001)  # from air to vacuum


def test_a_floor_of_minus_infinity_is_no_light(read):
    assert read("wavelength_nm,level_dbm\n1550,-inf\n1551,0\n").level_mw.tolist() == [1, 0]


def test_a_monitors_readings_around_zero_are_in_dbm(read):
    np.testing.assert_allclose(read(table("", WAVELENGTH_NM, [-0.3, 0.8, 0])).level_mw, [0.9333, 1.2023, 1], atol=1e-4)


def test_levels_with_no_unit_that_look_linear_are_read_as_mw_with_a_warning(read):
    with pytest.warns(ji.InputWarning, match="read as mW"):
        assert read(table("", WAVELENGTH_NM, [-1e-8, 0.1, 1e-7])).level_mw.tolist() == [-1e-8, 0.1, 1e-7]


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (ANRITSU, None, r"holds the traces 'Level\(A\)', 'Level\(B\)': choose one"),
        (ANRITSU, "C", "trace = 'C' must name one of the columns"),
        (table("", WAVELENGTH_NM, [1.5, 2, 1]), None, "may be in dBm or in mW"),
        (table("nm,dBm", [1550, 1551, 1550, 1551], [-3] * 4), None, "several sweeps"),
        (table("", [11, 12, 13], LEVEL_DBM), None, "no optical wavelengths"),
        (table("wavelength_nm,level_dbm", WAVELENGTH_NM, [-3, 99, -3]), None, "up to 50 dBm"),
    ],
    ids=range(6),
)
def test_what_is_ambiguous_or_impossible_is_refused(read, text, name, message):
    with pytest.raises(ji.InputError, match=message):
        read(text, name)


def thorlabs(x_unit, y_unit, axis, levels, kind="emission"):
    settings = f"#XAxisUnit,{x_unit}\n#YAxisUnit,{y_unit}\n#Length,3\n#Resolution,2.5e-001\n#ADC,16\n#Type,{kind}"
    return table(f"#Thorlabs FTS\n[SpectrumHeader]\n{settings}\n[Data]", axis, levels) + "\n[EndOfFile]\n"


ALL_TRACES = (
    table(
        '70BCSVG\n// AQ6370D //\n[MEAS SETTING]\n"RESLN",2.000\n"MEASWL",1\n[TRACE SETTING]\n"TRD","CALC"\n'
        '[TRACE A]\n"RESLN",0.500\n"SMPL",3\n"LSUNT",1\n[TRACE B]\n"RESLN",0.200\n"LSUNT",0\n"MEASWL",0\n'
        '[TRACE C]\n"A-B"\n"LSUNT",0\n[TRACE DATA]\n'
        "TrA(WL),TRA(LEVEL)[LOG],TrB(WL),TrB(Level)[LIN],TrC(WL),TrC(Level)[LOG],TrD(WL),TrD(Level)[LOG]",
        *(WAVELENGTH_NM, LEVEL_DBM + 10 * np.log10(2), WAVELENGTH_NM / 1.000273, LEVEL_MW),
        *(WAVELENGTH_NM, [3, 3, 3]) * 2,
    )
    + "\n,,,,1549.9,3,1549.9,3"
)
TWO_BLOCKS = "Trace,A\nResolution,0.5,nm\nTrace Type,Write,\nTrace,C\nResolution,0.03,nm\nTrace Type,Calculate,\n"
THORLABS_NM = 0.25 * 1550**2 / 1e7
PER_GHZ = WAVELENGTH_NM**2 / LIGHT_SPEED_NM_THZ / 1e3


@pytest.mark.parametrize(
    ("text", "name", "resolution_nm"),
    [
        *((ALL_TRACES, name, 0.5) for name in ("A", "TrA", "Trace A", "TRA(LEVEL)[LOG]")),
        (ALL_TRACES, "b", 0.2),
        *((table(f"{TWO_BLOCKS}Wavelength(A),Level(A)", WAVELENGTH_NM, LEVEL_MW), n, 0.5) for n in (None, "Level(A)")),
        (yokogawa(WAVELENGTH_NM, LEVEL_DBM + 10).replace('"LSUNT",0', '"LSUNT",1'), None, 0.1),
        (thorlabs("nm_air", "dBm", WAVELENGTH_NM / 1.000273, LEVEL_DBM).replace(",", ";"), None, THORLABS_NM),
        (thorlabs("nm_vac", "mW", WAVELENGTH_NM, LEVEL_MW), None, THORLABS_NM),
        (thorlabs("cm^-1", "mW_norm", 1e7 / WAVELENGTH_NM, LEVEL_MW / 0.25), None, THORLABS_NM),
        (thorlabs("THz", "dBm", LIGHT_SPEED_NM_THZ / WAVELENGTH_NM, LEVEL_DBM), None, THORLABS_NM),
        (table("# Resolution: 500 pm\nnm,PSD (µW/nm)", WAVELENGTH_NM, 2e3 * LEVEL_MW), None, 0.5),
        (table("RBW (nm),0.5\nnm,level_mw_per_ghz", WAVELENGTH_NM, 2 * PER_GHZ * LEVEL_MW), None, 0.5),
        (table("Resolution,1,nm\nnm,Level (dBm/0.1nm)", WAVELENGTH_NM, LEVEL_DBM - 10), None, 1),
        (table("nm,Level (dBW) in 0.2 nm", WAVELENGTH_NM, LEVEL_DBM - 30), None, 0.2),
        (table("# A-B\nnm,1450 nm pump (dBm)", WAVELENGTH_NM, LEVEL_DBM), None, None),
    ],
    ids=range(17),
)
def test_a_trace_keeps_its_unit_resolution_and_medium(read, text, name, resolution_nm):
    trace = read(text, name)
    np.testing.assert_allclose(LIGHT_SPEED_NM_THZ / trace.frequency_thz, WAVELENGTH_NM, atol=1e-4)
    np.testing.assert_allclose(trace.level_mw, LEVEL_MW, rtol=1e-6)
    assert trace.resolution_nm == pytest.approx(resolution_nm)


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (ALL_TRACES, None, "choose one"),
        (ANRITSU.replace("Trace,B", "Trace,B\nStop Wavelength,1564,nm"), None, "choose one"),
        (ALL_TRACES, "C", "ratios and not powers"),
        (ALL_TRACES, "D", "ratios and not powers"),
        (table(f"{TWO_BLOCKS}Wavelength(C),Level(C)", WAVELENGTH_NM, [5, 6, 5]), None, "ratios and not powers"),
        (table(f"{TWO_BLOCKS}nm,dBm", WAVELENGTH_NM, LEVEL_DBM), None, "settings of several traces"),
        (thorlabs("nm_vac", "dB", WAVELENGTH_NM, LEVEL_DBM, "transmission"), None, "ratios and not powers"),
        (thorlabs("nm_vac", "percent", WAVELENGTH_NM, LEVEL_MW), None, "levels are in 'percent'"),
        (thorlabs("eV", "dBm", 1239.84 / WAVELENGTH_NM, LEVEL_DBM), None, "axis is in 'ev'"),
    ],
    ids=range(9),
)
def test_what_is_no_one_trace_of_power_is_refused(read, text, name, message):
    with pytest.raises(ji.InputError, match=message):
        read(text, name)


def test_a_file_cut_short_gets_a_warning_and_loses_its_last_number(read):
    text = yokogawa(WAVELENGTH_NM, [-60, -10, -3]).replace('"RESLN"', '"SMPL",5\n"RESLN"')
    with pytest.warns(ji.InputWarning, match="declares 5 samples and holds 3"):
        np.testing.assert_allclose(read(text).level_mw, [1e-6, 0.1])


def gain_db(read, on, off):
    on, off = (read(f"{header}\n193.4,{level}\n195,{level}") for header, level in (on, off))
    return on_off_gain(on, off, np.array([193.4]), np.array([0.064])).gain_db


@pytest.mark.parametrize(
    ("on", "off"),
    [
        (("THz,mW/nm", 20), ("Resolution,0.5,nm\nTHz,mW", 1)),
        (("Resolution,0.5,nm\nTHz,mW", 10), ("THz,Level (µW/nm)", 2000)),
        (("THz,level_dbm_nm", 10), ("THz,Level (dBm/0.1 nm)", -10)),
    ],
)
def test_a_pair_in_two_units_is_converted(read, on, off):
    assert gain_db(read, on, off) == pytest.approx(10)


def test_a_density_and_a_power_with_no_resolution_are_refused(read):
    with pytest.raises(ji.InputError, match="neither states a resolution"):
        gain_db(read, ("THz,dBm/nm", 10), ("THz,dBm", 0))


def test_a_resolution_that_only_one_trace_states_gets_a_warning(read):
    with pytest.warns(ji.InputWarning, match="both are taken to have 0.5 nm"):
        gain_db(read, ("THz,dBm", 10), ("Resolution,0.5,nm\nTHz,dBm", 0))
