"""A user's NLI model goes wherever the built-in ones do."""

import jax
import numpy as np
import pytest
from links import DB, plain_fiber
from own_models import CHANNELS, Scaled, line

import jaxisrs as ji

LINK = line(ji.Amplifier(5), repeat=6)


@pytest.mark.parametrize("coherent", [True, False])
@pytest.mark.parametrize("modulation", ["gaussian", "qpsk"])
def test_the_line_adds_it_up_as_it_does_the_built_in_one(modulation, coherent):
    link = line(ji.Amplifier(5), CHANNELS.replace(modulation=modulation), repeat=6)
    own, built_in = (ji.evaluate(link, nli=nli, coherent=coherent, throw=False) for nli in (Scaled(1.0), "closed-form"))
    np.testing.assert_allclose(own.snr_spm_db, built_in.snr_spm_db, atol=1e-6)
    np.testing.assert_allclose(own.snr_xpm_db, built_in.snr_xpm_db, atol=1e-6)


def test_it_sees_each_sections_fiber_and_a_quadrature_that_integrates_the_power():
    class Phase(ji.AbstractNli):
        def __call__(self, span):
            assert span.power_w.shape == span.beta2_ps2_km.shape == (8, len(span.z_km))
            phase = (span.gamma_per_w_km * span.power_w * span.weights_km).sum(axis=1)
            return phase, (span.loss_per_km * span.weights_km).sum(axis=1)

    first, second = (plain_fiber(raman_gain_per_w_km=0, gamma_per_w_km=gamma) for gamma in (1, 3))
    span = ji.Span(sections=[ji.Section(first, 30), ji.Section(second, 50)], amplifier=ji.Amplifier(5))
    result = ji.evaluate(ji.Link(CHANNELS, span), nli=Phase(), throw=False)
    alpha = 0.2 / DB
    phase = 1e-3 / alpha * (1 + 2 * np.exp(-30 * alpha) - 3 * np.exp(-80 * alpha))
    np.testing.assert_allclose(result.snr_spm_db, -DB * np.log(phase), atol=1e-6)
    np.testing.assert_allclose(result.snr_xpm_db, -DB * np.log(80 * alpha), atol=1e-6)


def test_its_own_numbers_have_gradients():
    slope = jax.jit(jax.grad(lambda nli: ji.evaluate(LINK, nli=nli).snr_nli_db.mean()))(Scaled(2.0))
    assert slope.factor == pytest.approx(-DB / 2)


def test_a_subclass_of_a_built_in_one_is_called():
    class Doubled(ji.ClosedForm):
        def __call__(self, span):
            spm, xpm = super().__call__(span)
            return 2 * spm, 2 * xpm

    gap_db = ji.evaluate(LINK).snr_nli_db - ji.evaluate(LINK, nli=Doubled()).snr_nli_db
    np.testing.assert_allclose(gap_db, DB * np.log(2), atol=1e-6)


@pytest.mark.parametrize("factor", [np.nan, -1.0, np.ones((8, 1))])
def test_a_wrong_answer_gets_a_message_with_the_class(factor):
    with pytest.raises(ji.InputError, match="Scaled returned"):
        ji.evaluate(LINK, nli=Scaled(factor))


@pytest.mark.slow
def test_a_design_follows_it():
    """The best launch makes the ASE twice the NLI, so eight times the NLI halves that launch."""
    usual, own = (ji.optimize(LINK, ji.Design(launch="flat"), nli=Scaled(factor)) for factor in (1.0, 8.0))
    assert (usual.link.launch_powers_dbm - own.link.launch_powers_dbm)[0] == pytest.approx(DB * np.log(2), abs=0.02)
    assert own.integral_value == pytest.approx(float(ji.evaluate(own.link, nli="integral").throughput_tbps))


@pytest.mark.slow
@pytest.mark.parametrize("built_in", [ji.Integral(), ji.Egn()])
def test_each_built_in_one_answers_the_same_call(built_in):
    class Wrapped(ji.AbstractNli):
        def __call__(self, span):
            return built_in(span)

    link = line(ji.Amplifier(5), ji.Channels.grid(193, 100, 3, 64, 0), repeat=1)
    np.testing.assert_allclose(*(ji.evaluate(link, nli=nli).snr_nli_db for nli in (Wrapped(), built_in)), atol=1e-6)
