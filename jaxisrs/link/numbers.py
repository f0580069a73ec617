"""How physical numbers are held: as read-only float64 NumPy arrays, or as tracers inside a JAX transformation.

NumPy keeps a scenario exact whatever JAX's precision is, and building a link then compiles nothing.
"""

import dataclasses
import reprlib
from types import ModuleType
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxisrs.errors import InputError

Leaf: TypeAlias = jax.Array | np.ndarray
R = TypeVar("R", bound=eqx.Module)

_INFINITE = 1e9  # in decibels


class Record(eqx.Module):
    """An immutable pytree whose constructor takes its fields."""

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, checked like a new one."""
        return dataclasses.replace(self, **changes)


def unchecked(record: R, **changes: Any) -> R:
    """A copy with some fields changed, past the constructor and its checks."""
    copy = object.__new__(type(record))
    vars(copy).update(vars(record))
    for key, value in changes.items():
        object.__setattr__(copy, key, value)
    return copy


class InfiniteField:
    """A field that reads as ±∞ where its pytree leaf is a large finite number.

    Optimizers such as L-BFGS subtract one pytree from another, and ∞ − ∞ would make every update NaN.
    """

    def __init__(self, key: str) -> None:
        self._key = key

    def __set__(self, record: Record, value: Any) -> None:
        is_known = isinstance(value, np.ndarray) and value.dtype.kind == "f"
        vars(record)[self._key] = _read_only(np.clip(value, -_INFINITE, _INFINITE)) if is_known else value

    def __get__(self, record: Record | None, _owner: type) -> Any:
        if record is None:
            return self
        value = vars(record)[self._key]
        if not eqx.is_inexact_array(value):
            return value
        if is_traced(value):
            return jnp.where(abs(value) > _INFINITE / 1e3, jnp.copysign(jnp.inf, jax.lax.stop_gradient(value)), value)
        is_infinite = np.abs(value) > _INFINITE / 1e3
        return _read_only(np.where(is_infinite, np.copysign(np.inf, value), value)) if is_infinite.any() else value


def _read_only(array: Any) -> np.ndarray:
    array = np.asarray(array)
    array.flags.writeable = False
    return array


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> ModuleType:
    """NumPy where every value is known, and `jax.numpy` where some are traced."""
    return jnp if is_traced(*trees) else np


def as_leaf(key: str, value: Any, expected: str = "a number or a list of numbers") -> Leaf:
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or (isinstance(value, list | tuple) and bool in map(type, value)):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected {expected}")
    return _read_only(array.astype(np.float64))


def as_scalar(key: str, value: Any, expected: str = "one number") -> Leaf:
    leaf = as_leaf(key, value, expected)
    if leaf.ndim:
        raise InputError(f"{key} = {reprlib.repr(value)}: expected {expected}")
    return leaf


def as_vector(key: str, value: Any, count: int | None = None, of: str = "") -> Leaf:
    """A vector. Given `count`, the number of things named by `of`, one value stands for all of them."""
    leaf = as_leaf(key, value)
    if leaf.ndim > 1:
        raise InputError(f"{key} has shape {leaf.shape}: expected one number or a flat list")
    if count is None:
        return leaf.reshape(-1)
    if leaf.ndim == 1 and len(leaf) != count:
        raise InputError(f"{key} has {len(leaf)} values for {count} {of}: give one number, or one for each")
    return as_leaf(key, array_module(leaf).broadcast_to(leaf, (count,)))


def as_count(key: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not 1 <= value <= most:
        raise InputError(f"{key} = {reprlib.repr(value)}: expected a whole number from 1 to {most:,}")
    return int(value)


def one_each(key: str, value: Any, count: int, of: str) -> tuple[Any, ...]:
    """Like `as_vector`, for values that need not be numbers."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return (value,) * count
    if len(value) != count:
        raise InputError(f"{key} has {len(value)} values for {count} {of}: give one value, or one for each")
    return tuple(value)
