"""Polynomials through Chebyshev nodes on [0, 1], and a change of variable that crowds nodes toward both ends."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from jaxisrs.numerics.arrays import cached_table, matmul


def nodes(count: int) -> Float[np.ndarray, " count"]:
    return (1 - np.cos(np.linspace(0, np.pi, count))) / 2


@cached_table
def integration_matrix(count: int) -> Float[np.ndarray, "count count"]:
    """From values at the nodes to the integral from 0 to each node. Its last row is the Clenshaw–Curtis rule."""
    x = 2 * nodes(count) - 1
    return chebyshev.chebvander(x, count) @ chebyshev.chebint(coefficients(count), lbnd=-1, scl=0.5)


def fixed_basis(t: Float[np.ndarray, "*shape"], count: int) -> Float[np.ndarray, "*shape count"]:
    """The Lagrange basis at points that are known before the program runs."""
    return chebyshev.chebvander(2 * t - 1, count - 1) @ coefficients(count)


def basis(t: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """The Lagrange basis. Going through the Chebyshev polynomials keeps its derivative right on a node too."""
    return matmul(polynomials(t, count), coefficients(count))


def polynomials(t: Float[Array, "*shape"], count: int) -> Float[Array, "*shape count"]:
    """Every degree at once, by its binary digits: T_2n = 2 T_n² − 1, and T_2n+1 = 2 T_n T_n+1 − x."""
    x = 2 * t[..., None] - 1
    degrees = np.arange(count)
    lower = jnp.ones_like(x)  # T_n, where n is the digits read so far
    higher = x  # T_n+1
    for digit in reversed(range((count - 1).bit_length())):
        is_odd = (degrees >> digit) % 2 == 1
        odd = 2 * lower * higher - x
        even = 2 * jnp.where(is_odd, higher, lower) ** 2 - 1
        lower = jnp.where(is_odd, odd, even)
        higher = jnp.where(is_odd, even, odd)
    return lower


@cached_table
def coefficients(count: int) -> Float[np.ndarray, "count count"]:
    """From values at the nodes to the weights of the Chebyshev polynomials."""
    return np.linalg.inv(chebyshev.chebvander(2 * nodes(count) - 1, count - 1))


class Grading(NamedTuple):
    """The variable s = ln[(u + near)/(1 − u + far)] for u in [0, 1]. Small margins crowd even steps toward the ends."""

    near: Any
    far: Any

    def stretched(self, u: Any, xp: ModuleType = jnp) -> Any:
        return xp.log((u + self.near) / (1 - u + self.far))

    def between(self, start: Any, end: Any, t: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """The u that lies the share t of the way in s from `start` to `end`, and du/dt."""
        first = self.stretched(start, xp)
        last = self.stretched(end, xp)
        logistic = 1 / (1 + xp.exp(-first - t * (last - first)))
        width = 1 + self.near + self.far
        return width * logistic - self.near, width * logistic * (1 - logistic) * (last - first)

    def share(self, u: Any, xp: ModuleType = jnp) -> Any:
        """The inverse of `between(0, 1, t)`."""
        first = self.stretched(0.0, xp)
        last = self.stretched(1.0, xp)
        return (self.stretched(u, xp) - first) / (last - first)
