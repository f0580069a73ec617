"""Estimates of what the equations leave out: depletion by ASE, and mixing between a pump and a channel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.link import Fiber
from jaxisrs.link.curve import values_of
from jaxisrs.numerics.arrays import for_any_member, matmul
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.raman.grid import piecewise_product
from jaxisrs.raman.medium import Medium, beta2_ps2_km
from jaxisrs.raman.solver import SolvedSpan

_PROBES = 40
_STOKES_REACH_THZ = 15.5
_SEED_W = 3e-6  # 2hf over the width of the gain spectrum
_SLIGHT_DB = 0.05  # on 1,200 random spans below this rough figure, the probed one stayed under 0.008 dB
_ZERO_REACH_THZ = 0.3  # about 2 nm, by which a real fiber's zero of dispersion wanders along its length
_WEAKEST_PUMP_W = 0.005


@quick_jit
def ase_depletion_db(solved: SolvedSpan) -> Float[Array, " channels"]:
    """The largest change in each channel's power that noise would cause, to first order, or 0 where that is slight."""
    may_matter = for_any_member(_rough_depletion_db(solved) > _SLIGHT_DB)
    return jax.lax.cond(may_matter, lambda: _probed_depletion_db(solved), lambda: jnp.zeros(solved.channels.count))


def _rough_depletion_db(solved: SolvedSpan) -> Float[Array, ""]:
    """As if all the noise had the peak gain from every wave, and the least loss."""
    grid = solved.grid
    fibers = solved.span.fibers
    peak_per_w_km = jnp.maximum(solved.span.raman_peak_per_w_km, jnp.max(solved.medium.coupling_per_w_km))
    loss_per_km = (jnp.min(values_of(fibers.loss_db_km)) + jnp.min(values_of(fibers.extra_loss_db_km))) / DB_PER_NEPER
    gain_per_km = peak_per_w_km * jnp.sum(solved.power_w, axis=-1, keepdims=True)
    log_gain = grid.running_integral(gain_per_km).ravel()
    z_km = grid.z_km.ravel()
    weight_km = grid.weight_km.ravel()
    between = jnp.exp(jnp.abs(log_gain[:, None] - log_gain) - loss_per_km * jnp.abs(z_km[:, None] - z_km))
    noise_w_km = _SEED_W * jnp.sum(weight_km[:, None] * between * weight_km * gain_per_km.ravel())
    return DB_PER_NEPER * peak_per_w_km * noise_w_km


def _probed_depletion_db(solved: SolvedSpan) -> Float[Array, " channels"]:
    """A comb of probes carries the noise both ways, since it also grows where there is no channel."""
    grid = solved.grid
    waves = solved.waves
    power_w = solved.power_w
    carrying = waves.launch_w > 0
    highest = jnp.max(jnp.where(carrying, waves.frequency_thz, waves.frequency_thz[0]))
    lowest = jnp.min(jnp.where(carrying, waves.frequency_thz, highest)) - _STOKES_REACH_THZ
    width_thz = (highest - lowest) / _PROBES
    probe_thz = lowest + width_thz * (jnp.arange(_PROBES) + 0.5)
    probed = Medium.of(solved.span, waves.frequency_thz, probe_thz)

    gain = jnp.exp(jnp.clip(probed.log_gain(grid, power_w), -40, 40)).reshape(-1, _PROBES)
    born_w = (width_thz * probed.noise_w_per_thz_km(power_w) * grid.weight_km[..., None]).reshape(-1, _PROBES)
    before = jnp.tri(len(gain)) - jnp.eye(len(gain)) / 2
    noise_w = gain * matmul(before, born_w / gain) + matmul(before.T, born_w * gain) / gain

    from_probes = -probed.coupling_per_w_km.mT * waves.frequency_thz / probe_thz[:, None]
    direct = waves.from_entry(
        grid.running_integral(piecewise_product(noise_w.reshape(*grid.z_km.shape, -1), from_probes))
    )
    indirect = waves.from_entry(grid.running_integral(solved.medium.gain_per_km(power_w * direct)))
    return DB_PER_NEPER * jnp.max(jnp.abs(direct + indirect), axis=(0, 1))[: solved.channels.count]


@quick_jit
def matched_to_a_pump(solved: SolvedSpan) -> Bool[Array, " channels"]:
    """The channels whose mean frequency with a forward pump lies near a zero of the dispersion.

    A backward pump passes a channel at twice the speed of light in the fiber, and is matched to none.
    """
    count = solved.channels.count
    mean_thz = (solved.waves.frequency_thz[count:, None] + solved.channels.frequency_thz) / 2

    def in_section(fiber: Fiber) -> Bool[Array, "pumps channels"]:
        below, above = beta2_ps2_km(fiber, jnp.stack([mean_thz - _ZERO_REACH_THZ, mean_thz + _ZERO_REACH_THZ]))
        return below * above <= 0

    matched = jax.vmap(in_section)(solved.span.fibers)[solved.grid.section]
    strong = solved.span.forward & (solved.power_w[:, 0, count:] > _WEAKEST_PUMP_W)
    return jnp.any(matched & strong[..., None], axis=(0, 1))
