"""Designs for `Egn`, on a line at the zero of dispersion. A quarter of its NLI is four-wave mixing."""

import numpy as np
import pytest
from scipy.optimize import minimize

import jaxisrs as ji

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxisrs.errors.ValidityWarning")]

FIBER = ji.Fiber.preset("ssmf").replace(dispersion_ps_nm_km=0, slope_ps_nm2_km=0.07, reference_nm=1550)
PUMPS = ji.Pumps([1450, 1440], [200, 30], ["backward", "forward"])
LINK = ji.Link(
    ji.Channels.grid(193.1, 100, 7, 64, -2).replace(required_snr_db=10),
    ji.Span(FIBER, 110, repeat=3, amplifier=ji.Amplifier(5), pumps=PUMPS),
)
LIMITS = {"launch": "flat", "power_dbm": (-20, 8), "pump_power_mw": (0, 500), "total_pump_mw": 500, "starts": 1}


def margins_db(link):
    return np.asarray(ji.evaluate(link, nli="egn").margin_db)


@pytest.mark.exhaustive
def test_the_optimum_is_what_slsqp_finds_on_the_model_itself():
    optimum = ji.optimize(LINK, ji.Design(objective="min-margin", **LIMITS), nli="egn")
    assert optimum.ended == "converged"
    assert optimum.value == margins_db(optimum.link).min()
    assert optimum.value < optimum.integral_value - 0.3

    def slacks(x):
        """x is the pumps in units of 100 mW, the launch, and the least margin."""
        return np.append(margins_db(LINK.with_pump_powers(100 * x[:2]).with_launch_powers(x[2])) - x[3], 5 - sum(x[:2]))

    direct = minimize(
        lambda x: -x[3],
        [2, 0.3, -2, 0],
        bounds=[(0, 5), (0, 5), (-20, 8), (-20, 20)],
        constraints={"type": "ineq", "fun": slacks},
        options={"eps": 1e-4, "ftol": 1e-4},
    )
    assert direct.success
    assert optimum.value == pytest.approx(direct.x[3], abs=0.01)


def test_a_floor_holds_by_the_model_itself_though_a_condition_takes_away_what_mixes():
    design = ji.Design(objective="least-pump-power", min_margin_db=7, **LIMITS)
    alone = ji.Condition("alone", dark_thz=(193.15, 194))
    optimum = ji.optimize(LINK, design, nli="egn", conditions=alone)
    assert optimum.ended == "converged"
    assert 7 <= margins_db(optimum.link).min() < 7.01
    assert margins_db(alone.apply(optimum.link))[0] > 7
