"""Over 256 channels act through fewer sources. On 129 nodes each of these 300 is a source, so that solve is exact."""

from functools import partial

import jax
import numpy as np
import pytest
from links import approx, small_link

import jaxisrs as ji
from jaxisrs.line.packing import pack
from jaxisrs.numerics.arrays import pick
from jaxisrs.raman.noise import raman_ase
from jaxisrs.raman.solver import solve

CHANNEL = np.arange(300)
FREQUENCY_THZ = 186 + 0.04 * CHANNEL + 1.5 * (CHANNEL > 130)  # a group of three lies across the gap
LOADS_DBM = {
    "full": np.full(300, -2.0),
    "tilted": np.linspace(-12, 2, 300),
    "sparse": np.where(CHANNEL % 37 == 5, 12.0, -np.inf),
    "one strong channel": np.where(CHANNEL == 202, 23.0, -np.inf),
}


def dense_link(power_dbm):
    return small_link(frequency_thz=FREQUENCY_THZ, symbol_rate_gbd=32, power_dbm=power_dbm)


def solved(link, nodes):
    packed = pack(link)
    return solve(pick(packed.spans, 0), packed.channels, packed.launch_dbm[0], packed.lit, nodes)


@partial(jax.jit, static_argnums=1)
def gain_error_and_ase_db(link, nodes):
    span = solved(link, nodes)
    return span.gain_db, span.error_db, 10 * jax.numpy.log10(raman_ase(span))


@pytest.mark.parametrize("load", LOADS_DBM)
def test_the_error_lies_within_the_estimate(load):
    link = dense_link(LOADS_DBM[load])
    gain_db, error_db, ase_db = gain_error_and_ase_db(link, 33)
    exact_db, _, exact_ase_db = gain_error_and_ase_db(link, 129)
    assert 1e-5 < np.max(np.abs(gain_db - exact_db)) <= error_db
    if error_db <= 0.005:
        assert ase_db == approx(exact_ase_db, abs=0.02)
    assert load not in ("full", "tilted") or error_db <= 0.005


def test_no_matrix_of_all_pairs_is_formed():
    program = str(jax.make_jaxpr(lambda link: raman_ase(solved(link, 33)))(dense_link(0)))
    assert "33,303]" in program
    assert not [shape for shape in ("303,303]", "303,300]", "300,300]") if shape in program]


@pytest.mark.slow
def test_the_gradient_is_that_of_the_exact_solve():
    link = dense_link(LOADS_DBM["tilted"])

    def mean_snr_db(mw, dbm, nodes):
        return ji.evaluate(link.with_pump_powers(mw).with_launch_powers(dbm), nodes=nodes).snr_db.mean()

    slopes = jax.jit(jax.grad(mean_snr_db, (0, 1)), static_argnums=2)
    found, exact = (slopes(link.pump_powers_mw, link.launch_powers_dbm, nodes) for nodes in (33, 129))
    for own, expected in zip(found, exact, strict=True):
        assert np.linalg.norm(own - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_budget_of_a_spliced_span_is_that_of_the_exact_solve():
    """The on-off gain needs a solve with no pumps."""
    link = dense_link(LOADS_DBM["full"])
    span = link.spans[0]
    sections = [ji.Section("pscf", 30), ji.Section(span.fiber, 50)]
    link = link.replace(spans=[span.replace(fiber=None, length_km=None, sections=sections)])
    found, exact = (ji.span_budget(link, nli=None, nodes=nodes) for nodes in (33, 129))
    assert found.on_off_gain_db == approx(exact.on_off_gain_db, abs=0.002)
    assert found.snr_raman_ase_db == approx(exact.snr_raman_ase_db, abs=0.005)
