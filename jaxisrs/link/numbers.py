"""How physical numbers are held: as read-only float64 NumPy arrays, or as tracers inside a JAX transformation.

NumPy keeps a scenario exact whatever JAX's precision is, and building a link then compiles nothing.
"""

import reprlib
from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxisrs.errors import InputError

Leaf: TypeAlias = jax.Array | np.ndarray
Numbers: TypeAlias = ArrayLike | Sequence[ArrayLike]  # one or several, as a user gives them


def is_traced(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: object) -> ModuleType:
    """NumPy where every value is known, and `jax.numpy` where some are traced."""
    return jnp if is_traced(*trees) else np


def read_only(values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    array.flags.writeable = False
    return array


def as_leaf(key: str, value: object, expected: str = "a number or a list of numbers") -> Leaf:
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or (isinstance(value, list | tuple) and bool in map(type, value)):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected {expected}")
    return read_only(array.astype(np.float64))


def as_scalar(key: str, value: object, expected: str = "one number") -> Leaf:
    leaf = as_leaf(key, value, expected)
    if leaf.ndim:
        raise InputError(f"{key} = {reprlib.repr(value)}: expected {expected}")
    return leaf


def as_vector(key: str, value: object, count: int | None = None, of: str = "") -> Leaf:
    """A vector. Given `count`, the number of things named by `of`, one value stands for all of them."""
    leaf = as_leaf(key, value)
    if leaf.ndim > 1:
        raise InputError(f"{key} has shape {leaf.shape}: expected one number or a flat list")
    if count is None:
        return leaf.reshape(-1)
    if leaf.ndim == 1 and len(leaf) != count:
        raise InputError(f"{key} has {len(leaf)} values for {count} {of}: give one number, or one for each")
    return as_leaf(key, array_module(leaf).broadcast_to(leaf, (count,)))


def as_count(key: str, value: object, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 1 <= int(value) <= most:
        raise InputError(f"{key} = {reprlib.repr(value)}: expected a whole number from 1 to {most:,}")
    return int(value)


def one_each(key: str, value: object, count: int, of: str) -> tuple:
    """Like `as_vector`, for values that need not be numbers."""
    if isinstance(value, str) or not np.iterable(value):
        return (value,) * count
    values = tuple(value)
    if len(values) != count:
        raise InputError(f"{key} has {len(values)} values for {count} {of}: give one value, or one for each")
    return values
