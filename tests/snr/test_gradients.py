"""Derivatives by every number in a link, and the edge cases in which they must stay finite."""

import jax
import numpy as np
import pytest
from links import FREQUENCY_THZ, MODELS, all_finite, approx, mixed_line, score, score_and_gradient, small_link

import jaxisrs as ji

LINKS = {
    "one span": lambda: small_link(connector_in_db=0.3, connector_out_db=0.4, transceiver_snr_db=25, repeat=4),
    "mixed line": mixed_line,
}
SLOW = pytest.mark.slow


def random_changes(link):
    """For each leaf, its path and a random change to it alone, in proportion to its values."""
    rng, (named, tree) = np.random.default_rng(0), jax.tree.flatten_with_path(link)
    for index, (path, leaf) in enumerate(named):
        change = [np.zeros_like(each) for _, each in named]
        change[index] = np.where(np.isfinite(leaf), leaf, 0) * rng.uniform(0.5, 1, np.shape(leaf))
        if np.any(change[index]):
            yield jax.tree_util.keystr(path), tree.unflatten(change)


def along(gradient, change):
    return sum(np.sum(a * b) for a, b in zip(*map(jax.tree.leaves, (gradient, change)), strict=True))


@pytest.mark.parametrize("nli", MODELS)
@pytest.mark.parametrize("name", ["one span", pytest.param("mixed line", marks=SLOW)])
def test_every_leaf_matches_finite_differences(name, nli):
    link, step = LINKS[name](), 1e-6
    _, gradient = score_and_gradient(link, nli)
    value = jax.jit(lambda link: score(link, nli)[0])
    for path, change in random_changes(link):
        steps = (0, -2 * step) if "kurtosis" in path else (step, -step)  # QPSK's lies at the end of its range
        ends = [jax.tree.map(lambda leaf, by, h=h: leaf + h * by, link, change) for h in steps]
        up, down = (value(end) for end in ends)
        assert along(gradient, change) == approx((up - down) / (2 * step), rel=5e-3, abs=2e-5), path


@pytest.mark.parametrize("nli", ["closed-form", pytest.param("integral", marks=SLOW)])
def test_forward_mode_equals_reverse_mode(nli):
    link = LINKS["one span"]()
    forward = jax.jit(lambda link, change: jax.jvp(lambda link: score(link, nli)[0], (link,), (change,))[1])
    _, gradient = score_and_gradient(link, nli)
    for path, change in random_changes(link):
        assert forward(link, change) == approx(along(gradient, change), rel=1e-5, abs=1e-8), path


@SLOW
def test_a_prepared_integral_has_every_derivative_of_the_plain_one():
    link = LINKS["one span"]()
    prepared = jax.jit(jax.grad(lambda link, nli: score(link, nli)[0]))(link, ji.Integral().prepare(link))
    _, plain = score_and_gradient(link, "integral")
    for path, change in random_changes(link):
        assert along(prepared, change) == approx(along(plain, change), rel=1e-6, abs=1e-9), path


@SLOW
def test_second_derivatives_of_a_prepared_integral_match_finite_differences():
    link = small_link()
    prepared, at = ji.Integral().prepare(link), np.array([250.0, 80.0])

    def nli_db(x, nli):
        moved = link.replace(spans=link.spans[0].replace(length_km=x[1])).with_pump_powers(
            x[0] * np.array([1, 0.6, 0.4])
        )
        return ji.evaluate(moved, nli=nli, throw=False).snr_nli_db[4]

    slopes = jax.jit(jax.grad(nli_db))
    differences = [
        (slopes(at + step, ji.Integral()) - slopes(at - step, ji.Integral())) / 0.2 for step in np.eye(2) / 10
    ]
    # All but the one by the length twice, which the kernel's table makes rough.
    assert jax.jit(jax.hessian(nli_db))(at, prepared).ravel()[:3] == approx(np.ravel(differences)[:3], rel=0.01)


@SLOW
def test_a_dark_channel_behind_fixed_gains_leaves_float32_gradients_finite():
    bands = [ji.Channels([193.4, 193.5], 64, 0), ji.Channels([187.0], 64, -np.inf)]
    amplifiers = [ji.Amplifier(noise_figure_db=5), ji.Amplifier(noise_figure_db=5, gain_db=0)]
    span = ji.Span("ssmf", 100, repeat=30, amplifier=amplifiers, pumps=ji.Pumps([1450], 200, "backward"))
    with jax.enable_x64(False):
        checked(ji.Link(bands, span), "closed-form")


def checked(link, nli):
    (_, result), gradient = score_and_gradient(link, nli)
    assert result.converged
    assert all_finite(gradient)
    return result, gradient


@pytest.mark.parametrize("nli", MODELS)
class TestEdgeCases:
    def test_the_order_of_pumps_and_channels_changes_nothing(self, nli):
        order, dbm = np.random.default_rng(0).permutation(8), np.arange(8.0) - 3
        result, gradient = checked(small_link(power_dbm=dbm), nli)
        pumps = {"wavelength_nm": [1452, 1480, 1425], "power_mw": [150, 100, 250]}
        shuffled = small_link(
            frequency_thz=FREQUENCY_THZ[order],
            power_dbm=dbm[order],
            direction=["forward", "backward", "backward"],
            **pumps,
        )
        same, same_gradient = checked(shuffled, nli)
        assert same.snr_db == approx(result.snr_db, abs=1e-6)
        assert np.roll(same_gradient.pump_powers_mw, 1) == approx(gradient.pump_powers_mw, rel=1e-4)

    def test_a_dark_channel_and_an_idle_pump_equal_their_absence(self, nli):
        lit = np.array([0, 1, 1, 1, 0, 1, 1, 1], bool)
        result, gradient = checked(small_link(power_dbm=np.where(lit, 3, -np.inf), power_mw=[250, 150, 0]), nli)
        pumps = {"wavelength_nm": [1425, 1452], "power_mw": [250, 150], "direction": ["backward", "forward"]}
        absent = ji.evaluate(small_link(frequency_thz=FREQUENCY_THZ[lit], **pumps), nli=nli)
        for key in ("snr_ase_db", "snr_nli_db", "snr_drb_db"):
            assert getattr(result, key)[lit] == approx(getattr(absent, key), abs=1e-5)
        assert result.throughput_tbps == approx(absent.throughput_tbps)
        assert np.all(result.snr_db[~lit] == -np.inf)

        def at(mw):
            link = small_link(power_dbm=np.where(lit, 3, -np.inf), power_mw=[250, 150, mw])
            return score_and_gradient(link, nli)[0][0]

        assert gradient.pump_powers_mw[2] == approx((at(0.01) - at(0)) / 0.01, rel=0.01)

    def test_two_pumps_at_one_wavelength_equal_their_sum(self, nli):
        split, gradient = checked(small_link(wavelength_nm=[1425, 1452, 1425], power_mw=[250, 150, 100]), nli)
        joined, _ = checked(small_link(power_mw=[350, 150, 0]), nli)
        assert split.snr_db == approx(joined.snr_db, abs=1e-5)
        assert gradient.pump_powers_mw[0] == approx(gradient.pump_powers_mw[2], rel=1e-5)

    @pytest.mark.parametrize(
        ("zero", "near"),
        [
            ({"loss_db_km": 0}, {"loss_db_km": 1e-6}),
            ({"loss_db_km": 0, "raman_gain_per_w_km": 0}, {"loss_db_km": 1e-6, "raman_gain_per_w_km": 1e-7}),
            ({"dispersion_ps_nm_km": 0, "slope_ps_nm2_km": 0}, {"dispersion_ps_nm_km": 0, "slope_ps_nm2_km": 1e-9}),
        ],
        ids=["loss", "loss and gain", "dispersion"],
    )
    def test_zero_is_the_limit_of_small(self, nli, zero, near):
        at_zero, at_near = (checked(small_link(fiber=f, length_km=20, repeat=3), nli)[0] for f in (zero, near))
        assert at_zero.snr_db == approx(at_near.snr_db, abs=1e-3)

    @SLOW
    def test_a_single_channel_without_pumps(self, nli):
        alone, _ = checked(small_link(frequency_thz=[193.5], wavelength_nm=[], power_mw=[], direction=[]), nli)
        among_dark, _ = checked(small_link(power_dbm=np.where(FREQUENCY_THZ == 193.5, 3, -np.inf), power_mw=0), nli)
        assert alone.snr_xpm_db == np.inf
        assert alone.snr_db[0] == approx(among_dark.snr_db[4], abs=1e-5)

    def test_an_impossible_traced_number_gives_nan_in_the_value_and_the_gradient(self, nli):
        link = jax.tree.map(lambda leaf: np.where(leaf == 250, -250, leaf), small_link())
        (value, result), gradient = score_and_gradient(link, nli)
        assert not result.converged
        assert np.isnan([value, *gradient.pump_powers_mw]).all()


@SLOW
def test_vmap_equals_a_loop_and_a_bad_point_spoils_no_other():
    link, mw = small_link(), np.array([[250, 150, 100], [0, 0, 0], [np.nan, 1, 1], [900, 20, 300]])
    batch = jax.vmap(lambda mw: ji.evaluate(link.with_pump_powers(mw)))(mw)
    assert batch.converged.tolist() == [True, True, False, True]
    for point in (0, 1, 3):
        alone = ji.evaluate(link.with_pump_powers(mw[point]), throw=False)
        assert batch.snr_db[point] == approx(alone.snr_db, abs=1e-5)
