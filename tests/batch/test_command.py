"""`jaxisrs batch`: what it writes, and how it resumes."""

import csv
import fcntl
import io
import os
import resource
import shutil
import socket
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from folders import FIXTURES
from typer.testing import CliRunner

import jaxisrs as ji
from jaxisrs.cli import app

STORED = FIXTURES / "batch-version-1"
TABLE = "line.toml points.csv -o out.csv"
RANDOM = "line.toml --random 150 -o out.csv"
OUT = Path("out.csv")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    jax.devices()  # or the command would choose the devices for every later test
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def batch(words, status=0):
    done = CliRunner().invoke(app, ["batch", *words.split()], catch_exceptions=False)
    assert done.exit_code == status, done.stderr
    return done


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new, 1))


def assert_refused(words, message):
    before = OUT.read_bytes()
    assert message in batch(words, 2).stderr
    assert OUT.read_bytes() == before


def test_a_row_holds_its_point_and_what_evaluate_gives():
    done = batch(f"{TABLE} --keys osnr_db,snr_db")
    rows = pd.read_csv(OUT, index_col="point")
    link = ji.load("line.toml").link.with_pump_powers([100, 0, 50]).with_pump_wavelengths([1360, 1450, 1480.5])
    expected = ji.evaluate(link.with_launch_powers([-1, -3, -2, -np.inf, -2]))
    for key in ("snr_db", "osnr_db"):
        np.testing.assert_allclose(rows.filter(regex=f"^{key}_").loc[1], getattr(expected, key), rtol=1e-8)
    lit_db = np.delete(expected.snr_db, 3)
    summary = rows.loc[1, ["throughput_tbps", "min_snr_db", "mean_snr_db"]].astype(float)
    np.testing.assert_allclose(summary, [expected.throughput_tbps, lit_db.min(), lit_db.mean()], rtol=1e-8)
    np.testing.assert_array_equal(rows.iloc[:, :5], pd.read_csv("points.csv"))

    assert rows.converged.tolist() == [True] * 4 + [False, True]
    assert rows.failure[4] == "impossible"
    assert rows.loc[4, "throughput_tbps":"mean_snr_db"].isna().all()
    assert [point for point in rows.index if "pump_in_channel" in rows.warnings[point]] == [3]
    assert "point 3 (pump_in_channel): channel 5" in done.stderr
    assert "point 4 (impossible): spans[0]: power_dbm and power_mw add up to 10.1" in done.stderr
    assert "6 of 6 points done" in done.stderr
    assert done.stdout == "out.csv: 5 of 6 points converged\n"
    records = np.genfromtxt(OUT, delimiter=",", names=True, dtype=None)
    np.testing.assert_allclose(records["throughput_tbps"], rows.throughput_tbps, rtol=1e-15)


def test_a_version_1_file_still_opens_resumes_and_means_the_same():
    stored = (STORED / "results.csv").read_bytes()
    OUT.write_bytes(stored)
    assert "5 of 6 points converged" in batch(TABLE).stdout
    assert OUT.read_bytes() == stored
    OUT.write_bytes(b"".join(stored.splitlines(keepends=True)[:3]))
    assert "resuming after 2 of 6" in batch(TABLE).stderr
    new, old = (pd.read_csv(source).drop(columns="solver_error_db") for source in (OUT, io.BytesIO(stored)))
    pd.testing.assert_frame_equal(new, old, rtol=0, atol=0.02)


@pytest.mark.parametrize("causes", ["none", "high_gain", "ase_depletion pump_mixing"])
@pytest.mark.parametrize("count", [2, 4])
def test_it_resumes_after_a_row_whose_warnings_another_release_gave(count, causes):
    header, *rows = (STORED / "results.csv").read_text().splitlines(keepends=True)[: count + 1]
    cells = rows[-1].split(",")
    cells[header.split(",").index("warnings")] = causes
    begun = "".join([header, *rows[:-1], ",".join(cells)])
    OUT.write_text(begun)
    assert f"resuming after {count} of 6" in batch(TABLE).stderr
    assert OUT.read_text().startswith(begun)
    assert len(pd.read_csv(OUT)) == 6


def add_labels(labels):
    table = pd.read_csv("points.csv")
    table.insert(0, "case", labels)
    table.insert(1, "point", range(10, 16))
    table.to_csv("points.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    return table


LABELS = ["nominal", "#2 failed", 'a, "b"', "Zürich", "run # 5", "last"]


@pytest.mark.parametrize("name", ["points.csv", "points.xlsx"])
def test_labels_reach_the_output_and_it_resumes(name):
    with pd.ExcelWriter("points.xlsx") as book:
        pd.DataFrame({"Read me": list("abcdefg")}).to_excel(book, sheet_name="About", index=False)
        add_labels(LABELS).to_excel(book, index=False)
    batch(f"line.toml {name} -o out.csv")
    rows = pd.read_csv(OUT)
    assert [rows.case.tolist(), rows.label.tolist()] == [LABELS, list(range(10, 16))]
    whole = OUT.read_bytes()
    for count in (3, 4):
        OUT.write_bytes(b"".join(whole.splitlines(keepends=True)[:count]))
        assert "resuming" in batch(f"line.toml {name} -o out.csv").stderr
        assert OUT.read_bytes() == whole
    batch("line.toml out.csv -o again.csv")
    assert pd.read_csv("again.csv").filter(["case", "label"]).equals(rows[["case", "label"]])


def test_labels_come_through_a_pipe():
    add_labels(LABELS)
    reader, writer = os.pipe()
    with os.fdopen(reader), os.fdopen(writer, "wb") as pipe:
        pipe.write(Path("points.csv").read_bytes())
        pipe.close()
        batch(f"line.toml /dev/fd/{reader} -o out.csv")
    assert pd.read_csv(OUT).case.tolist() == LABELS


def test_a_file_that_began_without_labels_goes_on_without():
    add_labels(LABELS)
    stored = (STORED / "results.csv").read_bytes().splitlines(keepends=True)
    for count in (3, len(stored)):
        OUT.write_bytes(b"".join(stored[:count]))
        assert "5 of 6 points converged" in batch(TABLE).stdout
        assert OUT.read_bytes().startswith(b"".join(stored[:count]))
        assert pd.read_csv(OUT).batch_id.notna().all()
    OUT.write_bytes(stored[0][:-5])
    batch(TABLE)
    assert pd.read_csv(OUT).case.tolist() == LABELS


def test_a_negative_loss_is_impossible_and_not_unsolved():
    Path("points.csv").write_text("span_1_extra_loss_db_km\n0.02\n-0.2\n-0.9\n")
    assert "loss cannot be negative" in batch(TABLE).stderr
    assert pd.read_csv(OUT).failure.tolist() == ["none", "impossible", "impossible"]


def test_the_output_may_not_replace_a_table_that_the_scenario_names():
    edit("line.toml", "[optimize]", '[fibers.own]\ntype = "ssmf"\nloss_db_km = "out.csv"\n[optimize]')
    edit("line.toml", 'fiber = "ssmf"', 'fiber = "own"')
    OUT.write_text("wavelength_nm,loss_db_km\n1300,0.35\n1700,0.2\n")
    assert_refused(f"{TABLE} --restart", "would overwrite the input")


def test_it_resumes_from_a_cut_anywhere():
    batch(RANDOM)
    whole = OUT.read_bytes()
    header, first = whole.index(b"\n") + 1, len(b"".join(whole.splitlines(keepends=True)[:2]))
    cuts = [0, 7, header - 1, header, header + 9, first - 1, first, len(whole) - 1]
    for cut in [*cuts, *np.random.default_rng(0).integers(len(whole), size=4)]:
        for after in (b"", bytes(700)):
            OUT.write_bytes(whole[:cut] + after)
            batch(RANDOM)
            assert OUT.read_bytes() == whole, (cut, len(after))


def test_a_full_disk_leaves_whole_rows_and_it_resumes():
    batch(RANDOM)
    whole = OUT.read_bytes()
    OUT.unlink()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 500, limits[1]))
    try:
        stopped = batch(RANDOM, 2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "It holds 128 of 150 points" in stopped.stderr
    assert OUT.read_bytes() == b"".join(whole.splitlines(keepends=True)[:129])
    assert "resuming after 128" in batch(RANDOM).stderr
    assert OUT.read_bytes() == whole


@pytest.mark.parametrize(
    ("words", "change", "more"),
    [
        (TABLE, ("line.toml", "length_km = 250", "length_km = 250.001"), ""),
        (TABLE, ("line.toml", '"forward"', '"backward"'), ""),
        (TABLE, ("line.toml", "[optimize]", "[model]\ngap_db = 1\n[optimize]"), ""),
        (TABLE, ("points.csv", "120,", "121,"), ""),
        (TABLE, ("points.csv", "pump_2_mw", "pump_1_mw"), ""),
        (TABLE, None, "--nli integral"),
        (TABLE, None, "--keys none"),
        (TABLE, None, "--float32"),
        (RANDOM, ("line.toml", "total_pump_mw = 400", "total_pump_mw = 401"), ""),
        (RANDOM, None, "--seed 1"),
        (RANDOM, None, "--random 151"),
    ],
)
def test_it_refuses_to_resume_on_changed_input(words, change, more):
    batch(words)
    OUT.write_bytes(OUT.read_bytes()[:-300])
    if change:
        edit(*change)
    assert_refused(f"{words} {more}", "other input")


def test_a_changed_curve_is_changed_input_and_a_comment_is_not():
    edit("line.toml", "[optimize]", '[fibers.own]\ntype = "ssmf"\nloss_db_km = "loss.csv"\n[optimize]')
    edit("line.toml", 'fiber = "ssmf"', 'fiber = "own"')
    loss = ji.Fiber.preset("ssmf").loss_db_km  # the preset's own points share its compilation
    pd.DataFrame({"wavelength_nm": loss.points, "loss_db_km": loss.value}).to_csv("loss.csv", index=False)
    batch(TABLE)
    edit("line.toml", "[[spans]]", "# A remark.\n[[spans]]")
    Path("points.csv").write_text(Path("points.csv").read_text().replace(",", ";"))
    batch(TABLE)
    edit("loss.csv", "1550.0,", "1550.5,")
    assert_refused(TABLE, "other input")


def test_it_keeps_a_file_that_it_did_not_write_as_it_is():
    batch(TABLE)
    whole = OUT.read_bytes()
    lines = whole.splitlines(keepends=True)
    moved = lines[2].split(b",")
    moved[-4] = b"55"
    for content, message in (
        (b"my,own\n1,2\n", "not the output of a batch"),
        (b"\0\1\2 binary", "not the output of a batch"),
        (b"".join([*lines[:2], *lines[3:]]), "line 3 is not point 1"),
        (b"".join([*lines[:3], lines[2]]), "line 4 is not point 2"),
        (b"".join([*lines[:2], b",".join(moved)]), "point 1 now gives other numbers"),
        (whole + b"my remark", "line 8 is not point 6"),
        (whole.replace(b",6,1,b", b",6,2,b"), "format version 2"),
    ):
        OUT.write_bytes(content)
        assert_refused(TABLE, message)
    batch(f"{TABLE} --restart")
    assert OUT.read_bytes() == whole


def test_two_batches_cannot_write_one_file():
    with OUT.open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        assert_refused(f"{TABLE} --restart", "another batch is writing")


def test_the_output_serves_as_a_table_of_points():
    batch(f"{RANDOM} --keys all")
    batch("line.toml out.csv -o again.csv --keys all")
    first, again = (pd.read_csv(name).drop(columns="batch_id") for name in (OUT, "again.csv"))
    pd.testing.assert_frame_equal(first, again, check_exact=True)


def test_no_solution_at_any_point_exits_3():
    Path("points.csv").write_text("pump_1_mw,pump_2_mw\n6000,6000\n")
    assert "no point has a solution" in batch(TABLE, 3).stderr
    loss = ji.Fiber.preset("ssmf").loss_db_km
    opaque = f"{{ wavelength_nm = {loss.points.tolist()}, value = {[99] * len(loss.points)} }}"
    edit("line.toml", "[optimize]", f'[fibers.own]\ntype = "ssmf"\nloss_db_km = {opaque}\n[optimize]')
    edit("line.toml", 'fiber = "ssmf"', 'fiber = "own"')
    Path("points.csv").write_text("pump_1_mw,pump_2_mw,pump_3_mw\n0,0,0\n")
    assert "point 0 (unsolved)" in batch(f"{TABLE} --restart", 3).stderr
    assert pd.read_csv(OUT).failure.tolist() == ["unsolved"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("line.toml -o out.csv", "either a table of points or --random"),
        (f"{TABLE} --random 3", "either a table of points or --random"),
        (f"{TABLE} --seed 3", "--seed goes with --random"),
        (f"{TABLE} --keys snr", "Did you mean"),
        ("line.toml missing.csv -o out.csv", "missing.csv: cannot be read"),
        ("line.toml points.csv -o points.csv --restart", "would overwrite the input"),
        ("line.toml points.csv -o out.npz", "end the name in .csv"),
        ("line.toml points.csv -o out.html", "end the name in .csv"),
        ("line.toml points.csv -o .", "it is a folder"),
        (f"{TABLE} --processes 2", "need all of --coordinator"),
        (f"{TABLE} --coordinator 127.0.0.1 --processes 2 --process-id 0", "expected HOST:PORT"),
        (f"{TABLE} --coordinator 127.0.0.1 --processes 2 --process-id 2", "expected 0 to 1"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(words, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in batch(words, 2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_port_in_use_is_bad_input():
    with socket.create_server(("127.0.0.1", 0)) as server:
        team = f"--coordinator 127.0.0.1:{server.getsockname()[1]} --processes 2 --process-id 0"
        assert "cannot listen there" in batch(f"{TABLE} {team}", 2).stderr
