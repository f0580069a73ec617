"""The series that stand in for `exp` and for a sum over spans."""

import jax
import numpy as np
import pytest

from jaxisrs.nli.egn.numerics import geometric_series, phasor

PHASES = np.concatenate([np.linspace(-20, 20, 101), 2 * np.pi + np.array([0, 1e-9, 1e-3, 0.249, 0.251]), [np.pi, 1e5]])


def test_a_phasor_is_the_exponential():
    np.testing.assert_allclose(jax.jit(phasor)(PHASES), np.exp(1j * PHASES), atol=2e-10)


@pytest.mark.parametrize("count", [1, 2, 100])
@pytest.mark.parametrize("decay", [0, 1e-3, 20])
def test_a_geometric_series_is_its_sum_even_on_a_tooth(count, decay):
    m = np.arange(count)
    terms = np.exp(np.outer(1j * PHASES - decay, m))
    series = jax.jit(geometric_series)(np.full_like(PHASES, decay), PHASES, float(count))
    np.testing.assert_allclose(series.plain, terms.sum(axis=1), atol=1e-5 * count)
    np.testing.assert_allclose(series.tapered, terms @ (count - 1 - m), atol=1e-5 * count**2)
