"""The five terms with every frequency in the channel under test. Frequencies are in units of its bandwidth."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.nli.egn.link_function import Table
from jaxisrs.nli.egn.medium import LineMedium, Moments
from jaxisrs.nli.egn.numerics import Stretch, power
from jaxisrs.numerics.arrays import gauss
from jaxisrs.numerics.chebyshev import Grading

_EDGE_GRADING = Grading(0.1, 0.1)


def self_interference(
    medium: LineMedium, table: Table, moments: Moments | None, node_count: int
) -> Float[Array, " channels"]:
    """The axes are the channel, f, and x = f1 − f > 0. The half with x < 0 is the mirror image in f."""
    channel = medium.channel[:, None, None]
    rate = (medium.own_rate_per_thz2 * medium.bandwidth_thz**2)[:, None, None]
    knee = jax.lax.stop_gradient(1 / (1 + rate * medium.span_count / 4))

    t, dt = gauss(node_count // 2)
    below, stretch = _EDGE_GRADING.between(0.0, 1.0, t[None, :, None], np)  # from the channel's lower edge to f
    df = stretch[..., 0] * dt / (stretch[0, :, 0] @ dt)
    t, dt = gauss(node_count)
    x, stretch = Stretch(knee).between(0.0, 1 - below, t[None, None])
    # f2 − f runs from −below to 1 − below − x.
    area = stretch * dt[None, None] * (1 - x)
    center = rate * x * ((1 - x) / 2 - below)
    width = rate * x * (1 - x)

    def over_f(values: Array) -> Array:
        return jnp.sum(df * values, axis=1)

    total = 3 * 2 * over_f(jnp.sum(area * table.mean_power(channel, center, width), axis=2))
    if moments is not None:
        field = table.mean_field(channel, center, width)
        half = jnp.sum(area * field, axis=2)
        over_plane = half + half[:, ::-1]
        total += 5 * moments.phi * 2 * over_f(jnp.sum(area * (1 - x) * power(field), axis=2))
        total += moments.phi * _degenerate_term(medium, table, rate, jnp.sqrt(knee) / 2, node_count)
        total += moments.psi * over_f(power(over_plane))
        total -= moments.phi**2 * power(over_f(over_plane))
    return 16 / 81 * jnp.diagonal(medium.nonlinear_phase) ** 2 * total


def _degenerate_term(
    medium: LineMedium, table: Table, rate: Float[Array, "channels 1 1"], knee: Float[Array, "channels 1 1"], count: int
) -> Float[Array, " channels"]:
    """∫df ∫df3 |∫df1 μ|².

    With e = |f3 − f|/2 and t = |f1 − f2|/2, the phase goes as e² − t². Both run up to h, the distance from
    (f + f3)/2 to the channel's edge, so one running sum over t serves every h.
    """
    h, stretch = Stretch(knee).between(0.0, 0.5, np.linspace(0, 1, count + 1)[None, None])
    dt = jnp.diff(h)
    e = jnp.swapaxes(h[..., 1:] - dt / 2, 1, 2)
    mean_t2 = (h[..., 1:] ** 2 + h[..., 1:] * h[..., :-1] + h[..., :-1] ** 2) / 3
    field = table.mean_field(medium.channel[:, None, None], rate * (e**2 - mean_t2), rate * jnp.diff(h**2))
    inner = 2 * jnp.cumsum(field * dt, axis=2)
    de = jnp.swapaxes(dt, 1, 2) * np.tri(count).T[None]
    simpson = np.append(np.resize([4, 2], count - 1), 1) / (3 * count)
    return 8 * jnp.sum(de * stretch[..., 1:] * simpson[None, None] * power(inner), axis=(1, 2))
