"""The EGN model's numerical tools: phasors, a change of variable, and reading tables."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Int

_SERIES_RADIUS = 0.25


@jax.custom_jvp
def phasor(phase: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """e^{j phase} to 1e-10, by the series for half the angle. On a CPU that is six times as fast as `sin` and `cos`."""
    half = _wrapped(phase) / 2
    cosine = sinc = jnp.zeros_like(half)
    for order in range(14, -1, -2):
        cosine = 1 / math.factorial(order) - half * half * cosine
        sinc = 1 / math.factorial(order + 1) - half * half * sinc
    sine = half * sinc
    return jax.lax.complex(cosine * cosine - sine * sine, 2 * sine * cosine)


@phasor.defjvp
def _phasor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = phasor(*primals)
    return value, jax.lax.complex(-value.imag * tangents[0], value.real * tangents[0])


def power(field: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    return field.real**2 + field.imag**2


class Series(NamedTuple):
    """Sums over m from 0 to n − 1, for a ratio ζ."""

    plain: Complex[Array, "*shape"]  # Σ ζ^m
    tapered: Complex[Array, "*shape"]  # Σ (n − 1 − m) ζ^m
    after: Complex[Array, "*shape"]  # ζ^n


def geometric_series(decay: Float[Array, "*shape"], phase: Float[Array, "*shape"], count: Float[Array, ""]) -> Series:
    """For ζ = e^{j phase − decay}. It keeps its precision, and its derivative, at ζ = 1."""
    # The branch also keeps XLA from summing the series again inside each of its uses.
    return jax.lax.cond(count > 1, _long_series, _one_term, decay, phase, count)


def _one_term(decay: Float[Array, "*shape"], phase: Float[Array, "*shape"], _count: Float[Array, ""]) -> Series:
    ratio = jnp.exp(-decay) * phasor(phase)
    return Series(plain=jnp.ones_like(ratio), tapered=jnp.zeros_like(ratio), after=ratio)


def _long_series(decay: Float[Array, "*shape"], phase: Float[Array, "*shape"], count: Float[Array, ""]) -> Series:
    wrapped = _wrapped(phase)
    exponent = jax.lax.complex(-decay, wrapped)
    after = jnp.exp(-count * decay) * phasor(count * wrapped)
    one = _remainder(exponent, jnp.exp(-decay) * phasor(wrapped))
    every = _remainder(count * exponent, after)
    inverse = _reciprocal(1 + exponent * one)
    return Series(
        plain=count * (1 + count * exponent * every) * inverse,
        tapered=count * (count * every - one) * inverse**2,
        after=after,
    )


def _wrapped(phase: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    turns = phase / (2 * jnp.pi)
    return 2 * jnp.pi * (turns - jnp.round(turns))


def _remainder(x: Complex[Array, "*shape"], exponential: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """(e^x − 1 − x)/x²."""
    is_small = power(x) < _SERIES_RADIUS**2
    small = jnp.where(is_small, x, 0)
    series = jnp.zeros_like(x)
    for order in range(6, 1, -1):
        series = series * small + 1 / math.factorial(order)
    inverse = _reciprocal(jnp.where(is_small, 1, x))
    return jnp.where(is_small, series, ((exponential - 1) * inverse - 1) * inverse)


def _reciprocal(z: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return jnp.conj(z) * (1 / power(z))


class Stretch(NamedTuple):
    """Even steps in t lie evenly in x up to `knee`, evenly in ln x up to `tail`, and evenly in 1/x beyond."""

    knee: Float[Array, "*#shape"]
    tail: Float[Array, "*#shape"] | float = math.inf

    def between(
        self,
        start: Float[ArrayLike, "*#shape"],
        end: Float[ArrayLike, "*#shape"],
        t: Float[ArrayLike, "*#shape"],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        """The x that lies the share t of the way from `start` to `end`, and dx/dt."""
        first = self._stretched(start)
        width = self._stretched(end) - first
        growth = jnp.exp(first + t * width)
        squeezed = self.knee * (growth - 1 / growth) / 2
        release = 1 / jnp.maximum(1 - jnp.abs(squeezed) / self.tail, 1e-6)
        return squeezed * release, width * self.knee * (growth + 1 / growth) / 2 * release**2

    def _stretched(self, x: Float[ArrayLike, "*#shape"]) -> Float[Array, "*shape"]:
        """An arcsinh, spelled out because that is three times as fast."""
        sign = jnp.where(jnp.less(x, 0), -1, 1)
        size = sign * x / (1 + sign * x / self.tail) / self.knee
        return sign * jnp.log(size + jnp.sqrt(size * size + 1))


def read_rows(
    tables: Float[Array, "channels rows columns"], channel: Int[Array, "*#shape"], position: Float[Array, "*shape"]
) -> Float[Array, "*shape columns"]:
    """Linear between rows. `position` counts them from 0."""
    _, row_count, column_count = tables.shape
    row = jnp.clip(position.astype(jnp.int32), 0, row_count - 2)
    index = channel * row_count + row
    flat = tables.reshape(-1, column_count)
    # One read of both rows halves the work of reverse mode.
    layout = jax.lax.GatherDimensionNumbers((index.ndim, index.ndim + 1), collapsed_slice_dims=(), start_index_map=(0,))
    both = jax.lax.gather(flat, index[..., None], layout, (2, column_count), mode="promise_in_bounds")
    below, above = jnp.unstack(both, axis=-2)
    return below + (position - row)[..., None] * (above - below)
