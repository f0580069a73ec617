"""The waves in a span, and how strongly each pair exchanges power."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ
from jaxisrs.link.stacking import PackedFiber, PackedSpan
from jaxisrs.numerics.arrays import from_db
from jaxisrs.numerics.interpolation import interpolate, interpolate_even
from jaxisrs.raman.grid import in_each_piece

_AREA_SAMPLES = 512


class Waves(NamedTuple):
    """The channels, and then the pumps."""

    frequency_thz: Float[Array, " waves"]
    launch_w: Float[Array, " waves"]  # inside the fiber, at the end where the wave enters
    forward: Bool[Array, " waves"]
    loss_per_km: Float[Array, "#pieces waves"]
    coupling_per_w_km: Float[Array, "#pieces waves waves"]  # C[k, i]: the gain of wave i for each watt in wave k


def make_waves(span: PackedSpan, channel_thz: Float[Array, " channels"], launch_w: Float[Array, " channels"]) -> Waves:
    pump_thz = LIGHT_SPEED_NM_THZ / span.wavelength_nm
    pump_w = span.power_mw / 1e3 * from_db(-span.pump_loss_db.at(pump_thz))
    frequency_thz = jnp.concatenate([channel_thz, pump_thz])
    forward = jnp.concatenate([jnp.ones(len(channel_thz), bool), span.forward])
    connector_db = jnp.where(forward, span.connector_in_db, span.connector_out_db)
    return Waves(
        frequency_thz,
        jnp.concatenate([launch_w, pump_w]) * from_db(-connector_db),
        forward,
        in_each_piece(span, lambda fiber: attenuation_per_km(fiber, frequency_thz)),
        in_each_piece(span, lambda fiber: coupling(fiber, frequency_thz, frequency_thz)),
    )


def attenuation_per_km(fiber: PackedFiber, frequency_thz: Float[Array, " waves"]) -> Float[Array, " waves"]:
    return (fiber.loss_db_km.at(frequency_thz) + fiber.extra_loss_db_km.at(frequency_thz)) / DB_PER_NEPER


def coupling(
    fiber: PackedFiber, source_thz: Float[Array, " sources"], target_thz: Float[Array, " targets"]
) -> Float[Array, "sources targets"]:
    """C = g from a source above the target, and −g f_i/f_k from one below it, so that photons are conserved."""
    f_k = source_thz[:, None]
    f_i = target_thz[None, :]
    above = f_k >= f_i
    offset_thz = jnp.where(above, f_k - f_i, f_i - f_k)
    areas = fiber.effective_area_um2.at(source_thz)[:, None] + fiber.effective_area_um2.at(target_thz)[None, :]
    scale = jnp.where(above, f_k, f_i) * (fiber.raman_reference_nm / LIGHT_SPEED_NM_THZ)
    scale *= _reference_areas_um2(fiber, offset_thz) / areas
    gain = _gain_per_w_km(fiber, offset_thz) * jnp.where(fiber.scales_raman_gain, scale, 1)
    return gain * jnp.where(above, 1, -f_i * (1 / f_k))  # a quotient for each pair would take far longer


def _gain_per_w_km(fiber: PackedFiber, offset_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    points = fiber.raman_gain_per_w_km.points
    values = fiber.raman_gain_per_w_km.value * fiber.raman_gain_scale
    # Equal frequencies exchange nothing. Subtracting, not masking, keeps the slope that parts two such pumps.
    at_zero = jnp.where((offset_thz == 0) & (points[1] == 0), values[1], 0)
    return jnp.where(offset_thz <= points[-1], interpolate(offset_thz, points, values) - at_zero, 0)


def _reference_areas_um2(fiber: PackedFiber, offset_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A(f_ref) + A(f_ref − Δ), read from an even table to spare a search for each pair."""
    area = fiber.effective_area_um2
    if len(area.value) == 1:
        return 2 * area.value[0]
    reference_thz = LIGHT_SPEED_NM_THZ / fiber.raman_reference_nm
    reach_thz = jax.lax.stop_gradient(jnp.minimum(fiber.raman_gain_per_w_km.points[-1], 0.9 * reference_thz))
    areas = area.at(reference_thz - reach_thz * jnp.linspace(0, 1, _AREA_SAMPLES))
    return interpolate_even(jnp.minimum(offset_thz * (1 / reach_thz), 1), areas[0] + areas)
