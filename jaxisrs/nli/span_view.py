"""One span as the models of the paper's integrals see it, and what they make of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxisrs.line.propagation import Crossing
from jaxisrs.link.stacking import Line
from jaxisrs.nli.dispersion import Geometry, span_geometry
from jaxisrs.nli.kernels import autocorrelation
from jaxisrs.nli.sections import Spliced
from jaxisrs.numerics.arrays import pick
from jaxisrs.raman.grid import Grid


class SpanView(NamedTuple):
    """A uniform fiber. For a span of several, it is the equivalent one of `Spliced`."""

    place: Int[Array, ""]  # in `link.spans`
    geometry: Geometry
    grid: Grid
    log_rho: Float[Array, "pieces nodes channels"]
    gamma_per_w_km: Float[Array, " channels"]
    spliced: Spliced | None  # None unless some span of the line has several fibers

    @classmethod
    def of(cls, line: Line, place: Int[Array, ""], crossing: Crossing) -> "SpanView":
        span = pick(line.spans, place)
        geometry = span_geometry(line, span)
        grid = crossing.solution.grid
        if not line.has_sections:
            gamma_per_w_km = pick(span.fibers, 0).gamma_per_w_km.at(line.frequency_thz)
            return cls(place, geometry, grid, crossing.log_rho, gamma_per_w_km, None)
        spliced = Spliced.of(line, span)
        log_rho = crossing.log_rho + jnp.log(spliced.gamma_ratio)[grid.section, None]
        return cls(place, geometry, grid, log_rho, spliced.mean_gamma_per_w_km, spliced)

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


class Overlaps(NamedTuple):
    """The paper's integrals I = ∫∫ |∫ρ_k e^{jφz} dz|² df1 df2, in THz² km²."""

    own: Float[Array, " channels"]  # I_ii
    cross: Float[Array, "channels channels"]  # I_ik; the diagonal is not used
    # The share by which each channel's fitted profile misstates the interference that the channel causes.
    fit_error: Float[Array, " channels"] | None = None
    # I_ii by a sounder formula, where the model's own can fail.
    sound_own: Float[Array, " channels"] | None = None
