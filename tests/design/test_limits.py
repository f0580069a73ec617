"""The limits of a design: that they hold exactly, and that contradictions are refused. Nothing here compiles."""

import numpy as np
import pytest
from designs import assert_within_limits, random_bands, random_design, random_span

import jaxisrs as ji
from jaxisrs.design.region import Region
from jaxisrs.design.search import random_start


@pytest.mark.filterwarnings("ignore:.*has no effect")  # a random design may give ranges to a line with no pumps
def test_any_point_is_brought_within_the_limits_and_saved_so(tmp_path):
    checked = 0
    for seed in range(150):
        random = np.random.default_rng(seed)
        spans = [
            random_span(
                random,
                random.choice(["forward", "backward"], random.integers(0, 5)).tolist(),
                repeat=int(random.integers(1, 3)),
                power_dbm=[None, -3.0, random.uniform(-6, 0, 8)][random.integers(3)],
            )
            for _ in range(random.integers(1, 4))
        ]
        given = ji.Link(random_bands(random), spans)
        design = random_design(random)
        try:
            region = Region(given, design)
        except ji.InputError:
            continue
        first = region.variables.fit(region.controls.read())
        wild = first + region.variables.steps * random.normal(size=len(first))
        for point in (region.inside(first), region.inside(wild), random_start(region, first, random)):
            link = region.controls.write(values := region.rounded(point))
            assert_within_limits(link, design, given)
            assert not region.breaches(values)
            assert np.abs(values - region.variables.controls_at(point)).max() < 0.03
        if (checked := checked + 1) % 15 == 0:
            ji.save(ji.Scenario(link, design=design), tmp_path / "best.toml")
            assert_within_limits(ji.load(tmp_path / "best.toml").link, design, given)
    assert checked > 60


def line(repeat=1, power_range_mw=None, **settings):
    pumps = ji.Pumps([1430, 1450], [200, 100], ["backward", "forward"], power_range_mw=power_range_mw)
    amplifier = ji.Amplifier(5, output_loss_db=1, **settings)
    return ji.Link(
        ji.Channels.grid(193, 100, 10, 64, 0), ji.Span("ssmf", 80, amplifier=amplifier, pumps=pumps, repeat=repeat)
    )


@pytest.mark.parametrize(
    ("link", "settings", "message"),
    [
        (
            line(),
            {"pump_power_mw": (150, 300), "total_pump_mw": 250},
            r"total_pump_mw = 250 contradicts pump_power_mw = \[150, 300\]: .* spans\[0\] cannot go below 300 mW",
        ),
        (
            line(power_range_mw=[None, (80, 90)]),
            {"total_pump_mw": 250},
            r"total_pump_mw = 250 contradicts power_range_mw = \[80, 90\] and the fixed power_mw of pump 1: .* 280 mW",
        ),
        (
            line(),
            {"launch": "flat", "total_forward_pump_mw": 50},
            "total_forward_pump_mw = 50 contradicts the fixed power_mw of pump 2",
        ),
        (
            line(),
            {"launch": "tilt", "power_dbm": (-1, 3), "total_launch_dbm": 8},
            r"total_launch_dbm = 8 contradicts power_dbm = \[-1, 3\]: .* 9 dBm",
        ),
        (
            line(),
            {"pump_power_mw": (0, 300), "total_launch_dbm": 8},
            "total_launch_dbm = 8 contradicts launch = 'fixed'",
        ),
        (
            line(),
            {"pump_power_mw": (0, 300), "power_dbm": (1, 2)},
            r"power_dbm = \[1.0, 2.0\] contradicts launch = 'fixed': the launch of channels 1-10",
        ),
        (
            line(max_output_dbm=9.5),
            {"launch": "flat", "power_dbm": (-1, 3)},
            r"max_output_dbm = 9.5 contradicts power_dbm = \[-1, 3\]: .* 10 dBm",
        ),
        (
            line(),
            {"pump_wavelength_nm": (1540, 1560)},
            r"pump_wavelength_nm = \[1540.0, 1560.0\] contradicts pump_guard_thz = 1",
        ),
        (
            line(max_output_dbm=15, output_dbm=16),
            {"launch": "flat"},
            "max_output_dbm = 15 contradicts output_dbm = 16",
        ),
        (
            line(repeat=2, output_dbm=16, output_range_dbm=(14, 18)),
            {"total_launch_dbm": 12},
            r"total_launch_dbm = 12 contradicts output_range_dbm = \[14, 18\]: .* spans\[0\] cannot go below 13 dBm",
        ),
        (line(), {}, "nothing to optimize"),
        (line().with_launch_powers(-np.inf), {"launch": "flat"}, "every channel is dark"),
        (
            line().replace(spans=ji.Span("ssmf", 80, amplifier=ji.Amplifier(5))),
            {"objective": "flat-gain", "target_gain_db": 5, "launch": "flat"},
            "needs pumps",
        ),
        (
            line().replace(spans=[line().spans[0].replace(power_dbm=0)] * 300),
            {"launch": "per-channel"},
            "at most 2,500 variables",
        ),
    ],
)
def test_contradictions_are_refused_before_the_search(link, settings, message):
    def never(*_):
        raise AssertionError("the search began")

    with pytest.raises(ji.InputError, match=message):
        ji.optimize(link, ji.Design(**settings), progress=never)


def test_a_ceiling_equal_to_the_floor_is_no_contradiction():
    region = Region(line(), ji.Design(pump_power_mw=(0.106, 300), total_pump_mw=0.212))
    for point in (region.inside(np.array([200.0, 100.0])), np.array([0.106, 0.12])):
        assert region.rounded(point)[:2].tolist() == [0.106, 0.106]


def test_a_held_output_keeps_to_its_ceilings_with_no_solve():
    link = line(repeat=2, output_dbm=20, output_range_dbm=(10, 22), max_output_dbm=17.5)
    for total_launch_dbm, output_dbm in [(None, 17.5), (15.2, 16.2)]:
        region = Region(link, ji.Design(total_launch_dbm=total_launch_dbm))
        inside = region.controls.write(region.rounded(region.inside(np.array([20.0]))))
        assert not region.solved
        assert output_dbm - 0.002 < inside.spans[0].amplifier.output_dbm <= output_dbm


def test_starts_reach_both_sides_of_the_channels():
    region = Region(line(), ji.Design(pump_wavelength_nm=(1500, 1600)))
    random = np.random.default_rng(0)
    nm = np.array([random_start(region, np.array([1510.0, 1520.0]), random) for _ in range(50)])
    assert (nm < 1538).any()
    assert (nm > 1561).any()
    assert not ((nm > 1538) & (nm < 1561)).any()
