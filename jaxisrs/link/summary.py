"""A link as two short tables, of its bands and of its spans."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxisrs.link.amplifier import AbstractAmplifier, is_built_in
from jaxisrs.link.channels import Channels
from jaxisrs.link.curve import Quantity, values_of
from jaxisrs.link.numbers import is_traced
from jaxisrs.link.span import Pumps, Span

_MOST_ROWS = 12
_MOST_PUMPS = 5


def summary(channels: Channels, spans: Sequence[Span]) -> str | None:
    """`None` where the leaves are not one link's numbers, as under `jit` or in a batch."""
    leaves = jax.tree.leaves((channels, [span.all_sections for span in spans]))
    is_one_link = all(isinstance(leaf, np.ndarray | jax.Array) and leaf.ndim <= 1 for leaf in leaves)
    if is_traced(channels, spans) or not is_one_link or channels.frequency_thz is None:
        return None
    span_count = sum(span.repeat for span in spans)
    length_km = sum(span.repeat * span.total_length_km for span in spans)
    bands = [_band_row(channels, band) for band in range(channels.band_count)]
    rows = [_span_row(index, span) for index, span in enumerate(spans)]
    return "\n  ".join(
        [
            f"Link({_counted(channels.count, 'channel')}, {_counted(span_count, 'span')}, {length_km:g} km)",
            *_table(["band", "channels", "THz", "GBd", "launch, dBm"], bands),
            *_table(["span", "repeat", "km", "pumps", "amplifier"], rows),
        ]
    )


def _band_row(channels: Channels, band: int) -> list[str]:
    members = np.flatnonzero(np.equal(channels.band, band))
    power_dbm = np.asarray(channels.power_dbm)[members]
    lit_dbm = power_dbm[np.isfinite(power_dbm)]
    dark_count = len(members) - len(lit_dbm)
    return [
        str(band),
        f"{len(members)} ({dark_count} dark)" if dark_count else str(len(members)),
        _extent(np.asarray(channels.frequency_thz)[members], ".3f"),
        _extent(np.asarray(channels.symbol_rate_gbd)[members]),
        _extent(lit_dbm),
    ]


def _span_row(index: int, span: Span) -> list[str]:
    lengths = " + ".join(f"{section.length_km:g}" for section in span.all_sections)
    return [str(index), str(span.repeat), lengths, _pumps(span.pumps), "; ".join(map(_amplifier, span.amplifiers))]


def _pumps(pumps: Pumps) -> str:
    ways = set(pumps.direction)
    if pumps.count > _MOST_PUMPS:
        return f"{np.sum(pumps.power_mw):.4g} mW in {pumps.count} pumps at {_extent(pumps.wavelength_nm)} nm"
    listed = [
        f"{mw:.4g} mW at {nm:.5g} nm" + f" {way}" * (len(ways) > 1 or pumps.count == 1)
        for mw, nm, way in zip(pumps.power_mw, pumps.wavelength_nm, pumps.direction, strict=True)
    ]
    if len(ways) == 1 and pumps.count > 1:
        listed.append(f"all {pumps.direction[0]}")
    return ", ".join(listed) or "none"


def _amplifier(amplifier: AbstractAmplifier) -> str:
    if not is_built_in(amplifier):
        return type(amplifier).__name__
    setting = "levels"
    if amplifier.gain_db is not None:
        setting = f"gain {_extent(amplifier.gain_db)} dB"
    if amplifier.output_dbm is not None:
        setting = f"output {_extent(amplifier.output_dbm)} dBm"
    tilt = f", tilt {_extent(amplifier.tilt_db)} dB" if np.any(amplifier.tilt_db) else ""
    return f"NF {_extent(amplifier.noise_figure_db)} dB, {setting}{tilt}"


def _extent(quantity: Quantity, form: str = ".4g") -> str:
    values = np.asarray(values_of(quantity))
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in (values.min(), values.max()))) if values.size else ""


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _table(headings: list[str], rows: list[list[str]]) -> list[str]:
    if len(rows) > _MOST_ROWS:
        rows = [*rows[: _MOST_ROWS - 2], ["…"] + [""] * (len(headings) - 1), rows[-1]]
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in (headings, *rows)]
