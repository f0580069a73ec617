"""The XPM formula against quadrature of what it integrates, through its removable singularities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from links import approx
from scipy.integrate import quad

from jaxisrs.nli.closed_form import xpm_integral
from jaxisrs.nli.dispersion import Geometry
from jaxisrs.nli.exponentials import Exponentials

WEIGHTS = np.array([1.5, -0.52, 0.02])


@jax.jit
def overlap(rates, x, mean_square):
    """On a span of unit length, between channels of unit width."""
    decay, start = jnp.tile(rates[:, None], 2), np.tile(WEIGHTS[:, None], 2)
    ones = np.ones(2)
    geometry = Geometry(ones, ones, 1.0, jnp.array([0, 2 * x]) / (4 * np.pi**2), ones, ones)
    return xpm_integral(geometry, Exponentials(decay, start, start * jnp.exp(-decay)), mean_square * ones)[0, 1]


@pytest.mark.parametrize("x", [3, 23.9, 24.1, 300], ids=["near", "before the series", "series", "far"])
@pytest.mark.parametrize("rising", [-2.0, -3.0, -3.02, -6.0, 0.0, 0.001, 1.0])
def test_the_formula_is_the_link_function_without_its_ripple(rising, x):
    rates = np.array([3.0, 6.0, rising])
    mean_square = quad(lambda z: (WEIGHTS @ np.exp(-rates * z)) ** 2, 0, 1)[0]

    def tail(phi):
        return sum(abs(np.sum(end / (rates - 1j * phi))) ** 2 for end in (WEIGHTS, WEIGHTS * np.exp(-rates)))

    expected = (np.pi * mean_square - quad(tail, x, np.inf)[0]) / x
    assert overlap(rates, x, mean_square) == approx(expected, rel=1e-5)
    assert np.isfinite(jax.grad(overlap)(rates, x, mean_square)).all()
