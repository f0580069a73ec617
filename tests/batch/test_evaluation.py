"""`evaluate_batch`, against `evaluate` point by point."""

import jax
import numpy as np
import pytest
from folders import FIXTURES

import jaxisrs as ji
from jaxisrs.batch.chunks import Evaluator
from jaxisrs.batch.evaluation import as_points
from jaxisrs.line.status import NODE_COUNTS
from jaxisrs.snr.evaluation import runnable

LINK = ji.load(FIXTURES / "batch-version-1/line.toml").link
MILD_MW = np.random.default_rng(0).uniform(0, 200, (131, 3))
HARSH_MW = [100, 200, 3000]  # too steep for the first grid


def assert_same(batch, point, single, tolerance=1e-9):
    for got, expected in zip(jax.tree.leaves(batch), jax.tree.leaves(single), strict=True):
        np.testing.assert_allclose(got[point], expected, rtol=0, atol=tolerance)


def test_each_point_equals_evaluate():
    """`evaluate` rounds the shapes up, and a batch does not."""
    random = np.random.default_rng(1)
    nm = np.asarray(LINK.pump_wavelengths_nm) + random.uniform(-8, 8, (131, 3))
    dbm = np.where(random.random((131, 5)) < 0.2, -np.inf, random.uniform(-3, 1, (131, 5)))
    options = {"coherent": False, "gap_db": 1.5}
    batch = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW, pump_wavelengths_nm=nm, launch_powers_dbm=dbm, **options)
    assert batch.snr_db.shape == (131, 5)
    assert batch.converged.all()
    for point in range(131):
        link = LINK.with_pump_powers(MILD_MW[point]).with_pump_wavelengths(nm[point]).with_launch_powers(dbm[point])
        assert_same(batch, point, ji.evaluate(link, **options))
    assert len(batch.to_pandas()) == 131 * 5
    assert "131 of 131 points converged" in repr(batch)


def test_any_size_gives_the_same_rows_and_compiles_nothing(caplog):
    whole = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW)
    with jax.log_compiles():
        for count in (0, 1, 63, 64, 65):
            part = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW[131 - count :])
            np.testing.assert_array_equal(part.snr_db, whole.snr_db[131 - count :], strict=True)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("dbm", [[-2, 1.5], [[-2], [1.5]]])
def test_one_value_stands_for_every_channel(dbm):
    assert_same(ji.evaluate_batch(LINK, launch_powers_dbm=dbm), 1, ji.evaluate(LINK.with_launch_powers(1.5)))


def test_an_impossible_point_is_marked_and_spoils_no_other():
    mw = MILD_MW[:8].copy()
    mw[[1, 3, 4, 6]] = [-5, 0, 0], [0, np.nan, 0], [1e9, 0, 0], [6000, 6000, 0]
    with pytest.warns(ji.InputWarning, match="4 of 8 points are impossible.*Point 1: power_mw = -5"):
        batch = ji.evaluate_batch(LINK, pump_powers_mw=mw)
    good = [0, 2, 5, 7]
    assert np.flatnonzero(batch.converged).tolist() == good
    assert np.isnan(batch.snr_db[~batch.converged]).all()
    assert np.isnan(batch.throughput_tbps[~batch.converged]).all()
    np.testing.assert_array_equal(batch.snr_db[good], ji.evaluate_batch(LINK, pump_powers_mw=mw[good]).snr_db)


def test_only_a_harsh_point_gets_a_finer_grid():
    mw = MILD_MW[:70].copy()
    mw[[2, 68]] = HARSH_MW
    with pytest.warns(ji.ValidityWarning, match="at 2 of 70 points"):
        batch = ji.evaluate_batch(LINK, pump_powers_mw=mw)
    assert batch.converged.all()
    assert batch.solver_error_db.max() <= 0.005
    first_pass = ji.evaluate_batch(LINK, pump_powers_mw=mw, nodes=33)
    assert np.flatnonzero(~first_pass.converged).tolist() == [2, 68]
    np.testing.assert_array_equal(batch.snr_db[first_pass.converged], first_pass.snr_db[first_pass.converged])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
def test_a_harsh_point_equals_evaluate():
    batch = ji.evaluate_batch(LINK, pump_powers_mw=[MILD_MW[0], HARSH_MW])
    assert_same(batch, 1, ji.evaluate(LINK.with_pump_powers(HARSH_MW)), 1e-6)


def test_warnings_name_their_points_and_slips_of_unit():
    with pytest.warns(ji.ValidityWarning, match="at 1 of 2 points, channel 5 .*a pump lies inside"):
        batch = ji.evaluate_batch(LINK, pump_wavelengths_nm=[[1360, 1450, 1470], [1360, 1450, 1550.1]])
    assert batch.warnings.any().tolist() == [False, True]
    with pytest.warns(ji.InputWarning, match="If it is in W, write 300"):
        ji.evaluate_batch(LINK, pump_powers_mw=[[0.1, 0.3, 0]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "a batch needs points"),
        ({"pump_powers_mw": [1, 2, 3]}, r"give shape \(1, 3\) for one point"),
        ({"pump_powers_mw": MILD_MW.T}, r"expected \(points, 3\)"),
        ({"pump_powers_mw": [[1, 2, 3], [1]]}, "unlike lengths"),
        ({"pump_powers_mw": 100}, "a row for each point"),
        ({"launch_powers_dbm": ["0"]}, "array of numbers"),
        ({"launch_powers_dbm": [True]}, "not True and False"),
        ({"pump_powers_mw": MILD_MW, "launch_powers_dbm": [0, 1]}, "131 points and launch_powers_dbm has 2"),
        ({"values": [1.0]}, "vary and values go together"),
        ({"vary": lambda link, value: value, "values": [1.0]}, "expected Link"),
        ({"launch_powers_dbm": [0], "nli": "exact"}, "nli = 'exact'"),
        ({"launch_powers_dbm": [0], "gap_db": -1}, "gap_db = -1"),
        ({"launch_powers_dbm": [0], "coherent": "no"}, "coherent = 'no'"),
        ({"launch_powers_dbm": [0], "nodes": 3}, "nodes = 3"),
        ({"launch_powers_dbm": [0], "distributed": True}, "jax.distributed.initialize first"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ji.InputError, match=message):
        ji.evaluate_batch(LINK, **arguments)


def test_it_refuses_to_be_traced():
    with pytest.raises(ji.InputError, match=r"use jax\.vmap over evaluate"):
        jax.jit(lambda mw: ji.evaluate_batch(LINK, pump_powers_mw=mw))(MILD_MW)


def with_span(link, value):
    return link.replace(spans=[link.spans[0].replace(**value)])


@pytest.mark.slow
def test_vary_changes_anything_else():
    values = {"length_km": np.array([80, 120, 900]), "connector_in_db": [0.5, 0.0, 1.0]}
    with pytest.warns(ji.InputWarning, match="Point 2: length_km = 900"):
        batch = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW[:3], vary=with_span, values=values)
    assert batch.converged.tolist() == [True, True, False]
    link = with_span(LINK.with_pump_powers(MILD_MW[0]), {"length_km": 80, "connector_in_db": 0.5})
    assert_same(batch, 0, ji.evaluate(link))


@pytest.mark.slow
def test_the_integral_is_prepared_once_and_a_misfit_is_an_error():
    batch = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW[:2], nli="integral")
    assert_same(batch, 1, ji.evaluate(LINK.with_pump_powers(MILD_MW[1]), nli=ji.Integral()))
    prepared = ji.Integral().prepare(LINK)
    with pytest.raises(ji.InputError, match="another length_km"):
        ji.evaluate_batch(with_span(LINK, {"length_km": 80}), launch_powers_dbm=[0], nli=prepared)
    with pytest.raises(ji.InputError, match="prepared for"):
        ji.evaluate_batch(LINK, vary=with_span, values={"length_km": [250, 80]}, nli=prepared)


@pytest.mark.slow
@pytest.mark.parametrize("tells_its_memory", [True, False])
def test_the_path_for_accelerators_gives_the_same_results(tells_its_memory, monkeypatch):
    if not tells_its_memory:
        monkeypatch.setattr(jax.stages.Compiled, "memory_analysis", lambda _: None)
    mw = MILD_MW[:11].copy()
    mw[4, 0] = np.nan
    points = as_points(LINK, {"pump_powers_mw": mw})
    at_once, in_turn = (Evaluator(LINK, runnable(ji.Model()), at_once=way)(points) for way in (True, False))
    assert at_once.result.converged.sum() == 10
    assert_same(at_once, slice(None), in_turn, 1e-6)


@pytest.mark.slow
def test_float32_is_close_whether_or_not_its_coarse_grid_stands():
    exact = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW)
    with jax.enable_x64(False):
        single = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW)
        coarse = ji.evaluate_batch(LINK, pump_powers_mw=MILD_MW, nodes=17)
    stands = coarse.solver_error_db == single.solver_error_db
    assert 0 < stands.mean() < 1
    assert single.snr_db.dtype == np.float32
    np.testing.assert_allclose(single.span_gain_db, exact.span_gain_db, rtol=0, atol=0.002)
    np.testing.assert_allclose(single.snr_db, exact.snr_db, rtol=0, atol=0.05)


def test_more_lags_make_smaller_groups():
    channels = ji.Channels.grid(first_thz=191, spacing_ghz=50, count=128, symbol_rate_gbd=32, power_dbm=0)
    plain = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5))
    spliced = ji.Span(sections=[ji.Section("ssmf", 40), ji.Section("pscf", 40)], amplifier=ji.Amplifier(5))
    spans = [plain, plain.replace(losses=[{"at_km": 9, "db": 0.2}]), spliced]
    evaluators = [Evaluator(ji.Link(channels, [span]), runnable(ji.Model("integral"))) for span in spans]
    assert [each._group_size(NODE_COUNTS[0]) for each in evaluators] == [16, 4, 2]
