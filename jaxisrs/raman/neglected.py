"""Estimates of what the equations leave out: depletion by ASE, and mixing between a pump and a channel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER, PLANCK_W_PER_THZ2
from jaxisrs.link.stacking import PackedFiber, PackedSpan
from jaxisrs.numerics.arrays import for_any_member, matmul
from jaxisrs.raman.grid import Grid, in_each_piece, piecewise_product
from jaxisrs.raman.medium import Waves, attenuation_per_km, coupling
from jaxisrs.raman.noise import emission_per_w_km
from jaxisrs.raman.solver import Field, along_each_wave, raman_gain

_PROBES = 40
_STOKES_REACH_THZ = 15.5
_SEED_W = 3e-6  # 2hf over the width of the gain spectrum
_SLIGHT_DB = 0.05  # on 1,200 random spans below this rough figure, the probed one stayed under 0.008 dB

_REACH_THZ = 0.3  # about 2 nm, by which a real fiber's zero wanders along its length
_WEAKEST_PUMP_W = 0.005


def ase_depletion_db(span: PackedSpan, grid: Grid, waves: Waves, power_w: Field) -> Float[Array, " waves"]:
    """The largest change in each wave's power that noise would cause, to first order, or 0 where that is slight."""
    may_matter = for_any_member(_rough_depletion_db(span, grid, waves, power_w) > _SLIGHT_DB)
    return jax.lax.cond(
        may_matter, lambda: _probed_depletion_db(span, grid, waves, power_w), lambda: jnp.zeros_like(power_w[0, 0])
    )


def _rough_depletion_db(span: PackedSpan, grid: Grid, waves: Waves, power_w: Field) -> Float[Array, ""]:
    """As if all the noise had the peak gain from every wave, and the least loss."""
    fibers = span.fibers
    peak_per_w_km = jnp.maximum(span.raman_peak_per_w_km, jnp.max(waves.coupling_per_w_km))
    loss_per_km = (jnp.min(fibers.loss_db_km.value) + jnp.min(fibers.extra_loss_db_km.value)) / DB_PER_NEPER
    gain_per_km = peak_per_w_km * jnp.sum(power_w, axis=-1, keepdims=True)
    log_gain = grid.running_integral(gain_per_km).ravel()
    z_km = grid.z_km.ravel()
    weight_km = grid.weight_km.ravel()
    between = jnp.exp(jnp.abs(log_gain[:, None] - log_gain) - loss_per_km * jnp.abs(z_km[:, None] - z_km))
    noise_w_km = _SEED_W * jnp.sum(weight_km[:, None] * between * weight_km * gain_per_km.ravel())
    return DB_PER_NEPER * peak_per_w_km * noise_w_km


def _probed_depletion_db(span: PackedSpan, grid: Grid, waves: Waves, power_w: Field) -> Float[Array, " waves"]:
    """A comb of probes carries the noise both ways, since it also grows where there is no channel."""
    carrying = waves.launch_w > 0
    highest = jnp.max(jnp.where(carrying, waves.frequency_thz, waves.frequency_thz[0]))
    lowest = jnp.min(jnp.where(carrying, waves.frequency_thz, highest)) - _STOKES_REACH_THZ
    width_thz = (highest - lowest) / _PROBES
    probe_thz = lowest + width_thz * (jnp.arange(_PROBES) + 0.5)

    to_probes = in_each_piece(span, lambda fiber: coupling(fiber, waves.frequency_thz, probe_thz))
    loss_per_km = in_each_piece(span, lambda fiber: attenuation_per_km(fiber, probe_thz))
    log_gain = grid.running_integral(piecewise_product(power_w, to_probes))
    log_gain -= grid.accumulated(loss_per_km) + grid.point_loss[:, None, None]
    temperature_k = in_each_piece(span, lambda fiber: fiber.temperature_k)
    emission = piecewise_product(power_w, emission_per_w_km(to_probes, waves.frequency_thz, probe_thz, temperature_k))
    born_w = 2 * PLANCK_W_PER_THZ2 * probe_thz * width_thz * emission * grid.weight_km[..., None]

    gain = jnp.exp(jnp.clip(log_gain, -40, 40)).reshape(-1, _PROBES)
    born_w = born_w.reshape(-1, _PROBES)
    before = jnp.tri(len(gain)) - jnp.eye(len(gain)) / 2
    noise_w = gain * matmul(before, born_w / gain) + matmul(before.T, born_w * gain) / gain

    from_probes = -to_probes.mT * waves.frequency_thz / probe_thz[:, None]
    direct = along_each_wave(
        waves, grid.running_integral(piecewise_product(noise_w.reshape(log_gain.shape), from_probes))
    )
    return DB_PER_NEPER * jnp.max(jnp.abs(direct + raman_gain(grid, waves, power_w * direct)), axis=(0, 1))


def matched_to_a_pump(span: PackedSpan, grid: Grid, waves: Waves, power_w: Field) -> Bool[Array, " channels"]:
    """The channels whose mean frequency with a forward pump lies near a zero of the dispersion.

    A backward pump passes a channel at twice the speed of light in the fiber, and is matched to none.
    """
    count = len(waves.forward) - len(span.forward)
    mean_thz = (waves.frequency_thz[count:, None] + waves.frequency_thz[:count]) / 2

    def in_section(fiber: PackedFiber) -> Bool[Array, "pumps channels"]:
        around_thz: Float[Array, "2 pumps channels"] = jnp.stack([mean_thz - _REACH_THZ, mean_thz + _REACH_THZ])
        below, above = fiber.beta2_ps2_km(around_thz)
        return below * above <= 0

    matched = jax.vmap(in_section)(span.fibers)[grid.section]
    strong = span.forward & (power_w[:, 0, count:] > _WEAKEST_PUMP_W)
    return jnp.any(matched & strong[..., None], axis=(0, 1))
