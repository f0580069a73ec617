"""A batch's points: tables as people save them, and random draws."""

import warnings

import numpy as np
import openpyxl
import pytest
from folders import FIXTURES
from scipy import stats

import jaxisrs as ji
from jaxisrs.io import batch_points as points_module
from jaxisrs.io.batch_points import points_from, random_points, read_points

LINK = ji.load(FIXTURES / "batch-version-1/line.toml").link
LIGHT_NM_THZ = 299_792.458
CLEAN = "pump_2_mw,pump_1_nm,launch_dbm\n100,1400,0\n1000,1425.5,-10\n"


def every(source, link=LINK):
    return points_from(link, source.columns, source.values(range(source.size)))


@pytest.fixture
def read(tmp_path):
    def read(content, link=LINK):
        (path := tmp_path / "points.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return every(read_points(path, link), link)

    return read


def assert_clean(points):
    np.testing.assert_allclose(points.pump_powers_mw, [[100, 100, 50], [100, 1000, 50]])
    np.testing.assert_allclose(points.pump_wavelengths_nm, [[1400, 1450, 1470], [1425.5, 1450, 1470]])
    np.testing.assert_allclose(points.launch_powers_dbm, [[0, 0, 0, -np.inf, 0], [-10, -10, -10, -np.inf, -10]])


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        "Sweep of 3 May\n\n# two points\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace(",", "  "),
        ",pump_2_mw,pump_1_nm,launch_dbm\n0,100,1400,0\n1,1000,1425.5,-10\n",
        "Case,pump_2_mw,pump_1_nm,launch_dbm,Remarks\nlow,100,1400,0,\nhigh,1000,1425.5,-10,too hot?\n",
        "Pump 2 power (W),Pump 1 wavelength [µm],Launch power (mW)\n0.1,1.4,1\n1,1.4255,0.1\n".encode("cp1252"),
        f"Pump #2 (dBm),pump_1_thz,power_dbm\n20,{LIGHT_NM_THZ / 1400},0\n30,{LIGHT_NM_THZ / 1425.5},-10\n",
        CLEAN.replace("pump_2_mw,pump_1_nm,launch", "pump_powers_mw_2,pump_wavelengths_nm_1,launch_powers"),
        CLEAN.replace("pump_2_mw,pump_1_nm,launch_dbm", "Pump2PowerMw,pump1nm,LaunchDbm"),
        CLEAN.replace("launch_dbm", "launch_dbm\nmW,nm,dBm"),
        CLEAN.replace("pump_2_mw,pump_1_nm,launch_dbm", "Pump 2,Pump 1,Launch\nmW,nm,dBm"),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert_clean(read(content))


def test_a_workbook_and_a_footer(read, tmp_path):
    book = openpyxl.Workbook()
    for row in (["pump_2_mw", "pump_1_nm", "launch_dbm"], [100, 1400, 0], [1000, 1425.5, -10], ["Exported today"]):
        book.active.append(row)
    book.save(tmp_path / "points.xlsx")
    with pytest.warns(ji.InputWarning, match="line 4 skipped as a footer"):
        assert_clean(read((tmp_path / "points.xlsx").read_bytes()))


def test_a_channel_overrides_its_band_and_a_band_the_launch(read):
    points = read("Ch1 (dBm),channel_4_dbm,band_2_dbm,launch_dbm\n-inf,3,2,1\n")
    assert points.launch_powers_dbm.tolist() == [[-np.inf, 2, 1, 3, 1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("pump_1_mw,pump_2_mw\n1,2\n3,x\n4,5\n", "line 3, column 'pump_2_mw': 'x' is not a number"),
        ("pump_1_mw,pump_2_mw\n1,2\n3,\n", "line 3, column 'pump_2_mw': the cell is empty"),
        ("pump_1_mw\n100\nnan\n", "line 3"),
        ("pump_1_mw,pump_2_mw\n100,200\n300,-4\n", "line 3, column 'pump_2_mw': power_mw = -4"),
        ("launch_mw\n1\n-1\n", "line 3.*cannot be negative"),
        ("pump_1_nm\n1450\n1.45\n", "line 3.*If it is in µm, write 1450"),
        ("pump_1_thz\n0\n", "line 2"),
        ("pump_4_mw\n100\n", "numbered from 1 to 3"),
        ("pump_0_mw\n100\n", "numbered from 1 to 3"),
        ("pump_mw\n100\n", "numbered from 1 to 3"),
        ("band_3_dbm\n0\n", "numbered from 1 to 2"),
        ("pump_mw[1]\n100\n", "not one that a batch varies"),
        ("pump_1_mw [W]\n0.1\n", "not one that a batch varies"),
        ("pump_1_power\n25\n", "with its unit"),
        ("power_1_dbm\n20\n", "not one that a batch varies"),
        ("span_2_pump_1_mw\n100\n", "not one that a batch varies"),
        ("pump_1_mw,length_km\n100,80\n", "'length_km' is not one"),
        ("pump_1_mw,Pump 1 (W)\n100,0.1\n", "clash"),
        ("100,200,50\n", "add a header"),
        ("pump_1_mw\n", "no rows of numbers"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(ji.InputError, match=f"points.csv: .*{message}"):
        read(content)


def test_unusual_tables_get_a_warning(read):
    with pytest.warns(ji.InputWarning, match="line 3.*If it is in W, write 300"):
        read("pump_1_mw\n0.1\n0.3\n")
    with pytest.warns(ji.InputWarning, match=r"does not reach.*spans\[0\]"):
        read("launch_dbm\n1\n", LINK.replace(spans=LINK.spans[0].replace(power_dbm=0)))
    with pytest.warns(ji.InputWarning, match="column 2 has no heading"):
        read("pump_1_mw,,pump_3_mw\n100,200,300\n")


def test_the_limit_on_rows(read, monkeypatch):
    monkeypatch.setattr(points_module, "MAX_TABLE_POINTS", 3)
    assert read("launch_dbm\n" + "0\n" * 3).size == 3
    with pytest.raises(ji.InputError, match="limit of 3 rows"):
        read("launch_dbm\n" + "0\n" * 4)


def test_a_damaged_table_gives_points_or_our_own_error(read):
    random, outcomes = np.random.default_rng(0), set()
    for _ in range(300):
        content = bytearray(CLEAN.encode())
        for place in random.integers(len(content), size=random.integers(1, 4)):
            content[place] = random.choice(list(b'09,;.-e\n "_[(\xff\0'))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ji.InputWarning)
            try:
                outcomes.add(np.isnan(np.hstack(read(bytes(content))[:3])).any())
            except ji.InputError:
                outcomes.add("refused")
    assert outcomes == {False, "refused"}


@pytest.mark.parametrize("launch", ["fixed", "flat", "tilt", "per-channel"])
@pytest.mark.parametrize(("total_mw", "total_dbm"), [(700, 9), (91, -1.9)])
def test_random_points_keep_to_every_limit(launch, total_mw, total_dbm):
    pumps = LINK.spans[0].pumps.replace(
        power_range_mw=[(80, 120), None, None], wavelength_range_nm=[None, (1500, 1620), None]
    )
    link = LINK.replace(spans=[LINK.spans[0].replace(pumps=pumps), LINK.spans[0]])
    design = ji.Design(
        launch=launch,
        power_dbm=(-8, 5),
        pump_power_mw=(5, 400),
        pump_wavelength_nm=(1400, 1480),
        total_pump_mw=total_mw,
        total_forward_pump_mw=150,
        total_launch_dbm=None if launch == "fixed" else total_dbm,
    )
    mw, nm, dbm, _ = every(random_points(link, design, 100, 0), link)
    assert np.all((mw >= [80, 5, 5, 5, 5, 5]) & (mw <= [120, 400, 400, 400, 400, 400]))
    assert mw.reshape(-1, 2, 3).sum(axis=2).max() <= total_mw
    assert mw[:, [2, 5]].max() <= 150
    assert np.all((nm >= [1400, 1500, 1400, 1400, 1400, 1400]) & (nm <= [1480, 1620, 1480, 1480, 1480, 1480]))
    assert np.abs(LIGHT_NM_THZ / nm[..., None] - link.channels.frequency_thz).min() >= 1
    assert np.histogram(nm[:, 1], [1500, 1550, 1595, 1620])[0].all()
    assert all(len(set(column)) > 80 for column in np.hstack([mw, nm]).T)
    assert np.all(dbm[:, 3] == -np.inf)
    lit = np.delete(dbm, 3, axis=1)
    if launch == "fixed":
        assert np.all(lit == [1, 1, 0, 0])
    else:
        assert np.all((lit >= -8) & (lit <= 5))
        assert np.sum(10 ** (lit / 10), axis=1).max() <= 10 ** (total_dbm / 10)
        assert len(set(lit[:, 0])) > 80
        assert np.all(lit == lit[:, :1]) == (launch == "flat")


@pytest.mark.parametrize(("total_mw", "share"), [(300, 1), (30, 0.1)])
def test_random_points_fill_the_region_evenly(total_mw, share):
    """On a simplex in three dimensions, the sum follows Beta(3, 1). Where few draws fit, that still holds."""
    design = ji.Design(pump_power_mw=(0, 300), total_pump_mw=total_mw)
    mw = random_points(LINK, design, 2000, 0).values(range(400)) / (300 * share)
    assert stats.kstest(mw.sum(axis=1), stats.beta(3, 1).cdf).pvalue > 0.01
    np.testing.assert_allclose(mw.mean(axis=0), 0.25, atol=0.03)


def test_a_ceiling_with_no_room_holds_down_only_its_own_pumps():
    design = ji.Design(pump_power_mw=(0, 300), total_forward_pump_mw=0, total_pump_mw=900)
    mw = random_points(LINK, design, 2000, 0).values(range(400))
    assert not mw[:, 2].any()
    assert stats.kstest(mw[:, :2].ravel(), stats.uniform(0, 300).cdf).pvalue > 0.01


def test_a_random_point_depends_only_on_the_seed_and_its_number():
    design = ji.Design(pump_power_mw=(0, 300), total_pump_mw=400)
    whole, part, other = (
        random_points(LINK, design, 2000, seed).values(numbers)
        for seed, numbers in ((5, range(1100)), (5, range(500, 1030)), (6, range(1100)))
    )
    np.testing.assert_array_equal(part, whole[500:1030])
    assert not np.any(whole == other)


def test_the_first_release_drew_the_same_points_under_the_same_identity():
    design = ji.Design(
        launch="flat",
        power_dbm=(-8, 5),
        pump_power_mw=(5, 400),
        pump_wavelength_nm=(1400, 1480),
        total_pump_mw=500,
        total_launch_dbm=6,
    )
    source = random_points(LINK, design, 600, 7)
    released = [256.285763, 105.269790, 27.193767, 1469.339634, 1426.217384, 1419.531598, -1.424366]
    np.testing.assert_allclose(source.values(range(599, 600))[0], released, rtol=0, atol=1e-6)
    assert source.identity == [7, ["flat", (-8, 5), (5, 400), (1400, 1480), 1, 6, 500, None]]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "pump_power_mw"),
        ({"launch": "flat"}, "needs a range"),
        ({"pump_power_mw": (100, 200), "total_pump_mw": 250}, "contradicts"),
    ],
)
def test_limits_that_leave_nothing_to_draw_are_refused(settings, message):
    with pytest.raises(ji.InputError, match=message):
        random_points(LINK, ji.Design(**settings), 5, 0)


def test_a_total_below_labelled_rows_is_no_point(read):
    with pytest.warns(ji.InputWarning, match="line 4"):
        assert_clean(
            read("case,pump_2_mw,pump_1_nm,launch_dbm\nmin,100,1400,0\nmax,1000,1425.5,-10\nTotal,1100,1412,-5\n")
        )
