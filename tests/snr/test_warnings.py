"""Each warning is raised where its fault is real, and not on an ordinary link."""

import itertools
import json

import jax
import numpy as np
import pytest
from links import DB, FREQUENCY_THZ, approx, small_link
from scipy import constants
from scipy.integrate import solve_bvp
from scipy_twin import TwinSpan, coupling

import jaxisrs as ji

DENSE = {"frequency_thz": 193.2 + 0.05 * np.arange(8), "symbol_rate_gbd": 40, "power_dbm": -3}
CAUSES = {
    "poor_fit": ({"losses": ji.Losses([15], [15]), "direction": "forward"}, "fits poorly"),
    "low_dispersion": ({**DENSE, "length_km": 2}, "for the closed form"),
    "four_wave_mixing": ({**DENSE, "fiber": {"dispersion_ps_nm_km": 0.3}}, "four-wave mixing.* --nli egn"),
    "span_coherence": ({**DENSE, "repeat": 8, "direction": "backward"}, "more coherently.* --nli egn"),
    "modulation_format": ({"modulation": "qpsk"}, "modulation format's effect.* --nli egn"),
    "ase_depletion": ({"power_mw": [900, 900, 300], "power_dbm": -30}, "deplete the pumps"),
    "strong_nli": ({"power_dbm": 12, "repeat": 20}, "first-order"),
    "pump_in_channel": ({"wavelength_nm": [1425, 1452, 1506.5]}, r"channel 8 \(199.000 THz\): a pump lies inside"),
    "amplifier_overload": ({"amplifier": {"max_output_dbm": 12}}, "channels 1-8 .* max_output_dbm"),
}


def causes(result):
    return {name for name, flags in result.warnings.as_dict().items() if flags.any()}


def test_an_ordinary_link_has_no_warning():
    result = ji.evaluate(small_link(amplifier={"max_output_dbm": 12.1}))
    assert not result.warnings.any()
    assert result.warning_messages() == []


@pytest.mark.parametrize("cause", CAUSES)
def test_a_cause_is_an_array_and_a_sentence(cause):
    changes, words = CAUSES[cause]
    with pytest.warns(ji.ValidityWarning) as issued:
        result = ji.evaluate(small_link(**changes))
    assert cause in causes(result)
    assert [str(each.message) for each in issued] == result.warning_messages()
    assert any(pytest.RaisesExc(match=words).matches(each.message) for each in issued)


@pytest.mark.slow
def test_a_bare_gradient_by_the_whole_link_still_warns():
    with pytest.warns(ji.ValidityWarning, match="max_output_dbm"):
        jax.grad(lambda link: ji.evaluate(link).throughput_tbps)(small_link(amplifier={"max_output_dbm": 12}))


def test_a_curve_that_ends_early_names_itself_and_the_channels_past_it():
    link = small_link(amplifier={"noise_figure_db": ji.Curve(frequency_thz=[190, 198], value=[5, 6])})
    with pytest.warns(ji.ValidityWarning, match="channels 1-2, 8 .* noise_figure_db is read past an end"):
        ji.evaluate(link)


def test_the_closed_form_is_near_the_integral_or_warns():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(60):
        link = small_link(
            **(DENSE if rng.random() < 0.5 else {}),
            length_km=np.exp(rng.uniform(0, np.log(300))),
            power_mw=rng.uniform(0, 500, 3),
            fiber={"dispersion_ps_nm_km": rng.choice([0.5, 4, 17])},
        )
        closed, integral = (ji.evaluate(link, nli=nli, throw=False) for nli in ("closed-form", "integral"))
        warns = bool(causes(closed) & {"poor_fit", "low_dispersion"})
        assert warns or closed.snr_nli_db == approx(integral.snr_nli_db, abs=0.5)
        assert not causes(integral) & {"poor_fit", "low_dispersion"}
        outcomes.add(warns)
    assert outcomes == {True, False}


def test_the_papers_spm_is_near_the_integral_or_warns():
    outcomes = set()
    for mw, length_km in itertools.product(np.linspace(0, 350, 8), [25, 50, 80]):
        link = small_link(power_mw=mw, direction="backward", length_km=length_km)
        published, exact = (ji.evaluate(link, nli=nli, throw=False) for nli in ("published", "integral"))
        flagged = np.array(published.warnings.published_spm)
        assert published.snr_nli_db[~flagged] == approx(exact.snr_nli_db[~flagged], abs=0.5)
        outcomes |= set(flagged)
    assert outcomes == {True, False}


@pytest.mark.parametrize("dispersion", [0, 0.3, 1, 2, 4, 17])
@pytest.mark.parametrize("length_km", [5, 80])
def test_four_wave_mixing_warns_by_the_full_gn_integral(dispersion, length_km):
    link = small_link(**DENSE, power_mw=1e-9, length_km=length_km, fiber={"dispersion_ps_nm_km": dispersion})
    result = ji.evaluate(link, nli="integral", throw=False)
    missed_db = DB * np.log1p(TwinSpan(link).mixing(4) * 10 ** (result.snr_nli_db[4] / 10))
    assert missed_db > 0.25 if result.warnings.four_wave_mixing[4] else missed_db < 0.5


@pytest.mark.parametrize(("mw", "symbol_rate_gbd"), [(1e-9, 32), (160, 32), (100, 96)])
def test_span_coherence_warns_by_the_integral_over_all_spans(mw, symbol_rate_gbd):
    comb = {"frequency_thz": 193.2 + 0.1 * np.arange(8), "symbol_rate_gbd": symbol_rate_gbd, "power_dbm": -3}
    link = small_link(**comb, power_mw=mw, direction="backward", repeat=4)
    result = ji.evaluate(link, nli="integral", throw=False)
    missed_db = DB * np.log(sum(TwinSpan(link).nli(4, spans=4))) + result.snr_nli_db[4]
    assert result.warnings.span_coherence[4] == (missed_db > 0.45)
    assert not ji.evaluate(link, nli="integral", coherent=False, throw=False).warnings.span_coherence.any()


def test_short_spans_bound_the_format_correction():
    formats = ["qpsk", "16qam", "64qam", "gaussian", -0.5, "qpsk", "16qam", "64qam"]
    changes = {**DENSE, "length_km": 5, "repeat": 20, "fiber": {"dispersion_ps_nm_km": 2}}
    shaped, gaussian = (
        ji.evaluate(small_link(modulation=m, **changes), nli="integral", throw=False) for m in (formats, "gaussian")
    )
    assert "format_bound" in causes(shaped)
    assert np.all(
        (shaped.snr_xpm_db > gaussian.snr_xpm_db) & (shaped.snr_xpm_db < gaussian.snr_xpm_db + DB * np.log(6))
    )


def test_a_format_does_not_warn_where_other_noise_hides_the_nli():
    assert not ji.evaluate(small_link(modulation="qpsk", transceiver_snr_db=15)).warnings.any()


@pytest.mark.slow
def test_the_default_model_is_near_the_egn_answers_or_points_to_that_model(shared):
    silent = set()
    for path in (shared / "egn").glob("*.toml"):
        expected = json.loads(path.with_suffix(".json").read_text())
        result = ji.evaluate(ji.load(path).link, throw=False)
        if not any("--nli egn" in message for message in result.warning_messages()):
            assert np.asarray(result.snr_db)[expected["at"]] == approx(expected["channels"]["snr_db"], abs=0.25), path
        if not result.warnings.any():
            silent.add(path.stem)
    assert "scl-64qam" in silent


def depletion_db(link):
    """The largest change in a channel's gain, once ASE in both directions joins the Raman equations."""
    twin, bins_thz = TwinSpan(link), np.arange(175.25, 211, 0.5)
    frequency_thz, waves = np.concatenate([twin.frequency_thz, bins_thz, bins_thz]), len(twin.frequency_thz)
    sign = np.concatenate([np.where(twin.forward, 1, -1), np.ones_like(bins_thz), -np.ones_like(bins_thz)])[:, None]
    gain, offset_hz = coupling(link.spans[0].fiber, frequency_thz), 1e12 * (frequency_thz - frequency_thz[:, None])
    phonons = 1 / np.expm1(constants.h * np.maximum(np.abs(offset_hz), 1) / (constants.k * 300))
    emission = np.abs(gain) * (phonons + (offset_hz > 0)) * constants.h * 1e24 * frequency_thz[:, None]
    emission[:waves] = 0
    launch_w = np.append(np.exp(twin.log_launch_w), np.zeros(2 * len(bins_thz)))
    z_km, power_w = twin.z_km[0, ::8], np.pad(twin.power_w[:, 0, ::8], ((0, 2 * len(bins_thz)), (0, 0)))
    unit_w = np.maximum(power_w.max(1, keepdims=True), 1e-6)
    found = solve_bvp(
        lambda _z, y: sign * ((gain @ (y * unit_w) - 0.2 / DB) * y + emission @ (y * unit_w) / unit_w),
        lambda first, last: np.where(sign[:, 0] > 0, first, last) - launch_w / unit_w[:, 0],
        z_km,
        power_w / unit_w,
    )
    assert found.success
    return np.max(np.abs(DB * np.log(found.y[:8, -1] * unit_w[:8, 0] / power_w[:8, -1])))


@pytest.mark.slow
def test_ase_depletion_warns_by_a_solve_that_includes_the_noise():
    outcomes = set()
    for mw in (250, 330, 400, 470):
        link = small_link(power_mw=mw, direction="backward", power_dbm=-15, frequency_thz=FREQUENCY_THZ + 0.01)
        warns, missed_db = "ase_depletion" in causes(ji.evaluate(link, throw=False)), depletion_db(link)
        assert missed_db > 0.02 if warns else missed_db < 0.06
        outcomes.add(warns)
    assert outcomes == {True, False}


@pytest.mark.parametrize("power_dbm", [[3, 3, 3, 3, -50, 3, 3, 3], [-50, -50, 3, 3, 3, 3, -50, -50]])
def test_a_weak_channel_is_not_told_that_the_dispersion_is_low(power_dbm):
    assert causes(ji.evaluate(small_link(power_dbm=power_dbm))) == set()


def test_no_model_is_doubted_where_there_is_next_to_no_nli():
    assert causes(ji.evaluate(small_link(**DENSE | {"power_dbm": -50}, length_km=2))) == set()


@pytest.mark.parametrize(("length_km", "repeat", "warns"), [(245, 2, True), (190, 2, False), (245, 1, False)])
def test_a_gain_that_few_amplifiers_give_is_flagged_between_spans(length_km, repeat, warns):
    result = ji.evaluate(small_link(power_mw=0, length_km=length_km, repeat=repeat), throw=False)
    assert ("high_gain" in causes(result)) == warns
