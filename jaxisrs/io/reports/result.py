"""A result and the spans' budget as text: tables for people, and JSON and CSV for programs."""

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.optimum import name_spans
from jaxisrs.link import Channels, Link
from jaxisrs.link.condition import AS_WRITTEN
from jaxisrs.snr.result import CHANNEL_KEYS, OCCASIONAL_KEYS, Result, keys_in, shortfall
from jaxisrs.snr.stages import SpanBudget

_HEADINGS = {
    "frequency_thz": ("Frequency", "THz"),
    "wavelength_nm": ("Wavelength", "nm"),
    "launch_dbm": ("Launch", "dBm"),
    "span_gain_db": ("Span gain", "dB"),
    "snr_fwm_db": ("FWM", "dB"),
    "snr_nli_db": ("NLI", "dB"),
    "snr_ase_db": ("ASE", "dB"),
    "snr_drb_db": ("DRB", "dB"),
    "snr_trx_db": ("TRX", "dB"),
    "osnr_db": ("OSNR", "dB"),
    "gsnr_db": ("GSNR", "dB"),
    "snr_db": ("SNR", "dB"),
    "margin_db": ("Margin", "dB"),
}
_BUDGET_KEYS = ("input_dbm", "output_dbm", "on_off_gain_db", "effective_noise_figure_db")
_NOISES = {"snr_ase_db": "ASE", "snr_nli_db": "NLI", "snr_drb_db": "double Rayleigh", "snr_trx_db": "transceiver"}

Columns = Mapping[str, Float[np.ndarray, " channels"]]

# The ITU's bands, except that C takes in the usual grid of 191.0 to 196.2 THz, where the ITU has 1530 to 1565 nm.
_BANDS_NM = {
    "O": (1260, 1360),
    "E": (1360, 1460),
    "S": (1460, 1527.9),
    "C": (1527.9, 1569.7),
    "L": (1569.7, 1625),
    "U": (1625, 1675),
}
_EXTENDED_C_NM = (1523.5, 1573.5)  # what the widest C-band amplifiers carry
_LEAST_SHARE = 0.2  # of the channels, so that a band's edges do not count


def as_json(result: Result, warnings: Sequence[str], conditions: Mapping[str, Result] | None = None) -> str:
    """One JSON object, with `null` for a value that is not finite."""
    report = {
        "throughput_tbps": with_nulls(result.throughput_tbps),
        "warnings": warnings,
        "channels": {key: with_nulls(column) for key, column in _columns(result).items()},
    }
    if conditions:
        report["conditions"] = [_condition_entry(name, each) for name, each in conditions.items()]
    return json_text(report)


def as_csv(result: Result) -> str:
    """A row for each channel, with an empty cell for a value that is not finite."""
    keys = keys_in(result)
    return csv_text(keys, zip(*(with_nulls(getattr(result, key)) for key in keys), strict=True))


def channel_table(result: Result) -> str:
    columns = _columns(result)
    keys = [key for key in _HEADINGS if np.isfinite(columns[key]).any()]
    rows = list(zip(("Channel", ""), *(_HEADINGS[key] for key in keys), strict=True))
    for index in range(len(columns["snr_db"])):
        rows.append((str(index + 1), *(fixed(columns[key][index], 4 if key == "frequency_thz" else 2) for key in keys)))
    return aligned(rows)


def band_summary(result: Result, channels: Channels) -> str:
    """A line for each band, and the total throughput."""
    columns = _columns(result)
    rows = [["Band", "Channels", "SNR (dB)", "Worst channel", "Limited by", "Margin (dB)"]]
    for name, members in members_by_band(channels).items():
        lit = members[np.isfinite(columns["launch_dbm"][members])]
        count = str(len(members)) if len(lit) == len(members) else f"{len(lit)} of {len(members)}"
        rows.append([name, count, *_band_cells(columns, lit)])
    caveat = f" in theory, but {missed}" if (missed := shortfall(result)) else ""
    return f"{_aligned_margin_last(rows)}Throughput: {float(result.throughput_tbps):.2f} Tb/s{caveat}\n"


def summary(as_written: Result, channels: Channels, conditions: Mapping[str, Result]) -> str:
    """The bands, and then a line for each state of the line, if it has `conditions`."""
    if not conditions:
        return band_summary(as_written, channels)
    rows = [["Condition", "Throughput (Tb/s)", "Worst channel", "SNR (dB)", "Margin (dB)"]]
    for name, result in {AS_WRITTEN: as_written, **conditions}.items():
        columns = _columns(result)
        worst = _worst_of_all(result)
        if worst is None:
            cells = ["all dark" if result.converged else "no solution", "-", "-"]
        else:
            cells = [_place(columns, worst), fixed(columns["snr_db"][worst]), fixed(columns["margin_db"][worst])]
        rows.append([name, fixed(float(result.throughput_tbps)), *cells])
    return f"{band_summary(as_written, channels)}\n{_aligned_margin_last(rows)}"


def budget_json(budget: SpanBudget, warnings: Sequence[str]) -> str:
    """Each span has a list by channel for each key, with `null` for a dark channel."""
    spans = [
        {"span": number, **{key: with_nulls(column) for key, column in columns.items()}}
        for number, columns in enumerate(_by_span(budget), start=1)
    ]
    channels = {key: with_nulls(column) for key, column in _by_channel(budget).items()}
    return json_text({"warnings": warnings, "channels": channels, "spans": spans})


def budget_csv(budget: SpanBudget) -> str:
    """A row for each span and channel, both counted from 1."""
    channels = _by_channel(budget)
    rows = []
    for span, columns in enumerate(_by_span(budget), start=1):
        values = with_nulls(np.column_stack([*channels.values(), *columns.values()]))
        rows += [[span, channel, *row] for channel, row in enumerate(values, start=1)]
    return csv_text(["span", "channel", *channels, *_BUDGET_KEYS], rows)


def budget_table(budget: SpanBudget, link: Link) -> str:
    """A line for each span and band. A run of spans that read the same shares its lines."""
    bands = members_by_band(link.channels)
    blocks = [[[name, *_budget_cells(span, members)] for name, members in bands.items()] for span in _by_span(budget)]
    rows = [
        ["Span", "Band", "Total in", "Total out", "Channel in", "Channel out", "On-off gain", "Effective NF"],
        ["", "", "dBm", "dBm", "dBm", "dBm", "dB", "dB"],
    ]
    for block, run in groupby(enumerate(blocks), key=lambda numbered: numbered[1]):
        label = name_spans(link, (place for place, _ in run))
        rows += [[label, *cells] for cells in block]
    return aligned(rows)


def _condition_entry(name: str, result: Result) -> dict[str, object]:
    columns = _columns(result)
    worst = _worst_of_all(result)
    return {
        "name": name,
        "converged": bool(result.converged),
        "throughput_tbps": with_nulls(result.throughput_tbps),
        "worst_channel": None if worst is None else worst + 1,
        "snr_db": None if worst is None else with_nulls(columns["snr_db"][worst]),
        "margin_db": None if worst is None else with_nulls(columns["margin_db"][worst]),
    }


def _band_cells(columns: Columns, lit: Int[np.ndarray, " lit"]) -> list[str]:
    if not len(lit):
        return ["-"] * 4
    snr_db = columns["snr_db"][lit]
    worst = _worst(columns, lit)
    noise = min(_NOISES, key=lambda key: np.nan_to_num(columns[key][worst], nan=math.inf))
    snr_range = f"{snr_db.min():.2f} to {snr_db.max():.2f}"
    return [snr_range, _place(columns, worst), _NOISES[noise], fixed(columns["margin_db"][worst])]


def _worst(columns: Columns, lit: Int[np.ndarray, " lit"]) -> int:
    """The channel with the least margin or, where none has a required SNR, with the least SNR."""
    key = "margin_db" if np.isfinite(columns["margin_db"][lit]).any() else "snr_db"
    return int(lit[np.argmin(columns[key][lit])])


def _worst_of_all(result: Result) -> int | None:
    lit = np.flatnonzero(np.isfinite(np.asarray(result.launch_dbm)))
    return _worst(_columns(result), lit) if result.converged and len(lit) else None


def _place(columns: Columns, index: int) -> str:
    return f"{index + 1} ({columns['frequency_thz'][index]:.3f} THz)"


def _aligned_margin_last(rows: list[list[str]]) -> str:
    """The last column is left out where no row has a margin."""
    has_margins = any(row[-1] != "-" for row in rows[1:])
    return aligned(rows if has_margins else [row[:-1] for row in rows])


def _columns(result: Result) -> Columns:
    return {key: np.asarray(getattr(result, key), dtype=float) for key in CHANNEL_KEYS + OCCASIONAL_KEYS}


def _budget_cells(columns: Columns, members: np.ndarray) -> list[str]:
    lit = members[np.isfinite(columns["input_dbm"][members])]
    totals = [total_dbm(columns[key][lit]) for key in ("input_dbm", "output_dbm")]
    return [*totals, *(extremes(columns[key][lit]) for key in _BUDGET_KEYS)]


def _by_channel(budget: SpanBudget) -> Columns:
    frequency_thz = np.asarray(budget.frequency_thz)
    return {"frequency_thz": frequency_thz, "wavelength_nm": LIGHT_SPEED_NM_THZ / frequency_thz}


def _by_span(budget: SpanBudget) -> list[Columns]:
    arrays = {key: np.asarray(getattr(budget, key)) for key in _BUDGET_KEYS}
    return [{key: array[span] for key, array in arrays.items()} for span in range(len(budget.input_dbm))]


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = ()) -> str:
    """Columns, flush right except those in `left`. No terminal's width cuts them, which would hide digits."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'<' if index in left else '>'}{width}" for index, width in enumerate(widths)]
    return "".join("  ".join(map(format, row, formats)) + "\n" for row in rows)


def fixed(value: float, decimals: int = 2, sign: str = "") -> str:
    return f"{value:{sign}z.{decimals}f}" if math.isfinite(value) else "-"


def extremes(values: np.ndarray) -> str:
    """Such as "14.20 to 16.05", or one number where both ends read the same."""
    if not len(values):
        return "-"
    return " to ".join(dict.fromkeys([fixed(values.min()), fixed(values.max())]))


def total_dbm(power_dbm: Float[np.ndarray, " lit"]) -> str:
    return fixed(10 * np.log10(np.sum(10 ** (power_dbm / 10)))) if len(power_dbm) else "-"


def with_nulls(values: ArrayLike) -> Any:
    """A number or an array as plain data, with `None` for a value that is not finite."""
    numbers = np.asarray(values, dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def json_text(report: Mapping[str, object]) -> str:
    return json.dumps(report, allow_nan=False) + "\n"


def csv_text(names: Sequence[str], rows: Iterable[Sequence[float | None]]) -> str:
    """With an empty cell for `None`."""
    lines = [names, *(["" if value is None else repr(value) for value in row] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def members_by_band(channels: Channels) -> dict[str, Int[np.ndarray, " members"]]:
    """Each band's channels, by a name such as "1 (C+L)", in the scenario's order."""
    wavelength_nm = LIGHT_SPEED_NM_THZ / np.asarray(channels.frequency_thz)
    bands = {}
    for band in range(channels.band_count):
        members = np.flatnonzero(np.equal(channels.band, band))
        bands[f"{band + 1} {_band_name(wavelength_nm[members])}".strip()] = members
    return bands


def _band_name(wavelength_nm: Float[np.ndarray, " channels"]) -> str:
    names = [
        name
        for name, (low_nm, high_nm) in _BANDS_NM.items()
        if np.mean((wavelength_nm >= low_nm) & (wavelength_nm < high_nm)) >= _LEAST_SHARE
    ]
    if "C" in names and _EXTENDED_C_NM[0] < wavelength_nm.min() and wavelength_nm.max() < _EXTENDED_C_NM[1]:
        return "(C)"
    return f"({'+'.join(names)})" if names else ""
