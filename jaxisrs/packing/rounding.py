"""Rounding a line's shapes up, so that most edits to it compile nothing.

Dark channels, pumps of 0 mW and a curve's repeated last point change no result.
"""

from typing import Any

import jax
import numpy as np

from jaxisrs.link import Channels
from jaxisrs.link.leaves import unchecked
from jaxisrs.packing.packed import Line, PackedCurve

_CHANNEL_STEP = 8
_PUMP_STEP = 4
_LEAST_POINTS = 16


def with_round_shapes(line: Line) -> Line:
    """A line of known numbers, with more channels above its own, more pumps, and longer curves."""
    channel_count = _rounded_up(line.channels.count, _CHANNEL_STEP)
    pump_count = _rounded_up(line.spans.power_mw.shape[-1], _PUMP_STEP)
    spans = jax.tree.map(_with_round_length, line.spans, is_leaf=lambda node: isinstance(node, PackedCurve))
    spans = spans._replace(
        amplifiers=spans.amplifiers._replace(carries=_extended(spans.amplifiers.carries, channel_count, False)),
        power_dbm=_extended(spans.power_dbm, channel_count),
        wavelength_nm=_extended(spans.wavelength_nm, pump_count),
        forward=_extended(spans.forward, pump_count),
        power_mw=_extended(spans.power_mw, pump_count, 0.0),
    )
    is_filler = np.arange(channel_count) >= line.channels.count
    return Line(_with_dark_channels(line.channels, channel_count), spans, line.stages, is_filler)


def _with_dark_channels(channels: Channels, count: int) -> Channels:
    """Bands are left out, since the amplifiers know which channels they carry."""
    padded = jax.tree.map(lambda leaf: _extended(leaf, count), channels)
    # No nearer than the real ones, so that the closed form takes the same branch.
    spacing_thz = max(channels.symbol_rate_gbd[-1] / 1e3, min(np.diff(channels.frequency_thz), default=0))
    steps = np.maximum(np.arange(count) - channels.count + 1, 0)
    fields = {
        "frequency_thz": padded.frequency_thz + min(spacing_thz, max(channels.symbol_rate_gbd) / 250) * steps,
        "power_dbm": _extended(channels.power_dbm, count, -np.inf),
        "modulation": channels.modulation + channels.modulation[-1:] * (count - channels.count),
        "band": (0,) * count,
    }
    # Past the constructor, which would judge the dark channels as if a user had written them.
    return unchecked(padded, **fields)


def _with_round_length(node: Any) -> Any:
    if not isinstance(node, PackedCurve) or node.value.shape[-1] == 1:
        return node
    count = max(1 << (node.value.shape[-1] - 1).bit_length(), _LEAST_POINTS)
    return node._replace(points=_extended(node.points, count), value=_extended(node.value, count))


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _extended(array: Any, count: int, fill: Any = None) -> Any:
    """Longer in its last axis, by `fill` or else by its last entry."""
    array = np.asarray(array)
    longer = array[..., np.minimum(np.arange(count), array.shape[-1] - 1)]
    if fill is not None:
        longer[..., array.shape[-1] :] = fill
    return longer
