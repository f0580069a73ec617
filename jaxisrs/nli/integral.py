"""The paper's integrals, with no fit and no approximation of the domain.

I_ik = Σ_q W_ikq R_k(τ_q),    W_ikq = 2 ∫ [G_q(|r| u₊) + G_q(|r| u₋)]/|r| df2,    u± = min(B_i/2, B_k/2 ± f2)
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.errors import InputError, expect
from jaxisrs.line.packing import PackedLink, pack
from jaxisrs.link import Channels, Link
from jaxisrs.link.curve import PackedCurve, values_of
from jaxisrs.link.numbers import Leaf, array_module, as_count, is_traced
from jaxisrs.link.record import unchecked
from jaxisrs.link.stacking import PackedSpan, PartlyGiven, given_or
from jaxisrs.nli.dispersion import FOUR_PI2, Geometry, span_geometry
from jaxisrs.nli.kernels import sine_position, sine_table
from jaxisrs.nli.model import PaperModel
from jaxisrs.nli.span_view import Integrals, SpanView, UniformSpan
from jaxisrs.numerics.arrays import checkpoint_if_large, gauss, matmul, pick, standard_promotion
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.interpolation import interpolate_even

# What a prepared model depends on.
GEOMETRY_KEYS = {
    "frequency_thz",
    "symbol_rate_gbd",
    "length_km",
    "dispersion_ps_nm_km",
    "slope_ps_nm2_km",
    "reference_nm",
}

_SMOOTH_LAGS = 18
_KINKED_LAGS = 64  # point losses put kinks in the autocorrelation
_SPLICED_LAGS = 96  # a short section of another fiber puts in sharper ones
_MOST_WEIGHTS = 500_000_000
_MISFIT = "prepare it again for this link, or use Integral() unprepared"

# Nodes where u rises, and where it is flat. A channel's own integrand peaks sharply at r = 0, so it gets more.
_CROSS_NODES = (10, 6)
_OWN_NODES = (48, 32)
_NODES_AT_ONCE = 200_000

Weights = Float[Array, "spans channels lags channels"]
Contract = Callable[[Array, Array, Array], Array]


def lag_weights(geometry: Geometry, lag_count: int) -> Float[Array, "channels lags channels"]:
    """W, indexed [k, q, i], for R/L."""
    table = jnp.asarray(sine_table(lag_count))

    def contract(_k: Array, position: Array, weight: Array) -> Array:
        return jnp.sum(weight[..., None] * interpolate_even(position, table), axis=0).T

    return _for_each_interferer(geometry, contract, _NODES_AT_ONCE // 8)


@quick_jit
def integrals(geometry: Geometry, correlation: Float[Array, "lags channels"]) -> Float[Array, "channels channels"]:
    """I, indexed [i, k], from R/L. Summing over the lags first leaves one small table for each interferer."""
    tables = matmul(correlation.T, sine_table(len(correlation)).T)

    def contract(k: Array, position: Array, weight: Array) -> Array:
        return jnp.sum(weight * interpolate_even(position, tables[k]), axis=0)

    return _for_each_interferer(geometry, contract, _NODES_AT_ONCE).T


def _for_each_interferer(geometry: Geometry, contract: Contract, nodes_at_once: int) -> Array:
    count = len(geometry.frequency_thz)
    channels = jnp.arange(count)

    def from_interferer(k: Array) -> Array:
        own = contract(k, *_nodes(geometry, k[None], k, _OWN_NODES))
        return jnp.where(channels == k, own, contract(k, *_nodes(geometry, channels, k, _CROSS_NODES)))

    nodes_each = 2 * sum(_CROSS_NODES) * count
    batches = -(-nodes_each * count // nodes_at_once)
    # Even batches compile once. The last is filled up with repeats.
    batched = np.minimum(np.arange(-(-count // batches) * batches), count - 1).reshape(batches, -1)
    rows = jax.lax.map(checkpoint_if_large(jax.vmap(from_interferer), nodes_each * count), batched)
    return rows.reshape(-1, *rows.shape[2:])[:count]


def _nodes(
    geometry: Geometry, i: Int[Array, " tested"], k: Int[Array, ""], counts: tuple[int, int]
) -> tuple[Float[Array, "nodes tested"], Float[Array, "nodes tested"]]:
    """Positions in the sine table, and their weights. The variable is y = ½ ± f2/B_k, so that u = min(B_i/2, yB_k)."""
    b_k = geometry.bandwidth_thz[k]
    length_km = geometry.length_km
    side = np.array([1.0, -1.0])[:, None, None]
    center = FOUR_PI2 * (geometry.delay_ps2_thz_km[k] - geometry.delay_ps2_thz_km[i])
    slope = side * FOUR_PI2 * geometry.beta2_ps2_km[k] * b_k
    curve = FOUR_PI2 * geometry.beta2_slope_ps3_km[k] * b_k**2 / 2
    knee = jnp.minimum(geometry.bandwidth_thz[i] / (2 * b_k), 1)

    # The integrand goes as 1/|r|, down to where the phase over the span is about 1. A sinh spreads that peak out.
    steepness = jnp.abs(slope) + 1e-6
    zero_at = jax.lax.stop_gradient(jnp.clip(0.5 - center * jnp.where(slope < 0, -1, 1) / steepness, -3, 4))
    width = jax.lax.stop_gradient(jnp.minimum(2 / (steepness * knee * b_k * length_km), 3))
    start, middle, end = (jnp.arcsinh((y - zero_at) / width) for y in (0, knee, 1))

    # Where u rises there is also a thin layer at u = 0, which a square resolves.
    rise, rise_weight = gauss(counts[0])
    flat, flat_weight = gauss(counts[1])
    rising = (np.arange(sum(counts)) < counts[0])[:, None]
    t = np.append(rise**2, flat)[:, None]
    dt = np.append(2 * rise * rise_weight, flat_weight)[:, None]
    reach = jnp.where(rising, middle - start, end - middle)
    grown = jnp.exp(jnp.where(rising, start, middle) + reach * t)
    y = zero_at + width * (grown - 1 / grown) / 2
    dy = width * (grown + 1 / grown) / 2 * reach * dt

    u = b_k * jnp.where(rising, jnp.abs(y), knee)
    r = center + slope * (y - 0.5) + curve * (y - 0.5) ** 2
    position, factor = sine_position(jnp.abs(r) * u * length_km)
    return position.reshape(-1, len(i)), (2 * u * b_k * length_km**2 * factor * dy).reshape(-1, len(i))


class _Prepared(NamedTuple):
    weights: Weights
    made_for: dict[str, Leaf]


class Integral(PaperModel):
    """The exact NLI model. It holds for any profile, with losses inside a span, and at low dispersion.

    Args:
        lags: How many lags describe each profile's autocorrelation; `None` chooses by the link.

    Examples:
        >>> link = ji.example("c-band").link
        >>> gap_db = ji.evaluate(link, nli=ji.Integral()).snr_db - ji.evaluate(link).snr_db
        >>> bool(abs(gap_db).max() < 0.1)
        True
    """

    lags: int | None = eqx.field(static=True)
    _prepared: _Prepared | None = eqx.field(repr=False)

    def __init__(self, lags: int | None = None) -> None:
        if lags is not None and as_count("lags", lags, 256) < 8:
            raise InputError(f"lags = {lags}: expected at least 8")
        self.lags = lags
        self._prepared = None

    def prepare(self, link: Link) -> "Integral":
        """Return a model that has done the work that depends on no power, and is the fastest of all after that.

        It fits every link with these channel frequencies and symbol rates, span lengths and dispersion. Pumps, launch
        powers, losses and amplifiers may change. On any other link it is an error.

        Examples:
            >>> link = ji.example("c-band").link
            >>> prepared = ji.Integral().prepare(link)
            >>> bool(ji.evaluate(link.with_launch_powers(-1), nli=prepared).converged)
            True
        """
        packed = pack(expect("link", link, Link))
        if (count := self._weight_count(packed)) > _MOST_WEIGHTS:
            raise InputError(f"a prepared Integral for this link would hold {count:.2g} weights: use it unprepared")
        weights = _all_weights(packed.channels, packed.spans, self._lag_count(packed.spans))
        return unchecked(self, _prepared=_Prepared(weights, _geometry_inputs(packed)))

    def __call__(self, span: SpanView) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
        """Return one span's SPM and XPM for Gaussian symbols. What was prepared for a whole link is not used."""
        return PaperModel.__call__(unchecked(self, _prepared=None), span)

    def _lag_count(self, span: PackedSpan) -> int:
        if self._prepared is not None:
            return self._prepared.weights.shape[-2]
        if self.lags is not None:
            return self.lags
        if span.has_joints:
            return _SPLICED_LAGS
        return _KINKED_LAGS if span.has_pieces else _SMOOTH_LAGS

    def _weight_count(self, link: PackedLink) -> int:
        return len(link.carried) * link.channels.count**2 * self._lag_count(link.spans)

    def _prepared_within(self, link: Link, most_bytes: float) -> "Integral":
        return (
            self.prepare(link) if self._prepared is None and 8 * self._weight_count(pack(link)) <= most_bytes else self
        )

    def _relative_memory(self, link: PackedLink) -> float:
        return 1 if self._prepared else max(1, self._lag_count(link.spans) / _SMOOTH_LAGS)

    def _fits(self, link: PackedLink, throw: bool) -> Bool[Leaf, ""]:
        fits: Bool[Leaf, ""] = np.array(True)
        if self._prepared is None:
            return fits
        if link.spans.has_pieces and self.lags is None and self._prepared.weights.shape[-2] < _KINKED_LAGS:
            raise InputError(f"this Integral was prepared for a link without losses or joints inside a span: {_MISFIT}")
        for key, given in _geometry_inputs(link).items():
            expected = self._prepared.made_for[key]
            xp = array_module(given, expected)
            # The slack is float32's rounding.
            same = given.shape == expected.shape and xp.all(xp.abs(given - expected) <= 2e-7 * xp.abs(expected))
            if not is_traced(same) and not same:
                raise InputError(f"this Integral was prepared for a link with another {key}: {_MISFIT}")
            fits = fits & same
        if throw and is_traced(fits):
            return eqx.error_if(fits, ~fits, f"this Integral was prepared for another link: {_MISFIT}")
        return fits

    def _for_link(self, link: PackedLink) -> "Integral":
        if self._prepared is None:
            return self
        # This must stay outside the loop over spans, where JAX would drop the rule from a second derivative.
        weights = _as_if_computed(jax.lax.stop_gradient(self._prepared.weights), _geometries(link.channels, link.spans))
        return unchecked(self, _prepared=self._prepared._replace(weights=weights))

    def _integrals(self, span: UniformSpan, index: Int[Array, ""]) -> Integrals:
        correlation = span.autocorrelation(self._lag_count(span.solved.span))
        if self._prepared is None:
            every = integrals(span.geometry, correlation)
        else:
            every = matmul(correlation.T[:, None], pick(self._prepared.weights, index))[:, 0].T
        return Integrals(jnp.diagonal(every), every)


def _geometry_inputs(link: PackedLink) -> dict[str, Leaf]:
    fibers = link.spans.fibers
    dispersion = fibers.dispersion_ps_nm_km
    slope = fibers.slope_ps_nm2_km
    return {
        "frequency_thz": link.channels.frequency_thz,
        "symbol_rate_gbd": link.channels.symbol_rate_gbd,
        "length_km": link.spans.section_km,
        "dispersion_ps_nm_km": values_of(dispersion),
        "axis of dispersion_ps_nm_km": dispersion.points if isinstance(dispersion, PackedCurve) else np.zeros(0),
        "slope_ps_nm2_km": slope.value if isinstance(slope, PartlyGiven) else given_or(slope, 0.0),
        "reference_nm": fibers.reference_nm,
    }


@quick_jit
def _all_weights(channels: Channels, spans: PackedSpan, lag_count: int) -> Weights:
    return _weights_of(_geometries(channels, spans), lag_count)


def _geometries(channels: Channels, spans: PackedSpan) -> Geometry:
    return jax.vmap(span_geometry, (None, 0))(channels, spans)


def _weights_of(geometries: Geometry, lag_count: int) -> Weights:
    return jax.lax.map(partial(lag_weights, lag_count=lag_count), geometries)


@jax.custom_jvp
def _as_if_computed(weights: Weights, geometry: Geometry) -> Weights:
    """Stored weights, with their derivative by the geometry. That costs nothing unless it is asked for."""
    return weights


@partial(_as_if_computed.defjvp, symbolic_zeros=True)
@standard_promotion()
def _as_if_computed_jvp(primals: tuple[Weights, Geometry], tangents: tuple[Any, Geometry]) -> tuple[Weights, Any]:
    weights = _as_if_computed(*primals)
    geometry = primals[1]
    if all(isinstance(change, SymbolicZero) for change in tangents[1]):
        return weights, jax.custom_derivatives.zero_from_primal(weights, symbolic_zeros=True)
    changes = Geometry(*(jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in tangents[1]))
    return weights, jax.jvp(partial(_weights_of, lag_count=weights.shape[2]), (geometry,), (changes,))[1]
