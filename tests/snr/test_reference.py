"""Against an independent solver's derivatives and published values, and float32 against float64."""

import json

import jax
import numpy as np
import pytest
from links import DB, MODELS, all_finite, approx, score_and_gradient, small_link

import jaxisrs as ji

WIDEBAND = ("scl-backward-2w", "scl-backward", "scl-forward", "scl-short-span")  # they share a shape
SNR_KEYS = ("span_gain_db", "snr_nli_db", "snr_ase_db", "snr_drb_db", "snr_db")


def assert_single_precision_holds(link, nli, with_gradient=True):
    double = ji.evaluate(link, nli=nli, throw=False)
    with jax.enable_x64(False):
        if with_gradient:
            (_, single), gradient = score_and_gradient(link, nli)
            assert all_finite(gradient)
        else:
            single = ji.evaluate(link, nli=nli, throw=False)
    assert single.snr_db.dtype == np.float32
    for key in SNR_KEYS:
        assert np.array(getattr(single, key)) == approx(np.array(getattr(double, key)), abs=0.05), key


def test_float32_holds():
    for changes in ({}, {"length_km": 250, "power_mw": 500}, {"length_km": 3}, {"direction": "backward"}):
        assert_single_precision_holds(small_link(**changes), "closed-form")


@pytest.mark.parametrize("nli", MODELS)
def test_one_link_can_be_traced_in_each_precision_in_turn(nli):
    link, programs = small_link(), []
    for double in (False, True, False):
        with jax.enable_x64(double):
            programs.append(jax.make_jaxpr(lambda: ji.evaluate(link, nli=nli).snr_db + link.launch_powers_dbm)())
    assert [program.out_avals[0].dtype for program in programs] == [np.float32, np.float64, np.float32]


@pytest.mark.parametrize("nli", MODELS)
def test_every_matrix_product_asks_for_full_precision(nli):
    with jax.enable_x64(False):
        lines = score_and_gradient.lower(small_link(), nli).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
def test_float32_holds_on_the_wideband_reference_scenarios(shared):
    for name in WIDEBAND:
        assert_single_precision_holds(ji.load(shared / f"reference/{name}.toml").link, "closed-form")


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("nli", MODELS)
def test_float32_holds_on_every_reference_scenario(shared, nli):
    # A gradient compiles anew for each shape of link, so only the harshest take one.
    harsh = ("c-second-order", "c-mixed-line", *WIDEBAND)
    for path in sorted(shared.glob("reference/*.toml")):
        assert_single_precision_holds(ji.load(path).link, nli, with_gradient=path.stem in harsh)


@pytest.mark.slow
@pytest.mark.parametrize("nli", MODELS)
def test_float32_holds_in_optimized_code(nli, optimized):
    jax.clear_caches()
    assert_single_precision_holds(small_link(), nli)


@pytest.mark.slow
@pytest.mark.parametrize(("nli", "tolerance"), [("closed-form", 0.03), ("integral", 0.005)])
@pytest.mark.parametrize(("name", "mode"), [("c-32gbd", jax.jacfwd), ("scl-both", jax.jacrev)])
def test_pump_gradients_match_the_reference(shared, name, nli, tolerance, mode, optimized):
    scenario, keys = ji.load(shared / f"reference/{name}.toml"), ("snr_db", "snr_nli_db")
    expected = json.loads((shared / f"reference/{name}.slopes.json").read_text())

    def means(mw):
        result = scenario.replace(link=scenario.link.with_pump_powers(mw)).evaluate(nli=nli)
        return [getattr(result, key).mean() for key in keys]

    for key, slopes in zip(keys, jax.jit(mode(means))(scenario.link.pump_powers_mw), strict=True):
        truth = np.mean(expected[key], axis=1)
        error = np.linalg.norm(slopes - truth) / np.linalg.norm(truth)
        print(f"{name} {nli} {key}: {error:.3%}")
        assert error < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("nli", [*MODELS, "published"])
def test_semraus_values_are_met(shared, nli):
    result = ji.load(shared / "reference/cl-251.toml").evaluate(nli=nli, throw=False)
    print(nli, 60 - result.snr_nli_db[::125])
    assert 60 - result.snr_nli_db[::125] == approx([29.47, 30.34, 27.19], abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("nli", MODELS)
def test_the_published_split_step_simulation_is_met(shared, nli):
    folder, names = shared / "public/split-step", ("f_channel", "f_axis", "z_array", "raman_profile")
    channel_thz, axis_thz, z_km, field_gain = (np.loadtxt(folder / f"{name}.csv", delimiter=",") for name in names)
    numbers, _, snr_db = np.loadtxt(folder / "ssfm_snr_nl.csv", delimiter=",", skiprows=1).T
    profile = ji.Profile.from_samples(z_km, axis_thz, rho=field_gain**2 * np.exp(-0.18895 / DB * z_km))
    dispersion = 21.27 * 2 * np.pi * 299792.458 / 1550**2
    fiber = ji.Fiber(
        loss_db_km=0.18895,
        dispersion_ps_nm_km=dispersion,
        slope_ps_nm2_km=-2 * dispersion / 1550,
        gamma_per_w_km=1.3,
        raman_gain_per_w_km=0.39,
    )
    link = ji.Link(
        ji.Channels(channel_thz, 32, -3, modulation="16qam"),
        ji.Span(fiber, 80, repeat=10, amplifier=ji.Amplifier(noise_figure_db=5)),
    )
    result = ji.evaluate(link, nli=nli, coherent=False, profile=profile, throw=False)
    ours_db = result.snr_nli_db[numbers.astype(int) - 1]
    print(nli, np.max(np.abs(ours_db - snr_db)))
    assert ours_db == approx(snr_db, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("nli", MODELS)
@pytest.mark.parametrize("name", ["scl-lumped", "scl-forward", "scl-backward", "scl-both"])
def test_ordinary_lines_have_no_warning(shared, name, nli):
    result = ji.load(shared / f"reference/{name}.toml").evaluate(nli=nli, throw=False)
    assert result.converged
    assert result.warning_messages() == []
