"""The Raman equation of one span: how the waves in it amplify, and add noise to, light at any frequency.

s_i dP_i/dz = (−α_i + Σ_k C_ik P_k) P_i
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ, PLANCK_OVER_BOLTZMANN_K_PER_THZ, PLANCK_W_PER_THZ2
from jaxisrs.link import Fiber
from jaxisrs.link.curve import PackedCurve, at_frequency
from jaxisrs.link.fiber import RAMAN_REFERENCE_NM
from jaxisrs.link.stacking import PackedSpan, given_or, is_given
from jaxisrs.numerics.arrays import divide, from_db, spread_over_rows
from jaxisrs.numerics.interpolation import interpolate, interpolate_even
from jaxisrs.raman.grid import Field, Grid, in_each_piece, piecewise_product

_AREA_SAMPLES = 512


class Waves(NamedTuple):
    """The channels, and then the pumps."""

    frequency_thz: Float[Array, " waves"]
    launch_w: Float[Array, " waves"]  # inside the fiber, at the end where the wave enters
    forward: Bool[Array, " waves"]

    @classmethod
    def entering(
        cls, span: PackedSpan, channel_thz: Float[Array, " channels"], launch_w: Float[Array, " channels"]
    ) -> "Waves":
        pump_thz = LIGHT_SPEED_NM_THZ / span.pumps.wavelength_nm
        pump_w = span.pumps.power_mw / 1e3 * from_db(-at_frequency(span.pump_loss_db, pump_thz))
        forward = jnp.concatenate([jnp.ones(len(channel_thz), bool), span.forward])
        connector_db = jnp.where(forward, span.connector_in_db, span.connector_out_db)
        entering_w = jnp.concatenate([launch_w, pump_w]) * from_db(-connector_db)
        return cls(jnp.concatenate([channel_thz, pump_thz]), entering_w, forward)

    def from_entry(self, from_input: Field) -> Field:
        """Turn sums that run from the span's input into sums that run from where each wave enters."""
        total = spread_over_rows(from_input.shape[1], from_input[-1, -1])[0]
        return jnp.where(self.forward, from_input, total - from_input)


class Medium(NamedTuple):
    """A span's fiber, as light at the target frequencies meets it when the sources carry power."""

    source_thz: Float[Array, " sources"]
    target_thz: Float[Array, " targets"]
    loss_per_km: Float[Array, "#pieces targets"]
    coupling_per_w_km: Float[Array, "#pieces sources targets"]  # the target's gain for each watt in the source
    temperature_k: Float[Array, " #pieces"]

    @classmethod
    def of(
        cls, span: PackedSpan, source_thz: Float[Array, " sources"], target_thz: Float[Array, " targets"]
    ) -> "Medium":
        return cls(
            source_thz=source_thz,
            target_thz=target_thz,
            loss_per_km=in_each_piece(span, lambda fiber: attenuation_per_km(fiber, target_thz)),
            coupling_per_w_km=in_each_piece(span, lambda fiber: coupling(fiber, source_thz, target_thz)),
            temperature_k=in_each_piece(span, lambda fiber: jnp.asarray(fiber.temperature_k)),
        )

    def on_pumps(self, count: int) -> "Medium":
        """They are the last of the targets."""
        return self._replace(
            target_thz=self.target_thz[-count:],
            loss_per_km=self.loss_per_km[:, -count:],
            coupling_per_w_km=self.coupling_per_w_km[..., -count:],
        )

    def from_pumps(self, count: int) -> "Medium":
        """They are the last of the sources."""
        return self._replace(source_thz=self.source_thz[-count:], coupling_per_w_km=self.coupling_per_w_km[:, -count:])

    @property
    def emission_per_thz_km(self) -> Float[Array, "#pieces sources targets"]:
        """Spontaneous emission in both polarizations, per watt: 2 h f |C_ik| (n_ik + [f_k > f_i]), for n phonons."""
        offset_thz = self.source_thz[:, None] - self.target_thz
        energy = PLANCK_OVER_BOLTZMANN_K_PER_THZ * jnp.abs(offset_thz) / self.temperature_k[:, None, None]
        thermal = divide(jnp.abs(self.coupling_per_w_km), _expm1(energy))
        photons_per_w_km = jnp.where(offset_thz > 0, thermal + self.coupling_per_w_km, thermal)
        return 2 * PLANCK_W_PER_THZ2 * self.target_thz * photons_per_w_km

    def gain_per_km(self, power_w: Field) -> Field:
        """Σ_k C_ik P_k."""
        return piecewise_product(power_w, self.coupling_per_w_km)

    def noise_w_per_thz_km(self, power_w: Field) -> Field:
        return piecewise_product(power_w, self.emission_per_thz_km)

    def log_gain(self, grid: Grid, power_w: Field) -> Field:
        """ln ρ of weak light that enters at the input."""
        return grid.running_integral(self.gain_per_km(power_w)) - grid.log_loss(self.loss_per_km)


def attenuation_per_km(fiber: Fiber, frequency_thz: Float[Array, " waves"]) -> Float[Array, " waves"]:
    loss_db_km = at_frequency(fiber.loss_db_km, frequency_thz) + at_frequency(fiber.extra_loss_db_km, frequency_thz)
    return loss_db_km / DB_PER_NEPER


def beta2_ps2_km(fiber: Fiber, frequency_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """β2 = −D c/(2πf²) for a curve, and the paper's straight line for a number with a slope."""
    dispersion = at_frequency(fiber.dispersion_ps_nm_km, frequency_thz)
    on_curve = -dispersion * LIGHT_SPEED_NM_THZ / (2 * jnp.pi * frequency_thz**2)
    if fiber.slope_ps_nm2_km is None:
        return on_curve
    reference_thz = LIGHT_SPEED_NM_THZ / fiber.reference_nm
    nm_ps = fiber.reference_nm / (2 * jnp.pi * reference_thz)
    beta3 = nm_ps**2 * (given_or(fiber.slope_ps_nm2_km, 0.0) + 2 * dispersion / fiber.reference_nm)
    on_line = -dispersion * nm_ps + 2 * jnp.pi * beta3 * (frequency_thz - reference_thz)
    return jnp.where(is_given(fiber.slope_ps_nm2_km), on_line, on_curve)


def coupling(
    fiber: Fiber, source_thz: Float[Array, " sources"], target_thz: Float[Array, " targets"]
) -> Float[Array, "sources targets"]:
    """C = g from a source above the target, and −g f_i/f_k from one below it, so that photons are conserved."""
    f_k = source_thz[:, None]
    f_i = target_thz[None, :]
    above = f_k >= f_i
    offset_thz = jnp.where(above, f_k - f_i, f_i - f_k)
    gain = _gain_per_w_km(fiber, offset_thz)
    if fiber.raman_reference_nm is not None:
        area = fiber.effective_area_um2
        areas_um2 = at_frequency(area, source_thz)[:, None] + at_frequency(area, target_thz)
        scale = jnp.where(above, f_k, f_i) * (1 / raman_reference_thz(fiber))
        scale *= _reference_areas_um2(fiber, offset_thz) / areas_um2
        gain *= jnp.where(is_given(fiber.raman_reference_nm), scale, 1)
    return gain * jnp.where(above, 1, -f_i * (1 / f_k))  # a quotient for each pair would take far longer


def raman_reference_thz(fiber: Fiber) -> Float[Array, ""]:
    return jnp.asarray(LIGHT_SPEED_NM_THZ / given_or(fiber.raman_reference_nm, RAMAN_REFERENCE_NM))


def _gain_per_w_km(fiber: Fiber, offset_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    points, values, _ = PackedCurve.of(fiber.raman_gain_per_w_km)
    values = values * fiber.raman_gain_scale
    # Equal frequencies exchange nothing. Subtracting, not masking, keeps the slope that parts two such pumps.
    at_zero = jnp.where((offset_thz == 0) & (points[1] == 0), values[1], 0)
    return jnp.where(offset_thz <= points[-1], interpolate(offset_thz, points, values) - at_zero, 0)


def _reference_areas_um2(fiber: Fiber, offset_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A(f_ref) + A(f_ref − Δ), read from an even table to spare a search for each pair."""
    area = fiber.effective_area_um2
    reference_thz = raman_reference_thz(fiber)
    if not isinstance(area, PackedCurve):
        return 2 * at_frequency(area, reference_thz)
    widest_thz = PackedCurve.of(fiber.raman_gain_per_w_km).points[-1]
    reach_thz = jax.lax.stop_gradient(jnp.minimum(widest_thz, 0.9 * reference_thz))
    areas = at_frequency(area, reference_thz - reach_thz * jnp.linspace(0, 1, _AREA_SAMPLES))
    return interpolate_even(jnp.minimum(offset_thz * (1 / reach_thz), 1), areas[0] + areas)


def _expm1(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """e^x − 1 for x ≥ 0, in a third of the time of XLA's. Its inverse, n, is right to 1e-8 of n + 1."""
    x = jnp.minimum(x, 32) / 8
    value = jnp.zeros_like(x)
    for order in range(7, 0, -1):
        value = (value + 1 / math.factorial(order)) * x
    for _ in range(3):
        value *= value + 2  # doubles the exponent
    return value
