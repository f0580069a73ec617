"""Lines of any length share a few programs."""

import jax
import numpy as np
import pytest
from links import approx, small_link

import jaxisrs as ji
from jaxisrs.snr import evaluation


def line(count):
    """Its unlike spans have launches of their own, so that the first, which is repeated, takes two stages."""
    link = small_link(power_dbm=0)
    spans = [link.spans[0].replace(length_km=60 + index / 2, power_dbm=-index / 50) for index in range(count)]
    return link.replace(spans=[spans[0].replace(repeat=3), *spans[1:]])


def test_lines_of_10_29_and_66_spans_are_traced_once(monkeypatch):
    traces = []
    propagate = evaluation.propagate
    monkeypatch.setattr(evaluation, "propagate", lambda *arguments: traces.append(1) or propagate(*arguments))
    monkeypatch.setattr("jaxisrs.numerics.compiling._store", None)
    results = [ji.evaluate(line(count), throw=False, nodes=31) for count in (10, 29, 66)]
    assert len(traces) == 1
    assert [result.amplifier_output_dbm.shape for result in results] == [(10, 1), (29, 1), (66, 1)]
    assert np.all(np.diff([result.throughput_tbps for result in results]) < 0)


@pytest.mark.parametrize("last_km", [70, 280])
def test_the_idle_stages_change_nothing(last_km):
    """The last amplifier's high gain is no fault, since it feeds no span."""
    link = line(3).with_value(lambda link: link.spans[2].length_km, last_km)
    padded = ji.evaluate(link, throw=False, nodes=33)
    for found, expected in zip(jax.tree.leaves(padded), jax.tree.leaves(unpadded(link)), strict=True):
        assert np.asarray(found, float) == approx(np.asarray(expected, float), abs=1e-9)
    assert not padded.warnings.high_gain.any()


unpadded = jax.jit(ji.evaluate)


def test_the_idle_spans_raise_no_alarm_in_a_search_for_nan():
    with jax.debug_nans(True):
        assert ji.evaluate(line(3), throw=False, nodes=33).converged
