"""The points along a span at which the Raman equations are solved."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.link import Fiber
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.numerics import chebyshev
from jaxisrs.numerics.arrays import divide, matmul, matmul_for_reverse, pick
from jaxisrs.numerics.chebyshev import Grading

# Nodes crowd into this many e-foldings of the fastest change that can happen at each end.
_GRADED_FOLDINGS = 10.0
_SLOWEST_RATE_PER_KM = 0.1

Field = Float[Array, "pieces nodes waves"]


class Grid(NamedTuple):
    """Chebyshev nodes in each piece of a span. The pieces meet at point losses and at joints between fibers."""

    length_km: Float[Array, ""]
    grading: Grading
    edges: Float[Array, " pieces+1"]  # as shares of the length
    point_loss: Float[Array, " pieces"]  # in nepers, summed from the input to each piece
    section: Int[Array, " pieces"]  # the one that each piece lies in
    z_km: Float[Array, "pieces nodes"]
    stretch_km: Float[Array, "pieces nodes"]  # dz/dt, where t runs from 0 to 1 in each piece

    @property
    def node_count(self) -> int:
        return self.z_km.shape[-1]

    @property
    def weight_km(self) -> Float[Array, "pieces nodes"]:
        return self.stretch_km * chebyshev.integration_matrix(self.node_count)[-1]

    def integral(self, values: Field) -> Float[Array, " waves"]:
        """∫ values dz over the span."""
        return matmul(self.weight_km.ravel(), values.reshape(self.z_km.size, -1))

    def running_integral(self, values: Field) -> Field:
        """∫ values dz from the input to each node."""
        matrix = chebyshev.integration_matrix(self.node_count) * self.stretch_km[:, None, :]
        if len(values) == 1:
            return matmul_for_reverse(matrix[0], values[0])[None]
        return chain_pieces(matmul_for_reverse(matrix, values))

    def log_loss(self, loss_per_km: Float[Array, "#pieces waves"]) -> Field:
        """∫α dz from the input to each node, with the point losses."""
        if len(loss_per_km) == 1:
            in_fiber = loss_per_km * self.z_km[..., None]
        else:
            in_fiber = chain_pieces(loss_per_km[:, None] * (self.z_km - self.z_km[:, :1])[..., None])
        return in_fiber + self.point_loss[:, None, None]

    def sample_evenly(self, values: Field, count: int) -> Float[Array, "pieces count waves"]:
        """The values at even steps through each piece, from end to end."""
        at = self.grading.stretched(self.edges[:-1, None] + jnp.diff(self.edges)[:, None] * np.linspace(0, 1, count))
        width = at[:, -1:] - at[:, :1]
        t = jnp.clip((at - at[:, :1]) / jnp.maximum(width, 1e-6), 0, 1)
        return matmul(chebyshev.basis(t, self.node_count), values)

    def interpolate(self, values: Field, at: Float[Array, " n"]) -> Float[Array, "n waves"]:
        """The values at any shares of the length."""
        piece = jnp.sum(at[:, None] > self.edges[1:-1], axis=1)
        ends = self.grading.stretched(self.edges)
        t = divide(self.grading.stretched(at) - ends[piece], jnp.diff(ends)[piece])
        return jnp.sum(chebyshev.basis(t, self.node_count)[..., None] * values[piece], axis=1)


def chain_pieces(sums: Field) -> Field:
    """Turn sums that run through each piece into sums that run through the span."""
    if len(sums) == 1:
        return sums
    totals = sums[:, -1:]
    return sums + jnp.cumsum(jnp.concatenate([jnp.zeros_like(totals[:1]), totals[:-1]]), axis=0)


class Pieces(NamedTuple):
    """The fields of `Grid` that depend on the span alone."""

    edges: Float[Array, " pieces+1"]
    point_loss: Float[Array, " pieces"]
    section: Int[Array, " pieces"]


def cut_into_pieces(span: PackedSpan) -> Pieces:
    if not span.has_pieces:
        return Pieces(jnp.arange(2.0), jnp.zeros(1), jnp.zeros(1, jnp.int32))
    joints = jnp.where(span.has_section[1:], jnp.cumsum(span.section_km[:-1]) / span.length_km, 1)
    cuts = jnp.concatenate([span.losses.at_km / span.length_km, joints])
    cuts = jnp.where(cuts > 1, 1, cuts)  # padding, or rounding
    order = jnp.argsort(cuts)
    cut_db = jnp.concatenate([span.losses.db, jnp.zeros_like(joints)])[order]
    is_joint = order >= len(span.losses.db)
    return Pieces(
        edges=jnp.concatenate([jnp.zeros(1), cuts[order], jnp.ones(1)]),
        point_loss=jnp.cumsum(jnp.pad(cut_db, (1, 0))) / DB_PER_NEPER,
        section=jnp.cumsum(jnp.pad(is_joint, (1, 0)), dtype=jnp.int32),
    )


def in_each_piece(
    span: PackedSpan, of_fiber: Callable[[Fiber], Float[Array, "*shape"]]
) -> Float[Array, "#pieces *shape"]:
    """A property of each piece's fiber. A span of one fiber gives one entry for all its pieces."""
    if not span.has_joints:
        return of_fiber(pick(span.fibers, 0))[None]
    return jax.vmap(of_fiber)(span.fibers)[cut_into_pieces(span).section]


def piecewise_product(
    values: Float[Array, "pieces nodes sources"], matrices: Float[Array, "#pieces sources targets"]
) -> Float[Array, "pieces nodes targets"]:
    return matmul_for_reverse(values, matrices[0] if len(matrices) == 1 else matrices)


def make_grid(span: PackedSpan, end_rates_per_km: Float[Array, " 2"], node_count: int) -> Grid:
    """A grid for powers that may change as fast as `end_rates_per_km` at the input and at the output."""
    margins = _GRADED_FOLDINGS / ((end_rates_per_km + _SLOWEST_RATE_PER_KM) * span.length_km)
    # Results do not depend on where the nodes lie, so neither do their derivatives.
    grading = Grading(*jax.lax.stop_gradient(jnp.minimum(margins, 2)))
    edges, point_loss, section = cut_into_pieces(span)
    u, stretch = grading.between(edges[:-1, None], edges[1:, None], chebyshev.nodes(node_count)[None])
    u = u.at[:, 0].set(edges[:-1]).at[:, -1].set(edges[1:])
    return Grid(span.length_km, grading, edges, point_loss, section, span.length_km * u, span.length_km * stretch)
