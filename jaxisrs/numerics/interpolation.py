"""Linear interpolation. It is written out because `jnp.interp` loops, which is several times slower on a CPU."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxisrs.numerics.arrays import divide

_MOST_COMPARISONS = 40_000  # up to here, comparing with every point runs as fast as bisecting, and compiles faster


def interpolate(
    x: Float[Array, "*shape"],
    points: Float[Array | np.ndarray, " points"],
    values: Float[Array | np.ndarray, " points"],
) -> Float[Array, "*shape"]:
    """The line through rising `points`, which may repeat. It holds its end values."""
    slopes = jnp.append(divide(jnp.diff(values), jnp.diff(points)), 0)
    x = jnp.where(x < points[0], points[0], x)
    index = _last_at_or_below(x, points)
    return _take(values, index) + _take(slopes, index) * (x - _take(points, index))


def cell(position: Float[Array, "*shape"], count: int) -> tuple[Int[Array, "*shape"], Float[Array, "*shape"]]:
    """Where a position in [0, 1] falls among `count` even points: the index below it, and the share of the next."""
    scaled = position * (count - 1)
    index = jnp.clip(scaled.astype(jnp.int32), 0, count - 2)
    return index, scaled - index


def interpolate_even(position: Float[Array, "*shape"], values: Float[Array, "points ..."]) -> Float[Array, "..."]:
    """The line through rows of `values` that lie evenly from 0 to 1."""
    index, share = cell(position, len(values))
    below = _take(values, index)
    above = _take(values, index + 1)
    return below + share.reshape(share.shape + (1,) * (values.ndim - 1)) * (above - below)


def _last_at_or_below(x: Float[Array, "*shape"], points: Float[Array | np.ndarray, " points"]) -> Int[Array, "*shape"]:
    if jnp.size(x) * len(points) <= _MOST_COMPARISONS:
        return jnp.sum(jnp.asarray(x)[..., None] >= points[1:], axis=-1, dtype=jnp.int32)
    rounds = (len(points) - 1).bit_length()
    padded = jnp.pad(points, (0, 2**rounds - len(points)), constant_values=jnp.nan)
    index = jnp.zeros(jnp.shape(x), jnp.int32)
    for bit in reversed(range(rounds)):
        index += jnp.where(_take(padded, index + 2**bit) <= x, jnp.int32(2**bit), 0)
    return index


def _take(values: Array | np.ndarray, index: Array) -> Array:
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
