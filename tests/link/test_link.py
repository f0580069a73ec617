"""The pytrees that describe a link."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxisrs as ji
from jaxisrs.link.curve import at_wavelength
from jaxisrs.link.fiber import raman_spectrum
from jaxisrs.link.ranges import RANGES, checked

AMPLIFIER = ji.Amplifier(5)
LINK = ji.Link(
    [ji.Channels([194, 193], 64, [2, 1]), ji.Channels.grid(188, 100, 2, 32, 0)],
    [
        ji.Span("ssmf", 80, repeat=3, amplifier=AMPLIFIER, pumps=ji.Pumps([1450, 1420], [200, 100], "backward")),
        ji.Span("pscf", 60, amplifier=[AMPLIFIER, AMPLIFIER], power_dbm=3),
        ji.Span("nzdsf", 70, amplifier=AMPLIFIER, pumps=ji.Pumps(1440, 50, "forward")),
    ],
)


def at(quantity, nm):
    return at_wavelength(quantity, np.asarray(nm, float))


def test_a_grid_is_exact():
    assert ji.Channels.grid(186.9, 100, 4, 96, 0).frequency_thz.tolist() == [186.9, 187.0, 187.1, 187.2]


def test_channels_rise_and_keep_their_own_values():
    channels = ji.Channels([194, 192, 193], [64, 32, 96], [4, 2, 3], [24, 22, 23], ["QPSK", "16-QAM", -0.5])
    assert channels.symbol_rate_gbd.tolist() == [32, 96, 64]
    assert channels.power_dbm.tolist() == [2, 3, 4]
    assert channels.transceiver_snr_db.tolist() == [22, 23, 24]
    assert channels.modulation == ("16qam", "custom", "qpsk")
    assert channels.excess_kurtosis.tolist() == [-0.68, -0.5, -1]
    assert channels.replace() == channels


@pytest.mark.parametrize(("name", "side"), [("qpsk", 2), ("16qam", 4), ("64qam", 8)])
def test_a_format_has_the_kurtosis_of_its_constellation(name, side):
    levels = np.arange(side) - (side - 1) / 2
    power = np.add.outer(levels**2, levels**2)
    expected = np.mean(power**2) / np.mean(power) ** 2 - 2
    assert ji.Channels(193, 32, 0, modulation=name).excess_kurtosis == pytest.approx(expected)


def test_bands_are_numbered_as_given():
    assert (LINK.channels.band, LINK.channels.band_count, LINK.span_count) == ((1, 1, 0, 0), 2, 5)


def test_channels_may_touch():
    assert ji.Channels.grid(191.3, 37.5, 100, 37.5, 0).count == 100


def test_a_pump_may_be_given_by_frequency():
    assert ji.Pumps(frequency_thz=200, power_mw=100, direction="forward").wavelength_nm == pytest.approx(1498.96229)


def test_a_curve_is_linear_along_its_own_axis_and_holds_its_ends():
    by_wavelength = ji.Curve(wavelength_nm=[1600, 1400], value=[3, 1])
    assert at(by_wavelength, [1300, 1450, 1700]).tolist() == [1, 1.5, 3]
    assert at(ji.Curve(frequency_thz=[180, 220], value=[1, 3]), 299792.458 / 200) == pytest.approx(2)


def test_pump_vectors_run_span_by_span_and_count_a_repeat_once():
    assert LINK.pump_powers_mw.tolist() == [200, 100, 50]
    changed = LINK.with_pump_powers([10, 20, 30]).with_pump_wavelengths([1401, 1402, 1403])
    assert [span.pumps.power_mw.tolist() for span in changed.spans] == [[10, 20], [], [30]]
    assert changed.pump_wavelengths_nm.tolist() == [1401, 1402, 1403]
    assert changed.with_pump_powers(LINK.pump_powers_mw).with_pump_wavelengths(LINK.pump_wavelengths_nm) == LINK


def test_launch_powers_are_in_rising_frequency_and_leave_a_span_its_own():
    assert LINK.launch_powers_dbm.tolist() == [0, 0, 1, 2]
    changed = LINK.with_launch_powers([-np.inf, 1, 2, 3])
    assert changed.channels.power_dbm.tolist() == [-np.inf, 1, 2, 3]
    assert changed.spans[1].power_dbm == 3
    assert LINK.with_launch_powers(-1).launch_powers_dbm.tolist() == [-1] * 4


def test_new_numbers_keep_the_structure():
    changed = LINK.with_pump_powers(7).with_pump_wavelengths(1430).with_launch_powers(1)
    changed = changed.replace(spans=[span.replace(length_km=99, connector_in_db=1) for span in changed.spans])
    assert jax.tree.structure(changed) == jax.tree.structure(LINK)
    assert {leaf.dtype for leaf in jax.tree.leaves(changed)} == {np.dtype(float)}


def test_a_link_can_be_built_from_traced_numbers():
    def probe(x):
        fiber = ji.Fiber.preset("ssmf", effective_area_um2=80 * x, dispersion_ps_nm_km=17 * x)
        span = ji.Span(fiber, 80 * x, amplifier=ji.Amplifier(5 * x), pumps=ji.Pumps([1450], [100], "forward"))
        link = ji.Link(ji.Channels.grid(193 * x, 50, 2, 32, x), span).with_pump_powers(jnp.array([300]) * x)
        return jnp.array([link.pump_powers_mw[0], link.launch_powers_dbm[1], at(fiber.gamma_per_w_km, 1550)])

    assert jax.jit(jax.jacfwd(probe))(1.0) == pytest.approx([300, 1, -1.3174], abs=1e-4)


def test_a_link_cannot_be_changed_in_place():
    source = np.array([1.0, 2.0])
    channels = ji.Channels([193, 194], 32, source)
    source[0] = 9
    assert channels.power_dbm[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        channels.power_dbm[0] = 9
    with pytest.raises(dataclasses.FrozenInstanceError):
        LINK.channels = channels


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ji.Channels([193, 193.05], [32, 96], 0), "overlap"),
        (lambda: ji.Channels([193, 194], 32, [0, np.nan]), "power_dbm = nan"),
        (lambda: ji.Channels([], 32, 0), "number of channels = 0"),
        (lambda: ji.Channels(193, 32, 0, modulation="8psk"), "modulation = '8psk'"),
        (lambda: ji.Channels(193, "32", 0), "expected a number"),
        (lambda: ji.Curve(value=[1, 2]), "exactly one axis"),
        (lambda: ji.Curve(wavelength_nm=[1500], value=[1]), "from 2 to"),
        (lambda: ji.Curve(wavelength_nm=[1500, 1500], value=[1, 2]), "1500 comes twice"),
        (lambda: ji.Curve(wavelength_nm=[1500, 1600], value=[1, 2, 3]), "value has 3 entries"),
        (lambda: ji.Amplifier(5, ji.Curve(gain_db=[1, 2], value=[1, 2])), "its axis must be wavelength_nm or"),
        (lambda: ji.Pumps(1450, 100, "forward", frequency_thz=205), "either wavelength_nm or frequency_thz"),
        (lambda: ji.Pumps(1450, 100, "counter"), "direction = 'counter'"),
        (lambda: ji.Pumps(1450, 100, "forward", power_range_mw=(200, 100)), r"expected \[low, high\]"),
        (lambda: ji.Fiber.preset("leaf"), "the presets are ssmf, pscf, nzdsf"),
        (lambda: ji.Fiber.preset("ssmf", slope_ps_nm2_km=0.06), "contradicts the curve"),
        (lambda: ji.Span("ssmf", 80, amplifier=5), "expected Amplifier"),
        (lambda: ji.Span("ssmf", 80, amplifier=AMPLIFIER, power_dbm=-np.inf), "dark on the whole line"),
        (lambda: LINK.replace(spans=[]), "from 1 to 1,000"),
        (lambda: LINK.replace(channels=ji.Channels(193, 32, 0)), r"spans\[1\]: amplifier has 2 entries for 1 bands"),
        (lambda: LINK.with_pump_powers([1, 2]), "2 values for 3 pumps"),
        (lambda: LINK.with_pump_powers([1, -2, 3]), "power_mw = -2"),
        (lambda: LINK.with_pump_powers(6000), "at most 10 W"),
        (lambda: LINK.with_pump_wavelengths(1.45), "If it is in µm"),
        (lambda: LINK.with_launch_powers(np.nan), "power_dbm = nan"),
    ],
)
def test_bad_input_is_a_value_error_that_says_why(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(ji.InputWarning, match="in W, write 300") as caught:
        ji.Pumps(1450, 0.3, "backward")
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("name", "loss", "dispersion", "slope", "area", "gamma", "raman"),
    [
        ("ssmf", 0.2, 16.7, 0.058, 80, 1.32, 0.39),
        ("pscf", 0.16, 20.5, 0.06, 125, 0.71, 0.22),
        ("nzdsf", 0.21, 4.3, 0.085, 72, 1.52, 0.5),
    ],
)
def test_a_preset_has_its_documented_figures(name, loss, dispersion, slope, area, gamma, raman):
    fiber = ji.Fiber.preset(name)
    curves = (fiber.loss_db_km, fiber.dispersion_ps_nm_km, fiber.effective_area_um2, fiber.gamma_per_w_km)
    assert [at(curve, 1550) for curve in curves] == pytest.approx([loss, dispersion, area, gamma], rel=5e-3)
    assert {(curve.points[0], curve.points[-1]) for curve in curves} == {(1200, 1750)}
    assert np.diff(at(fiber.dispersion_ps_nm_km, [1545, 1555])) / 10 == pytest.approx(slope, rel=1e-3)
    assert fiber.raman_gain_per_w_km.value.max() == pytest.approx(raman)


def test_the_presets_meet_the_data_sheets_in_the_manual():
    ssmf, pscf = ji.Fiber.preset("ssmf"), ji.Fiber.preset("pscf")
    assert np.all(at(ssmf.loss_db_km, [1310, 1383, 1550, 1625]) <= [0.34, 0.34, 0.2, 0.23])
    assert np.all(at(pscf.loss_db_km, [1310, 1550, 1625]) <= [0.31, 0.17, 0.2])
    assert np.ptp(at(pscf.loss_db_km, [1550, 1625])) <= 0.03
    assert at(ssmf.dispersion_ps_nm_km, 1300) < 0 < at(ssmf.dispersion_ps_nm_km, 1324)
    assert at(ssmf.dispersion_ps_nm_km, 1625) <= 22


def test_the_built_in_raman_spectrum_is_silica_as_measured(shared):
    measured_thz, measured = np.loadtxt(shared / "reference" / "raman-gain.csv", delimiter=",", skiprows=1).T
    assert np.sqrt(np.mean((np.interp(measured_thz, *raman_spectrum()) - measured / measured.max()) ** 2)) < 0.05


def test_the_built_in_raman_spectrum_peaks_at_440_per_cm_and_ends_at_zero():
    offset_thz, shape = raman_spectrum()
    assert offset_thz[shape.argmax()] == pytest.approx(13.2, abs=0.15)
    assert (shape[0], shape.min(), shape[-1]) == (0, 0, 0)


def test_a_number_for_dispersion_takes_the_presets_slope_at_the_reference():
    assert ji.Fiber.preset("ssmf", dispersion_ps_nm_km=17).slope_ps_nm2_km == pytest.approx(0.058, abs=1e-5)
    at_zero = ji.Fiber.preset("ssmf", dispersion_ps_nm_km=0, reference_nm=1318)
    assert at_zero.slope_ps_nm2_km == pytest.approx(0.090, abs=1e-3)
    assert ji.Fiber.preset("ssmf", dispersion_ps_nm_km=17, slope_ps_nm2_km=0.07).slope_ps_nm2_km == 0.07


def test_an_area_scales_gamma_and_raman_gain_unless_they_are_given():
    plain = ji.Fiber.preset("ssmf")
    doubled = plain.effective_area_um2.replace(value=2 * plain.effective_area_um2.value)
    wide = ji.Fiber.preset("ssmf", effective_area_um2=doubled)
    np.testing.assert_allclose(wide.gamma_per_w_km.value, plain.gamma_per_w_km.value / 2)
    np.testing.assert_allclose(wide.raman_gain_per_w_km.value, plain.raman_gain_per_w_km.value / 2)
    flat = ji.Fiber.preset("ssmf", effective_area_um2=160, raman_gain_per_w_km=0.3)
    assert at(flat.gamma_per_w_km, 1550) == pytest.approx(at(plain.gamma_per_w_km, 1550) / 2)
    assert flat.raman_gain_per_w_km == 0.3


@pytest.mark.filterwarnings("error")
def test_names_may_come_as_numpy_arrays():
    ways, formats = ["forward", "backward"], ["qpsk", "16qam"]
    assert ji.Pumps([1420, 1450], 100, np.array(ways)) == ji.Pumps([1420, 1450], 100, ways)
    assert ji.Channels([193, 194], 32, 0, None, np.array(formats)) == ji.Channels([193, 194], 32, 0, None, formats)


@pytest.mark.parametrize(
    ("key", "value"),
    [("gamma_per_w_km", 0.0007), ("gamma_per_w_km", 0.01), ("raman_gain_per_w_km", 1e-4), ("loss_db_km", 0.001)],
)
def test_what_is_possible_gets_at_most_a_warning(key, value):
    with pytest.warns(ji.InputWarning, match=f"{key} = {value:g} is unusual"):
        assert getattr(ji.Fiber.preset("ssmf", **{key: value}), key) == value


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.InputWarning")
@pytest.mark.parametrize("key", RANGES)
def test_no_range_has_a_hole(key):
    sizes = np.geomspace(1e-15, 1e5, 200)
    possible = [value for value in (*sizes, *-sizes) if RANGES[key].holds(value)]
    assert [checked(key, np.array(value)) for value in possible] == possible


def test_a_hint_on_the_unit_is_not_far_fetched():
    with pytest.raises(ji.InputError, match=r"between 0.001 and 500\.$"):
        ji.Span("ssmf", 520, amplifier=AMPLIFIER)
    with pytest.warns(ji.InputWarning, match=r"between 1 and 500\.$"):
        ji.Channels(198.5, 0.155, 0)


@pytest.mark.parametrize("value", [lambda f: 20, [20, 21]])
def test_a_gain_of_the_wrong_kind_is_sent_to_curve(value):
    with pytest.raises(ji.InputError, match=r"gain_db = .*: expected one number, or a Curve along wavelength_nm"):
        ji.Amplifier(5, gain_db=value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gain_db": 49}, "gain_db = 49 is unusual"),
        ({"gain_db": 20, "gain_range_db": (8, 15)}, r"gain_db = 20 lies outside its own gain_range_db = \[8, 15\]"),
        ({"output_dbm": 20, "tilt_db": 3, "tilt_range_db": (-1, 1)}, "tilt_db = 3 lies outside"),
    ],
)
def test_a_setting_that_the_amplifier_cannot_have_warns(settings, message):
    with pytest.warns(ji.InputWarning, match=message):
        ji.Amplifier(5, **settings)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("loss", [0.2, ji.Curve(wavelength_nm=[1400, 1600], value=[0.2, 0.2])])
def test_a_pumped_span_with_a_flat_loss_warns(loss):
    flat = ji.Fiber.preset("ssmf", loss_db_km=loss)
    unpumped = ji.Span(sections=[ji.Section("ssmf", 40), ji.Section(flat, 40)], amplifier=AMPLIFIER)
    with pytest.warns(ji.InputWarning, match="loss_db_km is flat"):
        unpumped.replace(pumps=ji.Pumps(1450, 300, "backward"))


def test_a_spans_launch_for_a_dark_channel_warns_unless_it_is_dark_too():
    channels = ji.Channels([193, 194], 32, [0, -np.inf])
    with pytest.warns(ji.InputWarning, match=r"spans\[0\]: power_dbm gives a launch to 1 dark channel.* 194.000 THz"):
        ji.Link(channels, ji.Span("ssmf", 80, amplifier=AMPLIFIER, power_dbm=[1, 2]))
    link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=AMPLIFIER, power_dbm=[1, -np.inf]))
    with pytest.raises(ji.InputError, match="dark on the whole line"):
        link.with_launch_powers(0)
