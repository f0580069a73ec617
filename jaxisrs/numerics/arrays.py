"""Small array operations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.polynomial import Chebyshev, Polynomial

from jaxisrs.constants import DB_PER_NEPER

T = TypeVar("T")
Carry = TypeVar("Carry")
Step = TypeVar("Step", bound=Callable)

# GPUs round the factors of a float32 product to ten bits, unless they are asked not to.
matmul = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)

# atan(t)/t as a polynomial in t², within 1e-10 up to t = 1.
_SERIES = Chebyshev.interpolate(lambda s: np.arctan(np.sqrt(s)) / np.sqrt(s), 11, [0, 1]).convert(kind=Polynomial).coef


@contextmanager
def standard_promotion() -> Iterator[None]:
    """JAX's default rules for ranks and dtypes, which this code is written for, whatever the caller has set.

    A rule for a derivative is traced after its function has returned, so it needs this too.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@jax.custom_jvp
def matmul_for_reverse(left: Array, right: Array) -> Array:
    """`matmul`. Reverse mode then transposes a fixed factor once, where XLA would do so in every pass of a loop."""
    return matmul(left, right)


_einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)
matmul_for_reverse.defjvps(
    lambda change, _product, _left, right: _einsum("...ij,...kj", change, jax.lax.optimization_barrier(right.mT)),
    lambda change, _product, left, _right: _einsum("...ji,...jk", jax.lax.optimization_barrier(left.mT), change),
)


def from_db(db: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(db / DB_PER_NEPER)


def to_db(ratio: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero gives −∞, with a zero derivative."""
    zero = ratio == 0
    return jnp.where(zero, -jnp.inf, DB_PER_NEPER * jnp.log(jnp.where(zero, 1, ratio)))


def divide(top: Float[Array, "*shape"], bottom: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A quotient that is zero, with a finite derivative, where `bottom` is zero."""
    zero = bottom == 0
    return jnp.where(zero, 0, top / jnp.where(zero, 1, bottom))


def is_single(array: Array) -> bool:
    return array.dtype == jnp.float32


def for_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag. Under `vmap`, whether it holds for any member, so that a loop or a branch on it stays one."""
    from equinox.internal import unvmap_any

    return unvmap_any(flag)


def gauss(count: int) -> tuple[Float[np.ndarray, " count"], Float[np.ndarray, " count"]]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def pick(stacked: T, index: Any) -> T:
    """One entry of a pytree whose leaves are stacked along their first axis."""

    def entry(leaf: Any) -> Any:
        if not isinstance(leaf, jax.core.Tracer) and not isinstance(index, jax.core.Tracer):
            return leaf[index]
        # These trace several times as fast as `leaf[index]`, and need no check on the index.
        if len(leaf) == 1:
            return jax.lax.squeeze(leaf, (0,))
        if isinstance(index, int):
            return jax.lax.index_in_dim(leaf, index, keepdims=False)
        return jax.lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)

    return jax.tree.map(entry, stacked)


def scan(step: Callable[[Carry, Any], tuple[Carry, T]], carry: Carry, stacked: object) -> tuple[Carry, T]:
    """`jax.lax.scan`. A single pass makes no loop, which is quicker to compile and to differentiate."""
    if len(jax.tree.leaves(stacked)[0]) > 1:
        return jax.lax.scan(step, carry, stacked)
    carry, output = step(carry, pick(stacked, 0))
    return carry, jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, (0,)), output)


def scan_first(
    count: Int[Array, ""], step: Callable[[Carry, Any], tuple[Carry, T]], carry: Carry, stacked: object
) -> tuple[Carry, T]:
    """`scan` over the first `count` entries, with outputs of zero for the rest. It has no reverse mode."""
    length = len(jax.tree.leaves(stacked)[0])
    traced_once = jax.jit(step)
    _, shapes = traced_once.eval_shape(carry, pick(stacked, jnp.zeros_like(count)))
    zeros = jax.tree.map(lambda row: jnp.zeros((length, *row.shape), row.dtype), shapes)

    def advance(index: Array, state: tuple[Carry, T]) -> tuple[Carry, T]:
        carry, output = traced_once(state[0], pick(stacked, index))
        return carry, jax.tree.map(partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0), state[1], output)

    return jax.lax.fori_loop(0, count, advance, (carry, zeros))


def fresh(tree: T) -> T:
    """The same NumPy arrays as new objects.

    JAX 0.10 remembers, by identity, the precision in which it first traced an array. One that outlives a switch
    between float32 and float64 would then raise, or stay rounded.
    """
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def cached_table(build: Callable[[int], np.ndarray]) -> Callable[[int], np.ndarray]:
    built = cache(build)
    return wraps(build)(lambda count: fresh(built(count)))


def checkpoint_if_large(step: Step, values_held: int) -> Step:
    """A loop's `step`, recomputed in reverse mode where keeping every pass would take too much memory."""
    return cast(Step, jax.checkpoint(step, prevent_cse=False)) if values_held > 2_000_000 else step


def spread_over_rows(count: int, *rows: Float[Array, " columns"]) -> tuple[Float[Array, "count columns"], ...]:
    """Each row repeated. Reverse mode then takes one product for all, and not three kernels for each."""
    return jnp.unstack(_repeated(count, jnp.stack(rows)), axis=1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _repeated(count: int, array: Float[Array, "*shape"]) -> Float[Array, "count *shape"]:
    return jax.lax.broadcast(array, (count,))


@_repeated.defjvp
def _repeated_jvp(count: int, primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    ones = jnp.ones(count, changes[0].dtype)
    return _repeated(count, *primals), jnp.tensordot(ones, changes[0], 0, precision=jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def column_sums(*matrices: Float[Array, "rows columns"]) -> tuple[Float[Array, " columns"], ...]:
    """Each matrix's sum over its rows. Taken in one pass, they compile and run twice as fast as `jnp.sum`."""
    zeros = tuple(np.zeros((), matrix.dtype) for matrix in matrices)
    return jax.lax.reduce(matrices, zeros, lambda left, right: tuple(map(jnp.add, left, right)), (0,))


@column_sums.defjvp
def _column_sums_jvp(matrices: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[tuple, tuple]:
    return column_sums(*matrices), tuple(jnp.sum(change, axis=0) for change in changes)


@jax.custom_jvp
def arctan_of_ratio(top: Float[Array, "*#shape"], bottom: Float[Array, "*#shape"]) -> Float[Array, "*shape"]:
    """atan(top/bottom), for positive numbers. Calls that share `bottom` also share its one division."""
    t = jnp.minimum(top * (1 / bottom), bottom * (1 / top))
    series = jnp.zeros_like(t)
    for coefficient in _SERIES[::-1]:
        series = series * (t * t) + float(coefficient)
    return jnp.where(top > bottom, jnp.pi / 2 - t * series, t * series)


arctan_of_ratio.defjvps(
    standard_promotion()(lambda change, _angle, top, bottom: change * (bottom / (top**2 + bottom**2))),
    standard_promotion()(lambda change, _angle, top, bottom: -change * (top / (top**2 + bottom**2))),
)
