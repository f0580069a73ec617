"""One solved span as NLI models see it: a user's as arrays along z, and the paper's as one uniform fiber."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxisrs.link import Fiber
from jaxisrs.link.curve import at_frequency
from jaxisrs.nli.dispersion import Geometry, Spliced, span_geometry
from jaxisrs.nli.kernels import autocorrelation
from jaxisrs.numerics.arrays import matmul, pick
from jaxisrs.raman.grid import Grid, in_each_piece
from jaxisrs.raman.medium import attenuation_per_km, beta2_ps2_km
from jaxisrs.raman.solver import SolvedSpan


class SpanView(eqx.Module):
    """What an `AbstractNli` gets: one span with its solved powers. The line makes it.

    The channels come in rising frequency. The points along z are those of a quadrature, so that
    `(values * weights_km).sum()` is an integral over the span. A point comes twice at a joint or a point loss, once for
    each side.

    Examples:
        >>> class OnlySpm(ji.AbstractNli):
        ...     def __call__(self, span):
        ...         phase = (span.gamma_per_w_km * span.power_w * span.weights_km).sum(axis=1)
        ...         return 0.1 * phase**2, 0.0
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> print(ji.evaluate(link, nli=OnlySpm()).snr_nli_db.mean().round())
        41.0
    """

    _solved: SolvedSpan = eqx.field(repr=False)

    @property
    def frequency_thz(self) -> Float[Array, " channels"]:
        """The center frequencies, shape (channels,)."""
        return jnp.asarray(self._solved.channels.frequency_thz)

    @property
    def symbol_rate_gbd(self) -> Float[Array, " channels"]:
        """The symbol rates, shape (channels,)."""
        return jnp.asarray(self._solved.channels.symbol_rate_gbd)

    @property
    def z_km(self) -> Float[Array, " z"]:
        """The distances from the span's input, shape (z,)."""
        return self._solved.grid.z_km.ravel()

    @property
    def weights_km(self) -> Float[Array, " z"]:
        """The quadrature's weights, which add up to the span's length, shape (z,)."""
        return self._solved.grid.weight_km.ravel()

    @property
    def power_w(self) -> Float[Array, "channels z"]:
        """The power inside the fiber, which is 0 for a dark channel, shape (channels, z)."""
        return self._solved.power_w[..., : self._solved.channels.count].reshape(len(self.z_km), -1).T

    @property
    def gamma_per_w_km(self) -> Float[Array, "channels z"]:
        """The nonlinear coefficient γ, shape (channels, z)."""
        return self._along_z(lambda fiber, frequency_thz: at_frequency(fiber.gamma_per_w_km, frequency_thz))

    @property
    def beta2_ps2_km(self) -> Float[Array, "channels z"]:
        """The dispersion β2, shape (channels, z)."""
        return self._along_z(beta2_ps2_km)

    @property
    def loss_per_km(self) -> Float[Array, "channels z"]:
        """The attenuation α of the power, shape (channels, z)."""
        return self._along_z(attenuation_per_km)

    def _along_z(self, of_fiber: Callable[[Fiber, Array], Array]) -> Float[Array, "channels z"]:
        by_piece = in_each_piece(self._solved.span, lambda fiber: of_fiber(fiber, self.frequency_thz))
        return jnp.broadcast_to(by_piece[:, None], self._solved.log_rho.shape).reshape(len(self.z_km), -1).T


class UniformSpan(NamedTuple):
    """A span of one fiber. For a span of several, it is the equivalent one of `Spliced`."""

    solved: SolvedSpan
    geometry: Geometry
    log_rho: Float[Array, "pieces nodes channels"]
    gamma_per_w_km: Float[Array, " channels"]
    spliced: Spliced | None  # None unless some span of the line has several fibers

    @classmethod
    def of(cls, solved: SolvedSpan) -> "UniformSpan":
        channels = solved.channels
        geometry = span_geometry(channels, solved.span)
        if not solved.span.has_joints:
            gamma_per_w_km = at_frequency(pick(solved.span.fibers, 0).gamma_per_w_km, channels.frequency_thz)
            return cls(solved, geometry, solved.log_rho, gamma_per_w_km, None)
        spliced = Spliced.of(channels, solved.span)
        log_rho = solved.log_rho + jnp.log(spliced.gamma_ratio)[solved.grid.section, None]
        return cls(solved, geometry, log_rho, spliced.mean_gamma_per_w_km, spliced)

    @property
    def grid(self) -> Grid:
        return self.solved.grid

    @property
    def density_w_thz(self) -> Float[Array, " channels"]:
        """P/B at the fiber's input."""
        return self.solved.waves.launch_w[: self.solved.channels.count] / self.geometry.bandwidth_thz

    @property
    def strength(self) -> Float[Array, " channels"]:
        """(16/27) γ²."""
        return 16 / 27 * self.gamma_per_w_km**2

    @property
    def pair_strength(self) -> Float[Array, "channels channels"]:
        """(32/27) γ_i² (P_k/B_k)², for two different channels."""
        is_own = jnp.eye(self.solved.channels.count, dtype=bool)
        return jnp.where(is_own, 0, 2 * self.strength[:, None] * self.density_w_thz**2)

    @property
    def loss_per_km(self) -> Float[Array, "pieces channels"]:
        return jnp.broadcast_to(
            self.solved.medium.loss_per_km[:, : self.solved.channels.count], self.log_rho[:, 0].shape
        )

    @property
    def mean_beta2_ps2_km(self) -> Float[Array, " channels"]:
        """Of the real fibers, with their signs."""
        if self.spliced is None:
            return self.geometry.beta2_ps2_km
        return matmul(self.spliced.share, self.spliced.geometries.beta2_ps2_km)

    @property
    def stretch(self) -> Float[Array, "pieces 1 channels"] | float:
        """The equivalent fiber's length for each km of the real one."""
        return 1.0 if self.spliced is None else self.spliced.stretch[self.grid.section, None]

    @property
    def square_integral_km(self) -> Float[Array, " channels"]:
        """∫ρ² dz along the uniform fiber."""
        return self.grid.integral(jnp.exp(2 * self.log_rho) / self.stretch)

    @property
    def square_jumps(self) -> Float[Array, " channels"]:
        """The sum of the squares of the uniform fiber's steps in ρ: up from zero, at each joint, and down again."""
        if self.spliced is None:
            return 1 + jnp.exp(2 * self.log_rho[-1, -1])
        rho = jnp.pad(jnp.exp(self.log_rho) / self.stretch, ((1, 1), (0, 0), (0, 0)))
        return jnp.sum((rho[1:, 0] - rho[:-1, -1]) ** 2, axis=0)

    def autocorrelation(self, lag_count: int) -> Float[Array, "lags channels"]:
        """R(τ)/L along the uniform fiber."""
        if self.spliced is None:
            return autocorrelation(self.grid, self.log_rho, lag_count)
        return self.spliced.autocorrelation(self.grid, self.log_rho, lag_count)


class Integrals(NamedTuple):
    """The paper's integrals I = ∫∫ |∫ρ_k e^{jφz} dz|² df1 df2, in THz² km²."""

    own: Float[Array, " channels"]  # I_ii
    cross: Float[Array, "channels channels"]  # I_ik; the diagonal is not used
    # The share by which each channel's fitted profile misstates the interference that the channel causes.
    fit_error: Float[Array, " channels"] | None = None
    # I_ii by a sounder formula, where the model's own can fail.
    sound_own: Float[Array, " channels"] | None = None
