"""Failure as a value: NaN for the result that failed, and no harm to the gradient of the others in a `vmap`.

A mask sends a failed result a cotangent of 0, and 0 × NaN is NaN. So a computation that fails goes on with finite
stand-ins, and only its result becomes NaN.
"""

import reprlib
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float

from jaxisrs.errors import InputError

T = TypeVar("T")


@jax.custom_jvp
def stand_in(value: Float[Array, "*shape"], substitute: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """`substitute`, with the derivative of `value`. A `where` would turn a failure's NaN gradient into 0."""
    return substitute


stand_in.defjvps(lambda change, *_: change, None)


def pair_by_channel(name: str, keys: tuple[str, str], returned: object, count: int) -> Float[Array, "2 channels"]:
    """The two things that a user's class has returned, each as one real number for each channel."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise InputError(f"{name} returned {reprlib.repr(returned)}: expected the pair {', '.join(keys)}")
    return jnp.stack([_by_channel(name, key, value, count) for key, value in zip(keys, returned, strict=True)])


def _by_channel(name: str, key: str, value: object, count: int) -> Float[Array, " channels"]:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or jnp.iscomplexobj(array) or array.dtype == bool:
        raise InputError(f"{name} returned {key} = {reprlib.repr(value)}: expected real numbers")
    if array.shape not in ((), (1,), (count,)):
        raise InputError(f"{name} returned {key} of shape {array.shape}: expected one number, or shape ({count},)")
    return jnp.broadcast_to(array.astype(float), (count,))


def finite_or_zero(values: Float[Array, "*shape"], counted: Bool[Array, "*#shape"]) -> tuple[Array, Bool[Array, ""]]:
    """The `counted` values with 0 standing in where they are not finite, and whether all of them are finite."""
    values = jnp.where(counted, values, 0)
    is_finite = jnp.isfinite(values)
    return stand_in(values, jnp.where(is_finite, values, 0)), jnp.all(is_finite)


def nan_unless(valid: Bool[Array, ""], values: T) -> T:
    """NaN in place of an invalid result, and of its derivatives unless a mask has dropped it."""
    return jax.tree.map(lambda value: _nan_unless_p.bind(value, jnp.broadcast_to(valid, value.shape)), values)


def _nan_unless(value: Float[Array, "*shape"], valid: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(valid, value, jnp.nan)


def _transposed(cotangent: Array, _value: Array, valid: Bool[Array, "*shape"]) -> tuple[Array, None]:
    """Behind a mask the cotangent is 0, or NaN if it has passed a function of the NaN, such as `min`.

    That NaN is dropped only where `vmap` has put a valid result beside this one.
    """
    cotangent = ad.instantiate_zeros(cotangent)
    is_masked = (cotangent == 0) | (jnp.isnan(cotangent) & jnp.any(valid))
    return jnp.where(valid, cotangent, jnp.where(is_masked, 0, jnp.full_like(cotangent, jnp.nan))), None


def _batched(operands: tuple[Array, Array], axes: tuple[int | None, int | None]) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    leading = [operand[None] if axis is None else jnp.moveaxis(operand, axis, 0) for operand, axis in pairs]
    return _nan_unless_p.bind(*jnp.broadcast_arrays(*leading)), 0


# The transpose is not linear, which no `custom_jvp` can express, and `custom_vjp` would lose forward mode.
_nan_unless_p = Primitive("nan_unless")
_nan_unless_p.def_impl(_nan_unless)
_nan_unless_p.def_abstract_eval(lambda value, _valid: value)
mlir.register_lowering(_nan_unless_p, mlir.lower_fun(_nan_unless, multiple_results=False))
batching.primitive_batchers[_nan_unless_p] = _batched
ad.defjvp(_nan_unless_p, lambda change, _value, valid: _nan_unless_p.bind(change, valid), None)
ad.primitive_transposes[_nan_unless_p] = _transposed
