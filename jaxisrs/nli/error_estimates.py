"""Estimates of how far a span's interference may be off, by cause."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxisrs.nli.span_view import Integrals, UniformSpan
from jaxisrs.numerics.arrays import divide, matmul
from jaxisrs.numerics.compiling import quick_jit

# Of the frequency pairs in two channels, the share that mixes with a third channel into the one under test.
_MIXING_OVERLAP = 0.75
_JOINT_WEIGHT = 3.0  # about 1 + ln(walk-off) for neighboring channels


class ErrorEstimates(NamedTuple):
    """Each is an amount of interference, as a ratio to the channel's power, so that spans add."""

    total: Float[Array, " channels"]  # the Gaussian, incoherent interference that the others are measured against
    poor_fit: Float[Array, " channels"]
    low_dispersion: Float[Array, " channels"]
    four_wave_mixing: Float[Array, " channels"]
    published_spm: Float[Array, " channels"]
    next_span_beat: Float[Array, " channels"]
    far_span_beat: Float[Array, " channels"]
    unlike_sections: Float[Array, " channels"]

    @classmethod
    def none(cls, like: Float[Array, " channels"]) -> "ErrorEstimates":
        return cls(*[jnp.zeros_like(like)] * len(cls._fields))


@quick_jit
def estimate_errors(
    span: UniformSpan, integrals: Integrals, pairs: Float[Array, "channels channels"]
) -> ErrorEstimates:
    """`pairs` is the XPM on channel i from channel k."""
    strength = span.strength
    density_w_thz = span.density_w_thz
    own_strength = strength * density_w_thz**2
    rho = jnp.exp(span.log_rho)
    spm = own_strength * (integrals.own if integrals.sound_own is None else integrals.sound_own)
    ones = jnp.ones_like(spm)
    none = jnp.zeros_like(spm)
    next_span_beat, far_span_beat = _beats(span, density_w_thz, rho)
    errors = ErrorEstimates(
        total=spm + matmul(pairs, ones),
        poor_fit=none,
        low_dispersion=none,
        four_wave_mixing=strength * _mixing(span, density_w_thz, span.grid.integral(rho), span.square_jumps),
        published_spm=jnp.abs(own_strength * integrals.own - spm),
        next_span_beat=strength * next_span_beat,
        far_span_beat=strength * far_span_beat,
        unlike_sections=none,
    )
    if span.spliced:
        errors = errors._replace(unlike_sections=errors.total * span.spliced.is_unreliable(span.grid, rho))
    if integrals.fit_error is None:
        return errors
    return errors._replace(
        poor_fit=spm * integrals.fit_error + matmul(pairs, integrals.fit_error),
        low_dispersion=matmul(pairs * _walk_off_error(span, integrals.cross, span.square_integral_km), ones),
    )


def coherent_excess(errors: ErrorEstimates, span_count: Array) -> Float[Array, " channels"]:
    """What the beats between a line's spans add to its interference, as if each span's neighbors were like it."""
    # Σ (n − m)/(n m) for m from 2 to n − 1, with the harmonic sum as a logarithm.
    far_weight = jnp.log(span_count - 0.5) + jnp.euler_gamma - 2 + 2 / span_count
    return (1 - 1 / span_count) * errors.next_span_beat + (span_count > 2) * far_weight * errors.far_span_beat


def format_error(
    kurtosis: Float[Array, " channels"],
    spm: Float[Array, " channels"],
    xpm_correction: Float[Array, " channels"],
    coherence_shortfall: Float[Array, " channels"],
    span_phase: Float[Array, " channels"],
    span_count: Array,
) -> Float[Array, " channels"]:
    """How far a line's interference may lie from the EGN model's, where channels have modulation formats.

    The paper's SPM is that of Gaussian symbols at the channel's center. A format lowers it, until dispersion has mixed
    the symbols, and so does the matched filter. The numbers are fitted to `Egn` on random lines. `span_phase` is
    4π² |β2| L B², and `xpm_correction` is what the formats took from the XPM.
    """
    has_format = kurtosis != 0
    unmixed = (span_count**1.5 * (1 + span_phase / 30)) ** -0.25
    overstated = has_format * spm * (0.15 - 0.86 * kurtosis * unmixed)
    understated = 0.1 * xpm_correction + has_format * 0.9 * coherence_shortfall
    scatter = has_format * 0.05 * spm + 0.2 * jnp.abs(xpm_correction)
    return jnp.abs(overstated - understated) + scatter


def _beats(
    span: UniformSpan, density_w_thz: Float[Array, " channels"], rho: Float[Array, "pieces nodes channels"]
) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
    """The beat of a span's interference with the next span's, and m times that with the span m further on.

    Each is the kernel of I at a mean lag, times (∫ρ dz)². The kernels join their limits for no dispersion and for much.
    """
    geometry = span.geometry
    z_km = span.grid.z_km.ravel()
    b = span.geometry.bandwidth_thz
    weighted_km = (span.grid.weight_km[..., None] * rho).reshape(len(z_km), -1)
    area_km2 = span.grid.integral(rho) ** 2
    length_km = geometry.length_km
    nearness = matmul(1 / (1.01 * length_km + z_km[:, None] - z_km), weighted_km)
    lag_km = area_km2 / matmul(jnp.ones_like(z_km), weighted_km * nearness)

    def spm(lag_km: Array) -> Array:
        kernel = 1 / jnp.hypot(2 * jnp.pi * geometry.beta2_ps2_km * lag_km, 4 / (3 * b**2))
        return 2 * density_w_thz**2 * area_km2 * kernel

    # XPM beats mostly across the joint, where one span's ρ(L) meets the next one's ρ(0).
    joint_km2 = area_km2 + _JOINT_WEIGHT * rho[-1, -1] * lag_km**2
    kernel = (1 - jnp.eye(len(b))) / ((geometry.mismatch * lag_km) ** 2 / 2 + 4 / (3 * b[:, None] * b))
    return spm(lag_km) + 4 * matmul(kernel, density_w_thz**2 * joint_km2), 2 * spm(2 * length_km)


def _walk_off_error(
    span: UniformSpan, cross: Float[Array, "channels channels"], square_integral_km: Float[Array, " channels"]
) -> Float[Array, "channels channels"]:
    """The share by which the closed form overstates each I_ik.

    It is exact in the limit of much walk-off, 2π B_k ∫ρ² dz/|r|. Against the integral on random spans, its error
    is at most about 1.4 times its shortfall from that limit, and levels off where there is no walk-off.
    """
    to_limit = jnp.abs(span.geometry.mismatch) / (2 * jnp.pi * span.geometry.bandwidth_thz * square_integral_km)
    return jnp.clip(1.4 * (1 - cross * to_limit), 0, 0.36)


def _mixing(
    span: UniformSpan,
    density_w_thz: Float[Array, " channels"],
    effective_km: Float[Array, " channels"],
    ends: Float[Array, " channels"],
) -> Float[Array, " channels"]:
    """The GN integral over channels k and l that both differ from i, with |∫ρ e^{jφz} dz|² taken as a Lorentzian.

    The sum over l joins its limits for no dispersion and for much, which keeps the cost at N².
    """
    frequency_thz = span.geometry.frequency_thz
    bandwidth_thz = span.geometry.bandwidth_thz
    others = 1 - jnp.eye(len(ends))
    power_w = density_w_thz * bandwidth_thz
    spread_thz2 = jnp.where(others, (frequency_thz[:, None] - frequency_thz) ** 2 - bandwidth_thz**2 / 4, jnp.inf)
    other_w = matmul(others, power_w)
    nearest_thz2 = divide(other_w, matmul(1 / spread_thz2, power_w))
    efficiency_km2 = others / (effective_km**-2 + span.geometry.mismatch**2 * nearest_thz2[:, None] / ends)
    # As much lands on a weak channel as on its neighbors. That is large beside its own NLI, but not beside its ASE.
    mean_density_w_thz = divide(jnp.sum(power_w), jnp.sum(jnp.where(power_w > 0, bandwidth_thz, 0)))
    reference_w_thz = jnp.maximum(density_w_thz, mean_density_w_thz)
    mixing = _MIXING_OVERLAP * divide(other_w, reference_w_thz) * matmul(efficiency_km2, power_w * density_w_thz)
    return jnp.where(jnp.count_nonzero(power_w) > 2, mixing, 0)
