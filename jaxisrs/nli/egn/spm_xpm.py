"""SPM and XPM, as means over ranges of the channels' tables.

SPM is the five terms with every frequency in the channel i under test. In XPM, two frequencies lie in i and the other
two in an interferer k, and both pairs are x apart. The phase is x times the walk-off between the pairs, so the integral
across the interferer is a mean over a range of k's table. What remains is x, and the place of the pair within i.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.nli.egn.link_function import Table
from jaxisrs.nli.egn.medium import LineMedium, Moments
from jaxisrs.nli.egn.numerics import Stretch, power
from jaxisrs.numerics import chebyshev
from jaxisrs.numerics.arrays import divide, gauss, matmul
from jaxisrs.numerics.chebyshev import Grading

_EDGE_GRADING = Grading(0.1, 0.1)

_NEIGHBOR_PLACES = 6
_CLOSE_PLACES = 24
_DISTANT_PLACES = 3
_CLOSE_CHANNELS = 4
_CLOSE_WALK_OFF = 1.6  # between two channels' centers, over that across one of them. For neighbors it is 1 or more
_WALK_OFFS = 10
_BANDWIDTHS = 7
_TAIL_PHASE = 100.0
_GOLDEN = (5**0.5 - 1) / 2


def self_interference(
    medium: LineMedium, table: Table, moments: Moments | None, node_count: int
) -> Float[Array, " channels"]:
    """The axes are the channel, f, and x = f1 − f > 0, in bandwidths. The half with x < 0 is the mirror image in f."""
    channel = medium.channel[:, None, None]
    rate = (medium.own_rate_per_thz2 * medium.bandwidth_thz**2)[:, None, None]
    knee = jax.lax.stop_gradient(1 / (1 + rate * medium.span_count / 4))

    t, dt = gauss(node_count // 2)
    below, stretch = _EDGE_GRADING.between(0.0, 1.0, t[None, :, None], np)  # from the channel's lower edge to f
    df = stretch[..., 0] * dt / (stretch[0, :, 0] @ dt)
    t, dt = gauss(node_count)
    x, stretch = Stretch(knee).between(0.0, 1 - below, t[None, None])
    # f2 − f runs from −below to 1 − below − x.
    area = stretch * dt[None, None] * (1 - x)
    center = rate * x * ((1 - x) / 2 - below)
    width = rate * x * (1 - x)

    def over_f(values: Array) -> Array:
        return jnp.sum(df * values, axis=1)

    total = 3 * 2 * over_f(jnp.sum(area * table.mean_power(channel, center, width), axis=2))
    if moments is not None:
        field = table.mean_field(channel, center, width)
        half = jnp.sum(area * field, axis=2)
        over_plane = half + half[:, ::-1]
        total += 5 * moments.phi * 2 * over_f(jnp.sum(area * (1 - x) * power(field), axis=2))
        total += moments.phi * _degenerate_term(medium, table, rate, jnp.sqrt(knee) / 2, node_count)
        total += moments.psi * over_f(power(over_plane))
        total -= moments.phi**2 * power(over_f(over_plane))
    return 16 / 81 * jnp.diagonal(medium.nonlinear_phase) ** 2 * total


def _degenerate_term(
    medium: LineMedium, table: Table, rate: Float[Array, "channels 1 1"], knee: Float[Array, "channels 1 1"], count: int
) -> Float[Array, " channels"]:
    """∫df ∫df3 |∫df1 μ|².

    With e = |f3 − f|/2 and t = |f1 − f2|/2, the phase goes as e² − t². Both run up to h, the distance from
    (f + f3)/2 to the channel's edge, so one running sum over t serves every h.
    """
    h, stretch = Stretch(knee).between(0.0, 0.5, np.linspace(0, 1, count + 1)[None, None])
    dt = jnp.diff(h)
    e = jnp.swapaxes(h[..., 1:] - dt / 2, 1, 2)
    mean_t2 = (h[..., 1:] ** 2 + h[..., 1:] * h[..., :-1] + h[..., :-1] ** 2) / 3
    field = table.mean_field(medium.channel[:, None, None], rate * (e**2 - mean_t2), rate * jnp.diff(h**2))
    inner = 2 * jnp.cumsum(field * dt, axis=2)
    de = jnp.swapaxes(dt, 1, 2) * np.tri(count).T[None]
    simpson = np.append(np.resize([4, 2], count - 1), 1) / (3 * count)
    return 8 * jnp.sum(de * stretch[..., 1:] * simpson[None, None] * power(inner), axis=(1, 2))


class Estimate(NamedTuple):
    value: Float[Array, "*shape"]
    error: Float[Array, "*shape"]


class _Places(NamedTuple):
    """A rule of quadrature across the channel under test."""

    place: Float[np.ndarray, " places"]  # from −½ to ½
    share: Float[np.ndarray, " places"]


class _Interferers(NamedTuple):
    medium: LineMedium
    table: Table
    moments: Moments | None

    def steps(
        self, k: Int[Array, "*#shape 1"], walk_off_per_thz: Float[Array, "*shape 1"], end_thz: Array, count: int
    ) -> tuple[Float[Array, "*shape steps"], Float[Array, "*shape steps"]]:
        """Values of x from 0 to `end_thz`, and their weights."""
        bandwidth_thz = self.medium.bandwidth_thz
        # Even steps in u sum the comb exactly if they are finer than its teeth. So they stay even for as long as they
        # can, and each interferer has its own, so that the errors further out cancel.
        stagger = 0.8 + 0.4 * (k * _GOLDEN % 1)
        knee = stagger / (1 / 8 + self.medium.span_count / count)
        knee_thz = 1 / (walk_off_per_thz / knee + 1 / jnp.min(bandwidth_thz))
        tail_thz = _TAIL_PHASE / (walk_off_per_thz + 1 / bandwidth_thz[k])
        t = np.expand_dims((np.arange(count) + 0.5) / count, tuple(range(k.ndim - 1)))
        x_thz, stretch = jax.lax.stop_gradient(Stretch(knee_thz, tail_thz)).between(0.0, end_thz, t)
        # The midpoint rule's first error term, at x = 0.
        ends = np.ones_like(t)
        ends[..., :3] += np.array([2, -3, 1]) / 24
        return x_thz, stretch * ends / count

    def density(
        self,
        k: Int[Array, "*#shape"],
        x_thz: Float[Array, "*shape"],
        dx_thz: Float[Array, "*shape"],
        walk_off_per_thz: Float[Array, "*#shape"],
    ) -> Float[Array, "*shape"]:
        """The Gaussian term and the format's, integrated across the interferer."""
        bandwidth_thz = self.medium.bandwidth_thz[k]
        room = 1 - x_thz / bandwidth_thz
        center = x_thz * walk_off_per_thz
        width = x_thz * room * bandwidth_thz * self.medium.own_rate_per_thz2[k]
        # A range as wide as the step lets no tooth of the comb fall between two values of x.
        total = 6 * self.table.mean_power(k, center, jnp.maximum(width, dx_thz * walk_off_per_thz))
        if self.moments is not None:
            total += 5 * self.moments.phi[k] * room * power(self.table.mean_field(k, center, width))
        return room * total * dx_thz / bandwidth_thz


def cross_interference(medium: LineMedium, table: Table, moments: Moments | None, step_count: int) -> Estimate:
    interferers = _Interferers(medium, table, moments)
    count = len(medium.lit)
    if count == 1:
        return Estimate(jnp.zeros(1), jnp.zeros(1))
    strength = jnp.where(medium.lit[None], 2 * 16 / 81 * medium.nonlinear_phase**2, 0)
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))

    neighbor = np.arange(count)[:, None] + np.array([[-1, 1]])
    exists = (neighbor >= 0) & (neighbor < count)
    neighbor = np.where(exists, neighbor, neighbor[:, ::-1])
    near = _pair_by_pair(interferers, jnp.asarray(neighbor, jnp.int32), _places_toward_edges(), step_count // 2)
    parts = [(near, jnp.where(exists, jnp.take_along_axis(strength, neighbor, axis=1), 0))]
    if count > 2:
        close, close_channel, is_close = _from_close(interferers, apart > 1, step_count // 2)
        is_taken = jnp.any(is_close[..., None] & (close_channel[..., None] == medium.channel[None, None]), axis=1)
        is_distant = (apart > 1) & ~is_taken
        parts += [
            (close, jnp.where(is_close, jnp.take_along_axis(strength, close_channel, axis=1), 0)),
            (_from_distant(interferers, is_distant.T, step_count), jnp.where(is_distant, strength, 0)),
        ]
    value = jnp.concatenate([weight * each.value for each, weight in parts], axis=1)
    error = jnp.concatenate([weight * each.error for each, weight in parts], axis=1)
    total = jnp.sum(value, axis=1)
    shares = jax.lax.stop_gradient(divide(error, total[:, None]))  # the squares of the errors would underflow float32
    return Estimate(total, total * jnp.linalg.norm(shares, axis=1))


def _places_toward_edges() -> _Places:
    """Channels that touch have no walk-off at their edges."""
    t, dt = gauss(_NEIGHBOR_PLACES)
    return _Places(t * t * (3 - 2 * t) - 0.5, 6 * t * (1 - t) * dt)


def _pair_by_pair(
    interferers: _Interferers, interferer: Int[Array, "channels others"], places: _Places, step_count: int
) -> Estimate:
    """The axes are the channel, its interferer, the place in the channel, and x."""
    medium = interferers.medium
    i = medium.channel[:, None, None, None]
    k = interferer[..., None, None]
    bandwidth_thz = medium.bandwidth_thz[i]
    place, share = (each[None, None, :, None] for each in places)
    end_thz = jnp.minimum(bandwidth_thz, medium.bandwidth_thz[k])
    x_thz, dx_thz = interferers.steps(k, medium.walk_off_per_thz(i, place * bandwidth_thz, k), end_thz, step_count)
    walk_off_per_thz = medium.walk_off_per_thz(i, place * (bandwidth_thz - x_thz), k)
    terms = share * (1 - x_thz / bandwidth_thz) * interferers.density(k, x_thz, dx_thz, walk_off_per_thz)
    return Estimate(jnp.sum(terms, axis=(2, 3)), jnp.sum(_ripple(terms), axis=2))


def _from_close(
    interferers: _Interferers, is_candidate: Bool[np.ndarray, "channels channels"], step_count: int
) -> tuple[Estimate, Int[Array, "channels others"], Bool[Array, "channels others"]]:
    """From channels that keep pace with a part of the one under test, with their indices and which of those count.

    They lie across a zero of dispersion from it, or are narrow beside it. Most lines have none.
    """
    medium = jax.lax.stop_gradient(interferers.medium)
    across_per_thz = medium.own_rate_per_thz2 * medium.bandwidth_thz
    between_per_thz = medium.walk_off_per_thz(medium.channel[:, None], jnp.zeros((1, 1)), medium.channel[None])
    ratio = between_per_thz / ((across_per_thz[:, None] + across_per_thz[None]) / 2)
    ratio = jnp.where(is_candidate & medium.lit[None], ratio, jnp.inf)
    shape = (len(ratio), min(_CLOSE_CHANNELS, len(ratio) - 2))
    even = _Places((np.arange(_CLOSE_PLACES) + 0.5) / _CLOSE_PLACES - 0.5, np.full(_CLOSE_PLACES, 1 / _CLOSE_PLACES))

    def some() -> tuple[Estimate, Array, Array]:
        closest = jnp.argsort(ratio, axis=1)[:, : shape[1]].astype(jnp.int32)
        is_close = jnp.take_along_axis(ratio, closest, axis=1) < _CLOSE_WALK_OFF
        return _pair_by_pair(interferers, closest, even, step_count), closest, is_close

    def none() -> tuple[Estimate, Array, Array]:
        return Estimate(jnp.zeros(shape), jnp.zeros(shape)), jnp.zeros(shape, jnp.int32), jnp.zeros(shape, bool)

    # Without the checkpoint, reverse mode would fill all that `some` keeps with zeros, even where it does not run.
    return jax.lax.cond(unvmap_any(ratio < _CLOSE_WALK_OFF), jax.checkpoint(some), none)


def _from_distant(interferers: _Interferers, is_distant: Bool[Array, "k i"], step_count: int) -> Estimate:
    """Indexed [i, k]. Channel i enters only by its walk-off and its bandwidth, so a few of each serve every i."""
    medium = interferers.medium
    bandwidth_thz = medium.bandwidth_thz
    k = medium.channel[:, None, None]
    i = medium.channel[None, :, None]
    place, share = gauss(_DISTANT_PLACES)
    walk_off_per_thz = medium.walk_off_per_thz(i, (place - 0.5)[None, None] * bandwidth_thz[i], k)

    slow_per_thz = jax.lax.stop_gradient(3 / (bandwidth_thz[k] * medium.span_count))
    level = jnp.log1p(walk_off_per_thz / slow_per_thz)
    highest = jax.lax.stop_gradient(jnp.max(level, axis=(1, 2), keepdims=True)) + 0.1
    distant_level = jnp.where(is_distant[..., None], jax.lax.stop_gradient(level), highest - 0.1)
    lowest = jnp.min(distant_level, axis=(1, 2), keepdims=True)
    node_per_thz = slow_per_thz * jnp.expm1(lowest + (highest - lowest) * chebyshev.nodes(_WALK_OFFS)[None, :, None])
    x_thz, dx_thz = interferers.steps(k, node_per_thz, bandwidth_thz[k], step_count)
    density = interferers.density(k, x_thz, dx_thz, node_per_thz)

    at_nodes = _for_each_bandwidth(bandwidth_thz, x_thz, density)
    series = matmul(jnp.log(jnp.maximum(at_nodes, 1e-30)), chebyshev.coefficients(_WALK_OFFS).T)
    at_places = jnp.exp(_chebyshev_sum(series, jnp.clip((level - lowest) / (highest - lowest), 0, 1)))
    value = matmul(at_places, share)
    error_share = jnp.mean(jnp.abs(divide(_ripple(density), jnp.sum(density, axis=2))), axis=1)
    return Estimate(value.T, (error_share[:, None] * value).T)


def _for_each_bandwidth(
    bandwidth_thz: Float[Array, " channels"],
    x_thz: Float[Array, "k walk_offs steps"],
    density: Float[Array, "k walk_offs steps"],
) -> Float[Array, "k i walk_offs"]:
    """∫ max(1 − x/B_i, 0) density dx. It is linear in 1/B_i above B_k, and interpolated in ln B_i below."""
    log_ratio = jnp.log(bandwidth_thz[:, None] / bandwidth_thz[None])
    reach = jax.lax.stop_gradient(jnp.max(log_ratio, axis=1, keepdims=True)) + 0.1
    node_thz = bandwidth_thz[:, None] * jnp.exp(-reach * chebyshev.nodes(_BANDWIDTHS)[None])
    taper = jnp.maximum(1 - x_thz[:, None] / node_thz[..., None, None], 0)
    at_nodes = jnp.sum(taper * density[:, None], axis=3)
    is_wider = log_ratio < 0
    narrower = matmul(chebyshev.basis(jnp.where(is_wider, 0, log_ratio / reach), _BANDWIDTHS), at_nodes)
    untapered = jnp.sum(density, axis=2)[:, None]
    return narrower - jnp.where(is_wider, jnp.expm1(log_ratio), 0)[..., None] * (untapered - narrower)


def _chebyshev_sum(series: Float[Array, "k i orders"], t: Float[Array, "k i places"]) -> Float[Array, "k i places"]:
    """Clenshaw's recurrence, on [0, 1]."""
    x = 2 * t - 1
    last = before = jnp.zeros_like(x)
    for order in range(series.shape[-1] - 1, 0, -1):
        last, before = series[..., order, None] + 2 * x * last - before, last
    return series[..., :1] + x * last - before


def _ripple(terms: Float[Array, "*shape steps"]) -> Float[Array, "*shape"]:
    """How far the sum would move with half of the steps. The ends are tapered, so that a smooth trend gives none."""
    count = terms.shape[-1]
    taper = np.minimum(np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5, 2) / 2
    return matmul(terms, taper * np.resize([1.0, -1.0], count))
