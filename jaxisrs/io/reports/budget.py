"""The spans' budget as text: by band for people, and by channel for programs."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.optimum import name_spans
from jaxisrs.io.reports.cells import aligned, csv_text, extremes, fixed, json_text, members_by_band, with_nulls
from jaxisrs.link import Link
from jaxisrs.snr.stages import SpanBudget

_KEYS = ("input_dbm", "output_dbm", "on_off_gain_db", "effective_noise_figure_db")


def as_json(budget: SpanBudget, warnings: Sequence[str]) -> str:
    """Each span has a list by channel for each key, with `null` for a dark channel."""
    spans = [
        {"span": number, **{key: with_nulls(column) for key, column in columns.items()}}
        for number, columns in enumerate(_by_span(budget), start=1)
    ]
    channels = {key: with_nulls(column) for key, column in _by_channel(budget).items()}
    return json_text({"warnings": warnings, "channels": channels, "spans": spans})


def as_csv(budget: SpanBudget) -> str:
    """A row for each span and channel, both counted from 1."""
    channels = _by_channel(budget)
    rows = []
    for span, columns in enumerate(_by_span(budget), start=1):
        values = with_nulls(np.column_stack([*channels.values(), *columns.values()]))
        rows += [[span, channel, *row] for channel, row in enumerate(values, start=1)]
    return csv_text(["span", "channel", *channels, *_KEYS], rows)


def band_table(budget: SpanBudget, link: Link) -> str:
    """A line for each span and band. A run of spans that read the same shares its lines."""
    bands = members_by_band(link.channels)
    blocks = [
        [[name, *_band_cells(columns, members)] for name, members in bands.items()] for columns in _by_span(budget)
    ]
    rows = [
        ["Span", "Band", "Total in", "Total out", "Channel in", "Channel out", "On-off gain", "Effective NF"],
        ["", "", "dBm", "dBm", "dBm", "dBm", "dB", "dB"],
    ]
    for block, run in groupby(enumerate(blocks), key=lambda numbered: numbered[1]):
        label = name_spans(link, (place for place, _ in run))
        rows += [[label, *cells] for cells in block]
    return aligned(rows)


def _band_cells(columns: dict[str, Float[np.ndarray, " channels"]], members: np.ndarray) -> list[str]:
    lit = members[np.isfinite(columns["input_dbm"][members])]
    totals = [_total_dbm(columns[key][lit]) for key in ("input_dbm", "output_dbm")]
    return [*totals, *(extremes(columns[key][lit]) for key in _KEYS)]


def _total_dbm(power_dbm: Float[np.ndarray, " lit"]) -> str:
    return fixed(10 * np.log10(np.sum(10 ** (power_dbm / 10)))) if len(power_dbm) else "-"


def _by_channel(budget: SpanBudget) -> dict[str, Float[np.ndarray, " channels"]]:
    frequency_thz = np.asarray(budget.frequency_thz)
    return {"frequency_thz": frequency_thz, "wavelength_nm": LIGHT_SPEED_NM_THZ / frequency_thz}


def _by_span(budget: SpanBudget) -> list[dict[str, Float[np.ndarray, " channels"]]]:
    arrays = {key: np.asarray(getattr(budget, key)) for key in _KEYS}
    return [{key: array[span] for key, array in arrays.items()} for span in range(len(budget.input_dbm))]
