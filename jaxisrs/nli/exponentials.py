"""The paper's profile as a sum of exponentials, and how well it can follow ρ with given rates.

ρ(z) = e^{−αz} [1 + T_f (1 − e^{−α_f z}) + T_b (e^{−α_b (L−z)} − e^{−α_b L})] = plain + T_f forward + T_b backward
"""

from itertools import combinations_with_replacement
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.nli.kernels import lags
from jaxisrs.numerics.arrays import column_sums, matmul, spread_over_rows

_RIDGE = 2e-6  # keeps the amplitudes from growing huge and canceling
# The damping is this share of the misfit: long steps where the model can fit, and short ones where it cannot.
_DAMPING_SHARE = 0.3
_LEAST_DAMPING = 1e-5
_RATES = range(3)

Samples = Float[Array, "samples channels"]
LogRates = Float[Array, "3 channels"]  # ln(αL), ln(α_f L), ln(α_b L)
Key = TypeVar("Key")


class Exponentials(NamedTuple):
    """ρ(z) = Σ_l w_l e^{−a_l z}. Each term is held by its values at both ends, since w_l alone can underflow."""

    decay: Float[Array, "terms channels"]  # a_l L
    start: Float[Array, "terms channels"]  # w_l
    end: Float[Array, "terms channels"]  # w_l e^{−a_l L}

    def terms_at(self, u: Float[Array | np.ndarray, " n"]) -> Float[Array, "terms n channels"]:
        """Each term at z = uL, reckoned from the end at which it is larger."""
        falls = self.decay >= 0
        peak = jnp.where(falls, self.start, self.end)
        peak_at = jnp.where(falls, 0.0, 1.0)
        return peak[:, None] * jnp.exp(-self.decay[:, None] * (u[None, :, None] - peak_at[:, None]))

    def autocorrelation(self, lag_count: int) -> Float[Array, "lags channels"]:
        """R(τ)/L = ∫₀^{L−τ} ρ(z) ρ(z + τ) dz / L."""
        t = lags(lag_count)
        at_lag = self.terms_at(t)
        reach = 1 - t[:, None]
        at_reach = at_lag[:, ::-1]
        first = self.start[:, None, None] * at_lag
        last = at_reach[:, None] * self.end[:, None]
        # Each product of two terms is an exponential, which runs from `first` to `last` over the length `reach`.
        decay = (self.decay[:, None] + self.decay)[:, :, None]
        flat = jnp.abs(decay) < 0.1
        inverse = jnp.where(flat, 0, 1 / jnp.where(flat, 1, decay))
        square = jnp.where(flat, decay * reach, 0) ** 2
        series = flat * reach / 2 * (1 - square * (1 / 12 - square * (1 / 120)))
        pairs = ((first - last) * inverse + (first + last) * series).reshape(-1, first[0, 0].size)
        return matmul(jnp.ones(len(pairs)), pairs).reshape(lag_count, -1)


class Target(NamedTuple):
    """ρ at z = uL, with quadrature weights that sum to 1."""

    u: Float[Array, " samples"]
    weight: Float[Array, " samples"]
    rho: Samples


class Misfit(NamedTuple):
    """The best profile with some rates. The derivatives are those of half the squared error, by the log-rates."""

    profile: Exponentials
    squared_error: Float[Array, " channels"]  # over ∫ρ²
    gradient: LogRates
    curvature: Float[Array, "3 3 channels"]  # Gauss–Newton's, damped


class _Terms(NamedTuple):
    """The three exponentials at z = uL. The rising one is scaled to about 1 at its peak, so that nothing overflows."""

    plain: Array
    fast: Array
    rising: Array
    scale: Array
    log_scale: Float[Array, " columns"]

    @classmethod
    def at(cls, u: Float[Array, " samples"], rates: Float[Array, "3 columns"]) -> "_Terms":
        loss, forward_rate, backward_rate = rates
        log_scale = -jax.nn.softplus(backward_rate - loss)
        by_column = loss, loss + forward_rate, backward_rate - loss, log_scale, jnp.exp(log_scale)
        slow, fast, rising, offset, scale = spread_over_rows(len(u), *by_column)
        u = u[:, None]
        return cls(jnp.exp(-slow * u), jnp.exp(-fast * u), jnp.exp(rising * u + offset), scale, log_scale)

    @property
    def forward(self) -> Array:
        return self.plain - self.fast

    @property
    def backward(self) -> Array:
        return self.rising - self.scale * self.plain


class _Gram(NamedTuple):
    """The inner products of the forward, backward and plain terms."""

    ff: Array
    fb: Array
    bb: Array
    pp: Array

    @classmethod
    def with_projections(cls, weight: Array, terms: _Terms, function: Array) -> tuple["_Gram", Array, Array]:
        """Also the inner products of `function` with the forward and the backward term."""
        forward = terms.forward
        backward = terms.backward
        products = _inner_products(
            weight,
            {
                "ff": (forward, forward),
                "fb": (forward, backward),
                "bb": (backward, backward),
                "pp": (terms.plain, terms.plain),
                "on forward": (function, forward),
                "on backward": (function, backward),
            },
        )
        return cls(*(products[key] for key in cls._fields)), products["on forward"], products["on backward"]

    def amplitudes(self, on_forward: Array, on_backward: Array) -> tuple[Array, Array]:
        """The mix of the two terms that lies nearest to a function with these inner products."""
        ff = self.ff + _RIDGE * (self.ff + self.pp)
        bb = self.bb + _RIDGE * (self.bb + self.pp)
        determinant = ff * bb - self.fb**2
        return (
            (bb * on_forward - self.fb * on_backward) / determinant,
            (ff * on_backward - self.fb * on_forward) / determinant,
        )


def misfit_at(target: Target, log_rates: LogRates) -> Misfit:
    u = target.u[:, None]
    # Relative to ∫ρ², no inner product leaves the range of float32.
    weight = target.weight[:, None] / matmul(target.weight, target.rho**2)
    rates = jnp.exp(log_rates)
    loss, forward_rate, backward_rate = rates
    terms = _Terms.at(target.u, rates)
    gram, *left_to_fit = _Gram.with_projections(weight, terms, target.rho - terms.plain)
    t_f, t_b = gram.amplitudes(*left_to_fit)

    of_forward, of_backward, of_loss, of_forward_rate, of_backward_rate = spread_over_rows(
        len(u), t_f, t_b, -loss, t_f * forward_rate, t_b * backward_rate
    )
    model = terms.plain + of_forward * terms.forward + of_backward * terms.backward
    by_loss = of_loss * u * model
    by_forward_rate = of_forward_rate * u * terms.fast
    by_backward_rate = of_backward_rate * (u * terms.rising - terms.backward)
    slopes = _Slopes.of(weight, terms, [by_loss, by_forward_rate, by_backward_rate], residual=model - target.rho)

    # Variable projection: only the part of each slope that the amplitudes cannot follow has curvature.
    as_forward, as_backward = gram.amplitudes(slopes.on_forward, slopes.on_backward)
    followed = slopes.on_forward[:, None] * as_forward + slopes.on_backward[:, None] * as_backward
    damping = _DAMPING_SHARE * slopes.squared_error + _LEAST_DAMPING * (1 + t_f**2 * gram.ff + t_b**2 * gram.bb)
    return Misfit(
        profile=_as_exponentials(rates, t_f, t_b, terms.log_scale),
        squared_error=slopes.squared_error,
        gradient=slopes.on_residual,
        curvature=slopes.on_each_other - followed + jnp.eye(3)[..., None] * damping,
    )


def squared_errors_on_grid(target: Target, rates: Float[Array, "3 points"]) -> Float[Array, "points channels"]:
    """Each less ∫ρ². All channels share the grid's terms, so one matrix product scores every point for every one."""
    terms = _Terms.at(target.u, rates)
    for_all_channels = jax.tree.map(
        lambda product: product[:, None], _Gram.with_projections(target.weight[:, None], terms, terms.plain)
    )
    gram, plain_on_forward, plain_on_backward = for_all_channels
    stacked = jnp.vstack([terms.forward.T, terms.backward.T, terms.plain.T]) * target.weight
    rho_on_forward, rho_on_backward, rho_on_plain = jnp.split(matmul(stacked, target.rho), 3)
    on_forward = rho_on_forward - plain_on_forward
    on_backward = rho_on_backward - plain_on_backward
    t_f, t_b = gram.amplitudes(on_forward, on_backward)
    return gram.pp - 2 * rho_on_plain - t_f * on_forward - t_b * on_backward


class _Slopes(NamedTuple):
    """The inner products of the model's slopes by the three log-rates."""

    on_forward: LogRates
    on_backward: LogRates
    on_residual: LogRates
    on_each_other: Float[Array, "3 3 channels"]
    squared_error: Float[Array, " channels"]  # the residual's with itself, which the same pass takes

    @classmethod
    def of(cls, weight: Array, terms: _Terms, slopes: list[Samples], residual: Samples) -> "_Slopes":
        others = {"forward": terms.forward, "backward": terms.backward, "residual": residual}
        pairs: dict[object, tuple[Array, Array]] = {"error": (residual, residual)}
        pairs |= {(rate, name): (slopes[rate], other) for rate in _RATES for name, other in others.items()}
        pairs |= {(i, j): (slopes[i], slopes[j]) for i, j in combinations_with_replacement(_RATES, 2)}
        products = _inner_products(weight, pairs)

        def on(name: str) -> LogRates:
            return jnp.stack([products[rate, name] for rate in _RATES])

        on_each_other = jnp.array([[products[min(i, j), max(i, j)] for j in _RATES] for i in _RATES])
        return cls(on("forward"), on("backward"), on("residual"), on_each_other, products["error"])


def _as_exponentials(rates: Float[Array, "3 channels"], t_f: Array, t_b: Array, log_scale: Array) -> Exponentials:
    """a = (α, α + α_f, α − α_b) and w = (1 + T_f − T_b s, −T_f, T_b s), where s is the rising term's scale."""
    loss, forward_rate, backward_rate = rates
    decay = jnp.stack([loss, loss + forward_rate, loss - backward_rate])
    amplitude = jnp.stack([1 + t_f - t_b * jnp.exp(log_scale), -t_f, t_b])
    log_scales = np.array([[0], [0], [1]]) * log_scale
    return Exponentials(decay, amplitude * jnp.exp(log_scales), amplitude * jnp.exp(log_scales - decay))


def _inner_products(weight: Array, pairs: dict[Key, tuple[Array, Array]]) -> dict[Key, Array]:
    """Σ weight · left · right over the samples, for every pair in one pass."""
    sums = column_sums(*(weight * left * right for left, right in pairs.values()))
    return dict(zip(pairs, sums, strict=True))
