"""`optimize` against optima that are known, or that another method finds. Each shape and objective compiles."""

import json
import os
import signal
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from commands import run
from designs import (
    DIRECTIONS,
    LINK,
    SPAN,
    assert_within_limits,
    gains,
    random_bands,
    random_design,
    random_span,
    total_dbm,
)
from scipy.optimize import fsolve, minimize

import jaxisrs as ji
from jaxisrs.design.problem import Problem

DESIGN = ji.Design(
    launch="tilt",
    power_dbm=(-8, 8),
    pump_power_mw=(0, 300),
    pump_wavelength_nm=(1400, 1480),
    total_pump_mw=400,
    total_forward_pump_mw=50,
    starts=2,
)
UNLIKE = ji.Link(
    LINK.channels.replace(modulation="qpsk"),
    [SPAN.replace(length_km=60, power_dbm=0), SPAN.replace(length_km=120, power_dbm=0)],
)
qpsk_on_purpose = pytest.mark.filterwarnings("ignore:.*modulation format's effect")


def with_span(link, **changes):
    return link.replace(spans=link.spans[0].replace(**changes))


@pytest.fixture(scope="module")
def best():
    return ji.optimize(LINK, DESIGN)


def test_the_optimum_reports_what_evaluate_gives(best):
    assert best.ended == "converged"
    assert best.value == best.result.throughput_tbps == ji.evaluate(best.link).throughput_tbps
    assert best.start_value == best.start_result.throughput_tbps == ji.evaluate(LINK).throughput_tbps
    assert best.value > best.start_value + 0.3
    assert best.start_link is LINK
    assert_within_limits(best.link, DESIGN, LINK)
    assert f"throughput from {best.start_value:.2f} Tb/s to {best.value:.2f} Tb/s" in repr(best)
    assert "total_pump_mw = 400 (spans[0])" in repr(best)


def test_the_history_rises_from_the_start_to_the_optimum(best):
    history = best.history
    assert history.value[0] == pytest.approx(best.start_integral_value, abs=1e-9)
    assert history.best[-1] == pytest.approx(best.integral_value, abs=1e-3)
    assert np.all(np.diff(history.best) >= 0)
    assert set(history.start) == {0, 1}


def test_the_best_launch_makes_ase_twice_the_nli():
    link = LINK.with_pump_powers(0).with_launch_powers([-5] + [-np.inf] * 7)
    result = ji.optimize(link, ji.Design(launch="flat")).result
    assert result.snr_nli_db[0] - result.snr_ase_db[0] == pytest.approx(10 * np.log10(2), abs=0.005)
    assert np.all(result.launch_dbm[1:] == -np.inf)


def test_min_snr_makes_the_snrs_equal():
    link = LINK.with_launch_powers([0] * 7 + [-np.inf])
    design = ji.Design(objective="min-snr", launch="per-channel", total_launch_dbm=5)
    optimum = ji.optimize(link, design)
    assert np.ptp(optimum.start_result.snr_db[:7]) > 0.3
    assert np.ptp(optimum.result.snr_db[:7]) < 0.005
    looser = ji.optimize(link, replace(design, total_launch_dbm=5.2))
    assert gains(optimum)["total_launch_dbm"] == pytest.approx((looser.value - optimum.value) / 0.2, rel=0.03)


def test_flat_gain_recovers_the_pump_powers_that_give_it():
    link = with_span(LINK, pumps=SPAN.pumps.replace(wavelength_nm=[1410, 1460, 1430], power_mw=[10, 10, 0]))
    link = link.with_launch_powers(np.where(np.isin(np.arange(8), [0, 7]), 0, -np.inf))
    known_mw = fsolve(
        lambda mw: np.asarray(ji.span_budget(link.with_pump_powers([*mw, 0])).on_off_gain_db)[0, [0, 7]] - 8,
        [200, 200],
        epsfcn=1e-8,
    )
    link = with_span(link, pumps=link.spans[0].pumps.replace(power_range_mw=[(0, 600), (0, 600), None]))
    optimum = ji.optimize(link, ji.Design(objective="flat-gain", target_gain_db=8, starts=1))
    np.testing.assert_allclose(optimum.link.pump_powers_mw, [*known_mw, 0], atol=0.02)
    assert optimum.value < 1e-3 < 7 < optimum.start_value

    design = ji.Design(objective="flat-gain", target_gain_db=8, starts=1, total_pump_mw=300)
    tight, loose = ji.optimize(link, design), ji.optimize(link, replace(design, total_pump_mw=305))
    assert gains(tight)["total_pump_mw"] == pytest.approx((tight.value - loose.value) / 5, rel=0.02)


def test_any_function_of_the_result_is_an_objective_and_failed_steps_are_backed_out_of():
    known_mw = np.array([260.0, 140.0, 0.0])
    known_db = ji.evaluate(LINK.with_pump_powers(known_mw)).span_gain_db

    def match(result):
        # Tiny, to show that its size does not matter, and undefined just past the optimum.
        error_db = result.span_gain_db - known_db
        return jnp.where(error_db.max() > 0.3, jnp.nan, -1e-7 * jnp.sum(error_db**2))

    design = ji.Design(objective=match, pump_power_mw=(0, 900), total_forward_pump_mw=0, starts=2)
    optimum = ji.optimize(LINK, design)
    np.testing.assert_allclose(optimum.link.pump_powers_mw, known_mw, atol=0.1)
    assert np.isnan(optimum.history.value).any()
    assert optimum.ended == "converged"
    assert "pump 3 ended at 0 mW, and can be left out." in optimum.notes


@pytest.mark.parametrize(
    ("key", "tight", "loose", "step"),
    [
        ("total_pump_mw", 200, 204, 4),
        ("total_forward_pump_mw", 20, 22, 2),
        ("total_launch_dbm", 5, 5.1, 0.1),
        ("pump_power_mw", (0, 80), (0, 82), 2),
        ("power_dbm", (-8, -3), (-8, -2.9), 0.1),
        ("power_dbm", (6, 8), (5.9, 8), 0.1),
        ("pump_wavelength_nm", (1380, 1400), (1380, 1400.05), 0.05),
        ("pump_wavelength_nm", (1460, 1470), (1459.95, 1470), 0.05),
        ("pump_guard_thz", 14, 13.95, 0.05),
    ],
)
def test_the_gain_of_loosening_a_limit_is_what_a_second_search_finds(key, tight, loose, step):
    wavelengths = {"pump_wavelength_nm": (1380, 1420) if key == "pump_guard_thz" else None}
    design = replace(DESIGN, starts=1, **wavelengths | {key: tight})
    first = ji.optimize(LINK, design)
    second = ji.optimize(first.link, replace(design, **{key: loose}))
    assert gains(first)[key] == pytest.approx((second.integral_value - first.integral_value) / step, rel=0.05)


def test_loosening_one_of_two_limits_that_say_the_same_gains_nothing():
    optimum = ji.optimize(LINK, ji.Design(launch="flat", power_dbm=(-8, -4), total_launch_dbm=total_dbm([-4] * 8)))
    assert gains(optimum) == pytest.approx({"power_dbm": 0, "total_launch_dbm": 0}, abs=1e-6)


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
def test_the_limits_hold_on_random_designs():
    checked = 0
    for seed in range(16):
        random = np.random.default_rng(seed)
        link = ji.Link(random_bands(random), random_span(random, DIRECTIONS, repeat=4))
        design = random_design(random, starts=1)
        try:
            optimum = ji.optimize(link, design)
        except ji.InputError:
            continue
        assert_within_limits(optimum.link, design, link)
        assert optimum.ended == "converged"
        checked += 1
    assert checked >= 8


def test_the_same_seed_gives_the_same_design(best):
    again, other = ji.optimize(LINK, DESIGN), ji.optimize(LINK, replace(DESIGN, seed=1))
    assert jax.tree.all(jax.tree.map(np.array_equal, again.link, best.link))
    assert np.array_equal(again.history.value, best.history.value)
    assert not np.array_equal(other.history.value, best.history.value)


def test_more_starts_escape_a_local_optimum():
    # Out here a pump only drains the channels, and the guard band bars its way across them.
    link = LINK.with_pump_wavelengths(1600)
    design = replace(DESIGN, pump_wavelength_nm=(1400, 1600))
    one, several = (ji.optimize(link, replace(design, starts=starts)) for starts in (1, 3))
    assert several.value > one.value + 0.5


def test_a_feasible_start_is_never_made_worse(best):
    again = ji.optimize(best.link, DESIGN)
    assert again.value >= again.start_value == best.value
    assert again.integral_value >= again.start_integral_value
    assert not any("breaks" in note for note in again.notes)


def test_a_start_outside_the_limits_is_moved_inside_with_a_note():
    link = LINK.with_pump_powers([350, 100, 20]).with_pump_wavelengths([1420, 1500, 1430])
    design = replace(DESIGN, launch="flat", pump_wavelength_nm=(1400, 1520), starts=1)
    optimum = ji.optimize(link.with_launch_powers(np.arange(8) / 8), design)
    for broken in ("pump_power_mw = [0, 300]", "pump_guard_thz = 1", "launch = 'flat'", "total_pump_mw = 400"):
        assert broken in optimum.notes[0]
    assert_within_limits(optimum.link, design, link)


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
def test_a_poor_model_is_called_out():
    fiber = ji.Fiber.preset("ssmf")
    low = fiber.dispersion_ps_nm_km.replace(value=0 * fiber.dispersion_ps_nm_km.value)
    link = with_span(LINK, fiber=fiber.replace(dispersion_ps_nm_km=low))
    with pytest.warns(ji.ValidityWarning, match="dispersion is too low"):
        optimum = ji.optimize(link, ji.Design(launch="flat"))
    assert any("the models disagree" in note for note in optimum.notes)


def test_an_interrupt_returns_the_best_design_so_far(best):
    seen = []

    def progress(done, value):
        seen.append((done, value))
        if len(seen) == 5:
            raise KeyboardInterrupt

    optimum = ji.optimize(LINK, DESIGN, progress=progress)
    assert optimum.ended == "interrupted"
    assert optimum.integral_value == pytest.approx(seen[-1][1], abs=1e-3)
    assert optimum.start_value < optimum.value < best.value
    assert np.isnan(list(gains(optimum).values())).all()
    assert_within_limits(optimum.link, DESIGN, LINK)


@pytest.mark.parametrize("status", [3, 4, 6, 8])
def test_a_failure_of_slsqp_is_not_called_convergence(best, monkeypatch, status):
    def failing(*arguments, **options):
        found = minimize(*arguments, **options | {"options": {"maxiter": 1}})
        found.status = status
        return found

    monkeypatch.setattr("scipy.optimize.minimize", failing)
    optimum = ji.optimize(best.link, replace(DESIGN, starts=1))
    assert optimum.ended == "stalled"
    assert any("could not confirm an optimum" in note for note in optimum.notes)
    assert np.isnan(gains(optimum)["total_pump_mw"])


def test_float32_callers_get_the_same_design(best):
    with jax.enable_x64(False):
        optimum = ji.optimize(LINK, DESIGN)
    assert jax.tree.all(jax.tree.map(np.array_equal, optimum.link, best.link))
    assert optimum.result.snr_db.dtype == np.float32


@pytest.fixture
def scenario(tmp_path):
    """LINK and DESIGN as a file with a comment, and a table beside it."""
    loss = ji.Fiber.preset("ssmf").loss_db_km
    path = tmp_path / "line.toml"
    rows = zip(loss.points.tolist(), loss.value.tolist(), strict=True)
    (tmp_path / "loss.csv").write_text("wavelength_nm,loss_db_km\n" + "".join(f"{nm},{db}\n" for nm, db in rows))
    ji.save(ji.Scenario(LINK, design=DESIGN), path)
    text = path.read_text().replace('"ssmf"', '"mine"  # as measured')
    path.write_text(text + '\n[fibers.mine]\ntype = "ssmf"\nloss_db_km = "loss.csv"\n')
    return path


def test_the_command_saves_a_file_that_gives_the_reported_result(scenario, best):
    (output := scenario.parent / "designs" / "best.toml").parent.mkdir()
    done = run("optimise", scenario, "--output", output)
    assert done.exit_code == 0
    assert "# as measured" in output.read_text()
    assert '"../loss.csv"' in output.read_text()
    assert json.loads(run("snr", output, "--format", "json").stdout)["throughput_tbps"] == best.value
    rows = [row.split() for row in done.stdout.splitlines()]
    assert rows[1][2:4] == [f"{best.start_value:.2f}", f"{best.value:.2f}"]
    assert rows[2][4:6] == [f"{best.start_integral_value:.2f}", f"{best.integral_value:.2f}"]
    nm, mw = best.link.pump_wavelengths_nm[2], best.link.pump_powers_mw[2]
    assert ["spans[0]", "3", "forward", f"{nm:.2f}", "1430.00", f"{mw:.2f}", "20.00"] in rows
    assert f"{100 * gains(best)['total_pump_mw']:.3f} Tb/s per 100 mW" in done.stdout


def test_ctrl_c_writes_the_best_design_so_far(scenario, best, monkeypatch):
    solve = Problem.trial

    def interrupted(problem, *where, **options):
        outcome = solve(problem, *where, **options)
        if problem.evaluations == 6 and not sent:
            sent.append(os.kill(os.getpid(), signal.SIGINT))
        return outcome

    sent = []
    output = scenario.with_name("best.toml")
    monkeypatch.setattr(Problem, "trial", interrupted)
    done = run("optimize", scenario, "-o", output)
    assert done.exit_code == 130
    assert "interrupted" in done.stdout
    assert best.start_value < ji.load(output).evaluate().throughput_tbps < best.value
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        ("total_pump_mw = 400", "total_launch_dbm = -5\ntotal_pump_mw = 400", 2, "contradicts power_dbm"),
        ('"loss.csv"', f"{{ wavelength_nm = {[*range(1200, 1751, 5)]}, value = {[99] * 111} }}", 3, "no design"),
    ],
    ids=["contradiction", "unsolvable"],
)
def test_a_failure_leaves_the_output_alone(scenario, old, new, status, message):
    ji.save(ji.load(scenario).replace(link=LINK.with_pump_powers(0)), scenario)
    scenario.write_text(scenario.read_text().replace(old, new))
    (output := scenario.with_name("best.toml")).write_text("kept")
    done = run("optimize", scenario, "-o", output)
    assert (done.exit_code, done.stdout, output.read_text()) == (status, "", "kept")
    assert f"error: {scenario}: " in done.stderr
    assert message in done.stderr


def test_the_command_needs_a_design(tmp_path):
    ji.save(LINK, tmp_path / "line.toml")
    done = run("optimize", tmp_path / "line.toml", "-o", tmp_path / "best.toml")
    assert done.exit_code == 2
    assert "no [optimize] table" in done.stderr


@pytest.mark.slow
@qpsk_on_purpose
def test_the_saved_file_names_the_model_that_was_chosen(tmp_path):
    ji.save(ji.Scenario(UNLIKE, design=ji.Design(objective="min-snr", launch="flat")), tmp_path / "line.toml")
    done = run("optimize", tmp_path / "line.toml", "-o", tmp_path / "best.toml", "--nli", "integral")
    saved = ji.load(tmp_path / "best.toml")
    assert saved.model.nli == "integral"
    assert f" {saved.evaluate().snr_db.min():.2f} " in done.stdout.splitlines()[1]


@pytest.mark.slow
@qpsk_on_purpose
def test_unlike_spans_get_their_own_pumps_and_launch():
    design = replace(DESIGN, objective="min-snr", launch="flat", starts=1)
    optimum = ji.optimize(UNLIKE, design, nli="integral")
    short, long = optimum.link.spans
    assert long.power_dbm > short.power_dbm + 2
    assert optimum.integral_value == pytest.approx(float(ji.evaluate(optimum.link, nli="integral").snr_db.min()))
    assert_within_limits(optimum.link, design, UNLIKE)


@pytest.mark.slow
@qpsk_on_purpose
def test_a_saturated_format_gets_a_note(best):
    notes = ji.optimize(UNLIKE, ji.Design(launch="flat"), nli="integral").notes
    assert any("at most 3.07 Tb/s" in note for note in notes)
    assert not any("at most" in note for note in best.notes)


@pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")
@pytest.mark.slow
def test_the_grid_is_refined_where_the_start_or_the_optimum_needs_it(monkeypatch):
    weak = with_span(LINK, length_km=200).with_pump_powers(0)
    design = ji.Design(pump_power_mw=(0, 600), total_pump_mw=900, starts=1)
    expected = ji.optimize(weak, design)
    assert ji.evaluate(weak, nodes=9, throw=False).converged
    assert not ji.evaluate(expected.link, nodes=9, throw=False).converged
    monkeypatch.setattr("jaxisrs.design.problem.NODE_COUNTS", (9, 33))
    for link in (weak, expected.link):
        optimum = ji.optimize(link, design)
        assert (optimum.value, optimum.ended) == (pytest.approx(expected.value, abs=1e-4), "converged")


@pytest.mark.slow
def test_the_reference_design(shared, optimized):
    scenario = ji.load(shared / "reference" / "design-scl.toml")
    integral = ji.Integral().prepare(scenario.link)
    optimum = ji.optimize(scenario.link, scenario.design, nli=integral)
    assert optimum.start_integral_value == pytest.approx(169.24, abs=0.005)
    assert ji.evaluate(optimum.link, nli=integral).throughput_tbps >= 177.0
