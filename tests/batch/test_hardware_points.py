"""Points that differ in their amplifiers, spans and sections."""

import numpy as np
import pandas as pd
import pytest
from commands import run

import jaxisrs as ji
from jaxisrs.io.batch_points import points_from, random_points, read_points, vary_for

BANDS = [ji.Channels.grid(first_thz, 500, 2, 96, 0) for first_thz in (191.5, 196)]
HEADER = (
    "amplifier_1_output_dbm,amplifier_1_tilt_db,amplifier_3_gain_db,section_2_length_km,"
    "span_1_pump_loss_db,span_1_raman_gain_scale,span_2_extra_loss_db_km,span_2_length_km"
)
ROWS = [[4, 1, 13, 35, 0.5, 1.1, 0.01, 70], [6, -2, 11, 25, 0, 0.9, 0.03, 50]]


def built(output_dbm=5, tilt_db=0, gain_db=12, section_km=30, pump_loss_db=1, scale=1, extra_db_km=0, length_km=60):
    holding = ji.Amplifier(5, output_dbm=output_dbm, tilt_db=tilt_db, output_loss_db=1)
    first, second = (ji.Fiber.preset(name).replace(raman_gain_scale=scale) for name in ("ssmf", "pscf"))
    spliced = ji.Span(
        sections=[ji.Section(first, 40), ji.Section(second, section_km)],
        amplifier=[holding, ji.Amplifier(5)],
        pumps=ji.Pumps([1450], [200], "backward"),
        pump_loss_db=pump_loss_db,
    )
    fiber = ji.Fiber.preset("ssmf").replace(extra_loss_db_km=extra_db_km)
    return ji.Link(BANDS, [spliced, ji.Span(fiber, length_km, amplifier=ji.Amplifier(5, gain_db=gain_db))])


def table(folder, header, rows):
    (path := folder / "points.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


@pytest.mark.parametrize(
    "header",
    [
        HEADER,
        "Amp 1 output power (dBm),Amp 1 tilt (dB),EDFA 3 gain [dB],Section 2 length (km),"
        "Span 1 pump loss (dB),Span 1 Raman gain scale,Span 2 extra loss (dB/km),Span2LengthKm",
    ],
)
def test_each_column_sets_its_own_number(tmp_path, header):
    source = read_points(table(tmp_path, header, ROWS), built())
    points = points_from(built(), source.columns, source.values(range(2)))
    assert ",".join(column.name for column in source.columns) == HEADER
    for row, values in zip(ROWS, points.values, strict=True):
        assert vary_for(built(), source.columns)(built(), values) == built(*row)


@pytest.mark.parametrize(
    ("header", "cell", "message"),
    [
        ("amplifier_4_gain_db", 10, "amplifiers are numbered from 1 to 3"),
        ("amplifier_1_gain_db", 10, "'amplifier_1_gain_db': amplifier 1 has no number for gain_db"),
        ("amplifier_2_tilt_db", 1, "amplifier 2 levels every channel"),
        ("span_1_length_km", 80, "span 1 has sections"),
        ("section_3_length_km", 10, "sections are numbered from 1 to 2"),
        ("span_2_length_m", 60_000, "not one that a batch varies"),
        ("span_2_length_km", 60_000, "line 2.*If it is in m, write 60"),
        ("amplifier_1_output_dbm", 100, "line 2.*output_dbm = 100"),
    ],
)
def test_a_column_that_the_hardware_cannot_take_is_refused(tmp_path, header, cell, message):
    with pytest.raises(ji.InputError, match=message):
        read_points(table(tmp_path, header, [[cell]]), built())


def test_amplifier_ranges_are_drawn_from_and_a_held_output_counts_in_the_next_launch():
    first, second = built().spans
    holding = first.amplifiers[0].replace(output_range_dbm=(-5, 9), tilt_range_db=(-1, 1), max_output_dbm=6)
    link = ji.Link(BANDS, [first.replace(amplifier=[holding, ji.Amplifier(5)]), second])
    source = random_points(link, ji.Design(launch="per-channel", power_dbm=(-8, 5), total_launch_dbm=7), 500, 0)
    drawn = pd.DataFrame(source.values(range(500)), columns=[column.name for column in source.columns])
    launch_mw = 10 ** (drawn.filter(like="channel").to_numpy() / 10)
    second_span_mw = 10 ** ((drawn.amplifier_1_output_dbm - 1) / 10) + launch_mw[:, 2:].sum(axis=1)
    assert launch_mw.sum(axis=1).max() <= 10**0.7
    assert 0.95 * 10**0.7 < second_span_mw.max() <= 10**0.7
    assert 5.5 < drawn.amplifier_1_output_dbm.max() <= 6
    assert 0.95 < drawn.amplifier_1_tilt_db.abs().max() <= 1


@pytest.mark.slow
def test_a_row_holds_what_evaluate_gives_for_that_hardware(tmp_path):
    ji.save(ji.Scenario(built(), ji.Model(nli="integral", droop=True)), tmp_path / "line.toml")
    too_long = [5, 0, 12, 490, 1, 1, 0, 60]
    done = run("batch", tmp_path / "line.toml", table(tmp_path, HEADER, [*ROWS, too_long]), "-o", tmp_path / "out.csv")
    assert done.exit_code == 0
    written = pd.read_csv(tmp_path / "out.csv")
    expected_db = [ji.evaluate(built(*row), nli="integral", droop=True, throw=False).snr_db for row in ROWS]
    np.testing.assert_allclose(written.filter(regex=r"^snr_db_\d")[:2], expected_db, rtol=0, atol=1e-6)
    assert written.failure.tolist() == ["none", "none", "impossible"]
    assert "point 2 (impossible): sections, added up: length_km = 530" in done.stderr
