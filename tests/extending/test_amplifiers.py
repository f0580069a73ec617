"""A user's amplifier goes wherever the built-in one does."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from own_models import CHANNELS, Neural, Tilted, line

import jaxisrs as ji

OWN = line(Tilted(5.0, 16.2, 0.4))
BUILT_IN = line(ji.Amplifier(5, 16.2, tilt_db=0.4))


def assert_same(own, built_in):
    for key in ("snr_ase_db", "snr_nli_db", "amplifier_output_dbm"):
        np.testing.assert_allclose(getattr(own, key), getattr(built_in, key), atol=1e-6)


@pytest.mark.parametrize("coherent", [True, False])
def test_it_gives_what_the_built_in_one_gives_in_a_condition(coherent):
    aged = ji.Condition("aged", extra_loss_db_km=0.01, dark_thz=(193.0, 193.15))
    assert_same(*(ji.evaluate(aged.apply(link), coherent=coherent) for link in (OWN, BUILT_IN)))


def test_as_one_bands_it_sees_exactly_its_own_channels_with_the_dark_one_at_zero():
    class Watching(Tilted):
        def __call__(self, light):
            assert light.frequency_thz.shape == light.symbol_rate_gbd.shape == light.power_mw.shape == (3,)
            gain_db, noise_figure_db = super().__call__(light)
            return gain_db + 1e9 * light.power_mw[1], noise_figure_db

    def link(second):
        bands = [ji.Channels([193.1, 193.5], 64, 0), ji.Channels([193.0, 193.3, 193.7], 64, [1, -np.inf, 0])]
        plain = ji.Span("ssmf", 70, amplifier=ji.Amplifier(6))
        return ji.Link(bands, [plain, ji.Span("ssmf", 80, repeat=2, amplifier=[ji.Amplifier(5), second]), plain])

    assert_same(ji.evaluate(link(Watching(5.0, 15.0, 1.0))), ji.evaluate(link(ji.Amplifier(5, 15, tilt_db=1))))


@pytest.mark.slow
def test_the_gradient_by_a_networks_weights_is_that_of_finite_differences():
    link = line(Neural())

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def throughput(link):
        return ji.evaluate(link, nli="integral").throughput_tbps

    def bias(link):
        return link.spans[0].amplifier.network.layers[1].bias

    above, below = (throughput(link.with_value(bias, bias(link).at[2].add(step)))[0] for step in (1e-4, -1e-4))
    assert bias(throughput(link)[1])[2] == pytest.approx(float(above - below) / 2e-4, rel=1e-4)


@pytest.mark.slow
def test_vmap_and_a_batch_give_each_points_result():
    link = line(Neural())
    launch_dbm = np.array([-1.0, 2.0])
    expected = [ji.evaluate(link.with_launch_powers(dbm)).snr_db for dbm in launch_dbm]
    mapped = jax.vmap(lambda dbm: ji.evaluate(link.with_launch_powers(dbm)).snr_db)(launch_dbm)
    np.testing.assert_allclose(mapped, expected, atol=1e-6)
    np.testing.assert_allclose(ji.evaluate_batch(link, launch_powers_dbm=launch_dbm).snr_db, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ((jnp.zeros(3), 5.0), r"gain_db of shape \(3,\): expected one number, or shape \(8,\)"),
        ((16.0, jnp.zeros((8, 1))), r"noise_figure_db of shape \(8, 1\)"),
        (16.0, "16.0: expected the pair"),
        ((16.0, None), "noise_figure_db = None"),
        ((jnp.nan, 5.0), "a gain_db or a noise_figure_db that is NaN"),
    ],
)
def test_a_wrong_answer_gets_a_message_with_the_class(returned, message):
    class Broken(ji.AbstractAmplifier):
        def __call__(self, light):
            return returned

    link = line(Broken(), repeat=1)
    with pytest.raises(ji.InputError, match=f"Broken returned {message}"):
        ji.evaluate(link)
    with pytest.raises(ji.InputError, match="Broken"):
        ji.optimize(link, ji.Design(launch="flat"))


def test_saving_one_is_an_error_that_leaves_no_file(tmp_path):
    with pytest.raises(ji.InputError, match="cannot hold a Tilted"):
        ji.save(OWN, tmp_path / "line.toml")
    assert not list(tmp_path.iterdir())


def test_an_edited_class_is_compiled_anew():
    class Edited(ji.AbstractAmplifier):
        def __call__(self, light):
            return 16.0, 5.0

    before_db = ji.evaluate(line(Edited(), repeat=1)).snr_ase_db
    Edited.__call__ = lambda self, light: (16.0, 8.0)
    assert np.all(before_db - ji.evaluate(line(Edited(), repeat=1)).snr_ase_db > 2.9)


def test_the_built_in_one_answers_the_same_call():
    light = ji.Light(CHANNELS.frequency_thz, CHANNELS.symbol_rate_gbd, np.array([0.1] * 4 + [0.0] * 4))
    by_gain = ji.Curve(gain_db=[10, 30], value=[7, 5])
    gain_db, noise_figure_db = ji.Amplifier(by_gain, output_dbm=10 * np.log10(40))(light)
    np.testing.assert_allclose([gain_db, noise_figure_db], [[20] * 8, [6] * 8])
