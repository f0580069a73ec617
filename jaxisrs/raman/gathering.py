"""Letting many channels act on the others through a few of them, so that the work grows only as their number.

The Raman gain changes little from one narrow channel to the next. So each channel's power is shared between the two
nearest sources, which keeps its sum and its mean frequency. Every channel still has a power and a gain of its own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxisrs.numerics.arrays import divide, matmul
from jaxisrs.raman.grid import Field

_FEWEST_INTERVALS = 128
_INTERVALS_FOR_A_STEP = 4  # so a finer grid along the span also has more sources
_LEAST_STRIDE = 3  # below it, gathering costs more than it saves


class Gathering(NamedTuple):
    """The sources are some of the channels, and all of the pumps."""

    source_thz: Float[Array, " sources"]
    shares: Float[Array, "waves sources"]

    def source_w(self, power_w: Field) -> Float[Array, "pieces nodes sources"]:
        return matmul(power_w, self.shares)


def gather(wave_thz: Float[Array, " waves"], channel_count: int, node_count: int) -> Gathering | None:
    """`None` for so few channels that each is a source."""
    intervals = max(_FEWEST_INTERVALS, _INTERVALS_FOR_A_STEP * (node_count - 1))
    stride = -(-channel_count // intervals)
    if stride < _LEAST_STRIDE:
        return None
    chosen = every_few(stride, channel_count, len(wave_thz))
    below = np.searchsorted(chosen, np.arange(len(wave_thz)), "right") - 1
    above = np.searchsorted(chosen, np.arange(len(wave_thz)), "left")
    source_thz = wave_thz[chosen]
    upper_share = divide(wave_thz - source_thz[below], source_thz[above] - source_thz[below])[:, None]
    source = jnp.arange(len(chosen))
    shares = (source == below[:, None]) * (1 - upper_share) + (source == above[:, None]) * upper_share
    return Gathering(source_thz, shares)


def every_few(stride: int, channel_count: int, wave_count: int) -> Int[np.ndarray, " chosen"]:
    """Channels from the first to the last, and every pump."""
    return np.append(np.arange(0, channel_count - 1, stride), np.arange(channel_count - 1, wave_count))
