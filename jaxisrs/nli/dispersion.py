"""What the interference in a span depends on besides power: the channel plan, the dispersion and the length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxisrs.link import Channels, Fiber
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.numerics.arrays import gauss, matmul, pick
from jaxisrs.raman.medium import beta2_ps2_km

FOUR_PI2 = 4 * jnp.pi**2
_NO_DISPERSION_PS2_KM = 1e-4
_LEAST_SHARE_OF_MEAN = 0.03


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
