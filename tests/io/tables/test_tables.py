"""The general table reader, and curves read from tables as people save them."""

import io
import re
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxisrs as ji
from jaxisrs.io.tables.curves import read_curve
from jaxisrs.io.tables.headings import heading
from jaxisrs.io.tables.table import read_table

NM, LOSS = [1300, 1400.5, 1550, 1625], [0.345, 0.281, 0.195, 0.221]
HEADER = "Wavelength (nm),Loss (dB/km)\n"
ROWS = "1300,0.345\n1400.5,0.281\n1550,0.195\n1625,0.221\n"
CLEAN = HEADER + ROWS
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
MICRO = "λ [µm],α [dB/m]\n1.3,0.000345\n1.4005,0.000281\n1.55,0.000195\n1.625,0.000221\n"
RAMAN = "raman_gain_per_w_km"
LOSSES = "wavelength_nm,loss_db_km,extra_loss_db_km\n1450,0.25,0.02\n1550,0.2,-0.01"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


SHEET = [["Wavelength (nm)", "Loss (dB/km)"], *zip(NM, LOSS, strict=True)]


def each_row(form):
    return "".join(form.format(nm=nm, loss=loss, index=i) + "\n" for i, (nm, loss) in enumerate(SHEET[1:]))


def named_columns(headings):
    return [index for index, each in enumerate(headings) if each.text]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


SAME = {
    "clean": CLEAN,
    "keys": "wavelength_nm,loss_db_km\n" + ROWS,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": MICRO.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": MICRO.replace("λ", "Wellenlänge").replace("α", "Dämpfung").encode("cp1252"),
    "windows-1251": MICRO.replace("λ", "Длина волны").replace("α", "Затухание").encode("cp1251"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " "),
    "aligned": "  Wavelength   Fiber loss\n  ----------   ----------\n" + each_row("{nm:12} {loss:12}"),
    "spaces and bare units": "Wavelength nm Fiber loss dB/km\n" + ROWS.replace(",", " "),
    "comma and space": CLEAN.replace(",", ", "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "markdown": "| Wavelength (nm) | Loss (dB/km) |\n|---|---|\n" + each_row("| {nm} | {loss} |"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "thousands points": GERMAN.replace("\n1", "\n1."),
    "thousands spaces": GERMAN.replace("\n1", "\n1\xa0"),
    "thousands commas": HEADER + each_row('"{nm:,}",{loss}'),
    "exponents": HEADER + each_row("{nm:.6E},{loss:+.4e}"),
    "titles": 'Loss against wavelength, spool 7\n"Range",1300,1625\nPoints,4\n\n' + CLEAN,
    "long details": "".join(f"Setting {n},{n}\n" for n in range(40)) + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "comments": "# wavelength, loss\n" + CLEAN.replace("1550,0.195", "#1500 is left out\n% odd\n1550,0.195  # best"),
    "numpy": "# measured today\n# wavelength_nm loss_db_km\n" + each_row("{nm:.18e} {loss:.18e}"),
    "pandas index": ",wavelength_nm,loss_db_km\n" + each_row("{index},{nm},{loss}"),
    "numbered": "#,Wavelength,Loss\n" + each_row("{index},{nm},{loss}"),
    "labels": "Name,Wavelength,Loss,Note\n" + each_row("max {index},{nm},{loss},run 1 of 2"),
    "empty rows": "\n" + CLEAN.replace("1550", ",\n  \n1550") + ",,\n\n",
    "empty first column": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "any order": HEADER + "".join(reversed(ROWS.splitlines(keepends=True))),
    "repeated row": CLEAN + "1550,0.195\n",
    "columns swapped": "Loss,Wavelength\n" + each_row("{loss},{nm}"),
    "more columns": "Frequency (THz),Wavelength (nm),D,Loss std (dB/km),Loss (dB/km)\n" + each_row("1,{nm},,9,{loss}"),
    "capitals": MICRO.upper(),
    "camel case": "WavelengthNm,LossDbKm\n" + ROWS,
    "other spellings": "Wavelength/nm;Attenuation in dB km⁻¹\n" + ROWS.replace(",", ";"),
    "product name": "Wavelength,SMF-28 (dB/km)\n" + ROWS,
    "other units": MICRO,
    "microns untold": MICRO.replace(" [µm]", ""),
    "units row": MICRO.replace("λ [µm],α [dB/m]", "Wavelength,Loss\nµm,(dB/m)"),
    "units row with spaces": MICRO.replace("λ [µm],α [dB/m]", "Wavelength Loss\n[um] [dB/m]").replace(",", " "),
    "dashes for units": HEADER + "-,-\n" + ROWS,
    "units as a comment": MICRO.replace("λ [µm],α [dB/m]", "Wavelength,Loss\n# [ µm ] [ dB/m ]\n# spool 7"),
    "a unit of several words": MICRO.replace("λ [µm],α [dB/m]", "Wavelength,Loss\n# µm dB m^-1"),
    "units with a label": MICRO.replace("λ [µm],α [dB/m]", "# Wavelength,Loss\n# Units: µm, dB/m"),
    "units run together": MICRO.replace("λ [µm],α [dB/m]", "# Wavelength,Loss\n#[µm][dB/m]").replace(",", "\t"),
    "units above the names": MICRO.replace("λ [µm],α [dB/m]", "µm,dB/m\nWavelength,Loss"),
    "spaced header above tabs": MICRO.replace(",", " ", 1).replace(",", "\t"),
    "tabbed header above spaces": MICRO.replace(",", "\t", 1).replace(",", " "),
    "one row with spaces": CLEAN.replace("1300,", "1300  ").replace(",", "\t"),
    "last row with spaces": CLEAN.replace("1625,", "1625 ").replace(",", "\t"),
    "aligned with tabs": CLEAN.replace("0,", "0\t\t").replace(",", " \t"),
    "indented with tabs": HEADER.replace(",", "\t") + each_row("\t{nm}\t{loss}"),
    "tabs and an empty column": "Wavelength\tD\tLoss\n" + each_row("{nm}\t\t{loss}"),
    "tabs and spaced thousands": GERMAN.replace("\n1", "\n1 ").replace(";", "\t"),
    "header on two lines": MICRO.replace("λ [µm],α [dB/m]", '"Wavelength\n(µm)","Loss\n(dB/m)"'),
    "xlsx": workbook(Loss=SHEET),
    "xlsx with notes": workbook(Notes=[["Spool", 7]], Loss=[["Title"], [], *([None, *row] for row in SHEET)], Blank=[]),
    "notes beside": HEADER + ROWS.replace("5\n", "5,,Length (km),25.2\n") + ",,,Drum,4\n",
    "xlsx with notes beside": workbook(
        A=[SHEET[0], *([*row, None, "Spool", 7] for row in SHEET[1:]), [None] * 3 + [9]]
    ),
    "xlsx with notes adjoining": workbook(A=[*SHEET[:-1], [*SHEET[-1], "Length (km)", 25.2]]),
    "xlsx with notes on the left": workbook(A=[*([None, None, *row] for row in SHEET), ["Length (km)"]]),
    "labels with #": "Spool,Wavelength,Loss\n" + each_row("#{index},{nm},{loss}"),
    "xlsx with text cells": workbook(Loss=[*SHEET[:-1], ["1625", "0,221"]]),
}


@pytest.mark.parametrize("name", SAME)
def test_a_table_as_saved_gives_exactly_the_clean_curve(saved, name):
    assert read_curve(saved(SAME[name]), "loss_db_km") == ji.Curve(wavelength_nm=NM, value=LOSS)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "Mean,0.26\nMax,0.345\n", "lines 6 to 7 skipped as a footer: 'Mean,0.26'"),
        (CLEAN + "\nEnd of data\n", "line 7 skipped"),
        (CLEAN + "4 rows exported\n", "line 6 skipped"),
        (CLEAN.replace(",", " ") + "Exported on 3 May 2024\n", "line 6 skipped"),
        ("".join(f",{line}\n" for line in CLEAN.splitlines()) + "Average,1468.9,0.26\n", "line 6 skipped"),
        (workbook(Loss=[*SHEET, ["Total", 1.042]]), "sheet 'Loss': line 6 skipped"),
        (ROWS, "no header, and is read as wavelength_nm,loss_db_km"),
        ('"CSV"\n"CTRWL",1550\n"SPAN",325\n"[TRACE DATA]"\n' + ROWS, "no header, and is read as"),
        (ROWS.replace("1300,", "1300 ").replace(",", "\t"), "no header, and is read as"),
        ("Wavelength,Loss\n# [nm]\n" + ROWS, "line 2 skipped: .* does not give one unit for each column"),
        ("Wavelength,SMF-28\n" + ROWS, "the column 'SMF-28' is read as loss_db_km"),
        ("Wavelength,Loss\nnm,dB/km\n,Spool 7\n" + ROWS, "line 3 skipped as a remark: ',Spool 7'"),
        (CLEAN + "#1500,9\n% 1510,9\n", "2 row.* marked as comments are skipped, the first on line 6"),
        (HEADER + "# 1500,9\n" + ROWS, "marked as comments are skipped, the first on line 2"),
        (workbook(A=[*SHEET, ["#1500", 9]]), "marked as comments"),
        ("No,Wavelength,Loss\n" + each_row("{index},{nm},{loss}") + "#4,1500,9", "marked as comments"),
        ("Name Wavelength Loss\n" + each_row("a {nm} {loss}") + "#2 failed 1500 9", "marked as comments"),
    ],
    ids=range(17),
)
def test_what_is_skipped_or_assumed_is_said(saved, content, warning):
    with pytest.warns(ji.InputWarning, match=warning):
        assert read_curve(saved(content), "loss_db_km") == ji.Curve(wavelength_nm=NM, value=LOSS)


@pytest.mark.parametrize(
    "bad", ["n/a", "NaN", "inf", "1e999", "", "-", "#DIV/0!", "#N/A", "####", "1_0", "1O5", "x1550"]
)
@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("line", [2, 3, 5])
def test_a_bad_cell_is_an_error_with_its_line(saved, bad, column, line):
    rows = [row.split(",") for row in CLEAN.splitlines()]
    rows[line - 1][column] = bad
    with pytest.raises(ji.InputError, match=rf"line {line}\b"):
        read_curve(saved("\n".join(map(",".join, rows))), "loss_db_km")


REFUSED = {
    "the table is empty": "",
    "no rows of numbers": HEADER,
    "has 3 cells for 2 headings. With decimal commas": GERMAN.replace(";", ","),
    "has 2 cells for 3 headings": "Wavelength Loss D\n1300 0.3 1\n1400 7\n1500 0.2 13\n",
    "line 3, column 'Loss': the cell is empty": "Wavelength\tLoss\tD\n1300\t0.3\t1\n1400\t\t7\n",
    "'1,300' may be 1.3 or 1300": "Wavelength\tLoss\n1,300\t1\n1,550\t2\n",
    "'1.300' may be 1.3 or 1300": "Wavelength;Loss\n1.300;0,3\n1.550;0.2\n",
    "could each be the loss": "Wavelength,Loss A,Loss B\n" + each_row("{nm},{loss},0.3"),
    "unit of loss must be one of dB/km": CLEAN.replace("dB/km", "dB/mile"),
    "unit of loss must": CLEAN.replace("(dB/km)", "x 10^-3 (dB/km)"),
    "unit of wavelength must": CLEAN.replace("nm", "Å"),
    "no column of loss among": "# wavelength_nm dispersion_ps_nm_km\n" + ROWS.replace(",", " "),
    "no column of wavelength or frequency": "Distance (km),Loss (dB/km)\n" + ROWS,
    "line 5 is '1625 nm,0.221 dB/km'. A cell holds one number": HEADER + each_row("{nm} nm,{loss} dB/km"),
    "line 2, column 'Wavelength .nm.': 'NaN'": HEADER + "NaN,NaN\n" + ROWS,
    "above a row for each point": each_row("{nm},{loss},1"),
    "lines 4 and 6 give two values at wavelength_nm = 1550": CLEAN + "1550,0.2\n",
    "line 4: loss_db_km = -0.195": CLEAN.replace("0.195", "-0.195"),
    "line 2: wavelength_nm = 1.3.*If it is in µm, write 1300": MICRO.replace("µm", "nm"),
    "line 4.*'Mean' is not a number": CLEAN.replace("1550", "Mean"),
    "each hold such a table": workbook(A=SHEET, B=SHEET),
    "sheet 'A': line 6, column 'Loss .dB/km.': 'True'": workbook(A=[*SHEET, [1700, True]]),
    "not a readable .xlsx": workbook(A=SHEET)[:900],
    "old or encrypted Excel": b"\xd0\xcf\x11\xe0" + bytes(100),
    "not a text table": b"\x89PNG\r\n\x1a\n\0" + b"data" * 9,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(saved, cause):
    with pytest.raises(ji.InputError, match=cause):
        read_curve(saved(REFUSED[cause]), "loss_db_km")


@pytest.mark.parametrize(
    ("key", "header"),
    [
        ("loss_db_km", "Wavelength,Loss std (dB/km)"),
        ("dispersion_ps_nm_km", "Wavelength,Dispersion slope"),
        ("dispersion_ps_nm_km", "Wavelength,beta2"),
        ("effective_area_um2", "Wavelength,MFD"),
        (RAMAN, "Shift,Normalized gain"),
        ("noise_figure_db", "Wavelength,NF linear"),
        ("gain_db", "Wavelength,Gain ripple (dB)"),
        ("gain_db", "Wavelength,OSNR (dB)"),
        ("ripple_db", "Wavelength,Gain (dB)"),
        ("ripple_db", "Wavelength,NF ripple (dB)"),
        ("rayleigh_per_km", "Wavelength,Rayleigh loss (1/km)"),
        ("output_loss_db", "wavelength_nm,input_loss_db"),
        ("input_loss_db", "Wavelength,Loss out (dB)"),
        ("input_loss_db", "Wavelength,Input return loss (dB)"),
        ("pump_loss_db", "Wavelength,ORL (dB)"),
        ("output_loss_db", "Wavelength,Polarization dependent loss (dB)"),
    ],
)
def test_a_column_of_a_related_quantity_is_not_taken_for_the_one_wanted(saved, key, header):
    with pytest.raises(ji.InputError, match=f"no column of .*head it {key}"):
        read_curve(saved(f"{header}\n{ROWS}"), key)


@pytest.mark.parametrize(
    ("key", "text"), [("loss_db_km", "Transmission"), ("noise_figure_db", "Noise factor"), ("gain_db", "Level (dB)")]
)
def test_a_heading_that_leaves_doubt_is_named_in_a_warning(saved, key, text):
    with pytest.warns(ji.InputWarning, match=f"the column '{re.escape(text)}' is read as {key}"):
        read_curve(saved(f"Wavelength,{text}\n{ROWS}"), key)


def written_by_xlsxwriter(formulas, **results):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for index, row in enumerate(SHEET):
            sheet.write_row(index, 0, row)
        for cell, formula in formulas.items():
            sheet.write_formula(cell, formula, value=results.get(cell, 0))
    return file.getvalue()


@pytest.mark.parametrize("cells", [["B2"], ["B5"], ["B2", "B3", "B4", "B5"], ["A6", "B6"]])
def test_the_zero_of_a_formula_that_was_never_computed_is_refused(saved, cells):
    with pytest.raises(ji.InputError, match=f"line {cells[0][1]}, column .*formula was never computed"):
        read_curve(saved(written_by_xlsxwriter(dict.fromkeys(cells, "=A2/2"))), "loss_db_km")


def test_a_batchs_pump_is_not_taken_for_0_mw(saved):
    xlsxwriter = pytest.importorskip("xlsxwriter")
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["pump_1_mw", "pump_2_mw"])
        sheet.write_row(1, 0, [300, "=A2/2"])
    with pytest.raises(ji.InputError, match=r"line 2, column 'pump_2_mw': its formula was never computed"):
        read_table(saved(file.getvalue()), named_columns, most_rows=9)


def test_a_formula_with_its_result_or_in_another_column_does_no_harm(saved):
    content = written_by_xlsxwriter({"B3": "=B2-0.064", "C1": '="Half"', "C3": "=A3/2"}, B3=0.281, C1="Half")
    assert read_curve(saved(content), "loss_db_km") == ji.Curve(wavelength_nm=NM, value=LOSS)


def test_zeros_that_another_program_saved_again_get_a_warning(saved):
    with (
        zipfile.ZipFile(io.BytesIO(written_by_xlsxwriter({"B3": "=B2/2"}))) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b' fullCalcOnLoad="1"', b""))
    with pytest.warns(ji.InputWarning, match="every formula's stored result is 0"):
        read_curve(saved(file.getvalue()), "loss_db_km")


def test_formulas_without_results_are_not_lost_in_silence(saved):
    with pytest.warns(ji.InputWarning, match="no stored result"):
        read_curve(saved(workbook(A=[*SHEET, ["=A5+25", "=B5"]])), "loss_db_km")


@pytest.mark.parametrize(
    ("key", "text", "axis", "points", "values"),
    [
        (
            "loss_db_km",
            "f (GHz),alpha (1/km)\n190000,0.046\n200000,0.1",
            "frequency_thz",
            [190, 200],
            [0.19978, 0.43429],
        ),
        (
            "dispersion_ps_nm_km",
            "wl (m),D (s/m²)\n1.3e-6,−1e-6\n1.55e-6,1.7e-5",
            "wavelength_nm",
            [1300, 1550],
            [-1, 17],
        ),
        ("dispersion_ps_nm_km", "nm,ps/(nm·km)\n1300,-1\n1550,17", "wavelength_nm", [1300, 1550], [-1, 17]),
        ("gamma_per_w_km", "Frequency,γ [W^-1 m^-1]\n1.9e14,1e-3\n2e14,2e-3", "frequency_thz", [190, 200], [1, 2]),
        ("gamma_per_w_km", "wavelength;gamma\n1500;1,300\n1600;1,200", "wavelength_nm", [1500, 1600], [1.3, 1.2]),
        ("effective_area_um2", "λ (nm),Aeff (µm^2)\n1500,78\n1600,85", "wavelength_nm", [1500, 1600], [78, 85]),
        ("noise_figure_db", "Gain (dB),NF (dB)\n15,8\n25,5", "gain_db", [15, 25], [8, 5]),
        (
            "noise_figure_db",
            "wavelength,gain,noise figure\n1530,20,6\n1560,21,5",
            "wavelength_nm",
            [1530, 1560],
            [6, 5],
        ),
        ("gain_db", "wavelength,gain,noise figure\n1530,20,6\n1560,21,5", "wavelength_nm", [1530, 1560], [20, 21]),
        (
            "output_loss_db",
            "nm,input_loss_db,output_loss_db\n1530,1,2\n1560,3,4",
            "wavelength_nm",
            [1530, 1560],
            [2, 4],
        ),
        (RAMAN, "Raman shift (cm-1),Raman gain 1/(m W)\n0,0\n440,4e-4", "offset_thz", [0, 13.19087], [0, 0.4]),
        (RAMAN, "# df\tRamanGain\n# [ Hz ] [ 1/m/W ]\n0\t0\n13e12\t4e-4", "offset_thz", [0, 13], [0, 0.4]),
        (RAMAN, "shift\tgain\nGHz 1/(W m)\n0\t0\n13e3\t4e-4", "offset_thz", [0, 13], [0, 0.4]),
        ("rayleigh_per_km", "nm,Backscatter (1/m)\n1400,9e-8\n1650,5e-8", "wavelength_nm", [1400, 1650], [9e-5, 5e-5]),
        ("extra_loss_db_km", LOSSES, "wavelength_nm", [1450, 1550], [0.02, -0.01]),
        ("loss_db_km", LOSSES, "wavelength_nm", [1450, 1550], [0.25, 0.2]),
        ("pump_loss_db", "nm,Loss (dB),Pump loss (dB)\n1420,9,1\n1480,9,2", "wavelength_nm", [1420, 1480], [1, 2]),
        (
            "pump_loss_db",
            "nm,Pump return loss (dB),Insertion loss (dB)\n1420,9,1\n1480,9,2",
            "wavelength_nm",
            [1420, 1480],
            [1, 2],
        ),
        ("ripple_db", "THz,Gain,Gain ripple\n191,20,-0.3\n196,21,0.4", "frequency_thz", [191, 196], [-0.3, 0.4]),
        ("noise_figure_db", "THz,Effective NF (dB)\n191,-1.5\n196,0.5", "frequency_thz", [191, 196], [-1.5, 0.5]),
        (RAMAN, "offset_thz,raman_gain_per_w_km\n0,0\n13,0.4", "offset_thz", [0, 13], [0, 0.4]),
    ],
)
def test_units_are_converted(saved, key, text, axis, points, values):
    curve = read_curve(saved(text), key)
    assert curve.axis == axis
    np.testing.assert_allclose([curve.points, curve.value], [points, values], rtol=3e-5)


@pytest.mark.parametrize(
    "gains",
    [
        {-20: 0.1, -13: 0.4, 0: 0},
        {-20: -0.1, -13: -0.4, 0: 0},
        {-20: 0.1, -13: 0.4, 0: 0, 13: 0.4, 20: 0.1},
        {-20: -0.11, -13: -0.43, 0: 0, 13: 0.4, 20: 0.1},
        {-20: 0.1, -13: 0.4, 0: 0, 13: -0.43, 20: -0.11},
        {-20: 0.1, -13: 0.4, 0: 0, 13: 0},
    ],
)
def test_raman_gain_may_have_negative_offsets(saved, gains):
    text = "Frequency (THz),Gain (1/W/km)\n" + "".join(f"{offset},{gain}\n" for offset, gain in gains.items())
    assert read_curve(saved(text), RAMAN) == ji.Curve(offset_thz=[0, 13, 20], value=[0, 0.4, 0.1])


def test_noise_below_zero_in_raman_gain_is_clipped_with_a_warning(saved):
    with pytest.warns(ji.InputWarning, match="line 4: slightly negative"):
        assert read_curve(saved("shift,gain\n0,0\n13,0.4\n40,-0.002"), RAMAN).value.tolist() == [0, 0.4, 0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Frequency (THz),Gain\n-13,0.2\n0,0\n13,0.4", "differs from that at 13 THz"),
        ("Frequency (THz),Gain\n190,0.2\n193,0.4", "optical frequency"),
        ("Shift (THz),Gain (m/W)\n0,0\n13,3e-14", "divide it by the effective area"),
        ("Shift (THz),Gain (normalized)\n0,0\n13,1", "unit of Raman gain"),
        ("Shift (THz),Gain (dB)\n0,0\n13,10", "unit of Raman gain"),
        ("Shift,Gain\n0,0\n440,0.4", "If it is in 1/cm"),
        ("Wavelength (nm),Gain\n1500,0.2\n1550,0.4", "no column of frequency offset"),
    ],
)
def test_a_raman_table_that_cannot_be_used_says_why(saved, text, cause):
    with pytest.raises(ji.InputError, match=cause):
        read_curve(saved(text), RAMAN)


@pytest.mark.parametrize("text", ["Pump 1 (mW)", "pump_1_mw", "PUMP 1 [MW]", "Pump 1 in mW", "pump1/mW"])
def test_a_heading_is_words_and_a_unit(text):
    assert (heading(text).words, heading(text).unit) == (("pump", "1"), "mw")


def test_the_general_reader_gives_every_named_column_with_line_numbers(saved):
    table = read_table(saved("Points\n\n;a (mW);b_dbm\n0;1,5;-inf\n\n1;2;−3\n"), named_columns, most_rows=2)
    assert [(each.words, each.unit) for each in table.headings] == [(("a",), "mw"), (("b",), "dbm")]
    assert table.values.tolist() == [[1.5, -np.inf], [2, -3]]
    assert table.lines.tolist() == [4, 6]


@pytest.mark.parametrize("bad", ["nan", "n/a", "None", "#DIV/0!", "#VALUE!", "0.2 W", "2O0"])
@pytest.mark.parametrize("rows", [["100", "{}"], ["{}", "100"]])
def test_a_bad_cell_at_either_end_of_one_column_is_no_remark(saved, bad, rows):
    def select(headings):
        if headings[0].words != ("pump", "1"):
            raise ji.InputError("not the header")
        return [0]

    with pytest.raises(ji.InputError, match=f"line {rows.index('{}') + 2}.*{re.escape(bad)}"):
        read_table(saved("\n".join(["pump_1_mw", *rows]).format(bad)), select, most_rows=9)


def test_an_analyzers_settings_are_no_header(saved):
    text = '"START WL",1535\n"MODELNAME","AQ6374"\n\n"[TRACE DATA]"\n1535.0, -67.5\n1535.5, -66.5\n'
    table = read_table(saved(text), lambda headings: [0, 1], most_rows=9)
    assert [each.text for each in table.headings] == ["", ""]
    assert table.values.tolist() == [[1535, -67.5], [1535.5, -66.5]]


@pytest.mark.parametrize("gap", ["", "NaN", "#N/A", "-"])
@pytest.mark.parametrize("gap_rows", [[0], [3], [0, 1, 3]])
def test_rows_with_no_value_are_skipped_where_the_caller_allows(saved, gap, gap_rows):
    text = "f,launch,snr\n" + "".join(f"{190 + row},0,{gap if row in gap_rows else row}\n" for row in range(4))
    with pytest.warns(ji.InputWarning, match=rf"^{len(gap_rows)} row.* the first on line {gap_rows[0] + 2}$"):
        table = read_table(saved(text), lambda headings: [0, 2], most_rows=9, skips_gaps=True)
    assert table.values.tolist() == [[190 + row, row] for row in range(4) if row not in gap_rows]


@pytest.mark.parametrize("labels", [["a", "#2 failed", "c"], ["#1", "#2", "#3"], ["#1 x", "b", "#3"], [1, "#2 x", 3]])
@pytest.mark.parametrize("separator", [",", ";", "\t", None])
def test_a_label_that_numbers_its_row_is_no_comment(saved, labels, separator):
    def select(headings):
        if headings[0].text != "case":
            raise ji.InputError("not the header")
        return [1]

    rows = [["case", "pump_1_mw"], *zip(labels, [200, 0, 250], strict=True)]
    content = "\n".join(separator.join(map(str, row)) for row in rows) if separator else workbook(A=rows)
    assert read_table(saved(content), select, most_rows=9).values.tolist() == [[200], [0], [250]]


def test_a_loss_of_some_part_is_not_preferred_to_the_insertion_loss(saved):
    with pytest.raises(ji.InputError, match="could each be the pump loss"):
        read_curve(saved("nm,Pump splice loss (dB),Insertion loss (dB)\n1420,9,1\n1480,9,2"), "pump_loss_db")


def test_a_bad_cell_is_no_gap(saved):
    with pytest.raises(ji.InputError, match=r"line 3.*'2O' is not a number"):
        read_table(saved("f,snr\n190,20\n191,2O\n192,20\n"), named_columns, most_rows=9, skips_gaps=True)


def test_one_column_may_have_decimal_commas(saved):
    assert read_table(saved("Pump (mW)\n100,5\n200\n"), named_columns, most_rows=9).values.tolist() == [[100.5], [200]]


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.integers(2, 4).flatmap(
        lambda width: st.lists(st.lists(st.floats(-1e9, 1e9), min_size=width, max_size=width), min_size=1, max_size=5)
    ),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_numbers_are_read_exactly(saved, rows, marks, encoding):
    lines = [
        [f"x{index}" for index in range(len(rows[0]))],
        *([repr(x).replace(".", marks[1]) for x in r] for r in rows),
    ]
    text = "\n".join(map(marks[0].join, lines))
    assert read_table(saved(text.encode(encoding)), named_columns, most_rows=5).values.tolist() == rows


@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(SAME.values())), st.sampled_from(["loss_db_km", RAMAN, "noise_figure_db"]), st.data())
def test_a_damaged_table_gives_a_curve_or_our_own_error(saved, content, key, data):
    content = content if isinstance(content, bytes) else content.encode()
    pieces = st.binary(max_size=3) | st.sampled_from([*(bytes([c]) for c in b'",;\t\n#(-.0e '), b"1e308", b"inf"])
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(content)))
        content = content[:at] + data.draw(pieces) + content[at + data.draw(st.integers(0, 12)) :]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ji.InputWarning)
        try:
            curve = read_curve(saved(content), key)
        except ji.InputError:
            return
    assert np.isfinite(curve.value).all()
    assert (np.diff(curve.points) > 0).all()


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("place", [0, 1, 2])
def test_labels_come_with_their_rows_and_a_number_sign_in_one_is_no_comment(saved, separator, place):
    def line(label, *cells, comment=""):
        return separator.join([*cells[:place], label, *cells[place:]]) + comment + "\n"

    text = line("case", "a_mw", "b_mw", comment=" # of May") + line("run # 5", "1", "2") + "# left out\n"
    text += line("pump # A", "3", "4", comment=" # best") if place < 2 else line("pump # A", "3", "4")
    text += line("last", "5", "6", comment=f" # was 7{separator} 8")
    numbers = [index for index in range(3) if index != place]
    table = read_table(saved(text), lambda _: numbers, most_rows=9, label_columns=lambda _: {"case": place})
    assert table.values.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert table.labels == {"case": ["run # 5", "pump # A", "last"]}


def test_a_comment_may_follow_a_gap(saved):
    with pytest.warns(ji.InputWarning, match="with no value"):
        table = read_table(saved("f,snr\n190,20\n191,n/a # off\n192,21\n"), named_columns, most_rows=9, skips_gaps=True)
    assert table.values.tolist() == [[190, 20], [192, 21]]
