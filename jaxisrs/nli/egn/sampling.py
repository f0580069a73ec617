"""Drawing the frequencies of mixing products from a fixed lattice, more often where they are strong.

The odds follow the channel plan and the dispersion alone, so the points stay put when a power changes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.nli.dispersion import FOUR_PI2
from jaxisrs.nli.egn.medium import LineMedium
from jaxisrs.nli.egn.numerics import Stretch
from jaxisrs.numerics.arrays import cached_table

_MATCHED_PHASE = 3.0
_TAIL_WIDTHS = 10.0
_RIDGE_ODDS = 4.0
_NO_RIDGE_THZ = 1e3

Pairs = Float[Array, "channels channels"]
AtPoints = Float[Array, "channels points"]

# From a search for the least worst-case error P₂ over lattices of 2⁶ to 2¹⁶ points.
_GENERATOR = (1, 61757, 7195)
_SHIFT = (0.3183, 0.5772, 0.1416)
_EDGE_SHARE = 0.1

_CASES = 8  # two neighbors, and four frequencies that may be the lone one
# For each lone frequency, in the order f, f1, f2, f3: the parts that f, f1 and f3 play.
_LONE, _FIRST, _SECOND, _DEEP = range(4)
_PARTS = np.array([[_LONE, _FIRST, _DEEP], [_FIRST, _LONE, _SECOND], [_FIRST, _DEEP, _SECOND], [_DEEP, _FIRST, _LONE]])


class Drawn(NamedTuple):
    channel: Int[Array, "channels points"]
    t: AtPoints  # what is left of the number that drew it, again even from 0 to 1
    odds: AtPoints


class Products(NamedTuple):
    """Points (f, f1, f3), with f2 = f + f3 − f1, and the volume that each stands for."""

    c: Int[Array, "channels points"]  # the channel of f3
    offset_thz: AtPoints  # of f, from its channel's center
    f3_offset_thz: AtPoints
    x_thz: AtPoints  # f1 − f
    volume_thz3: AtPoints


class Partners(NamedTuple):
    """Indexed [i, c], for f in channel i and f3 in channel c."""

    odds: Pairs
    matched_thz: Pairs  # how far f1 may lie from f with the phase still matched across a span
    # Where (f + f3)/2 meets a zero of dispersion, the phase is matched for any f1: a ridge.
    ridge_thz: Pairs  # from the middle between the two channels' centers
    ridge_drift_per_thz: Pairs  # with (f1 − f)(f2 − f), where β2 is curved
    ridge_rate_per_thz3: Pairs

    def draw(self, t: Float[Array, " points"]) -> Drawn:
        running = jnp.cumsum(self.odds, axis=1)
        channel = jnp.minimum(jax.vmap(jnp.searchsorted, (0, None))(running, t), len(running) - 1)
        odds = _of(self.odds, channel)
        return Drawn(channel, jnp.clip(1 - (_of(running, channel) - t[None]) / odds, 0, 1), odds)

    def products(self, medium: LineMedium, points: Float[Array, "3 points"], with_xpm: Bool[Array, ""]) -> Products:
        """They lie in the half where f1 is nearer to f than f2 is, and stand for the other half too.

        Unless `with_xpm`, few points go to the small |f1 − f| that only XPM has.
        """
        c, t, odds = self.draw(points[1])
        own_thz = medium.bandwidth_thz[:, None]
        other_thz = medium.bandwidth_thz[c]
        apart_thz = medium.center_thz[c] - medium.center_thz[:, None]
        matched_thz = _of(self.matched_thz, c)
        ridge_thz = _of(self.ridge_thz, c)
        has_ridge = ridge_thz != _NO_RIDGE_THZ
        lowest_thz, highest_thz = medium.band_edges_thz
        stretch = Stretch(
            knee=matched_thz / jnp.sqrt(medium.span_count) + jnp.where(with_xpm, 0, own_thz / 32),
            tail=jnp.where(has_ridge, highest_thz - lowest_thz, _TAIL_WIDTHS * matched_thz) + 2 * own_thz,
        )

        def toward_f3(offset_thz: Array, f3_offset_thz: Array) -> tuple[AtPoints, AtPoints]:
            """f1 runs from halfway to f3, back past f, until it or f2 leaves the band."""
            f = medium.center_thz[:, None] + offset_thz
            f3 = medium.center_thz[c] + f3_offset_thz
            room_thz = jnp.minimum(jnp.minimum(f, f3) - lowest_thz, highest_thz - jnp.maximum(f, f3))
            reach = (-jnp.maximum(room_thz, 0), jnp.abs(f3 - f) / 2)
            return jax.lax.stop_gradient(stretch).between(*reach, points[0][None])

        # XPM turns into mixing within |f1 − f| of a channel's edge.
        rough_thz = jax.lax.stop_gradient(toward_f3(jnp.zeros(()), jnp.zeros(()))[0])
        margin_thz = jnp.abs(rough_thz) + matched_thz + jnp.where(with_xpm, 0.2, 0.02) * own_thz
        offset_thz, df = _crowded(_toward_edges(points[2][None], own_thz, margin_thz))

        product_thz2 = rough_thz * (jnp.abs(apart_thz) - rough_thz)
        ridge_thz += product_thz2 * _of(self.ridge_drift_per_thz, c)
        ridge_width_thz = 1 / (jnp.abs(product_thz2) * _of(self.ridge_rate_per_thz3, c) + 1 / other_thz)
        on_ridge = _toward_point(t, other_thz, 2 * ridge_thz - offset_thz, ridge_width_thz)
        on_edges = _toward_edges(t, other_thz, margin_thz)
        f3_offset_thz, df3 = _crowded(jax.tree.map(partial(jnp.where, has_ridge), on_ridge, on_edges))

        x_thz, dx = toward_f3(offset_thz, f3_offset_thz)
        is_downward = apart_thz + f3_offset_thz < offset_thz
        return Products(c, offset_thz, f3_offset_thz, jnp.where(is_downward, -x_thz, x_thz), 2 * df * df3 * dx / odds)


def find_partners(medium: LineMedium, with_xpm: Bool[Array, ""]) -> tuple[Partners, Float[Array, ""]]:
    """The partners, and a guess at the largest share that four-wave mixing has in any channel's NLI."""
    medium = jax.lax.stop_gradient(medium)
    count = len(medium.lit)
    other = jnp.broadcast_to(medium.channel, (count, count))
    width_thz = (medium.bandwidth_thz[:, None] + medium.bandwidth_thz[None]) / 2
    distance_thz = jnp.maximum(jnp.abs(medium.center_thz[:, None] - medium.center_thz[None]), width_thz) - width_thz / 2
    lowest_thz, highest_thz = medium.band_edges_thz

    def add_piece(found: Partners, piece_and_km: tuple) -> tuple[Partners, None]:
        piece, fiber_km = piece_and_km
        beta2_ps2_km, slope_ps3_km, curvature_ps4_km = medium.between_channels(piece, other)
        rate = FOUR_PI2 * medium.span_km * jnp.hypot(beta2_ps2_km, slope_ps3_km * width_thz / 4) / _MATCHED_PHASE
        # The root of rate · x (distance + x) = 1, held within the band.
        walk_off = rate * distance_thz
        matched_thz = 2 / (walk_off + jnp.sqrt(walk_off**2 + 4 * rate) + 4 / (highest_thz - lowest_thz))
        has_ridge = (jnp.abs(beta2_ps2_km) < 0.6 * width_thz * jnp.abs(slope_ps3_km)) & (fiber_km > 0)
        ridge_thz = jnp.where(has_ridge, -beta2_ps2_km / slope_ps3_km, _NO_RIDGE_THZ)
        drift_per_thz = curvature_ps4_km / (12 * slope_ps3_km)
        is_nearest = jnp.abs(ridge_thz) < jnp.abs(found.ridge_thz)
        share = fiber_km / jnp.sum(medium.fiber_km)
        return Partners(
            odds=found.odds + share * matched_thz * jnp.where(has_ridge, _RIDGE_ODDS, 1),
            matched_thz=found.matched_thz + share * matched_thz,
            ridge_thz=jnp.where(is_nearest, ridge_thz, found.ridge_thz),
            ridge_drift_per_thz=jnp.where(is_nearest, drift_per_thz, found.ridge_drift_per_thz),
            ridge_rate_per_thz3=found.ridge_rate_per_thz3 + has_ridge * FOUR_PI2 * fiber_km * jnp.abs(slope_ps3_km) / 8,
        ), None

    none = jnp.zeros((count, count))
    in_a_row = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), (medium.pieces, medium.fiber_km))
    found, _ = jax.lax.scan(add_piece, Partners(none, none, none + _NO_RIDGE_THZ, none, none), in_a_row)
    of_any = _normalized(found.odds * jnp.where(medium.lit, medium.bandwidth_thz, 1e-12)[None])
    # A product is four-wave mixing about as often as f1 strays from f by a channel's width.
    of_mixing = of_any * found.matched_thz / (found.matched_thz + medium.bandwidth_thz[:, None])
    odds = jnp.where(with_xpm, (of_any + _normalized(of_mixing)) / 2, _normalized(of_mixing))
    return found._replace(odds=odds), jnp.max(jnp.where(medium.lit, jnp.sum(of_mixing, axis=1), 0))


def _normalized(odds: Pairs) -> Pairs:
    return odds / jnp.sum(odds, axis=1, keepdims=True)


class _Focus(NamedTuple):
    """A range of offsets from a channel's center, whose points crowd toward `at_thz`."""

    t: AtPoints
    start_thz: AtPoints
    end_thz: AtPoints
    at_thz: AtPoints
    knee_thz: AtPoints
    copies: AtPoints  # how many such ranges share the points


def _toward_edges(t: AtPoints, bandwidth_thz: AtPoints, margin_thz: AtPoints) -> _Focus:
    edge_thz = jnp.where(t < 0.5, -0.5, 0.5) * bandwidth_thz
    start_thz = jnp.minimum(edge_thz, 0)
    return _Focus(2 * t % 1, start_thz, start_thz + bandwidth_thz / 2, edge_thz, margin_thz, jnp.array(2.0))


def _toward_point(t: AtPoints, bandwidth_thz: AtPoints, point_thz: AtPoints, width_thz: AtPoints) -> _Focus:
    inside_thz = jnp.clip(point_thz, -bandwidth_thz / 2, bandwidth_thz / 2)
    knee_thz = width_thz + jnp.minimum(jnp.abs(point_thz - inside_thz), bandwidth_thz)
    return _Focus(t, -bandwidth_thz / 2, bandwidth_thz / 2, inside_thz, knee_thz, jnp.array(1.0))


def _crowded(focus: _Focus) -> tuple[AtPoints, AtPoints]:
    stretch = Stretch(jax.lax.stop_gradient(focus.knee_thz))
    offset_thz, step_thz = stretch.between(focus.start_thz - focus.at_thz, focus.end_thz - focus.at_thz, focus.t)
    return focus.at_thz + offset_thz, focus.copies * step_thz


def _of(pairs: Pairs, channel: Int[Array, "channels points"]) -> AtPoints:
    return jnp.take_along_axis(pairs, channel, axis=1, mode="clip")


@cached_table
def lattice(count: int) -> Float[np.ndarray, "3 points"]:
    """Points in the unit cube, ordered so that every aligned run of a power of two is a shifted lattice too."""
    index = np.arange(count)
    reversed_bits = sum(((index >> bit) & 1) / 2 ** (bit + 1) for bit in range(count.bit_length()))
    return (np.outer(_GENERATOR, reversed_bits) + np.array(_SHIFT)[:, None]) % 1


class Located(NamedTuple):
    channel: Int[Array, "*shape"]
    presence: Float[Array, "*shape"]  # 1 inside a lit channel, and 0 elsewhere


def locate(medium: LineMedium, frequency_thz: Float[Array, "*shape"]) -> Located:
    lower_edges_thz = medium.center_thz - medium.bandwidth_thz / 2
    channel = jnp.maximum(jnp.searchsorted(lower_edges_thz, frequency_thz) - 1, 0)
    depth = 0.5 - jnp.abs(frequency_thz - medium.center_thz[channel]) / medium.bandwidth_thz[channel]
    # No point crosses an edge in an infinitesimal move, so those near an edge carry its derivative.
    crossing = jnp.where(depth < _EDGE_SHARE, (depth - jax.lax.stop_gradient(depth)) / _EDGE_SHARE, 0)
    return Located(channel, jnp.where((depth > 0) & medium.lit[channel], 1 + crossing, 0))


def straddles(
    i: Int[Array, "*#shape"], a: Int[Array, "*shape"], b: Int[Array, "*shape"], c: Int[Array, "*shape"]
) -> Bool[Array, "*shape"]:
    only_f = (a == b) & (b == c) & (jnp.abs(a - i) == 1)
    return only_f | (jnp.abs(a - i) + jnp.abs(b - i) + jnp.abs(c - i) == 1)


def straddling_products(medium: LineMedium, points: Float[Array, "3 points"]) -> Products:
    """Points with three of the four frequencies on one side of a gap, and a lone one on the other.

    With much dispersion they are most of the four-wave mixing, yet fill so small a corner that points drawn from whole
    channels would seldom find them. Each frequency lies at some depth in its channel, from the gap. Since
    f1 + f2 = f + f3, the lone one's partner in that sum lies as deep as the gap and the other three together.
    """
    case = (points[1] * _CASES).astype(jnp.int32)[None] % _CASES
    side = 2 * (case % 2) - 1
    part_of_f, part_of_f1, part_of_f3 = jnp.moveaxis(jnp.asarray(_PARTS)[case // 2], -1, 0)
    i = medium.channel[:, None]
    k = jnp.clip(i + side, 0, len(medium.lit) - 1)
    own_thz = medium.bandwidth_thz[i]
    other_thz = medium.bandwidth_thz[k]
    gap_thz = jnp.abs(medium.center_thz[k] - medium.center_thz[i]) - (own_thz + other_thz) / 2
    gap_thz = jnp.maximum(gap_thz, 0)
    f_is_lone = part_of_f == _LONE
    room_thz = jnp.where(k == i, 0, jnp.maximum(jnp.where(f_is_lone, other_thz, own_thz) - gap_thz, 0))
    lone_room_thz = jnp.minimum(room_thz, jnp.where(f_is_lone, own_thz, other_thz))

    matched_thz = 1 / jnp.sqrt(medium.own_rate_per_thz2[i] * jnp.sqrt(medium.span_count) + own_thz**-2)
    stretch = Stretch(jax.lax.stop_gradient(matched_thz + gap_thz / 2))
    lone_thz, d_lone = stretch.between(0.0, lone_room_thz, points[1][None] * _CASES % 1)
    first_thz, d_first = stretch.between(0.0, room_thz - lone_thz, points[0][None])
    second_thz, d_second = stretch.between(0.0, room_thz - lone_thz - first_thz, points[2][None])
    deep_thz = gap_thz + lone_thz + first_thz + second_thz

    def is_beyond(part: Int[Array, "1 points"]) -> Bool[Array, "1 points"]:
        return (part == _LONE) != f_is_lone

    def depth_thz(part: Int[Array, "1 points"]) -> Float[Array, "channels points"]:
        shallow_thz = jnp.where(part == _LONE, lone_thz, jnp.where(part == _FIRST, first_thz, second_thz))
        return jnp.where(part == _DEEP, deep_thz, shallow_thz)

    f1_past_edge_thz = jnp.where(is_beyond(part_of_f1), gap_thz + depth_thz(part_of_f1), -depth_thz(part_of_f1))
    f3_depth_thz = depth_thz(part_of_f3)
    return Products(
        c=jnp.where(is_beyond(part_of_f3), k, i),
        offset_thz=side * (own_thz / 2 - depth_thz(part_of_f)),
        f3_offset_thz=side * jnp.where(is_beyond(part_of_f3), f3_depth_thz - other_thz / 2, own_thz / 2 - f3_depth_thz),
        x_thz=side * (f1_past_edge_thz + depth_thz(part_of_f)),
        volume_thz3=_CASES * d_lone * d_first * d_second,
    )
