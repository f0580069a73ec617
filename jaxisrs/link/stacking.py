"""A link as stacked arrays of one shape, so that one compiled loop serves any number of unlike spans."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.link.channels import Channels
from jaxisrs.link.curve import AXES
from jaxisrs.numerics.interpolation import interpolate

NUMBER = -1  # in place of an index into AXES


class PackedCurve(NamedTuple):
    """A number or a curve, padded by repeating its last point."""

    points: Float[Array, " points"]
    value: Float[Array, " points"]
    axis: Int[Array, ""]

    @property
    def is_number(self) -> Bool[Array, ""]:
        return self.axis == NUMBER

    def at(self, frequency_thz: Float[Array, "*shape"], gain_db: Any = 0.0) -> Float[Array, "*shape"]:
        if len(self.value) == 1:
            return jnp.broadcast_to(self.value[0], jnp.shape(frequency_thz))
        return interpolate(self._position(frequency_thz, gain_db), self.points, self.value)

    def ends_before(self, frequency_thz: Float[Array, "*shape"], gain_db: Any = 0.0) -> Bool[Array, "*shape"]:
        """Where `at` reads past an end, by more than rounding."""
        if len(self.value) == 1:
            return jnp.zeros(jnp.shape(frequency_thz), bool)
        position = self._position(frequency_thz, gain_db)
        slack = jnp.where(self.axis == AXES.index("gain_db"), 1e-3, 1e-6 * position)
        return ~self.is_number & ((position < self.points[0] - slack) | (position > self.points[-1] + slack))

    def _position(self, frequency_thz: Float[Array, "*shape"], gain_db: Any) -> Float[Array, "*shape"]:
        spectral = jnp.where(
            self.axis == AXES.index("wavelength_nm"), LIGHT_SPEED_NM_THZ / frequency_thz, frequency_thz
        )
        return jnp.where(self.axis == AXES.index("gain_db"), gain_db, spectral)


class PackedFiber(NamedTuple):
    loss_db_km: PackedCurve
    dispersion_ps_nm_km: PackedCurve
    gamma_per_w_km: PackedCurve
    effective_area_um2: PackedCurve
    raman_gain_per_w_km: PackedCurve  # always a curve, with (0, 0) as its first point
    slope_ps_nm2_km: Float[Array, ""]
    reference_nm: Float[Array, ""]
    raman_reference_nm: Float[Array, ""]
    scales_raman_gain: Bool[Array, ""]
    rayleigh_per_km: PackedCurve
    temperature_k: Float[Array, ""]
    raman_gain_scale: Float[Array, ""]
    extra_loss_db_km: PackedCurve

    def beta2_ps2_km(self, frequency_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """β2 = −D c/(2πf²) for a curve, and the paper's straight line for a number with a slope."""
        dispersion = self.dispersion_ps_nm_km.at(frequency_thz)
        on_curve = -dispersion * LIGHT_SPEED_NM_THZ / (2 * jnp.pi * frequency_thz**2)
        reference_thz = LIGHT_SPEED_NM_THZ / self.reference_nm
        nm_ps = self.reference_nm / (2 * jnp.pi * reference_thz)
        beta3 = nm_ps**2 * (self.slope_ps_nm2_km + 2 * dispersion / self.reference_nm)
        on_line = -dispersion * nm_ps + 2 * jnp.pi * beta3 * (frequency_thz - reference_thz)
        return jnp.where(self.dispersion_ps_nm_km.is_number, on_line, on_curve)


class PackedAmplifier(NamedTuple):
    noise_figure_db: PackedCurve
    gain_db: PackedCurve
    input_loss_db: PackedCurve
    output_loss_db: PackedCurve
    ripple_db: PackedCurve
    tilt_db: Float[Array, ""]
    output_dbm: Float[Array, ""]
    has_fixed_gain: Bool[Array, ""]  # by `gain_db` or by `output_dbm`
    holds_output: Bool[Array, ""]
    max_output_dbm: Float[Array, ""]
    carries: Bool[Array, " channels"]


class PackedSpan(NamedTuple):
    """Padded with pumps of 0 mW, losses of 0 dB and sections of 0 km at the far end, and idle amplifiers."""

    fibers: PackedFiber  # with a leading axis for the sections
    section_km: Float[Array, " sections"]
    has_section: Bool[Array, " sections"]
    amplifiers: PackedAmplifier
    length_km: Float[Array, ""]
    connector_in_db: Float[Array, ""]
    connector_out_db: Float[Array, ""]
    pump_loss_db: PackedCurve
    wavelength_nm: Float[Array, " pumps"]
    power_mw: Float[Array, " pumps"]
    forward: Bool[Array, " pumps"]
    at_km: Float[Array, " losses"]
    db: Float[Array, " losses"]
    power_dbm: Float[Array, " channels"]  # the launch, which is the channels' own unless the span has one

    @property
    def raman_peak_per_w_km(self) -> Float[Array, ""]:
        """The highest of any section, for a pump at its `raman_reference_nm`."""
        return jnp.max(self.fibers.raman_gain_per_w_km.value * self.fibers.raman_gain_scale[:, None])


class Stage(NamedTuple):
    """A run of spans that have the same launch, and so need one solve."""

    span: Int[Array, ""]
    repeat: Int[Array, ""]
    next_span: Int[Array, ""]  # whose launch the last amplifier aims for; one past the end for the receiver


class Line(eqx.Module):
    channels: Channels
    spans: PackedSpan
    stages: Stage
    is_filler: Bool[np.ndarray, " channels"] | None = None  # the channels that only round their number up

    @property
    def lit(self) -> Bool[Array, " channels"]:
        return self.channels.power_dbm != -jnp.inf

    @property
    def frequency_thz(self) -> Float[Array, " channels"]:
        return jnp.asarray(self.channels.frequency_thz)

    @property
    def has_sections(self) -> bool:
        """Whether some span has several fibers."""
        return self.spans.section_km.shape[-1] > 1

    @property
    def has_pieces(self) -> bool:
        """Whether some span has a joint or a point loss."""
        return self.has_sections or self.spans.at_km.shape[-1] > 0

    @property
    def bandwidth_thz(self) -> Float[Array, " channels"]:
        return jnp.asarray(self.channels.symbol_rate_gbd / 1e3)

    @property
    def pair_count(self) -> int:
        """How many pairs of channels a pass over every section of every stage visits."""
        return len(self.stages.span) * self.spans.section_km.shape[-1] * self.channels.count**2
