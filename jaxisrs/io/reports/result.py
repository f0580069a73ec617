"""A result and the spans' budget as text: tables for people, and JSON and CSV for programs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxisrs.io.reports.cells import aligned, csv_text, fixed, json_text, members_by_band, with_nulls
from jaxisrs.link import Channels
from jaxisrs.snr.result import CHANNEL_KEYS, OCCASIONAL_KEYS, Result, keys_in, shortfall


class _Style(NamedTuple):
    heading: str
    unit: str
    decimals: int = 2


_STYLES = {
    "frequency_thz": _Style("Frequency", "THz", 4),
    "wavelength_nm": _Style("Wavelength", "nm"),
    "launch_dbm": _Style("Launch", "dBm"),
    "span_gain_db": _Style("Span gain", "dB"),
    "snr_fwm_db": _Style("FWM", "dB"),
    "snr_nli_db": _Style("NLI", "dB"),
    "snr_ase_db": _Style("ASE", "dB"),
    "snr_drb_db": _Style("DRB", "dB"),
    "snr_trx_db": _Style("TRX", "dB"),
    "osnr_db": _Style("OSNR", "dB"),
    "gsnr_db": _Style("GSNR", "dB"),
    "snr_db": _Style("SNR", "dB"),
    "margin_db": _Style("Margin", "dB"),
}
_NOISES = {"snr_ase_db": "ASE", "snr_nli_db": "NLI", "snr_drb_db": "double Rayleigh", "snr_trx_db": "transceiver"}

Columns = Mapping[str, Float[np.ndarray, " channels"]]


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
    styles = {key: style for key, style in _STYLES.items() if np.isfinite(columns[key]).any()}
    rows = [
        ["Channel", *(style.heading for style in styles.values())],
        ["", *(style.unit for style in styles.values())],
    ]
    for index in range(len(columns["snr_db"])):
        rows.append([str(index + 1), *(fixed(columns[key][index], style.decimals) for key, style in styles.items())])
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


def condition_table(results: Mapping[str, Result]) -> str:
    """A line for each state of the line, by its name."""
    rows = [["Condition", "Throughput (Tb/s)", "Worst channel", "SNR (dB)", "Margin (dB)"]]
    for name, result in results.items():
        columns = _columns(result)
        worst = _worst_of_all(result)
        if worst is None:
            cells = ["all dark" if result.converged else "no solution", "-", "-"]
        else:
            cells = [_place(columns, worst), fixed(columns["snr_db"][worst]), fixed(columns["margin_db"][worst])]
        rows.append([name, fixed(float(result.throughput_tbps)), *cells])
    return _aligned_margin_last(rows)


def _condition_entry(name: str, result: Result) -> dict[str, Any]:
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
