"""Letting many channels act on each other through fewer sources, so that the work grows only as their number.

The Raman gain changes little from one narrow channel to the next. So each channel's power is shared between the two
nearest sources, which keeps its sum and its mean frequency. Every channel still has a power and a gain of its own, and
all that the pumps give and lose is exact.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxisrs.link import Channels
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.numerics.arrays import matmul, matmul_for_reverse
from jaxisrs.raman.grid import Field, Grid
from jaxisrs.raman.medium import Medium

_FEWEST_GROUPS = 128
_GROUPS_FOR_A_STEP = 4  # so a finer grid along the span also has more sources
_SMALLEST_GROUP = 3  # below it, gathering costs more than it saves
_SAFETY = 1.25  # halving the sources shows three times a smooth error, but only about once that at a table's corner


class GatheredMedium(NamedTuple):
    """It stands in for the `Medium` in which every wave acts on every other."""

    shares: Float[Array, "waves sources"]
    coarse_shares: Float[Array, "waves sources"]  # with only every other source
    of_channels: Medium  # from the sources
    of_pumps: Medium  # from the waves

    @property
    def loss_per_km(self) -> Float[Array, "#pieces waves"]:
        return jnp.concatenate([self.of_channels.loss_per_km, self.of_pumps.loss_per_km], axis=-1)

    @property
    def coupling_per_w_km(self) -> Float[Array, "#pieces sources channels"]:
        return self.of_channels.coupling_per_w_km

    def on_pumps(self, _count: int) -> Medium:
        return self.of_pumps

    def gain_per_km(self, power_w: Field) -> Field:
        of_channels = self.of_channels.gain_per_km(matmul_for_reverse(power_w, self.shares))
        return jnp.concatenate([of_channels, self.of_pumps.gain_per_km(power_w)], axis=-1)

    def noise_w_per_thz_km(self, power_w: Field) -> Float[Array, "pieces nodes channels"]:
        """A channel emits nothing into itself, so its own share of the sources is taken out."""
        count = len(self.of_channels.target_thz)
        own_per_thz_km = jnp.sum(self.shares[:count].T * self.of_channels.emission_per_thz_km, axis=1, keepdims=True)
        from_all = self.of_channels.noise_w_per_thz_km(matmul(power_w, self.shares))
        return jnp.maximum(from_all - own_per_thz_km * power_w[..., :count], 0)

    def log_gain_error(self, grid: Grid, power_w: Field) -> Float[Array, "pieces nodes channels"]:
        """From how far each channel would move with half as many sources."""
        change_w = matmul(power_w, self.shares - self.coarse_shares)
        return _SAFETY * jnp.abs(grid.running_integral(self.of_channels.gain_per_km(change_w)))


def medium_for(
    span: PackedSpan, channels: Channels, wave_thz: Float[Array, " waves"], node_count: int
) -> Medium | GatheredMedium:
    """The exact one for up to 256 channels."""
    count = channels.count
    group_size = -(-count // max(_FEWEST_GROUPS, _GROUPS_FOR_A_STEP * (node_count - 1)))
    if group_size < _SMALLEST_GROUP:
        return Medium.of(span, wave_thz, wave_thz)
    channel_thz, pump_thz = jnp.split(wave_thz, [count])
    half_thz = channels.symbol_rate_gbd / 2e3
    edge_thz = jnp.append((channel_thz - half_thz)[::group_size], channel_thz[-1] + half_thz[-1])

    def shares_between(below: Int[np.ndarray, " channels"], step: int) -> Float[Array, "waves sources"]:
        above = np.minimum(below + step, len(edge_thz) - 1)
        upper = ((channel_thz - edge_thz[below]) / (edge_thz[above] - edge_thz[below]))[:, None]
        edge = jnp.arange(len(edge_thz))
        of_channels = jnp.where(edge == below[:, None], 1 - upper, jnp.where(edge == above[:, None], upper, 0))
        pumps = len(pump_thz)
        return jnp.vstack([jnp.pad(of_channels, ((0, 0), (0, pumps))), jnp.eye(pumps, len(edge) + pumps, len(edge))])

    group = np.arange(count) // group_size
    return GatheredMedium(
        shares=shares_between(group, 1),
        coarse_shares=shares_between(group - group % 2, 2),
        of_channels=Medium.of(span, jnp.concatenate([edge_thz, pump_thz]), channel_thz),
        of_pumps=Medium.of(span, wave_thz, pump_thz),
    )
