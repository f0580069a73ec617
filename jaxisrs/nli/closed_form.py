"""The closed-form model of Buglia et al., arXiv:2210.09067, on a fitted profile."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxisrs.nli.dispersion import FOUR_PI2, Geometry
from jaxisrs.nli.exponentials import Exponentials, Target
from jaxisrs.nli.kernels import sine_position, sine_table, spm_kernel
from jaxisrs.nli.model import PaperModel
from jaxisrs.nli.profile_fit import Optimizer, checked_steps, fit_exponentials
from jaxisrs.nli.span_view import Integrals, UniformSpan
from jaxisrs.numerics.arrays import arctan_of_ratio, for_any_member, matmul, spread_over_rows
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.interpolation import interpolate_even

_LAGS = 14
_SPLICED_LAGS = 32
_FIT_STEPS = 3  # later steps move the parameters along a valley in which the NLI hardly changes
# The formula assumes much walk-off, and has a pole where there is none. At xL = 2 it meets the true limit instead.
_LEAST_WALK_OFF = 2.0
_SERIES_REACH = 0.25  # up to this a/x, the arctangent's series is right to two parts in a million

_LEAST_PHASE = 1e-3


class ClosedForm(PaperModel):
    """The default NLI model: the paper's XPM, and an SPM without the paper's pole, on each channel's fitted profile.

    Args:
        optimizer: Any optax optimizer for the fit, as in `fit_profile`. `None` is Levenberg–Marquardt.
        steps: How many steps it takes. `None` is 3 for the default optimizer, and 200 for another.

    Examples:
        >>> link = ji.example("c-band").link
        >>> bool(ji.evaluate(link, nli=ji.ClosedForm(steps=10)).converged)
        True
    """

    optimizer: "Optimizer | None" = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def __init__(self, optimizer: "Optimizer | None" = None, steps: int | None = None) -> None:
        self.optimizer = optimizer
        self.steps = checked_steps(optimizer, steps, _FIT_STEPS)

    def _integrals(self, span: UniformSpan, index: Int[Array, ""]) -> Integrals:
        grid = span.grid
        rho = jnp.exp(span.log_rho)
        u = grid.z_km.ravel() / grid.length_km
        weight = grid.weight_km.ravel() / grid.length_km
        fitted = fit_exponentials(
            Target(u, weight, rho.reshape(len(u), -1)), grid.length_km, self.steps, self.optimizer
        )
        integrals = self._formulas(span.geometry, fitted)
        integrals = integrals._replace(fit_error=_fit_error(*jax.lax.stop_gradient((span, fitted))))
        if span.spliced is None:
            return integrals
        spliced = _spliced_integrals(span)
        if integrals.sound_own is not None:
            spliced = spliced._replace(sound_own=spliced.own)
        return jax.tree.map(partial(jnp.where, span.spliced.has_joints), spliced, integrals)

    @quick_jit
    def _formulas(self, geometry: Geometry, fitted: Exponentials) -> Integrals:
        correlation = fitted.autocorrelation(_LAGS)
        return Integrals(spm_integral(geometry, correlation), xpm_integral(geometry, fitted, correlation[0]))


def _spliced_integrals(span: UniformSpan) -> Integrals:
    """Five parameters cannot follow the steps at joints, so the profile's own autocorrelation takes the fit's place."""
    correlation = span.autocorrelation(_SPLICED_LAGS)
    own = spm_integral(span.geometry, correlation)
    return Integrals(own, _unfitted_xpm_integral(span.geometry, correlation), fit_error=jnp.zeros_like(own))


def _unfitted_xpm_integral(
    geometry: Geometry, correlation: Float[Array, "lags channels"]
) -> Float[Array, "channels channels"]:
    """I_ik = (4 B_k/φ) ∫ R(τ) sin(φ B_i τ/2)/τ dτ, from R/L. It is the integral that the paper's XPM solves."""
    b_i = geometry.bandwidth_thz[:, None]
    position, factor = sine_position(jnp.abs(geometry.mismatch) * b_i * geometry.length_km / 2)
    by_interferer = matmul(sine_table(len(correlation)), correlation)
    sines = jax.vmap(interpolate_even, 1, 1)(position, by_interferer)
    return 2 * b_i * geometry.bandwidth_thz * geometry.length_km**2 * factor * sines


def spm_integral(geometry: Geometry, correlation: Float[Array, "lags channels"]) -> Float[Array, " channels"]:
    """I_ii = 2 ∫ R(τ) H(φ_i B² τ/4)/(φ_i τ) dτ, from R/L."""
    phase = FOUR_PI2 * jnp.abs(geometry.beta2_ps2_km) * geometry.bandwidth_thz**2 * geometry.length_km / 4
    kernel = spm_kernel(phase, len(correlation))
    return (geometry.bandwidth_thz * geometry.length_km) ** 2 / 2 * jnp.sum(kernel.T * correlation, axis=0)


def xpm_integral(
    geometry: Geometry, fitted: Exponentials, mean_square: Float[Array, " channels"]
) -> Float[Array, "channels channels"]:
    """I_ik = (B_k/φ) [2π ∫ρ² dz − 2 Σ w_l w_m (1 + e^{−(a_l+a_m)L}) (atan(a_l/x) + atan(a_m/x))/(a_l + a_m)]."""
    b_i = geometry.bandwidth_thz[:, None]
    b_k = geometry.bandwidth_thz
    length_km = geometry.length_km
    bracket = _Bracket.of(fitted, mean_square)

    def integrals(bracket_at: Callable[[Array], Array]) -> Array:
        x = jnp.maximum(jnp.abs(geometry.mismatch) * b_i * length_km / 2, _LEAST_WALK_OFF)
        return b_i * b_k * length_km**2 * bracket_at(x) * (1 / x)

    # Where the delay is monotonic, neighbors walk off least.
    steps = FOUR_PI2 * jnp.diff(geometry.delay_ps2_thz_km) * jnp.min(b_k) * length_km / 2
    least_x = jnp.maximum(jnp.min(steps, initial=jnp.inf), jnp.min(-steps, initial=jnp.inf))
    is_near = jnp.max(bracket.size) >= _SERIES_REACH * least_x

    def either(x: Array) -> Array:
        """Under `vmap`, no member's result may depend on the others."""
        return jnp.where(is_near, bracket.exactly(x), bracket.as_series(x))

    # Recomputing spares each branch of a gradient the other's stored parts.
    branches = [jax.checkpoint(partial(integrals, each), prevent_cse=False) for each in (either, bracket.as_series)]
    return jax.lax.cond(for_any_member(is_near), *branches)


class _Bracket(NamedTuple):
    """The bracket in `xpm_integral`, with one arctangent for each rate. Rates and x are in units of 1/L."""

    constant: Float[Array, " channels"]
    size: Float[Array, "3 channels"]  # |a_l|
    by_rate: Float[Array, "3 channels"]
    # Only the last rate can be negative. Where it nearly cancels another, or is zero, the pair is taken by its limit.
    by_limit: Float[Array, " channels"]
    product: Float[Array, " channels"]  # of that pair's sizes
    series: Float[Array, "4 channels"]  # of the double sum, from x⁻⁷ to x⁻¹

    @classmethod
    def of(cls, fitted: Exponentials, mean_square: Float[Array, " channels"]) -> "_Bracket":
        a = fitted.decay
        size = jnp.maximum(jnp.abs(fitted.decay), 1e-9)
        weights = fitted.start[:, None] * fitted.start + fitted.end[:, None] * fitted.end
        total = a[:, None] + a
        cancels = jnp.abs(total) < 0.01 * (size[2] + 1) * np.array([[0, 0, 1], [0, 0, 1], [1, 1, 1]])[..., None]
        by_rate = 2 * jnp.sign(a) * jnp.sum(jnp.where(cancels, 0, weights / jnp.where(cancels, 1, total)), axis=1)
        by_limit = jnp.sum(jnp.where(cancels, weights, 0)[2] * np.array([2, 2, 1])[:, None], axis=0)
        product = jnp.max(jnp.where(cancels[2], size * size[2], 0), axis=0)
        series = [
            sum(by_rate * size**power * (1 / power), by_limit * product ** (power // 2)) for power in (7, 5, 3, 1)
        ]
        return cls(jnp.pi * mean_square, size, by_rate, by_limit, product, jnp.stack(series))

    def exactly(self, x: Float[Array, "channels channels"]) -> Float[Array, "channels channels"]:
        rows = self.constant, self.by_limit, self.product, *self.by_rate, *self.size
        constant, by_limit, product, *by_rate_and_size = spread_over_rows(len(x), *rows)
        pairs = zip(by_rate_and_size[:3], by_rate_and_size[3:], strict=True)
        return constant - by_limit * x / (x**2 + product) - sum(by * arctan_of_ratio(size, x) for by, size in pairs)

    def as_series(self, x: Float[Array, "channels channels"]) -> Float[Array, "channels channels"]:
        """Four terms in 1/x, which take a quarter of the time."""
        constant, total, *coefficients = spread_over_rows(len(x), self.constant, *self.series)
        inverse = 1 / x
        for coefficient in coefficients:
            total = coefficient - total * inverse**2
        return constant - total * inverse


def _fit_error(span: UniformSpan, fitted: Exponentials) -> Float[Array, " channels"]:
    """Interference goes as ∫ρ² with much walk-off, and as (∫ρ)² with none."""
    grid = span.grid
    rho = jnp.exp(span.log_rho)
    model = fitted.terms_at(grid.z_km.ravel() / grid.length_km).sum(0).reshape(rho.shape)
    ratios = grid.integral(model**2) / grid.integral(rho**2), (grid.integral(model) / grid.integral(rho)) ** 2
    return jnp.maximum(jnp.abs(ratios[0] - 1), jnp.abs(ratios[1] - 1))


class Published(ClosedForm):
    """The paper's XPM and SPM, for reproducing it. `evaluate` warns where backward pumps make that SPM fail.

    Examples:
        >>> link = ji.example("c-band").link
        >>> gap_db = ji.evaluate(link, nli=ji.Published()).snr_db - ji.evaluate(link).snr_db
        >>> bool(abs(gap_db).max() < 0.1)
        True
    """

    def _formulas(self, geometry: Geometry, fitted: Exponentials) -> Integrals:
        sound = super()._formulas(geometry, fitted)
        return Integrals(published_spm_integral(geometry, fitted), sound.cross, sound_own=sound.own)


def published_spm_integral(geometry: Geometry, fitted: Exponentials) -> Float[Array, " channels"]:
    """The paper's closed form for SPM, with rates in units of 1/L. It has a pole where a rate is zero.

    With little dispersion it can turn negative, and then counts as 0.
    """
    area = geometry.bandwidth_thz**2 * geometry.length_km
    phase = jnp.maximum(FOUR_PI2 * jnp.abs(geometry.beta2_ps2_km) * area, _LEAST_PHASE)
    a = _nonzero(fitted.decay)
    w = fitted.start
    e = fitted.end
    asinh = jnp.arcsinh(3 * phase / (8 * jnp.pi * a))
    tail = jnp.exp(-jnp.abs(a))
    signed_tail = jnp.sign(a) * tail

    constant = 2 * (w[:, None] * w + e[:, None] * e) * (asinh[:, None] + asinh)
    cosine = -(e[:, None] * w + w[:, None] * e) * (signed_tail[:, None] + signed_tail)
    sine = -(e[:, None] * w - w[:, None] * e) * (tail - tail[:, None])
    braces = constant + 2 * jnp.log(phase / (2 * jnp.pi)) * (cosine + sine)
    total = jnp.sum(braces / _nonzero(a[:, None] + a), axis=(0, 1))
    return jnp.maximum(jnp.pi * area * geometry.length_km / phase * total, 0)


def _nonzero(decay: Array) -> Array:
    return jnp.where(jnp.abs(decay) < 1e-6, 1e-6, decay)
