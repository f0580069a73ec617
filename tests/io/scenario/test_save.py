"""`save`: the user's own file with new numbers, or a tidy new one. Either loads as the same scenario."""

import shutil
import tomllib

import equinox as eqx
import jax
import numpy as np
import pytest
import tomlkit
from folders import FIXTURES
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxisrs as ji
from jaxisrs.examples import example_names, example_text
from jaxisrs.io.scenario.save import annotated
from jaxisrs.io.scenario.syntax import comments

VERSION_1 = FIXTURES / "version-1"
AMPLIFIER = ji.Amplifier(5)
CHANNELS = ji.Channels.grid(191.3, 37.5, 9, 32, 0)


def line(*fibers):
    return ji.Link(CHANNELS, [ji.Span(fiber, 80, amplifier=AMPLIFIER) for fiber in fibers])


def saved(scenario, path):
    """The text that was written, once it is shown to load as the scenario."""
    ji.save(scenario, path)
    again = ji.load(path)
    assert eqx.tree_equal(again.link, scenario.link)
    assert (again.model, again.design) == (scenario.model, scenario.design)
    return path.read_text(encoding="utf-8")


def loaded(text, path):
    path.write_text(text, encoding="utf-8")
    return ji.load(path)


@pytest.fixture
def every_key(tmp_path):
    return shutil.copytree(VERSION_1, tmp_path / "old") / "line.toml"


@pytest.mark.parametrize("name", example_names())
def test_an_unchanged_scenario_is_its_own_file(name, tmp_path):
    assert saved(loaded(example_text(name), tmp_path / "a.toml"), tmp_path / "b.toml") == example_text(name)


def test_only_the_changed_numbers_change(tmp_path):
    text = example_text("scl-backward")
    scenario = loaded(text, tmp_path / "a.toml")
    link = scenario.link.with_pump_powers([300, 222.5, 130, 80, 40]).with_launch_powers(-1)
    expected = text.replace("power_mw = 220", "power_mw = 222.5").replace("power_dbm = 0", "power_dbm = -1")
    assert saved(scenario.replace(link=link), tmp_path / "b.toml") == expected


def test_comments_and_tables_survive_new_numbers_in_a_new_folder(every_key, tmp_path):
    scenario = ji.load(every_key)
    link = scenario.link.with_pump_powers(scenario.link.pump_powers_mw / 3)
    link = link.with_pump_wavelengths(link.pump_wavelengths_nm + 0.1).with_launch_powers(link.launch_powers_dbm - 1)
    (tmp_path / "new" / "deep").mkdir(parents=True)
    text = saved(scenario.replace(link=link, model=ji.Model()), tmp_path / "new" / "deep" / "best.toml")
    assert comments(text) == comments(every_key.read_text(encoding="utf-8"))
    assert 'loss_db_km = "../../old/loss.csv"  # ' in text
    assert "frequency_thz = [193.3, 193.0, 193.15]" in text


def test_table_paths_work_through_a_linked_folder(every_key, tmp_path):
    (tmp_path / "far" / "away").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far" / "away")
    assert '"../../old/loss.csv"' in saved(ji.load(every_key), tmp_path / "link" / "new.toml")


@pytest.mark.parametrize("content", [None, "wavelength_nm,loss_db_km\n1300,0.5\n1700,0.5\n"])
def test_a_table_that_has_gone_or_changed_is_written_inline(every_key, content):
    scenario, table = ji.load(every_key), every_key.with_name("loss.csv")
    table.write_text(content) if content else table.unlink()
    assert "loss.csv" not in saved(scenario, every_key)


def test_a_new_key_goes_above_the_comment_of_the_next_table(tmp_path):
    scenario = loaded(example_text("scl-backward"), tmp_path / "a.toml")
    link = scenario.link.replace(channels=scenario.link.channels.replace(modulation="qpsk"))
    text = saved(scenario.replace(link=link), tmp_path / "b.toml")
    assert 'modulation = "qpsk"\n\n# C band, 1566 to 1530 nm.\n[[channels]]' in text


def test_a_table_added_at_the_end_keeps_its_comment(tmp_path):
    added = "# One more.\n[[channels]]\nfrequency_thz = 190\nsymbol_rate_gbd = 32\npower_dbm = 1\n"
    scenario = loaded(
        example_text("c-band").replace("[[spans]]", "# The line.\n[[spans]]") + added, tmp_path / "a.toml"
    )
    text = saved(scenario.replace(link=scenario.link.with_launch_powers(2)), tmp_path / "b.toml")
    assert "# One more.\n[[channels]]\nfrequency_thz = 190" in text
    assert "# The line.\n[[spans]]" in text


def test_comments_go_to_the_top_where_the_old_layout_cannot_be_edited(every_key, monkeypatch):
    def refuse(_):
        raise tomlkit.exceptions.ParseError(1, 1)

    monkeypatch.setattr(tomlkit, "parse", refuse)
    before = comments(every_key.read_text(encoding="utf-8"))
    assert comments(saved(ji.load(every_key).replace(design=None), every_key)) == before


def test_a_changed_fiber_is_edited_in_place_unless_another_span_still_uses_it(tmp_path):
    text = saved(ji.Scenario(line(*[ji.Fiber.preset("ssmf", loss_db_km=0.2)] * 2)), tmp_path / "a.toml")
    scenario = loaded(text.replace("fiber-1", "old"), tmp_path / "a.toml")
    aged, old = ji.Fiber.preset("ssmf", loss_db_km=0.25), scenario.link.spans[0].fiber
    both = tomllib.loads(saved(scenario.replace(link=line(aged, aged)), tmp_path / "b.toml"))
    assert both["fibers"] == {"old": {"type": "ssmf", "loss_db_km": 0.25}}
    one = tomllib.loads(saved(scenario.replace(link=line(aged, old)), tmp_path / "b.toml"))
    assert [one["fibers"][span["fiber"]]["loss_db_km"] for span in one["spans"]] == [0.25, 0.2]


def test_a_scenario_from_python_is_tidy(tmp_path):
    wide = [ji.Fiber.preset("pscf", effective_area_um2=150) for _ in range(2)]
    link = line("nzdsf", *wide)
    pumps = ji.Pumps(frequency_thz=205, power_mw=200, direction="backward")
    link = link.replace(spans=[link.spans[0].replace(pumps=pumps, repeat=3), *link.spans[1:]])
    text = saved(ji.Scenario(link, design=ji.Design()), tmp_path / "a.toml")
    span = {"fiber": "fiber-1", "length_km": 80, "amplifier": {"noise_figure_db": 5}}
    pump = {"frequency_thz": 205, "power_mw": 200, "direction": "backward"}
    assert tomllib.loads(text) == {
        "version": 1,
        "channels": [{"first_thz": 191.3, "spacing_ghz": 37.5, "count": 9, "symbol_rate_gbd": 32, "power_dbm": 0}],
        "fibers": {"fiber-1": {"type": "pscf", "effective_area_um2": 150}},
        "spans": [span | {"fiber": "nzdsf", "repeat": 3, "pumps": [pump]}, span, span],
        "optimize": {},
    }


def test_text_in_comments_and_names_stays_text(tmp_path):
    hostile = 'a"\\\n[model]\rgap_db = 9\x1b[2J\x7f\u2028\ud800'
    link = line(ji.Fiber.preset("ssmf", loss_db_km=0.2), "ssmf")
    scenario = annotated(ji.Scenario(link), ["Title", hostile], [["First"], [hostile]], [hostile, ""])
    text = saved(scenario, tmp_path / "a.toml")
    assert text.startswith("# Title\n")
    assert "# First\n[[spans]]" in text
    assert text.replace("\n", "").isprintable()


def test_what_a_file_cannot_hold_is_refused_and_nothing_is_written(tmp_path):
    path, link = tmp_path / "a.toml", line("ssmf")
    path.write_text("before")
    many = ji.Curve(wavelength_nm=np.linspace(1300, 1700, 100_000), value=np.linspace(0.2, 0.3, 100_000))
    for cause, scenario in {
        "objective is a function": ji.Scenario(link, design=ji.Design(objective=lambda result: result.snr_db[0])),
        "batch of links": jax.tree.map(lambda leaf: np.stack([leaf, leaf]), link),
        "cannot hold this link exactly": eqx.tree_at(lambda link: link.channels.excess_kurtosis, link, -np.ones(9)),
        "length_km = -1": eqx.tree_at(lambda link: link.spans[0].length_km, link, np.array(-1.0)),
        "limit of 5 MB": link.replace(spans=link.spans[0].replace(amplifier=ji.Amplifier(many, None, many))),
        "expected Scenario": "line",
    }.items():
        with pytest.raises(ji.InputError, match=cause):
            ji.save(scenario, path)
    with pytest.raises(ji.InputError, match="traced"):
        jax.eval_shape(lambda link: ji.save(link, path), link)
    with pytest.raises(ji.InputError, match="there is no folder"):
        ji.save(link, tmp_path / "absent" / "a.toml")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "before")


def test_a_full_disk_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "a.toml").write_text("before")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ji.InputError, match="No space left"):
        ji.save(line("ssmf"), path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "before")


def random_scenario(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def number(low, high, count=None):
        return np.round(rng.uniform(low, high, count), pick(2, 17))

    def each(low, high, count):
        return number(low, high, pick(None, count))

    def quantity(low, high):
        axis = pick({"wavelength_nm": number(1300, 1700, 3)}, {"frequency_thz": [220, 170, 190]})
        return pick(number(low, high), ji.Curve(**axis, value=number(low, high, 3)))

    def some(**options):
        return {key: value for key, value in options.items() if rng.random() < 0.4}

    def band(first_thz):
        count = int(rng.integers(1, 5))
        rest = some(transceiver_snr_db=each(15, 30, count), modulation=[pick("qpsk", -0.5) for _ in range(count)])
        rest |= {"symbol_rate_gbd": each(20, 40, count), "power_dbm": pick(each(-3, 3, count), -np.inf)}
        listed = ji.Channels(first_thz + rng.permutation(count) * number(0.1, 0.2), **rest)
        return pick(listed, ji.Channels.grid(first_thz, number(50, 150), count, **rest))

    def fiber():
        needed = {"loss_db_km": quantity(0.15, 0.3), "dispersion_ps_nm_km": quantity(4, 20)}
        needed |= {"gamma_per_w_km": quantity(0.7, 2), "raman_gain_per_w_km": number(0.2, 0.6)}
        rest = some(effective_area_um2=quantity(60, 150), reference_nm=1310, raman_reference_nm=1450, temperature_k=290)
        return pick(
            "ssmf", ji.Fiber(**needed, **rest), ji.Fiber.preset(pick("pscf", "nzdsf"), **some(**needed), **rest)
        )

    def amplifier(may_fix_gain):
        options = some(input_loss_db=quantity(0, 1), max_output_dbm=pick(23, np.inf))
        return ji.Amplifier(quantity(4, 7), **options, **(some(gain_db=quantity(10, 20)) if may_fix_gain else {}))

    def span(is_last):
        count = int(rng.integers(1, 4))
        place = pick({"wavelength_nm": number(1400, 1480, count)}, {"frequency_thz": number(203, 210, count)})
        ranges = some(power_range_mw=[pick(None, (0, 300.5)) for _ in range(count)], wavelength_range_nm=(1400, 1490))
        pumps = ji.Pumps(**place, **ranges, power_mw=each(10, 200, count), direction=pick("forward", "backward"))
        options = some(pumps=pumps, connector_in_db=number(0, 1), losses=ji.Losses(number(0, 40, count), 0.3))
        options |= some(repeat=3) if not is_last else {}
        options |= some(power_dbm=each(-2, 2, sum(band.count for band in bands)))
        amplifiers = pick(amplifier(is_last), [amplifier(is_last) for _ in bands])
        return ji.Span(pick(*fibers), number(40, 120), amplifier=amplifiers, **options)

    bands = [band(first_thz) for first_thz in rng.permutation([187.0, 191.35, 196.1])[: rng.integers(1, 4)]]
    fibers, count = [fiber(), fiber()], rng.integers(1, 4)
    design = ji.Design(**some(launch="tilt", power_dbm=(-5, number(0, 5)), total_pump_mw=900, starts=2, seed=7))
    model = ji.Model(**some(nli="integral", coherent=False, gap_db=number(0, 2)))
    return ji.Scenario(ji.Link(bands, [span(i == count - 1) for i in range(count)]), model, pick(None, design))


DOTTED = """# Unusual, but valid.
channels = {frequency_thz = [193.2, 193.1], symbol_rate_gbd = 32.0, power_dbm = [ # in this order
  1, 2]}
fibers.SSMF.type = "SSMF"
model.gap_db = 1
fibers.spare = { type = "pscf" }
[spans]
fiber = "SSMF"
length_km = 8e1
amplifier.noise_figure_db = 5
[spans.pumps]
frequency_thz = 205
power_mw = 1_00
direction = 'forward'"""


@pytest.mark.filterwarnings("ignore:.* has no effect")  # random scenarios have such keys
@settings(max_examples=24, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32))
def test_save_then_load_gives_the_same_scenario_whatever_file_it_came_from(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("save") / "a.toml"
    scenario = random_scenario(rng)
    saved(scenario, path)
    origin = [lambda: ji.load(path), lambda: ji.load(VERSION_1 / "line.toml"), lambda: loaded(DOTTED, path)][seed % 3]()
    other = random_scenario(rng)
    text = saved(origin.replace(link=other.link, model=other.model, design=other.design), path)
    assert comments(text)[:1] == comments(origin._source.text)[:1]
