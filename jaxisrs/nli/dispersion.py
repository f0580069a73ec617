"""What a span's interference depends on besides power: the channel plan, the dispersion and the length.

A span of several fibers is taken as one uniform fiber that causes the same interference. The phase of a beat grows with
the dispersion that it has passed, so measure distance by that: s = ∫ w dz, where w = |β2|/mean |β2|. Then
∫ γ ρ e^{j∫φ dz} dz is the integral of a uniform fiber whose profile is g = γρ/w. That is exact for SPM while β2 keeps
its sign. XPM between distant channels is stretched a little differently, and `pair_factor` mends that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.link import Channels, Fiber
from jaxisrs.link.curve import at_frequency
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.nli.kernels import lags
from jaxisrs.numerics.arrays import checkpoint_if_large, divide, gauss, matmul, pick
from jaxisrs.numerics.interpolation import cell
from jaxisrs.raman.grid import Grid
from jaxisrs.raman.medium import beta2_ps2_km

FOUR_PI2 = 4 * jnp.pi**2
_NO_DISPERSION_PS2_KM = 1e-4
_LEAST_SHARE_OF_MEAN = 0.03

_SAMPLES_IN_PIECE = 513
_NODES_IN_OVERLAP = 24
_NODES_AT_ONCE = 4_000_000
_THINNEST_PIECE = 1e-6  # as a share of the span; a thinner one is read at its start

# The equivalent fiber is unreliable where more than these shares lie in sections that it cannot stand for.
_LEAST_STRETCH = 0.1
_MOST_ODD_POWER = 0.03
_MOST_UNDONE_DISPERSION = 0.03


class Geometry(NamedTuple):
    frequency_thz: Float[Array, " channels"]
    bandwidth_thz: Float[Array, " channels"]
    length_km: Float[Array, ""]
    delay_ps2_thz_km: Float[Array, " channels"]  # ∫β2 df from the first channel
    beta2_ps2_km: Float[Array, " channels"]
    beta2_slope_ps3_km: Float[Array, " channels"]  # dβ2/df across the channel

    @property
    def mismatch(self) -> Float[Array, "channels channels"]:
        """r(0) = 4π² ∫β2 df from channel i to channel k, in 1/(THz km), indexed [i, k]."""
        return FOUR_PI2 * (self.delay_ps2_thz_km[None, :] - self.delay_ps2_thz_km[:, None])


def span_geometry(channels: Channels, span: PackedSpan) -> Geometry:
    """For several fibers, that of the equivalent uniform one, in which no section undoes another's dispersion."""
    if not span.has_joints:
        return _fiber_geometry(channels, pick(span.fibers, 0), span.length_km)
    sections = section_geometries(channels, span)
    share = span.section_km / span.length_km
    signed_share = jnp.where(sections.beta2_ps2_km[:, 0] > 0, -share, share)
    sign = jnp.where(matmul(signed_share, sections.beta2_ps2_km) > 0, 1, -1)
    return Geometry(
        frequency_thz=sections.frequency_thz[0],
        bandwidth_thz=sections.bandwidth_thz[0],
        length_km=span.length_km,
        delay_ps2_thz_km=matmul(signed_share, sections.delay_ps2_thz_km),
        beta2_ps2_km=sign * matmul(share, floored_beta2_ps2_km(sections, share)),
        beta2_slope_ps3_km=matmul(signed_share, sections.beta2_slope_ps3_km),
    )


def section_geometries(channels: Channels, span: PackedSpan) -> Geometry:
    return jax.vmap(_fiber_geometry, (None, 0, 0))(channels, span.fibers, span.section_km)


def floored_beta2_ps2_km(sections: Geometry, share: Float[Array, " sections"]) -> Float[Array, "sections channels"]:
    """|β2|, raised where it would squeeze a section to nothing in the equivalent fiber."""
    size = jnp.hypot(sections.beta2_ps2_km, _NO_DISPERSION_PS2_KM)
    return jnp.maximum(size, _LEAST_SHARE_OF_MEAN * matmul(share, size))


def _fiber_geometry(channels: Channels, fiber: Fiber, length_km: Float[Array, ""]) -> Geometry:
    frequency_thz = jnp.asarray(channels.frequency_thz)
    bandwidth_thz = jnp.asarray(channels.symbol_rate_gbd / 1e3)
    # Summing from neighbor to neighbor keeps the delays small, which float32 needs.
    gaps_thz = jnp.diff(frequency_thz, prepend=frequency_thz[0])
    t, weight = gauss(6)
    probes_thz = [frequency_thz + side * bandwidth_thz / 2 for side in (-1, 0, 1)]
    beta2 = beta2_ps2_km(fiber, jnp.concatenate([jnp.stack(probes_thz), frequency_thz - t[:, None] * gaps_thz]))
    # XLA would repeat the last steps of a `cumsum` for every pair of channels.
    delay = matmul(jnp.tri(len(gaps_thz)), gaps_thz * matmul(weight, beta2[3:]))
    slope = (beta2[2] - beta2[0]) / bandwidth_thz
    return Geometry(frequency_thz, bandwidth_thz, length_km, delay, beta2[1], slope)


class Spliced(NamedTuple):
    """What sets a span's sections apart, channel by channel."""

    has_joints: Bool[Array, ""]  # false for a span of one fiber in a line where others have several
    share: Float[Array, " sections"]  # of the length
    geometries: Geometry  # each section's
    stretch: Float[Array, "sections channels"]  # w
    mean_gamma_per_w_km: Float[Array, " channels"]
    gamma_ratio: Float[Array, "sections channels"]  # to that mean

    @classmethod
    def of(cls, channels: Channels, span: PackedSpan) -> "Spliced":
        geometries = section_geometries(channels, span)
        share = span.section_km / span.length_km
        beta2 = floored_beta2_ps2_km(geometries, share)
        gamma = jax.vmap(lambda fiber: at_frequency(fiber.gamma_per_w_km, channels.frequency_thz))(span.fibers)
        mean_gamma = matmul(share, gamma)
        return cls(
            has_joints=span.has_section[1],
            share=share,
            geometries=geometries,
            stretch=beta2 / matmul(share, beta2),
            mean_gamma_per_w_km=mean_gamma,
            gamma_ratio=jnp.where(mean_gamma > 0, jnp.maximum(divide(gamma, mean_gamma), 1e-6), 1),
        )

    def by_section(
        self, grid: Grid, values: Float[Array, "pieces nodes channels"]
    ) -> Float[Array, "sections channels"]:
        """∫ values dz over each section."""
        by_piece = jnp.sum(grid.weight_km[..., None] * values, axis=1)
        return jax.ops.segment_sum(by_piece, grid.section, len(self.share))

    def autocorrelation(
        self, grid: Grid, log_rho: Float[Array, "pieces nodes channels"], lag_count: int
    ) -> Float[Array, "lags channels"]:
        """R(τ)/L of g. Here and below, ρ already holds `gamma_ratio`."""
        stretch = self.stretch[grid.section]
        widths = jnp.diff(grid.edges)[:, None] * stretch
        log_g = grid.sample_evenly(log_rho, _SAMPLES_IN_PIECE) - jnp.log(stretch)[:, None]
        by_channel = widths.T, jnp.moveaxis(log_g, -1, 0)

        def of_channel(channel: tuple[Array, Array]) -> Array:
            return jax.vmap(_correlation_at, (None, None, 0))(*channel, jnp.asarray(lags(lag_count)))

        nodes_each = 2 * len(widths) * lag_count * _NODES_IN_OVERLAP
        count = log_rho.shape[-1]
        at_once = min(max(_NODES_AT_ONCE // nodes_each, 1), count)
        return jax.lax.map(checkpoint_if_large(of_channel, nodes_each * count // 2), by_channel, batch_size=at_once).T

    def pair_factor(
        self, geometry: Geometry, grid: Grid, rho: Float[Array, "pieces nodes channels"]
    ) -> Float[Array, "channels channels"]:
        """The true I_ik over the equivalent fiber's, from their limits for much walk-off: Σ γ² ∫ρ² dz/|r|."""
        energy_km = self.by_section(grid, rho**2)
        equivalent_km = jnp.sum(energy_km / self.stretch, axis=0)
        # Below this mismatch the channels do not walk off, and the dispersion no longer matters.
        least = 2 * jnp.pi * equivalent_km / (geometry.bandwidth_thz[:, None] * grid.integral(rho) ** 2)

        def of_section(section: Geometry, gamma_ratio: Array, stretch: Array, energy_km: Array) -> Array:
            own_gamma = (gamma_ratio[:, None] / gamma_ratio) ** 2  # γ counts at the channel under test
            return own_gamma * energy_km / jnp.hypot(section.mismatch, least * stretch)

        true = jnp.sum(jax.vmap(of_section)(self.geometries, self.gamma_ratio, self.stretch, energy_km), axis=0)
        return true * jnp.hypot(geometry.mismatch, least) / equivalent_km

    def is_unreliable(self, grid: Grid, rho: Float[Array, "pieces nodes channels"]) -> Bool[Array, " channels"]:
        """Where a section undoes the others' dispersion, or has almost none."""
        power_share = self.by_section(grid, rho) / grid.integral(rho)
        dispersion_share = self.share[:, None] * self.stretch

        def in_minority(shares: Float[Array, "sections channels"]) -> Float[Array, " channels"]:
            normal = jnp.sum(jnp.where(self.geometries.beta2_ps2_km > 0, shares, 0), axis=0)
            return jnp.minimum(normal, 1 - normal)

        flat_share = jnp.sum(jnp.where(self.stretch < _LEAST_STRETCH, power_share, 0), axis=0)
        undone = in_minority(dispersion_share) > _MOST_UNDONE_DISPERSION
        return undone | (in_minority(power_share) + flat_share > _MOST_ODD_POWER)


def _correlation_at(
    widths: Float[Array, " pieces"], log_g: Float[Array, "pieces samples"], lag: Float[Array, ""]
) -> Float[Array, ""]:
    """∫ g(s) g(s + τ) ds, by a Gauss rule between every two places where one of the factors jumps."""
    starts = jnp.cumsum(widths) - widths
    jumps = jnp.sort(jnp.clip(jnp.concatenate([starts[1:], starts[1:] - lag]), 0, 1 - lag))
    breaks = jnp.concatenate([jnp.zeros(1), jumps, (1 - lag)[None]])
    lengths = jnp.diff(breaks)
    t, weight = gauss(_NODES_IN_OVERLAP)

    def log_g_from(first: Float[Array, " overlaps"]) -> Float[Array, "overlaps nodes"]:
        piece = jnp.sum((first + lengths / 2)[:, None] > starts[1:], axis=1)[:, None]
        along = (first[:, None] + lengths[:, None] * t - starts[piece]) / jnp.maximum(widths[piece], _THINNEST_PIECE)
        index, share = cell(jnp.clip(along, 0, 1), log_g.shape[1])
        return (1 - share) * log_g[piece, index] + share * log_g[piece, index + 1]

    products = jnp.exp(log_g_from(breaks[:-1]) + log_g_from(breaks[:-1] + lag))
    return jnp.sum(lengths[:, None] * np.asarray(weight) * products)
