"""The NLI models, against quadrature and exact limits."""

import jax
import numpy as np
import pytest
from links import DB, FREQUENCY_THZ, MODELS, approx, small_link
from random_links import random_link
from scipy_twin import TwinSpan

import jaxisrs as ji

LUMPED = {"fiber": {"raman_gain_per_w_km": 0}}
CASES = {
    "lumped": LUMPED,
    "both ways": {},
    "backward to transparency": {"direction": "backward", "power_mw": [300, 250, 150]},
    "unlike rates and powers": {"symbol_rate_gbd": [128, 32, 200, 96, 16, 64, 40, 8], "power_dbm": np.arange(8) - 5},
}
HARD_CASES = {
    "dispersion zero in the band": {"fiber": {"dispersion_ps_nm_km": 0.05}},
    "2 km": {"length_km": 2},
    "300 km": {"length_km": 300, "power_mw": [900, 500, 300]},
    "point losses": {"losses": ji.Losses([63, 7.5], [1.5, 2])},
}


def by_quadrature_db(link, channels):
    twin = TwinSpan(link)
    return -DB * np.log([twin.nli(i) for i in channels]).T


@pytest.mark.parametrize("case", CASES | HARD_CASES)
def test_the_models_match_quadrature(case):
    link, tested = small_link(**(CASES | HARD_CASES)[case]), np.array([1, 4])
    spm_db, xpm_db = by_quadrature_db(link, tested)
    integral = ji.evaluate(link, nli="integral", throw=False)
    assert integral.snr_spm_db[tested] == approx(spm_db, abs=0.01)
    assert integral.snr_xpm_db[tested] == approx(xpm_db, abs=0.01)
    if case in CASES:
        assert ji.evaluate(link).snr_nli_db == approx(integral.snr_nli_db, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "channel"), [(1250, 33), (1685, 59)])
def test_the_integral_resolves_a_sharp_peak_inside_the_span(seed, channel):
    link = random_link(seed)
    expected_db = -DB * np.log(sum(TwinSpan(link).nli(channel)))
    assert ji.evaluate(link, nli="integral", throw=False).snr_nli_db[channel] == approx(expected_db, abs=0.01)


@pytest.mark.slow
def test_the_integral_resolves_a_short_section_at_the_input():
    link = random_link(774, spliced=True)
    default, fine = (ji.evaluate(link, nli=ji.Integral(lags), throw=False).snr_nli_db for lags in (None, 192))
    assert default == approx(fine, abs=0.015)


def test_without_dispersion_the_integral_is_the_area_of_its_domain():
    link = small_link(fiber={"raman_gain_per_w_km": 0, "dispersion_ps_nm_km": 0, "slope_ps_nm2_km": 0})
    result, effective_km = ji.evaluate(link, nli="integral", throw=False), (1 - 10**-1.6) * DB / 0.2
    spm = 16 / 27 * (1.3 * 10**-2.7 * effective_km) ** 2 * 3 / 4
    assert result.snr_spm_db == approx(-DB * np.log(spm), abs=0.002)
    assert result.snr_xpm_db == approx(-DB * np.log(2 * 7 * spm), abs=0.002)


def test_on_a_long_lumped_span_the_formulas_are_the_classic_ones():
    """Those of Semrau, Killey and Bayvel, J. Lightwave Technol. 37, 1924 (2019), without Raman scattering."""
    link = small_link(length_km=250, **LUMPED)
    twin, alpha, b, strength = TwinSpan(link), 0.2 / DB, 0.064, (1.3 * 10**-2.7) ** 2
    offset_thz = (FREQUENCY_THZ[:, None] - FREQUENCY_THZ) + np.eye(8)
    phi = 2 * np.pi**2 * np.abs(offset_thz * twin.beta2((FREQUENCY_THZ[:, None] + FREQUENCY_THZ) / 2))
    xpm = 32 / 27 * strength / (b * phi * alpha) * 2 * np.arctan(phi * b / alpha) * (1 - np.eye(8))
    own_phi = 1.5 * np.pi**2 * np.abs(twin.beta2(FREQUENCY_THZ))
    spm = 4 / 9 * strength * np.pi / (b**2 * own_phi * alpha) * np.arcsinh(own_phi * b**2 / (np.pi * alpha))

    result = ji.evaluate(link, nli=ji.Published())
    assert result.snr_xpm_db == approx(-DB * np.log(xpm.sum(1) / 2), abs=0.01)
    assert result.snr_spm_db == approx(-DB * np.log(spm), abs=0.01)


def test_spans_add_and_spm_adds_coherently():
    one, link = ji.evaluate(small_link()), small_link(repeat=10)
    incoherent, coherent = ji.evaluate(link, coherent=False), ji.evaluate(link, throw=False)
    alpha, beta2 = 0.2 / DB, np.abs(TwinSpan(link).beta2(FREQUENCY_THZ))
    epsilon = 0.3 * np.log1p(6 / (alpha * 80 * np.arcsinh(np.pi**2 / 2 * beta2 * 0.064**2 / alpha)))
    assert incoherent.snr_nli_db == approx(one.snr_nli_db - 10, abs=1e-9)
    assert coherent.snr_xpm_db == approx(one.snr_xpm_db - 10, abs=1e-9)
    assert coherent.snr_spm_db == approx(one.snr_spm_db - 10 * (1 + epsilon), abs=1e-6)


def test_the_fit_recovers_a_profile_of_its_own_form():
    z_km, (alpha, alpha_f, alpha_b, t_f, t_b) = np.linspace(0, 90, 400), (0.05, 0.08, 0.11, 1.5, 60)
    backward = np.exp(-alpha_b * (90 - z_km)) - np.exp(-alpha_b * 90)
    rho = np.exp(-alpha * z_km) * (1 - t_f * np.expm1(-alpha_f * z_km) + t_b * backward)
    fit = ji.fit_profile(ji.Profile.from_samples(z_km, 193.0, rho=rho))
    assert fit.residual < 1e-3
    assert fit.rho(z_km)[0] == approx(rho, abs=2e-3)
    found = np.ravel([fit.alpha_per_km, fit.alpha_f_per_km, fit.alpha_b_per_km, fit.t_f, fit.t_b])
    assert found == approx([alpha, alpha_f, alpha_b, t_f, t_b], rel=0.1)


@pytest.mark.parametrize("nli", [pytest.param("closed-form", marks=pytest.mark.slow), "integral"])
def test_a_measured_profile_replaces_the_solved_one(nli):
    pumped, unpumped = small_link(), small_link(power_mw=0)
    twin = TwinSpan(pumped)
    measured = ji.Profile.from_samples(twin.z_km[0], FREQUENCY_THZ, DB * np.log(twin.power_w[:8, 0]) + 30)
    solved, same = ji.evaluate(pumped, nli=nli), ji.evaluate(pumped, nli=nli, profile=measured)
    assert same.snr_db == approx(solved.snr_db, abs=0.005)
    with pytest.warns(ji.ValidityWarning, match="measured gain"):
        other = ji.evaluate(unpumped, nli=nli, profile=measured)
    assert other.snr_nli_db == approx(solved.snr_nli_db, abs=0.01)
    with pytest.raises(ValueError, match="length_km = 90"):
        ji.evaluate(small_link(length_km=90), nli=nli, profile=measured)


@pytest.fixture(scope="module")
def prepared():
    return ji.Integral().prepare(small_link())


def test_a_prepared_integral_serves_other_powers_pumps_and_losses(prepared):
    link = small_link(power_dbm=-2, power_mw=[50, 0, 400], wavelength_nm=[1410, 1440, 1470], fiber={"loss_db_km": 0.18})
    assert ji.evaluate(link, nli=prepared).snr_nli_db == approx(ji.evaluate(link, nli="integral").snr_nli_db)


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"length_km": 80.01}, "length_km"),
        ({"frequency_thz": FREQUENCY_THZ + 0.001}, "frequency_thz"),
        ({"frequency_thz": FREQUENCY_THZ[:5]}, "frequency_thz"),
        ({"symbol_rate_gbd": 63}, "symbol_rate_gbd"),
        ({"fiber": {"dispersion_ps_nm_km": 16}}, "dispersion_ps_nm_km"),
        ({"fiber": {"slope_ps_nm2_km": 0.05}}, "slope_ps_nm2_km"),
        ({"losses": ji.Losses([10], [1])}, "losses"),
    ],
)
def test_a_prepared_integral_refuses_another_link(prepared, change, key):
    with pytest.raises(ValueError, match=key):
        ji.evaluate(small_link(**change), nli=prepared, throw=False)


def test_a_prepared_integral_refuses_another_link_under_jit(prepared):
    @jax.jit
    def throughputs(link, other):
        return [
            ji.evaluate(each, nli=prepared, throw=throw).throughput_tbps
            for each, throw in ((link, True), (other, False))
        ]

    fitting, longer = small_link(), small_link(length_km=81)
    assert np.isnan(throughputs(fitting, longer)).tolist() == [False, True]
    with pytest.raises(Exception, match="prepared for another link"):
        jax.block_until_ready(throughputs(longer, fitting))


def constellation(order):
    levels = np.arange(np.sqrt(order)) - (np.sqrt(order) - 1) / 2
    points = (levels[:, None] + 1j * levels).ravel()
    return points / np.sqrt(np.mean(np.abs(points) ** 2))


FORMATS = ["qpsk", "16qam", "64qam", "gaussian", -0.5, "qpsk", "16qam", "64qam"]
ORDERS = {"qpsk": 4, "16qam": 16, "64qam": 64}


@pytest.mark.parametrize("spans", [1, 6])
def test_formats_correct_xpm_by_the_interferers_kurtosis(spans):
    link = small_link(modulation=FORMATS, repeat=spans, direction="backward")
    twin, i, b = TwinSpan(link), 4, 0.064
    kurtosis = {name: np.mean(np.abs(constellation(order)) ** 4) - 2 for name, order in ORDERS.items()} | {
        "gaussian": 0
    }
    xpm = 0
    for k in set(range(8)) - {i}:
        phi, strength, delta = kurtosis[FORMATS[k]], (1.3 * 10**-2.7) ** 2, abs(FREQUENCY_THZ[k] - FREQUENCY_THZ[i])
        xpm += 32 / 27 * strength / b**2 * twin.overlap(i, k) * (spans + 5 / 6 * phi)
        psi = 4 * np.pi**2 * abs(twin.beta2((FREQUENCY_THZ[k] + FREQUENCY_THZ[i]) / 2)) * 80
        bracket = (2 * delta - b) * np.log((2 * delta - b) / (2 * delta + b)) + 2 * b
        area_km2 = np.trapezoid(twin.rho[k, 0], twin.z_km[0]) ** 2
        xpm += (spans > 1) * spans * 80 / 81 * phi * strength * area_km2 * 2 * np.pi / (psi * b**3) * bracket
    assert ji.evaluate(link, nli="integral", throw=False).snr_xpm_db[i] == approx(-DB * np.log(xpm), abs=0.01)


def test_a_named_format_carries_its_mutual_information():
    result = ji.evaluate(
        small_link(modulation=FORMATS, transceiver_snr_db=np.linspace(5, 19, 8)), nli="integral", gap_db=1
    )
    noise, bits = np.random.default_rng(0).normal(size=(4000, 2)) @ [1, 1j] / np.sqrt(2), 0
    noise /= np.sqrt(np.mean(np.abs(noise) ** 2))
    for name, snr in zip(FORMATS, 10 ** ((np.array(result.snr_db) - 1) / 10), strict=True):
        if name not in ORDERS:
            bits += np.log2(1 + snr)
            continue
        points = np.sqrt(snr) * constellation(ORDERS[name])
        likelihood = np.exp(np.abs(noise) ** 2 - np.abs((points[:, None] - points)[..., None] + noise) ** 2)
        bits -= np.log2(likelihood.mean(1)).mean()
    assert result.throughput_tbps == approx(2 * 0.064 * bits, rel=2e-3)


@pytest.mark.parametrize("nli", MODELS)
def test_nli_grows_as_the_square_of_the_launch_without_raman_scattering(nli):
    low, high = (ji.evaluate(small_link(power_dbm=dbm, **LUMPED), nli=nli) for dbm in (-4, 1))
    assert low.snr_nli_db - high.snr_nli_db == approx(10, abs=1e-9)


def test_a_cap_on_memory_counts_the_lags_of_a_spliced_span():
    plain = small_link()
    spliced = small_link(losses=ji.Losses([30], [0.5]))
    room_bytes = 8 * 8**2 * 20
    assert ji.Integral()._prepared_within(plain, room_bytes) != ji.Integral()
    assert ji.Integral()._prepared_within(spliced, room_bytes) == ji.Integral()
