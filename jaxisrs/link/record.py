"""The base of the classes that describe a line.

A number is declared once, as a field with its range and its default. Checking it, stacking it over the spans, reading
it from a file and writing it all follow from that.
"""

import dataclasses
import threading
import weakref
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxisrs.link.numbers import Leaf, is_traced, read_only
from jaxisrs.link.ranges import RANGES, Range, checked_scalar

R = TypeVar("R", bound=eqx.Module)

_INFINITE_DB = 1e9


class NumberField(NamedTuple):
    range: Range
    convert: Callable[[str, object], object]  # from the key and the argument to what the field holds
    is_optional: bool
    padding: float  # stands in for an entry that a span lacks, and changes nothing
    read_at: str  # for a field that may be a curve: at "channels", "pumps", all "waves", or their "offsets"


def number(
    range: Range,
    default: object = dataclasses.MISSING,
    *,
    convert: Callable[[str, object], object] = checked_scalar,
    padding: float = 0.0,
    read_at: str = "",
    kw_only: bool = False,
) -> Any:
    """A field that holds a physical number, or a vector of them. With a default of `None` it is optional."""
    declared = NumberField(range, convert, default is None, padding, read_at)
    options: dict[str, Any] = {"default": default, "metadata": {"number": declared}}
    return dataclasses.field(**options, kw_only=True) if kw_only else dataclasses.field(**options)


@cache
def number_fields(kind: type) -> dict[str, NumberField]:
    fields = dataclasses.fields(kind)
    return {field.name: field.metadata["number"] for field in fields if "number" in field.metadata}


def curve_keys(kind: type) -> list[str]:
    """The fields that take a number or a curve."""
    return [key for key, field in number_fields(kind).items() if field.read_at]


class Record(eqx.Module):
    """An immutable pytree whose constructor takes its fields."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for key, field in vars(cls).items():
            if isinstance(field, dataclasses.Field) and "number" in field.metadata:
                RANGES.setdefault(key, field.metadata["number"].range)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, checked like a new one.

        Examples:
            >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5))
            >>> print(span.replace(length_km=95).length_km)
            95.0
        """
        return dataclasses.replace(self, **changes)

    def _convert_numbers(self) -> None:
        for key, field in number_fields(type(self)).items():
            value = getattr(self, key)
            if value is not None or not field.is_optional:
                setattr(self, key, field.convert(key, value))


def new_unchecked(kind: type[R], /, **fields: object) -> R:
    """A record with these fields, past the constructor and its checks."""
    record = object.__new__(kind)
    for key, value in fields.items():
        object.__setattr__(record, key, value)
    return record


def unchecked(record: R, /, **changes: object) -> R:
    """A copy with some fields changed, likewise."""
    return new_unchecked(type(record), **vars(record) | changes)


def with_finite_leaves(kind: type[R]) -> type[R]:
    """Let each field that is switched off by ±∞ keep a large finite number in its pytree leaf.

    Optimizers such as L-BFGS subtract one pytree from another, and ∞ − ∞ would make every update NaN.
    """
    for key, field in number_fields(kind).items():
        if field.range.off in (np.inf, -np.inf):
            setattr(kind, key, _finite_leaf(key))
    return kind


def _finite_leaf(key: str) -> property:
    latest = threading.local()

    def write(record: Record, value: Any) -> None:
        # `equinox.tree_at` reads a field, wraps each leaf, and insists on finding what it has read in the wrapper.
        if type(value).__name__ == "_LeafWrapper" and hasattr(latest, "reading"):
            leaf, as_read = (reference() for reference in latest.reading)
            if value.value is leaf and as_read is not None:
                value.value = as_read
        if isinstance(value, np.ndarray) and value.dtype.kind == "f" and np.isinf(value).any():
            value = read_only(np.nan_to_num(value, nan=np.nan, posinf=_INFINITE_DB, neginf=-_INFINITE_DB))
        vars(record)[key] = value

    def read(record: Record) -> Leaf:
        leaf = vars(record)[key]
        value = _with_infinities(leaf) if eqx.is_inexact_array(leaf) else leaf
        if value is not leaf:
            latest.reading = weakref.ref(leaf), weakref.ref(value)
        return value

    return property(read, write)


def _with_infinities(leaf: Leaf) -> Leaf:
    if is_traced(leaf):
        return jnp.where(jnp.abs(leaf) > _INFINITE_DB / 1e3, jax.lax.stop_gradient(leaf) * jnp.inf, leaf)
    is_infinite = np.abs(leaf) > _INFINITE_DB / 1e3
    return read_only(np.where(is_infinite, np.copysign(np.inf, leaf), leaf)) if is_infinite.any() else leaf
