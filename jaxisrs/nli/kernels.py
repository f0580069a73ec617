"""A profile's autocorrelation R(τ), and the fixed functions that turn it into interference.

R is a polynomial through a few lags, with Lagrange basis ℓ_q(t) in t = τ/L. Each kernel is then one table.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.numerics import chebyshev
from jaxisrs.numerics.arrays import cached_table, gauss, matmul
from jaxisrs.numerics.chebyshev import Grading
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.interpolation import interpolate_even
from jaxisrs.raman.grid import Grid

# Strong pumps give R features a few km wide at both ends, on a span of up to 300 km.
_LAG_GRADING = Grading(0.04, 0.04)
_ROWS = 512
_KNEE = 20.0  # the sine table's rows lie evenly in x/(x + knee)
# Averaging G over 2 % of x removes the ripple that the table could not resolve, and changes G by under 1e-4.
_BLUR = 0.02
_LARGEST_PHASE = 1e8

_FEWEST_NODES = 24
_NODES_WITH_LOSSES = 96


def lags(count: int) -> Float[np.ndarray, " lags"]:
    """The lags τ/L at which R is needed. They lie symmetrically about ½, from 0 to 1."""
    return np.clip(_LAG_GRADING.between(0.0, 1.0, chebyshev.nodes(count), np)[0], 0, 1)


@cached_table
def sine_table(count: int) -> Float[np.ndarray, "rows lags"]:
    """(x + knee) G_q(x)/x with G_q(x) = ∫₀¹ ℓ_q(t) sin(xt)/t dt. `sine_kernel` reads it."""
    edges = np.append(0, np.geomspace(1e-5, 1, 200))
    nodes, weights = gauss(10)
    t = (edges[:-1, None] + np.diff(edges)[:, None] * nodes).ravel()
    dt = np.outer(np.diff(edges), weights).ravel()
    basis = chebyshev.fixed_basis(_LAG_GRADING.share(t, np), count)
    share = np.linspace(0, 1, _ROWS)[:-1, None]
    x = _KNEE * share / (1 - share)
    finite = (x + _KNEE) * np.sinc(x * t / np.pi) * np.exp(-0.5 * np.minimum(_BLUR * x * t, 12) ** 2) * dt @ basis
    return np.vstack([finite, np.pi / 2 * np.eye(count)[0]])


def sine_position(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """Where x falls in `sine_table`, from 0 to 1, and the factor that makes the entry there G(x)/x."""
    factor = 1 / (x + _KNEE)
    return x * factor, factor


def spm_kernel(phase: Float[Array, " channels"], count: int) -> Float[Array, "channels lags"]:
    """∫₀¹ ℓ_q(t) H(Yt)/(Yt) dt at Y = `phase`, with H(y) = 2 Si(y) + 2 ∫₀¹ sin(ys(1 − s))/s ds."""
    position = jnp.log1p(phase) / np.log1p(_LARGEST_PHASE)
    return interpolate_even(position, jnp.asarray(_spm_table(count))) / (1 + phase[:, None])


@cached_table
def _spm_table(count: int) -> Float[np.ndarray, "rows lags"]:
    """Both terms of H are integrals of G over s."""
    phase = np.expm1(np.linspace(0, np.log1p(_LARGEST_PHASE), _ROWS))[:, None]
    t, dt = gauss(200)
    s, stretch = Grading(1 / (1 + phase), 1 / (1 + phase)).between(0.0, 1.0, t, np)
    x = np.abs(phase * np.hstack([s, s * (1 - s)]))
    weight = 2 * (1 + phase) * np.hstack([stretch * dt, stretch * dt * (1 - s)]) / (x + _KNEE)
    row, share = np.divmod(x / (x + _KNEE) * (_ROWS - 1), 1)
    on_rows = np.zeros((_ROWS, _ROWS))
    own = np.arange(_ROWS)[:, None]
    np.add.at(on_rows, (own, row.astype(int)), weight * (1 - share))
    np.add.at(on_rows, (own, row.astype(int) + 1), weight * share)
    return on_rows @ sine_table(count)


@quick_jit
def autocorrelation(
    grid: Grid, log_rho: Float[Array, "pieces nodes channels"], lag_count: int
) -> Float[Array, "lags channels"]:
    """R(τ)/L = ∫₀^{L−τ} ρ(z) ρ(z + τ) dz / L."""
    has_losses = len(log_rho) > 1
    smooth = _without_jumps(grid, log_rho) if has_losses else log_rho[0]
    lag = lags(lag_count)[:-1, None]  # R(L) is zero
    # Half as many nodes as the grid has would miss a sharp peak inside the span, by up to 0.03 dB.
    t, dt = gauss(max(_NODES_WITH_LOSSES if has_losses else _FEWEST_NODES, 3 * grid.node_count // 4))
    # The product changes fastest where z is near 0 and where z + τ is near L: at both ends of the overlap.
    overlap = Grading(*(jnp.minimum(margin / (1 - lag), 2) for margin in grid.grading))
    share, stretch = overlap.between(0.0, 1.0, t)
    u = (1 - lag) * share
    du = (1 - lag) * stretch * dt
    if has_losses:
        du *= _mean_jumps(grid, lag, (1 - lag) * overlap.between(0.0, 1.0, np.append(0, np.cumsum(dt)))[0])
    both = chebyshev.polynomials(grid.grading.share(jnp.stack([u, u + lag]).reshape(2, -1)), len(smooth))
    log_products = matmul(both[0] + both[1], matmul(chebyshev.coefficients(len(smooth)), smooth))
    return jnp.pad(matmul(du[:, None], jnp.exp(log_products).reshape(*u.shape, -1))[:, 0], ((0, 1), (0, 0)))


def _without_jumps(grid: Grid, log_rho: Float[Array, "pieces nodes channels"]) -> Float[Array, "finer channels"]:
    """ln ρ with the point losses taken out, which is continuous, on one grid for the whole span."""
    u, _ = grid.grading.between(0.0, 1.0, chebyshev.nodes(2 * grid.node_count - 1))
    return grid.interpolate(log_rho + grid.point_loss[:, None, None], jnp.clip(u, 0, 1))


def _mean_jumps(
    grid: Grid, lag: Float[np.ndarray, "lags 1"], cell_edges: Float[Array, "lags cells+1"]
) -> Float[Array, "lags cells"]:
    """The point losses' factor in ρ(z) ρ(z + τ), averaged exactly over the cell around each quadrature node."""
    at = grid.edges[1:-1]
    transmission = jnp.exp(-grid.point_loss)

    def for_lag(lag: Array, edges: Array) -> Array:
        breaks = jnp.concatenate([at, at - lag])
        order = jnp.argsort(breaks)
        passed = [jnp.append(0, jnp.cumsum(own)) for own in (order < len(at), order >= len(at))]
        levels = transmission[passed[0]] * transmission[passed[1]]
        past_break = jnp.clip((edges[1:, None] - breaks[order]) / jnp.diff(edges)[:, None], 0, 1)
        return levels[0] + matmul(past_break, jnp.diff(levels))

    return jax.vmap(for_lag)(jnp.asarray(lag), cell_edges)
