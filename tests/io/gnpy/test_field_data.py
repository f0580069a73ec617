"""Networks as operators keep them: with gainers, negative corrections, patch cords and stray rows."""

import numpy as np
import openpyxl
import pytest
from networks import LIBRARY, SIMPLE, chain, edfa, fiber, fused, imported, raman_fiber, small_library, written

# isort: split
import gnpy_agreement as bench
from typer.testing import CliRunner

import jaxisrs as ji
from jaxisrs.cli import app


def gainer(db):
    return [{"position": 8, "loss": 0.2}, {"position": 13, "loss": db}]


def patch_cord(uid, meters):
    return fiber(uid, meters, length_units="m")


LINES = {
    "gainers": [fiber("f", lumped_losses=gainer(-0.08)), edfa("a"), fiber("g", lumped_losses=gainer(-1.3))],
    "connectors": [fiber("f", att_in=-1.9), edfa("a"), fiber("g", con_in=-0.7, con_out=-0.9)],
    "joints": [fiber("f", 40), fused("j", -0.4), fiber("g", 50), fused("k", -1), edfa("a", out_voa=-1), fiber("h")],
    "patch cords": [
        *(patch_cord("p", 0), fused("j", 0), fiber("f", 40), fused("k", 0), patch_cord("q", 3), fused("l", 0)),
        *(fiber("g", 40), edfa("a"), fiber("h"), fused("m", 0), patch_cord("r", 0.5)),
    ],
}


@pytest.mark.parametrize(
    ("name", "join_fused", "span_count"),
    [
        ("gainers", False, 2),
        ("connectors", False, 2),
        ("joints", False, 3),
        ("joints", True, 2),
        ("patch cords", False, 3),
        ("patch cords", True, 2),
    ],
)
def test_negative_losses_and_patch_cords_keep_gnpys_noise(tmp_path, name, join_fused, span_count):
    path = written(tmp_path / "line.json", chain(edfa("booster"), *LINES[name], edfa("preamp")))
    scenario, notes = imported(path, join_fused=join_fused, compensate_tilt=True)
    assert ("patch cords count only as a loss" if name == "patch cords" else "a negative loss") in notes
    assert scenario.link.span_count == span_count
    spans = [
        span.with_fibers([each.fiber.replace(raman_gain_scale=0, rayleigh_per_km=0) for each in span.all_sections])
        for span in scenario.link.spans
    ]
    ours = scenario.replace(link=scenario.link.replace(spans=spans)).evaluate()
    theirs = bench.gnpy_path(path, LIBRARY, "A", "B", {})[-1]
    np.testing.assert_allclose(bench.linear_db(ours), theirs.osnr_ase, atol=0.03)
    if name == "connectors":  # GNPy's NLI ignores what lies inside a fiber, but not its launch
        np.testing.assert_allclose(ours.snr_nli_db.mean(), theirs.osnr_nli.mean(), atol=0.3)


def test_a_path_of_patch_cords_alone_keeps_them_as_spans(tmp_path):
    scenario, _ = imported(written(tmp_path / "line.json", chain(patch_cord("p", 0), edfa("amp"))))
    assert [span.length_km for span in scenario.link.spans] == [0.001]


def test_a_raman_fiber_of_no_length_is_a_span(tmp_path):
    network = chain(edfa("booster", delta_p=0), raman_fiber("p", [(0.2, 205, "counterprop")], length=0), edfa("amp"))
    scenario, _ = imported(written(tmp_path / "line.json", network), compensate_tilt=True)
    assert [span.length_km for span in scenario.link.spans] == [0.001]


def test_a_possible_value_in_a_doubtful_unit_gets_a_note(tmp_path):
    _, notes = imported(written(tmp_path / "line.json", chain(fiber("f", loss_coef=2e-4), edfa("amp"))))
    assert "loss_coef = 0.0002 is unusual in dB/km" in notes


def command(*words):
    return CliRunner().invoke(app, ["import-gnpy", *map(str, words)], catch_exceptions=False)


@pytest.mark.parametrize(("loss", "count"), [(0.2, 1), ({"frequency": [190e12, 210e12], "value": [0.2, 0.26]}, 0)])
def test_a_flat_loss_under_pumps_is_named_once(tmp_path, loss, count):
    pumps = [(0.2, 205, "counterprop")]
    spans = [(edfa(f"a{uid}", delta_p=0), raman_fiber(uid, pumps, loss_coef=loss)) for uid in "fg"]
    path = written(tmp_path / "line.json", chain(*spans[0], *spans[1], edfa("preamp")))
    done = command(path, "-e", LIBRARY, "-o", tmp_path / "line.toml", "--compensate-tilt")
    assert (done.exit_code, done.stderr.count("is flat")) == (0, count)


@pytest.mark.parametrize("name", ["network", "library", "config", "line.xlsx"])
def test_the_output_is_no_input_and_no_other_format(tmp_path, name):
    library = small_library()
    library["Edfa"][0]["default_config_from_json"] = "config"
    written(tmp_path / "config", {"dgt": [1, 1], "f_min": 191e12, "f_max": 196.2e12})
    files = [written(tmp_path / "network", SIMPLE), "-e", written(tmp_path / "library", library)]
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = command(*files, "-o", tmp_path / name)
    assert done.exit_code == 2
    assert ("end the name in .toml" if "." in name else "would overwrite the input") in done.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def workbook(path, nodes=(), links=(), amplifiers=(), roadms=()):
    """Alder to Birch by way of the amplifier in Hut, with a longer way through Cedar, and these rows besides."""
    fiber_headings = ["Distance (km)", "Fiber type", "lineic att", "Con_in", "Con_out", "PMD", "Cable id"]
    amplifier_headings = ["amp type", "att_in", "amp gain", "tilt", "att_out", "delta p"]
    ends = ["Node A", "Node Z"]
    sheets = {
        "Nodes": [
            ["City", "State", "Country", "Region", "Latitude", "Longitude", "Type"],
            *([city, *5 * [None], kind] for city, kind in [*CITIES, *nodes]),
        ],
        "Links": [ends + 2 * fiber_headings, *LINKS, *links],
        "Eqpt": [ends + 2 * amplifier_headings, ["Alder", "Hut", "std_low_gain"], *amplifiers],
        "Roadms": [
            [*ends, "per degree target power (dBm)", "type_variety", "from degrees", IMPAIRMENT_HEADING],
            *roadms,
        ],
    }
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        width = {"Links": 7, "Eqpt": 6}.get(name)
        ways = [None, None, "east", *(width - 1) * [None], "west"] if width else [None]
        for row in [[None], [None], [None], ways, *rows]:
            sheet.append(row)
    book.save(path)
    return path


CITIES = [("Alder", "ROADM"), ("Hut", "ILA"), ("Birch", "ROADM"), ("Cedar", "ROADM"), ("Elm", "ROADM")]
LINKS = [
    ["Alder", "Hut", 70],
    ["Hut", "Birch", 60],
    ["Birch", "Cedar", 90],
    ["Cedar", "Alder", 90],
    ["Cedar", "Elm", 9],
]
IMPAIRMENT_HEADING = "from degree to degree impairment id"
ENDS = {"source": "trx Alder", "destination": "trx Birch"}


@pytest.mark.parametrize(
    "rows",
    [
        {"nodes": [("Cedar", "ILA")]},
        {"nodes": [("Lonely", "ROADM")]},
        {"nodes": [("Joint", "FUSED")], "links": [["Birch", "Joint", 5]]},
        {"links": [["Birch", "Nowhere", 50]]},
        {"links": [["Cedar", "Birch", 91]]},
        {"links": [["Cedar", "Cedar", 1]]},
        {"links": [["Cedar"]]},
        {"nodes": [("Fir", "ROADM")], "links": [["Birch", "Fir", "to do", None, None, None, None, 0.1]]},
        {"amplifiers": [["Cedar", "Cedar"]]},
        {"amplifiers": [["Birch", "Nowhere"], ["Nowhere", "Birch"], ["Alder", "Elm"]]},
        {"amplifiers": [["Birch", "Cedar"], ["Birch", "Cedar"]]},
        {"amplifiers": [["Cedar", "Elm", 17]]},
        {"roadms": [["Cedar", "Elm", None, None, "Birch | Alder", 1]]},
    ],
    ids=str,
)
def test_a_bad_row_off_the_path_is_skipped(tmp_path, rows):
    scenario, notes = imported(workbook(tmp_path / "bad.xlsx", **rows), **ENDS)
    assert "off the path are skipped" in notes
    good, notes = imported(workbook(tmp_path / "good.xlsx"), **ENDS)
    assert "off the path" not in notes
    assert scenario.link == good.link
    assert [span.length_km for span in good.link.spans] == [70, 60]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"nodes": [("Hut", "ROADM")]}, "sheet Nodes, 'Hut': another row"),
        ({"links": [["Birch", "Hut", 61]]}, "sheet Links, 'Birch' to 'Hut': another row"),
        ({"links": [["Alder", "Brich", 50]]}, "sheet Links, 'Alder' to 'Brich': it names a city"),
        ({"links": [["Alder", "Gap", 20], ["Gap", "Birch", 20]]}, "sheet Links, 'Gap' to 'Birch'"),
        ({"links": [["Hut", "Nowhere", 20]]}, "sheet Links, 'Hut' to 'Nowhere'"),
        ({"links": [["Alder", "Birch", "to do"]]}, "params.length = 'to do'"),
        ({"amplifiers": [["Alder", "Hut"]]}, "sheet Eqpt, 'Alder' to 'Hut': another row"),
        ({"amplifiers": [["Birch", "hut "]]}, "sheet Eqpt, 'Birch' to 'hut ': the sheet Links has no such"),
        ({"amplifiers": [["Hut", "Birch"], ["Hut", "Alder"]]}, "sheet Eqpt, 'Hut' to 'Alder': another row"),
        ({"roadms": [["Alder", "Hut", None, None, "Cedar", "1 | 2"]]}, "sheet Roadms, 'Alder' to 'Hut'"),
    ],
    ids=str,
)
def test_a_bad_row_that_may_bear_on_the_path_is_an_error(tmp_path, rows, message):
    with pytest.raises(ji.InputError, match=message):
        ji.import_gnpy(workbook(tmp_path / "bad.xlsx", **rows), LIBRARY, **ENDS)
