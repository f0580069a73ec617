"""Designs for a line as it is built. One shape has every kind of part, so that it compiles once."""

from dataclasses import replace

import numpy as np
import pytest
from commands import run
from designs import LINK, SPAN, gains, total_dbm

import jaxisrs as ji

pytestmark = pytest.mark.slow

RIPPLE_DB = ji.Curve(frequency_thz=[190, 200, 202], value=[0, 0.3, -0.3])
FIXED_GAIN = ji.Amplifier(5, gain_db=14, max_output_dbm=6)
HELD_OUTPUT = ji.Amplifier(5, output_dbm=5, tilt_db=0.5, ripple_db=RIPPLE_DB, output_loss_db=0.5)
DESIGN = ji.Design(launch="flat", power_dbm=(-8, 8), pump_power_mw=(0, 300), total_launch_dbm=8, starts=1)
OPTIONS = {"nli": "integral", "droop": True}


def built(amplifiers):
    sections = [ji.Section("ssmf", 50), ji.Section(ji.Fiber.preset("ssmf").replace(raman_gain_scale=1.2), 40)]
    span = ji.Span(sections=sections, repeat=2, amplifier=amplifiers, pumps=SPAN.pumps, pump_loss_db=0.7)
    return ji.Link(LINK.channels.replace(required_snr_db=20), span)


def highest_launch_dbm(link):
    return max(map(total_dbm, ji.span_budget(link).input_dbm))


def test_ceilings_hold_after_a_fixed_gain():
    link = built([FIXED_GAIN, HELD_OUTPUT])
    optimum = ji.optimize(link, DESIGN, **OPTIONS)
    assert optimum.value == ji.evaluate(optimum.link, **OPTIONS).throughput_tbps
    assert 5.99 < optimum.result.amplifier_output_dbm[0, 0] <= 6
    assert 7.99 < highest_launch_dbm(optimum.link) <= 8
    # The steps are small, since at 8.02 dBm the first span's launch binds as well.
    tight, loose = (ji.optimize(optimum.link, replace(DESIGN, total_launch_dbm=dbm), **OPTIONS) for dbm in (7.99, 8.01))
    assert gains(optimum)["total_launch_dbm"] == pytest.approx((loose.value - tight.value) / 0.02, rel=0.1)
    with pytest.raises(ji.InputError, match=r"max_output_dbm = 6 contradicts power_dbm = \[7, 8\] and .* fixed gain"):
        ji.optimize(link, replace(DESIGN, power_dbm=(7, 8), total_launch_dbm=17), **OPTIONS)


def test_ceilings_hold_in_every_condition_though_one_darkens_an_amplifier():
    conditions = [ji.Condition("band out", dark_thz=(191, 194)), ji.Condition("cleaned", extra_loss_db_km=-0.01)]
    design = replace(DESIGN, pump_power_mw=None, total_launch_dbm=12)
    optimum = ji.optimize(built([FIXED_GAIN, HELD_OUTPUT]), design, conditions=conditions, **OPTIONS)
    assert optimum.ended == "converged"
    assert optimum.condition_results["band out"].amplifier_output_dbm[0, 0] == -np.inf
    assert 5.99 < optimum.condition_results["cleaned"].amplifier_output_dbm[0, 0] <= 6
    assert optimum.result.amplifier_output_dbm[0, 0] < 5


def test_amplifier_settings_move_to_where_no_step_gains_and_are_saved(tmp_path):
    amplifiers = [
        FIXED_GAIN.replace(gain_range_db=(10, 20), max_output_dbm=30),
        HELD_OUTPUT.replace(output_range_dbm=(0, 6), tilt_range_db=(-4, 4)),
    ]
    model = ji.Model(**OPTIONS)
    ji.save(
        ji.Scenario(built(amplifiers), model, ji.Design(launch="flat", total_launch_dbm=30)), tmp_path / "line.toml"
    )
    done = run("optimize", tmp_path / "line.toml", "-o", tmp_path / "best.toml")
    best = ji.load(tmp_path / "best.toml").link
    first, second = best.spans[0].amplifiers
    rows = [row.split() for row in done.stdout.splitlines()]
    assert ["spans[0]", "1", "gain_db", f"{first.gain_db:.2f}", "14.00"] in rows
    assert ["2", f"{best.channels.power_dbm[-1]:.2f}", "flat"] in [row[-5:-2] for row in rows]
    assert (first.tilt_db, second.output_dbm, second.tilt_range_db) == (0, 6, (-4, 4))
    assert "output_range_dbm = 6  amplifier 2 of spans[0]" in done.stdout

    def throughput_tbps(*amplifiers):
        return ji.evaluate(built(amplifiers).replace(channels=best.channels), **OPTIONS).throughput_tbps

    for step_db in (-0.1, 0.1):
        assert throughput_tbps(first.replace(gain_db=first.gain_db + step_db), second) < throughput_tbps(first, second)
        assert throughput_tbps(first, second.replace(tilt_db=second.tilt_db + step_db)) < throughput_tbps(first, second)
