"""GNPy's files of every version: what is skipped with a note, and how the real faults are reported."""

import copy
import itertools
import json
import random
import re
import warnings

import numpy as np
import pytest
from networks import EXAMPLES, LIBRARY, SIMPLE, chain, edfa, fiber, fused, imported, raman_fiber, small_library, written
from typer.testing import CliRunner

import jaxisrs as ji
from jaxisrs.cli import app

VENDOR = {"type_variety": "vendor", "type_def": "fixed_gain", "gain_flatmax": 25, "gain_min": 10, "p_max": 22, "nf0": 4}
LEFT_TO_DESIGN = chain({"uid": "west", "type": "Roadm"}, fiber("f", 100), {"uid": "east", "type": "Roadm"})


def files(tmp_path, network, library):
    return written(tmp_path / "line.json", network), written(tmp_path / "library.json", library)


def added_noise_db(amplifier):
    """GNPy's noise figure."""
    return 10 * np.log10(10 ** (amplifier.noise_figure_db / 10) - 10 ** (-amplifier.gain_db / 10))


def test_keys_that_do_not_bear_on_the_snr_get_a_note_and_change_nothing(tmp_path):
    network = chain(fiber("f", type_variety="SSMF", pmd_coef=0.1, con_ouut=5), edfa("amp", out_power=15))
    del network["elements"][1]["params"]["con_out"]
    network["elements"][0] |= {"owner": float("nan"), "metadata": {"location": {"latitude": "north", "floor": 2}}}
    network["connections"][0]["duct"] = 7
    library = small_library() | {"Prices": {"amp": 9}}
    library["Edfa"] += [VENDOR | {"nf_max": 4}, {"type_variety": "draft", "type_def": "advanced_model"}]
    library["RamanFiber"] = [library["Fiber"][0] | {"dispersion": 1.7e-5}]
    library["Roadm"][0]["pmd"] = 0.3
    library["SI"][0] |= {"roll_off": 15, "sys_margins": "tbd"}
    library["Transceiver"][0]["mode"][0]["OSNR"] = "tbd"
    scenario, notes = imported(*files(tmp_path, network, library))

    plain = chain(fiber("f", con_out=None), edfa("amp"))
    assert scenario.link == imported(*files(tmp_path, plain, small_library()))[0].link
    for words in (
        "line.json: params.type_variety is skipped, since GNPy does not use it for the SNR: Fiber 'f'",
        "library.json: pmd has a value that GNPy refuses",
        "(did you mean con_out?)",
        "nf_max is skipped, since GNPy does not use it for the SNR: Edfa 'vendor'",
        "Edfa 'draft' (gain_flatmax is missing)",
        *("pmd_coef", "out_power", "owner", "latitude", "floor", "duct", "Prices", "nf_max", "roll_off", "sys_margins"),
    ):
        assert words in notes


def test_the_spellings_of_gnpy_2_give_the_same_fiber(tmp_path):
    hz = [186e12, 210e12]
    gain = {"frequency_offset": [0, 13e12, 30e12]}
    old_gain = {"raman_efficiency": gain | {"cr": [0, 4e-4, 0]}}
    new_gain = {"raman_coefficient": gain | {"g0": [0, 4e-4, 0], "reference_frequency": 299_792_458 / 1454e-9}}
    old_loss = {"frequency": hz, "loss_coef_power": [0.2, 0.25]}
    new = fiber("f", loss_coef={"frequency": hz, "value": [0.2, 0.25]}, **new_gain)
    old_library = small_library()
    old_library["Fiber"][0] |= old_gain
    expected, *others = (
        imported(*files(tmp_path, chain(element), library))[0].link
        for element, library in [
            (new, small_library()),
            (fiber("f", loss_coef=old_loss, **old_gain), small_library()),
            (fiber("f", loss_coef=old_loss), old_library),
        ]
    )
    assert expected.spans[0].fiber.raman_gain_per_w_km.value.tolist() == [0, 0.4, 0]
    assert others == [expected, expected]


def test_numbers_as_uids_and_design_bands_without_a_spacing_are_read(tmp_path):
    def line(uid, **more):
        band = {"f_min": 191.3e12, "f_max": 195.1e12} | more
        roadm = {"uid": "west", "type": "Roadm", "params": {"design_bands": [band]}}
        roadm["params"]["per_degree_design_bands"] = {"booster": [{"f_min": 191.3e12, "f_max": 194e12}]}
        network = chain(roadm, edfa("booster"), fiber(uid), edfa("amp"))
        return imported(*files(tmp_path, network, small_library()))[0].link

    assert line(7) == line("7", spacing=50e9)


def test_what_a_library_leaves_to_gnpy_is_named(tmp_path):
    library = json.loads(LIBRARY.read_text())
    library["Span"][0]["con_out"] = 0.7
    del library["SI"][0]["tx_osnr"], library["SI"][0]["power_range_db"], library["Span"][0]["delta_power_range_db"]
    network = chain(raman_fiber("f", [], con_out=None), edfa("amp"))
    scenario, notes = imported(*files(tmp_path, network, library))
    assert scenario.link.spans[0].connector_out_db == 0.7
    assert "the library's SI has no tx_osnr, so GNPy takes 45" in notes
    assert "Span has no delta_power_range_db" in notes


@pytest.mark.parametrize("ripple_db", [0, 1])
def test_the_default_configuration_of_gnpy_2_counts_if_it_was_changed(tmp_path, ripple_db):
    written(tmp_path / "default_edfa_config.json", {"nf_ripple": ripple_db, "gain_ripple": [0, 0, 0], "dgt": [1, 2]})
    library = small_library()
    library["Edfa"].append(VENDOR)
    scenario, notes = imported(*files(tmp_path, chain(fiber("f"), edfa("amp", "vendor")), library))
    assert added_noise_db(scenario.link.spans[0].amplifier) == pytest.approx(4 + ripple_db, abs=0.002)
    assert ("as in GNPy 2" in notes) == bool(ripple_db)


def test_a_default_configuration_of_gnpy_2_does_not_change_which_amplifiers_are_chosen(tmp_path):
    network = written(tmp_path / "line.json", LEFT_TO_DESIGN)
    library = written(tmp_path / "library.json", json.loads(LIBRARY.read_text()))
    expected = imported(network, library)[0].link.spans[0].amplifier
    config = {"f_min": 191.35e12, "f_max": 196.1e12, "nf_ripple": [1], "gain_ripple": [0], "dgt": [1, 2]}
    written(tmp_path / "default_edfa_config.json", config)
    amplifier = imported(network, library)[0].link.spans[0].amplifier
    assert added_noise_db(amplifier) == pytest.approx(added_noise_db(expected) + 1, abs=0.002)


@pytest.mark.parametrize(
    ("network", "band_thz", "count"),
    [(LEFT_TO_DESIGN, (191, 196.5), 111), (LEFT_TO_DESIGN, (186, 190), 81), (SIMPLE, (186, 190), 81)],
)
def test_amplifiers_with_no_band_carry_any_comb_that_gnpy_3_would_refuse(tmp_path, network, band_thz, count):
    library = small_library()
    library["SI"][0] |= {"f_min": band_thz[0] * 1e12, "f_max": band_thz[1] * 1e12}
    scenario, notes = imported(*files(tmp_path, network, library))
    assert scenario.link.channels.count == count
    assert "are taken to cover SI" in notes
    library["Edfa"][0] |= {"f_min": 197e12, "f_max": 200e12}
    with pytest.raises(ji.InputError, match=r"could not find any amplifier|no channel from 186 to 190 THz"):
        ji.import_gnpy(*files(tmp_path, network, library))


def test_a_restriction_to_an_unknown_amplifier_stops_only_a_design_that_needs_it(tmp_path):
    roadm = {"uid": "west", "type": "Roadm", "params": {"restrictions": {"booster_variety_list": ["retired"]}}}
    _, notes = imported(*files(tmp_path, chain(roadm, edfa("booster"), fiber("f")), small_library()))
    assert "'retired' is not in library.json, so GNPy's design cannot choose it for: Roadm 'west'" in notes
    with pytest.raises(ji.InputError, match=r"booster_west.*could not find any amplifier.*restrictions"):
        ji.import_gnpy(*files(tmp_path, chain(roadm, fiber("f")), small_library()))


def test_extra_libraries_and_configurations_are_merged(tmp_path):
    network, library = files(tmp_path, chain(fiber("f"), edfa("amp", "vendor")), small_library())
    with pytest.raises(ji.InputError, match=r"Edfa 'amp'.*'vendor' is not in .* library.json.*--extra-equipment"):
        ji.import_gnpy(network, library)
    (tmp_path / "elsewhere").mkdir()
    config = written(tmp_path / "elsewhere" / "own.json", {"nf_ripple": [0.5], "dgt": [1, 2]})
    first = written(tmp_path / "first.json", {"Edfa": [VENDOR | {"default_config_from_json": "own.json"}]})
    second = written(tmp_path / "second.json", {"Edfa": [VENDOR | {"nf0": 9}]})
    options = ["-e", library, "--extra-equipment", first, "--extra-equipment", second, "--extra-config", config]
    run = CliRunner().invoke(app, list(map(str, ["import-gnpy", network, *options, "-o", tmp_path / "line.toml"])))
    assert "second.json: an earlier file has the same name, and is used: Edfa 'vendor'" in run.stderr
    link = ji.load(tmp_path / "line.toml").link
    assert added_noise_db(link.spans[0].amplifier) == pytest.approx(4.5, abs=0.002)
    assert link == imported(network, library, extra_equipment=first, extra_config=[config])[0].link


def test_one_run_names_every_fault_with_its_file_element_and_key(tmp_path):
    network = chain(fiber("f", "long"), edfa("amp"), fiber("g", con_in=99), fiber("h\n", con_in=99), edfa("x", "odd"))
    network["connections"].append({"from_node": "amp", "to_node": "nowhere"})
    library = small_library() | {"Span": []}
    del library["Edfa"][0]["nf_min"], library["Transceiver"]
    paths = files(tmp_path, network, library)
    run = CliRunner().invoke(app, list(map(str, ["import-gnpy", paths[0], "-e", paths[1], "-o", tmp_path / "o.toml"])))
    assert run.exit_code == 2
    assert [line.removeprefix(f"error: {tmp_path}")[1:] for line in run.stderr.splitlines()] == [
        "line.json: connections[6]: to_node = 'nowhere': no element has this uid",
        "line.json: Fiber 'f': params.length = 'long': expected a number",
        r"line.json: Fiber 'g', Fiber 'h\n': params.con_in = 99: must lie between -60 and 60 dB",
        "line.json: Edfa 'x': the type_variety 'odd' is not in the section 'Edfa' of library.json. "
        "Add it there, or give --extra-equipment",
        "library.json: the section 'Span' is empty, and GNPy needs an entry in it",
        "library.json: the section 'Transceiver' is missing, and GNPy needs it",
        "library.json: Edfa 'std_medium_gain': nf_min is missing",
    ]


def test_a_fault_off_the_path_gets_a_note_unless_the_path_might_lead_through_it(tmp_path):
    def with_detour(**params):
        network = chain({"uid": "west", "type": "Roadm"}, fiber("f"), {"uid": "east", "type": "Roadm"})
        network["elements"] += [fiber("detour", **{"length": 120} | params), edfa("spare", "unheard of")]
        network["connections"] += [
            {"from_node": "west", "to_node": "detour"},
            {"from_node": "detour", "to_node": "east"},
        ]
        return written(tmp_path / "line.json", network)

    scenario, notes = imported(with_detour(loss_coef="unknown"))
    assert "off the path are skipped, with their lines: Fiber 'detour' (params.loss_coef = 'unknown'" in notes
    assert scenario.link == imported(with_detour())[0].link
    with pytest.raises(ji.InputError, match="'detour': its length of 70000 km"):
        ji.import_gnpy(with_detour(length=70_000), LIBRARY)


def with_impairment(tmp_path, *settings):
    """From A by west, f and east to B, with a branch from west to north and back. Only the profiles 1 and 2 exist."""
    band = {"frequency-range": {"lower-frequency": 191e12, "upper-frequency": 197e12}}
    library = small_library()
    library["Roadm"][0]["roadm-path-impairments"] = [
        {"roadm-path-impairments-id": 1, "roadm-add-path": [band | {"roadm-osnr": 40}]},
        {"roadm-path-impairments-id": 2, "roadm-add-path": [band | {"roadm-osnr": 25}]},
    ]
    roadms = {uid: {"uid": uid, "type": "Roadm", "params": {}} for uid in ("west", "east", "north")}
    for uid, *values in settings:
        setting = dict(zip(("from_degree", "to_degree", "impairment_id"), values, strict=True))
        roadms[uid]["params"].setdefault("per_degree_impairments", []).append(setting)
    network = chain(roadms["west"], edfa("booster"), fiber("f"), edfa("amp"), roadms["east"])
    network["elements"] += [edfa("out"), fiber("g"), edfa("in"), roadms["north"], {"uid": "C", "type": "Transceiver"}]
    network["elements"].append(fiber("back"))
    branch = [*itertools.pairwise(["west", "out", "g", "in", "north", "back", "west"]), ("north", "C"), ("C", "north")]
    network["connections"] += [{"from_node": a, "to_node": b} for a, b in branch]
    return files(tmp_path, network, library)


@pytest.mark.parametrize(
    ("setting", "note"),
    [
        (("north", "in", "C", 9), "ROADM north: impairment profile id 9 is not defined"),
        (("west", "A", "out", 9), "ROADM west: impairment profile id 9 is not defined"),
        (("north", "in", "C", 1), "Roadm north path_type is defined as add but it should be drop"),
        (("north", "gone", "C", 1), "Roadm north has wrong from-to degree uid gone - C"),
    ],
)
def test_a_faulty_roadm_impairment_off_the_path_is_skipped(tmp_path, setting, note):
    on_path = ("west", "A", "booster", 2)
    scenario, notes = imported(*with_impairment(tmp_path, on_path, setting), source="A", destination="B")
    assert f"faulty ROADM impairments off the path are skipped: {note}" in notes
    good, notes = imported(*with_impairment(tmp_path, on_path), source="A", destination="B")
    assert "off the path" not in notes
    assert scenario.link == good.link
    assert scenario.link != imported(*with_impairment(tmp_path), source="A", destination="B")[0].link


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        (("west", "A", "booster", 9), "west: impairment profile id 9 is not defined"),
        (("east", "amp", "B", 1), "east path_type is defined as add"),
        (("west", "A", "boster", 2), "west has wrong from-to degree uid"),
    ],
)
def test_a_faulty_roadm_impairment_that_may_bear_on_the_path_is_an_error(tmp_path, setting, message):
    with pytest.raises(ji.InputError, match=message):
        ji.import_gnpy(*with_impairment(tmp_path, setting), source="A", destination="B")


def test_a_failure_inside_gnpy_names_the_element_and_no_python_error(tmp_path):
    narrow = {"frequency-range": {"lower-frequency": 192e12, "upper-frequency": 193e12}, "roadm-maxloss": 5}
    impairments = [{"roadm-path-impairments-id": 0, "roadm-add-path": [narrow]}]
    network = chain({"uid": "west", "type": "Roadm", "params": {"roadm-path-impairments": impairments}}, fiber("f"))
    with pytest.raises(ji.InputError, match=r"line.json: .*'west'.*: look for a value that is missing or in the wrong"):
        ji.import_gnpy(written(tmp_path / "line.json", network), LIBRARY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mode": "mode 1"}, "give a transceiver among 'vendorA_trx-type1', 'Voyager'"),
        ({"transceiver": "Voyager"}, "give a mode among 'mode 1', 'mode 3'"),
        ({"transceiver": "Voyager", "mode": "mode 9"}, "there is no such mode"),
        ({"transceiver": "Pioneer", "mode": "mode 1"}, "there is no such transceiver type"),
    ],
)
def test_a_mode_in_doubt_is_refused_with_the_choices(tmp_path, options, message):
    with pytest.raises(ji.InputError, match=f"eqpt_config.json: .*{message}"):
        ji.import_gnpy(written(tmp_path / "line.json", SIMPLE), LIBRARY, **options)


def test_with_a_mode_the_system_margin_bears_on_the_result(tmp_path):
    library = small_library()
    library["SI"][0]["sys_margins"] = "tbd"
    with pytest.raises(ji.InputError, match="SI: sys_margins = 'tbd': expected a number"):
        ji.import_gnpy(*files(tmp_path, SIMPLE, library), mode="mode 1")


@pytest.mark.parametrize(
    ("network", "options", "message"),
    [
        ('{"elements": [1,]}', {}, r"not valid JSON.*line 1.*near .*\[1,\]"),
        ("", {}, "the file is empty"),
        ("[" * 100_000, {}, "nested too deeply"),
        ('{"elements": NaN}', {}, "elements = nan"),
        ('{"elements": [], "elements": [1]}', {}, r"elements = \[\] and again \[1\]"),
        (LIBRARY.read_text(), {}, "expected a network"),
        (
            json.dumps(SIMPLE).replace("loss_coef", "loss_coeff"),
            {},
            "'f': params.loss_coef is missing: is 'loss_coeff'",
        ),
        (chain(fiber("f", length=float("nan"))), {}, "'f': params.length = nan: expected a number"),
        (chain(fiber("f"), fiber("f", 70)), {}, "'f': another element has the same uid"),
        (chain(fiber("f"), edfa("amp", delta_p=-99), fiber("g")), {}, "after 'f': the noise figure in dB is 107"),
        (chain(fiber("f", 80_000)), {}, "80000 km.*length_units"),
        (chain(fiber("f", loss_coef=200)), {}, "'f': params.loss_coef = 200.*dB/km"),
        (chain(raman_fiber("f", [(224, 205, "counterprop")])), {}, r"'f': .*raman_pumps\[0\].power = 224.* in W"),
        (chain(fiber("f", dispersion=16.7)), {}, "'f': params.dispersion = 16.7.*s/m²"),
        (chain(fiber("f"), edfa("amp", "unheard of")), {}, "unheard of"),
        (SIMPLE | {"elements": [{"type": "Fused"}]}, {}, "uid"),
        (chain(fiber(7.5)), {}, "uid = 7.5: expected a name in quotes"),
        (chain(fused("joint", 1)), {}, "has 0 fibers"),
        (
            chain(fiber("f"), {"uid": "C", "type": "Transceiver"}, fiber("g")),
            {"source": "A", "destination": "B"},
            "'C'",
        ),
        (SIMPLE, {"source": "B"}, "no connections lead from 'B' to 'A'"),
        (SIMPLE, {"source": "A", "destination": "a"}, "are both 'A'"),
        (SIMPLE, {"source": "amp"}, "no such transceiver"),
        (
            (EXAMPLES / "meshTopologyExampleV2.json").read_text(),
            {"source": "trx L", "destination": "brest"},
            "fits several",
        ),
    ],
    ids=itertools.count(),
)
def test_a_bad_network_or_path_is_named(tmp_path, network, options, message):
    path = tmp_path / "line.json"
    path.write_text(network if isinstance(network, str) else json.dumps(network))
    with pytest.raises(ji.InputError, match=f"line.json: .*{message}"):
        ji.import_gnpy(path, LIBRARY, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"slot_width": 50}, "the limit is 2,000"), ({"f_min": 191.4}, "in Hz"), ({"baud_rate": 64e9}, "slot width")],
)
def test_a_bad_spectrum_is_refused_before_it_is_expanded(tmp_path, change, message):
    part = {"f_min": 191.4e12, "f_max": 195e12, "baud_rate": 32e9, "slot_width": 50e9, "roll_off": 0.15}
    spectrum = written(tmp_path / "spectrum.json", {"spectrum": [part | change]})
    with pytest.raises(ji.InputError, match=f"spectrum.json: .*{message}"):
        ji.import_gnpy(written(tmp_path / "line.json", SIMPLE), LIBRARY, spectrum=spectrum)


def damaged(document, rng):
    """A copy with one value removed or replaced."""
    document = copy.deepcopy(document)
    places, waiting = [], [document]
    while waiting:
        parent = waiting.pop()
        for key in parent if isinstance(parent, dict) else range(len(parent)):
            places.append((parent, key))
            if isinstance(parent[key], dict | list):
                waiting.append(parent[key])
    parent, key = rng.choice(places)
    parent[key] = rng.choice([None, 0, -1, 1e-9, 1e9, "", "A", [], {}, True])
    if rng.random() < 0.2:
        del parent[key]
    return document


def test_damaged_files_give_a_scenario_or_our_own_error(tmp_path):
    outcomes = set()
    for seed in range(60):
        rng, library = random.Random(seed), small_library()
        network, library = (damaged(SIMPLE, rng), library) if seed % 2 else (SIMPLE, damaged(library, rng))
        files = written(tmp_path / "line.json", network), written(tmp_path / "library.json", library)
        try:
            with warnings.catch_warnings(action="ignore", category=ji.InputWarning):
                scenario = ji.import_gnpy(*files)
        except ji.InputError as error:
            assert all(line.startswith(str(tmp_path)) for line in str(error).split("\n"))
            assert not re.search(r"Error|NoneType|index out|_db_km|eqpt_config", str(error))
            outcomes.add("refused")
        else:
            ji.save(scenario, tmp_path / "line.toml")
            outcomes.add("imported")
    assert outcomes == {"refused", "imported"}
