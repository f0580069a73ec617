"""A failure is NaN, and does no harm to the results beside it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from links import all_finite, small_link

import jaxisrs as ji
from jaxisrs.numerics.failures import nan_unless

# Each row is a draw of the extra loss, the length, a factor on the pumps, and the amplifiers' gain.
GOOD_DRAWS = [[0.01, 80, 1, 10], [-0.01, 85, 0.9, 11]]
BAD_DRAWS = {
    "negative loss": [-0.5, 80, 1, 10],
    "negative length": [0, -3, 1, 10],
    "negative pumps": [0, 80, -1, 10],
    "not a number": [np.nan, 80, 1, 10],
    "infinite pumps": [0, 80, np.inf, 10],
    "too much power": [0, 80, 30, 10],
    "runaway gain": [0, 80, 1, 80],
}


@jax.jit
@jax.grad
def masked_gradient(pump_mw, draws):
    def of_draw(draw):
        link = small_link(
            fiber={"extra_loss_db_km": draw[0]}, length_km=draw[1], amplifier={"gain_db": draw[3]}, repeat=3
        )
        result = ji.evaluate(link.with_pump_powers(pump_mw * jnp.clip(draw[2], -1, 30)), nli="integral")
        return jnp.where(result.converged, result.throughput_tbps + result.snr_db.min(), 0)

    return jax.vmap(of_draw)(draws).sum()


@pytest.mark.interface
@pytest.mark.parametrize("fault", BAD_DRAWS)
def test_a_masked_failure_leaves_the_gradient_of_the_others(fault):
    pump_mw = jnp.array([250.0, 150.0, 100.0])
    first, second = GOOD_DRAWS
    twice_each = sum(masked_gradient(pump_mw, jnp.array([draw] * 3)) for draw in GOOD_DRAWS)
    found = masked_gradient(pump_mw, jnp.array([first, BAD_DRAWS[fault], second]))
    np.testing.assert_allclose(found, twice_each / 3, rtol=1e-5)


@pytest.mark.parametrize("differentiate", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("reduce", [jnp.sum, jnp.linalg.norm])
def test_a_failure_that_is_not_masked_has_a_nan_derivative(differentiate, reduce):
    def score(x):
        return reduce(nan_unless(x > 0, x * jnp.array([1.0, 2.0])))

    slopes = jax.jit(jax.vmap(differentiate(score)))(jnp.array([1.0, -1.0]))
    assert np.isnan(slopes).tolist() == [False, True]


@pytest.mark.interface
def test_lbfgs_takes_a_whole_link_with_dark_channels_and_ideal_transceivers():
    link = small_link(power_dbm=[3, -np.inf, 3, 3, 3, 3, 3, 3], amplifier={"max_output_dbm": np.inf})
    assert all_finite(link)

    def loss(link):
        return jnp.sum((link.pump_powers_mw - 200) ** 2 * np.array([1, 2, 3]))

    optimizer = optax.lbfgs(linesearch=None)
    state = optimizer.init(link)
    for _ in range(12):
        updates, state = jax.jit(optimizer.update)(jax.grad(loss)(link), state, link)
        link = optax.apply_updates(link, updates)
    np.testing.assert_allclose(link.pump_powers_mw, 200, atol=0.01)
    assert (link.channels.power_dbm[1], link.channels.transceiver_snr_db[0]) == (-np.inf, np.inf)
    assert ji.evaluate(link).snr_db[1] == -np.inf
