"""`load`: what a scenario file means, and what it says of a file that is wrong."""

import os
import re
import shutil
import tomllib
import warnings

import jax
import numpy as np
import pytest
import tomlkit
from folders import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxisrs as ji
from jaxisrs.examples import example_names, example_text

VERSION_1 = FIXTURES / "version-1"
EVERY_KEY = (VERSION_1 / "line.toml").read_text(encoding="utf-8")
SMALL = """
[[channels]]
first_thz = 193.1
spacing_ghz = 50
count = 3
symbol_rate_gbd = 32
power_dbm = 0

[fibers.mine]
loss_db_km = 0.2
dispersion_ps_nm_km = 16.7
slope_ps_nm2_km = 0.06
gamma_per_w_km = 1.3
effective_area_um2 = 80
raman_gain_per_w_km = 0.4
temperature_k = 300

[[spans]]
fiber = "mine"
length_km = 80
repeat = 2
losses = [{ at_km = 10, db = 0.5 }]
amplifier = { noise_figure_db = 5 }
pumps = [{ wavelength_nm = 1450, power_mw = 300, direction = "backward", power_range_mw = [0, 400] }]
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = shutil.copytree(VERSION_1, tmp_path_factory.mktemp("load") / "folder") / "line.toml"

    def written(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ji.load(path)

    return written


def with_value(key, value):
    text, count = re.subn(rf"\b{key} = (\[.*?\]+|\{{.*?\}}|[^\s,]+)", lambda _: f"{key} = {value}", SMALL)
    assert count == 1
    return text


def test_a_file_is_the_link_that_python_builds(load):
    fiber = ji.Fiber(
        loss_db_km=0.2, dispersion_ps_nm_km=16.7, slope_ps_nm2_km=0.06, gamma_per_w_km=1.3, raman_gain_per_w_km=0.4
    )
    pumps = ji.Pumps(1450, 300, "backward", power_range_mw=(0, 400))
    span = ji.Span(fiber, 80, repeat=2, losses=ji.Losses(10, 0.5), amplifier=ji.Amplifier(5), pumps=pumps)
    assert load(SMALL) == ji.Scenario(ji.Link(ji.Channels([193.1, 193.15, 193.2], 32, 0), span))


def test_lists_follow_the_order_of_the_file_and_channels_rise(load):
    link = load(EVERY_KEY).link
    assert link.channels.frequency_thz.tolist() == [188, 188.15, 188.3, 193, 193.15, 193.3]
    assert link.channels.band == (1, 1, 1, 0, 0, 0)
    assert link.channels.power_dbm.tolist() == [3, 3, 3, 0.5, -np.inf, 2]
    assert link.channels.modulation[3:] == ("gaussian", "custom", "16qam")
    assert link.spans[1].power_dbm.tolist() == [5, 4.5, 4, 3, 3, 4]


def test_tables_are_found_from_the_scenario_and_not_the_working_folder(tmp_path, monkeypatch):
    shutil.copytree(VERSION_1, tmp_path / "a" / "data")
    (tmp_path / "a" / "line.toml").write_text(with_value("loss_db_km", r"'data\loss.csv'"))
    (tmp_path / "link.toml").symlink_to(tmp_path / "a" / "line.toml")
    monkeypatch.chdir(tmp_path)
    for path in ("a/line.toml", "link.toml"):
        assert ji.load(path).link.spans[0].fiber.loss_db_km.value[4] == 0.195


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(load, encoding, newline):
    assert load(f"# 80 µm², 20 °C{SMALL}".replace("\n", newline).encode(encoding)) == load(SMALL)


def test_a_count_may_be_written_with_a_point(load):
    assert load(with_value("count", "3.0").replace("repeat = 2", "repeat = 2.0")) == load(SMALL)


@pytest.mark.parametrize("name", example_names())
def test_an_example_loads_without_warnings(load, name):
    assert load(example_text(name)).link.channels.count > 1


@pytest.mark.parametrize(
    ("key", "value", "meaning"),
    [
        ("first_thz", 193.1e12, "Hz, write 193.1"),
        ("first_thz", 193100, "GHz, write 193.1"),
        ("first_thz", 1550, "nm, write 193.414"),
        ("spacing_ghz", 50e9, "Hz, write 50"),
        ("spacing_ghz", 0.05, "THz, write 50"),
        ("symbol_rate_gbd", 32e9, "Hz, write 32"),
        ("length_km", 80000, "m, write 80"),
        ("at_km", 10000, "m, write 10"),
        ("wavelength_nm", 1.45e-6, "m, write 1450"),
        ("wavelength_nm", 1.45, "µm, write 1450"),
        ("wavelength_nm", 205, "THz, write 1462.4"),
        ("loss_db_km", "{ frequency_thz = [1.9e14, 2e14], value = [0.2, 0.2] }", "Hz, write 200"),
        ("slope_ps_nm2_km", 60, "s/m³, write 0.06"),
        ("effective_area_um2", 80e-12, "m², write 80"),
    ],
)
def test_an_impossible_value_is_refused_with_its_likely_meaning(load, key, value, meaning):
    with pytest.raises(ji.InputError, match=rf"line.toml: .*{key}.* If it is in {re.escape(meaning)}"):
        load(with_value(key, value))


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("loss_db_km", 0.0002, "dB/m, write 0.2"),
        ("loss_db_km", 4.6e-5, "1/m, write 0.19977"),
        ("loss_db_km", "{ wavelength_nm = [1500, 1600], value = [2e-4, 2e-4] }", "dB/m, write 0.2"),
        ("dispersion_ps_nm_km", 1.67e-5, "s/m², write 16.7"),
        ("gamma_per_w_km", 0.0013, "1/.W m., write 1.3"),
        ("raman_gain_per_w_km", 4e-4, "1/.W m., write 0.4"),
        ("raman_gain_per_w_km", 3.2e-14, "m/W, for an area of 80 µm², write 0.4"),
        ("power_mw", 0.3, "in W, write 300"),
        ("power_range_mw", "[0, 0.4]", "in W, write 400"),
        ("loss_db_km", 0.046, "in 1/km, write 0.1997"),
        ("temperature_k", 25, "in °C, write 298.15"),
        ("gamma_per_w_km", 5e-4, "is unusual"),
        ("power_dbm", 25, "is unusual"),
    ],
)
def test_an_unusual_value_is_kept_with_one_warning(load, key, value, message):
    with pytest.warns(ji.InputWarning, match=rf"line.toml: .*{key} = .*{message}") as caught:
        load(with_value(key, value))
    assert len([each for each in caught if "is flat" not in str(each.message)]) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL.replace("length_km", "lenght_km"), "spans[0]: unknown key 'lenght_km' = 80. Did you mean 'length_km'?"),
        (SMALL.replace("power_mw", "power"), "spans[0]: pumps[0]: unknown key 'power' = 300. Did you mean 'power_mw'?"),
        (SMALL + "[optimise]", "Did you mean 'optimize'?"),
        (SMALL.replace("length_km = 80", ""), "spans[0]: the key length_km is missing"),
        (SMALL.replace("gamma_per_w_km = 1.3", ""), "fibers.mine: the key gamma_per_w_km is missing"),
        (
            with_value("fiber", '"smf"'),
            "fiber = 'smf': neither a name in [fibers] nor a preset (ssmf, pscf, nzdsf, dsf). Did you mean 'ssmf'?",
        ),
        (with_value("symbol_rate_gbd", 64), "193.1 and 193.15 overlap"),
        (SMALL + SMALL[: SMALL.index("[fibers")], "193.1 and 193.1 overlap"),
        (with_value("power_dbm", "[0, 0]"), "channels[0]: power_dbm has 2 values for 3 channels"),
        (with_value("power_dbm", "[0, true, 0]"), "power_dbm = [0, True, 0]: expected a number"),
        (SMALL + "power_dbm = [1, 2]", "spans[0]: power_dbm has 2 values for 3 channels"),
        (with_value("amplifier", "[{ noise_figure_db = 5 }, { noise_figure_db = 5 }]"), "2 entries for 1 bands"),
        (with_value("count", "3\nfrequency_thz = [193]"), "first_thz = 193.1 contradicts frequency_thz"),
        (with_value("dispersion_ps_nm_km", "{ wavelength_nm = [1500, 1600], value = [14, 20] }"), "0.06 contradicts"),
        (
            with_value("noise_figure_db", "5, gain_db = 16") + "power_dbm = 1",
            "power_dbm = 1 contradicts the fixed gain",
        ),
        (with_value("at_km", 90), "at_km = 90 lies past"),
        (with_value("loss_db_km", '"absent.csv"'), "fibers.mine: loss_db_km = 'absent.csv': there is no file"),
        (with_value("loss_db_km", '"0.2 dB/km"'), "write a number with no quotes and no unit"),
        (with_value("loss_db_km", '"raman.csv"'), "loss_db_km = 'raman.csv': line 1: no column of loss"),
        (with_value("loss_db_km", '"C:\\data\\loss.csv"'), "Write a path with /"),
        (with_value("loss_db_km", "0,2"), "line 10, column 15) in 'loss_db_km = 0,2'. Write decimals with a point."),
        (with_value("fiber", "“mine”"), "Retype its quotes"),
        (SMALL + "[model]\nnli = 'exact'", "model: nli = 'exact': expected one of"),
        ("version = 2\n[future]" + SMALL, "version = 2: the file is for a newer jaxisrs"),
        ("version = 'one'" + SMALL, "version = 'one': expected the number 1"),
        (f"```toml{SMALL}```", "Remove the lines of ```"),
        ("", "the key channels is missing"),
    ],
    ids=lambda value: value[:40] if "\n" not in value else "",
)
def test_an_error_names_the_file_the_key_and_the_value(load, text, message):
    with pytest.raises(ValueError, match=rf"line.toml: .*{re.escape(message)}"):
        load(text)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes")
def test_a_pipe_for_a_table_is_refused_and_not_waited_for(load, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ji.InputError, match="is not a file"):
        load(with_value("loss_db_km", f"'{tmp_path / 'pipe'}'"))


def places(node, path=()):
    """The path of every value in a document, with one entry standing for each list of numbers."""
    yield path
    if isinstance(node, dict | list):
        keys = node if isinstance(node, dict) else range(len(node) if isinstance(node[0], dict) else 1)
        for key in keys:
            yield from places(node[key], (*path, key))


def with_damage(path, value):
    document = parent = tomllib.loads(EVERY_KEY)
    for key in path[:-1]:
        parent = parent[key]
    if value is None:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    return tomlkit.dumps(document)


PLACES = list(places(tomllib.loads(EVERY_KEY)))[1:]


def test_nan_is_refused_in_every_place(load):
    numbers = list(re.finditer(r"(?m)(?<== )\[?(-?\d[\d.e-]*)", EVERY_KEY))
    assert len(numbers) > 60
    for found in numbers:
        with pytest.raises(ji.InputError, match="nan"):
            load(EVERY_KEY[: found.start(1)] + "nan" + EVERY_KEY[found.end(1) :])


def assert_loads_or_is_refused(load, content):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ji.InputWarning)
        try:
            link = load(content).link
        except ji.InputError as error:
            assert "line.toml: " in str(error)
        else:
            assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(link))


WRONG = st.recursive(
    st.sampled_from([0, -1, 2**70, 1e308, 5e-324, np.inf, -np.inf, np.nan, True, "", "\0", "ssmf", "~x", "loss.csv"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["value", "type", "x"]), inner),
    max_leaves=4,
)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(PLACES), st.none() | WRONG)
def test_a_wrong_value_anywhere_gives_a_scenario_or_our_own_error(load, path, value):
    assert_loads_or_is_refused(load, with_damage(path, value))


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.integers(0, len(EVERY_KEY)), st.integers(0, 60), st.binary(max_size=3))
def test_damaged_bytes_give_a_scenario_or_our_own_error(load, at, lost, added):
    assert_loads_or_is_refused(load, EVERY_KEY.encode()[:at] + added + EVERY_KEY.encode()[at + lost :])
