"""Fixed points by Anderson acceleration, and their implicit derivative."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxisrs.numerics.arrays import for_any_member, is_single, matmul, standard_promotion

Map = Callable[[Array], Array]

_MEMORY = 4
_LINEAR_MEMORY = 8
_LINEAR_PATIENCE = 60
_LINEAR_BUDGET = 600


class FixedPoint(NamedTuple):
    value: Array
    miss: Float[Array, ""]  # the largest watched entry of the residual
    steps: Int[Array, ""]


class _History(NamedTuple):
    """What the last few moves did, as a ring."""

    residual_changes: Float[Array, "memory watched"]
    image_changes: Float[Array, "memory size"]
    gram: Float[Array, "memory memory"]  # of the residual's changes

    def with_move(self, slot: Int[Array, ""], residual_change: Array, image_change: Array) -> "_History":
        residual_changes = jax.lax.dynamic_update_index_in_dim(self.residual_changes, residual_change, slot, 0)
        image_changes = jax.lax.dynamic_update_index_in_dim(self.image_changes, image_change.ravel(), slot, 0)
        products = matmul(residual_changes, residual_change)
        in_slot = jnp.arange(len(self.gram)) == slot
        gram = jnp.where(in_slot[:, None], products, jnp.where(in_slot, products[:, None], self.gram))
        return _History(residual_changes, image_changes, gram)

    def correction(self, residual: Array) -> Float[Array, " size"]:
        """To the image: the mix of earlier moves that best cancels the residual."""
        return matmul(_least_squares(self.gram, matmul(self.residual_changes, residual)), self.image_changes)


class _State(NamedTuple):
    x: Array
    mapped: Array  # the image of x
    residual: Array  # its watched part
    miss: Array
    history: _History
    passes: Array  # under `vmap`, it counts on for the slowest member
    steps: Array
    best_miss: Array
    best_step: Array


def anderson(
    image: Map,
    start: Array,
    *,
    tolerance: Array | float,
    patience: int,
    budget: Array | int,
    largest_move: float = jnp.inf,
    memory: int = _MEMORY,
    watch: Map = jnp.ravel,
) -> FixedPoint:
    """Seek x = image(x). Give up on NaN, after `budget` steps, or when `patience` steps have not halved the miss.

    `watch` picks the entries of the residual that steer the search and end it, as a vector.
    """

    def goes_on(state: _State) -> Array:
        return (state.miss > tolerance) & (state.steps < budget) & (state.steps - state.best_step < patience)

    def step(state: _State) -> _State:
        # Under `vmap`, a member that has finished stands still. That costs less than JAX's copying of its history.
        active = goes_on(state)
        aim = state.mapped - state.history.correction(state.residual).reshape(start.shape)
        x = state.x + jnp.where(active, jnp.clip(aim - state.x, -largest_move, largest_move), 0)
        mapped = image(x)
        residual = watch(mapped - x)
        residual_change = jnp.where(state.passes > 0, residual - state.residual, 0)
        miss = jnp.max(jnp.abs(residual))
        halved = active & (miss < state.best_miss / 2)
        return _State(
            x=x,
            mapped=mapped,
            residual=residual,
            miss=miss,
            history=state.history.with_move(state.passes % memory, residual_change, mapped - state.mapped),
            passes=state.passes + 1,
            steps=state.steps + active,
            best_miss=jnp.where(halved, miss, state.best_miss),
            best_step=jnp.where(halved, state.steps, state.best_step),
        )

    # The first pass makes no move, and only finds the residual. So `image` is compiled once.
    residual = jnp.zeros_like(watch(start))
    unknown = jnp.full((), jnp.inf, start.dtype)
    first = _State(
        x=start,
        mapped=start,
        residual=residual,
        miss=unknown,
        history=_History(*(jnp.zeros((memory, size), start.dtype) for size in (residual.size, start.size, memory))),
        passes=jnp.int32(0),
        steps=jnp.int32(-1),
        best_miss=unknown,
        best_step=jnp.int32(0),
    )
    end = jax.lax.while_loop(lambda state: for_any_member(goes_on(state)), step, first)
    return FixedPoint(end.mapped, end.miss, end.steps)


def _least_squares(gram: Float[Array, "n n"], products: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve the normal equations, scaled to a unit diagonal. The ridge also covers history that is still empty."""
    identity = jnp.eye(len(gram))
    diagonal = jnp.sum(gram * identity, axis=0)
    scale = jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 0)
    ridge = 1e-5 if is_single(gram) else 1e-11
    system = jnp.column_stack([gram * scale * scale[:, None] + ridge * identity, scale * products])

    # Gauss–Jordan needs no pivoting here. LAPACK would take longer to call, and keep the program from being stored.
    def eliminate(column: Array, system: Array) -> Array:
        row = jax.lax.dynamic_index_in_dim(system, column, 0)
        row /= jax.lax.dynamic_index_in_dim(row, column, 1)
        reduced = system - jax.lax.dynamic_index_in_dim(system, column, 1) * row
        return jnp.where((jnp.arange(len(gram)) == column)[:, None], row, reduced)

    return scale * jax.lax.fori_loop(0, len(gram), eliminate, system)[:, -1]


def with_implicit_derivative(image: Map, solve: Callable[[], tuple[Array, Array]], like: Array) -> tuple[Array, Array]:
    """Call `solve` for a fixed point of `image` and its error. Differentiate the condition, not the iterations."""
    return jax.lax.custom_root(
        lambda x: x - image(x),
        like,
        lambda _residual, _start: solve(),
        lambda linear, right: jax.lax.custom_linear_solve(linear, right, _solve_linear, _solve_linear),
        has_aux=True,
    )


@standard_promotion()
def _solve_linear(linear: Map, right: Array) -> Array:
    """Solve linear(x) = right, or give NaN."""
    size = jnp.max(jnp.abs(right))
    unit = right / jnp.where(size > 0, size, 1)
    tolerance, acceptable = (1e-5, 3e-3) if is_single(right) else (1e-7, 1e-5)
    found = anderson(
        lambda x: x + unit - linear(x),
        jnp.zeros_like(unit),
        tolerance=tolerance,
        patience=_LINEAR_PATIENCE,
        budget=_LINEAR_BUDGET,
        memory=_LINEAR_MEMORY,
    )
    return found.value * jnp.where(found.miss <= acceptable, size, jnp.nan)
