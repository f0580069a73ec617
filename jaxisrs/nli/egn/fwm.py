"""Four-wave mixing, by sampling. The same points check the tables' XPM on a line of several kinds of fiber.

Modulation formats add the terms with two or three frequencies in one channel k. Their outer integrals are sampled, and
their inner ones are means over ranges of k's table.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.nli.dispersion import FOUR_PI2
from jaxisrs.nli.egn.link_function import Blur, Drive, Table, respond
from jaxisrs.nli.egn.medium import FiberPieces, LineMedium, Moments
from jaxisrs.nli.egn.numerics import Stretch, power
from jaxisrs.nli.egn.sampling import Partners, Products, find_partners, lattice, locate, straddles, straddling_products
from jaxisrs.numerics.arrays import divide, gauss, matmul

_INNER_NODES = 3

_ROUNDS = 8
_BATCHES_IN_A_ROUND = 8
_MOST_BATCHES = _ROUNDS * _BATCHES_IN_A_ROUND
_GROUPS = 16  # their scatter gives the error
_PHASE_SPACING = 0.02
_LAST_BEAT_PHASE = 30.0


class _Draw(NamedTuple):
    k: Int[Array, "channels points"]
    place: Float[Array, "channels points"]  # uniform from −½ to ½, as the next two are from 0 to 1
    across: Float[Array, "1 points"]  # places f in the channel under test
    along: Float[Array, "1 points"]


def format_terms(
    medium: LineMedium, table: Table, moments: Moments, partners: Partners, points: Float[Array, "3 points"]
) -> Float[Array, "channels points"]:
    k, t, odds = partners.draw(points[1])
    draw = _Draw(k, place=t - 0.5, across=points[2][None], along=points[0][None])
    terms = moments.phi[k] * (5 * _beat_term(medium, table, draw) + _degenerate_term(medium, table, draw))
    terms += moments.psi[k] * _spilled_term(medium, table, draw)
    strength = jnp.where(medium.lit[k], jnp.take_along_axis(medium.nonlinear_phase, k, axis=1) ** 2, 0)
    return 16 / 81 * strength * terms / odds


def _beat_term(medium: LineMedium, table: Table, draw: _Draw) -> Float[Array, "channels points"]:
    """∫df ∫df2 |∫df1 μ|²/B_k, with f1 and f3 in channel k, and f2 outside the channel under test."""
    i = medium.channel[:, None]
    own_thz = medium.bandwidth_thz[i]
    other_thz = medium.bandwidth_thz[draw.k]
    side = jnp.where(draw.place < 0, -1, 1)
    x, dx = Stretch(other_thz / 16, 4 * other_thz).between(0.0, other_thz, draw.along)
    df = jnp.minimum(x, own_thz)
    offset_thz = side * (own_thz / 2 - draw.across * df)
    center = x * medium.walk_off_per_thz(i, offset_thz + side * x / 2, draw.k)
    field = table.mean_field(draw.k, center, x * (other_thz - x) * medium.own_rate_per_thz2[draw.k])
    density = _relative_density(medium, medium.center_thz[i] + offset_thz + side * x)
    return 2 * dx * df * density / other_thz * (1 - x / other_thz) ** 2 * power(field)


def _degenerate_term(medium: LineMedium, table: Table, draw: _Draw) -> Float[Array, "channels points"]:
    """∫df ∫df3 |∫df1 μ|²/B_k, with f1 and f2 in channel k. They lie t to either side of their mean."""
    i = medium.channel[:, None]
    own_thz = medium.bandwidth_thz[i]
    other_thz = medium.bandwidth_thz[draw.k]
    offset_thz = (draw.across - 0.5) * own_thz
    to_mean_thz = medium.center_thz[draw.k] + draw.place * other_thz - medium.center_thz[i] - offset_thz
    f3_offset_thz = offset_thz + 2 * to_mean_thz
    is_spm = (draw.k == i) & (jnp.abs(f3_offset_thz) < own_thz / 2)
    density = jnp.where(is_spm, 0, _relative_density(medium, medium.center_thz[i] + f3_offset_thz))

    reach = 0.5 - jnp.abs(draw.place)
    t2 = (np.linspace(0, 1, _INNER_NODES + 1)[:, None, None] * (reach * other_thz)[None]) ** 2
    rate = medium.rate_near(draw.k, draw.place * other_thz)[None]
    center = rate * (to_mean_thz[None] ** 2 - (t2[1:] + t2[:-1]) / 2)
    field = jnp.mean(table.mean_field(draw.k[None], center, rate * jnp.diff(t2, axis=0)), axis=0)
    return 2 * own_thz * density * (2 * reach) ** 2 * power(field)


def _spilled_term(medium: LineMedium, table: Table, draw: _Draw) -> Float[Array, "channels points"]:
    """∫df |∫df1 ∫df2 μ|²/B_k², with all three in another channel k, whose products spill a bandwidth past its edge."""
    i = medium.channel[:, None]
    own_thz = medium.bandwidth_thz[i]
    other_thz = medium.bandwidth_thz[draw.k]
    f = medium.center_thz[i] + (draw.across - 0.5) * own_thz
    gap = jnp.clip(jnp.abs(medium.center_thz[draw.k] - f) / other_thz - 0.5, 0, 1)[None]
    t, dt = (each[:, None, None] for each in gauss(_INNER_NODES))
    # In units of B_k, |f1 − f| runs from the gap to 1, and |f2 − f| from the gap to 1 + gap − |f1 − f|.
    x = gap + (1 - gap) * t
    rate = (medium.own_rate_per_thz2[draw.k] * other_thz**2)[None]
    field = table.mean_field(draw.k[None], rate * x * (gap + (1 - x) / 2), rate * x * (1 - x))
    inner = jnp.sum((1 - gap) * dt * (1 - x) * field, axis=0)
    return jnp.where(draw.k == i, 0, own_thz * _relative_power(medium, draw.k) / other_thz * power(inner))


def _relative_density(medium: LineMedium, frequency_thz: Float[Array, "channels points"]) -> Array:
    """The power per THz at a frequency, over the power of the channel under test."""
    channel, presence = locate(medium, frequency_thz)
    return presence * _relative_power(medium, channel) / medium.bandwidth_thz[channel]


def _relative_power(medium: LineMedium, channel: Int[Array, "channels points"]) -> Float[Array, "channels points"]:
    power_w = medium.mean(medium.pieces.power_w)
    return power_w[channel] / power_w[:, None]


class SampledMixing(NamedTuple):
    fwm: Float[Array, " channels"]
    xpm_factor: Float[Array, " channels"]  # for the dispersion map of each pair of channels, over the interferer's own
    fwm_error: Float[Array, " channels"]  # one standard error
    xpm_factor_error: Float[Array, " channels"]


class _Tally(NamedTuple):
    """At each point, or averaged over each run of points."""

    fwm: Float[Array, "channels n"]
    true_xpm: Float[Array, "channels n"]
    table_xpm: Float[Array, "channels n"]


def sample_mixing(
    medium: LineMedium, table: Table, moments: Moments | None, batch_size: int, may_mix: bool
) -> SampledMixing:
    """`may_mix` says whether the line may hold more than one kind of fiber."""
    is_mixed = may_mix & _has_unlike_fibers(medium)
    partners, mixing_share = find_partners(medium, is_mixed)
    batch_count = _batches_needed(mixing_share, medium.span_count, is_mixed, has_formats=moments is not None)

    def sample(points: Array) -> _Tally:
        # The first quarter of each run is a lattice too.
        fewer = points.reshape(3, _GROUPS, -1)[..., : batch_size // _GROUPS // 4].reshape(3, -1)
        # One pass over both kinds of points compiles in half the time of two.
        both = (partners.products(medium, points, is_mixed), straddling_products(medium, fewer))
        products = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *both)
        terms = _gaussian_term(medium, products, np.arange(products.c.shape[1])[None] >= batch_size, may_mix)
        with_fewer = terms.fwm[:, batch_size:]
        if moments is not None:
            with_fewer += format_terms(medium, table, moments, partners, fewer)
        means = _Tally(*(_run_means(each[:, :batch_size]) for each in terms))
        return means._replace(fwm=means.fwm + _run_means(with_fewer))

    groups = _sum_batches(sample, batch_count, batch_size, len(medium.lit))
    mean = _Tally(*(jnp.mean(each, axis=1, keepdims=True) for each in groups))
    excess = divide(mean.true_xpm - mean.table_xpm, mean.table_xpm)
    fwm = mean.fwm[:, 0]
    return SampledMixing(
        fwm=jnp.maximum(fwm, 0),
        xpm_factor=1 + excess[:, 0],
        fwm_error=jnp.abs(fwm) * _standard_error(divide(groups.fwm, mean.fwm)),
        xpm_factor_error=_standard_error(divide(groups.true_xpm - (1 + excess) * groups.table_xpm, mean.table_xpm)),
    )


def _sum_batches(
    sample: Callable[[Float[Array, "3 points"]], _Tally],
    batch_count: Int[Array, ""],
    batch_size: int,
    channel_count: int,
) -> _Tally:
    """The means over `_GROUPS` equal runs of the first `batch_count` batches. Each such run is a shifted lattice."""
    points = jnp.asarray(lattice(_MOST_BATCHES * batch_size)).reshape(3, _MOST_BATCHES, batch_size)
    most_needed = unvmap_max(batch_count)  # under `vmap`, a choice for each link would run every batch

    def add_batch(sums: _Tally, batch: Array) -> _Tally:
        # A batch past `batch_count` falls in no group.
        group = (batch * _GROUPS + jnp.arange(_GROUPS)) // batch_count
        share = (group[:, None] == jnp.arange(_GROUPS)[None]) / batch_count.astype(float)
        return jax.tree.map(lambda total, means: total + matmul(means, share), sums, sample(points[:, batch]))

    def each_needed(add: Callable[[_Tally, Array], _Tally], sums: _Tally, batches: Array) -> _Tally:
        def add_if_needed(sums: _Tally, batch: Array) -> tuple[_Tally, None]:
            return jax.lax.cond(batch < most_needed, add, lambda same, _: same, sums, batch), None

        return jax.lax.scan(jax.checkpoint(add_if_needed, prevent_cse=False), sums, batches)[0]

    # Reverse mode pays for each batch that it skips, so they are skipped a round at a time.
    def add_round(sums: _Tally, first: Array) -> _Tally:
        return each_needed(add_batch, sums, first + jnp.arange(_BATCHES_IN_A_ROUND))

    nothing = _Tally(*[jnp.zeros((channel_count, _GROUPS))] * 3)
    return each_needed(add_round, nothing, _BATCHES_IN_A_ROUND * jnp.arange(_ROUNDS))


def _run_means(values: Float[Array, "channels points"]) -> Float[Array, "channels runs"]:
    return jnp.mean(values.reshape(len(values), _GROUPS, -1), axis=2)


def _standard_error(groups: Float[Array, "channels runs"]) -> Float[Array, " channels"]:
    return jnp.std(jax.lax.stop_gradient(groups), axis=1, ddof=1) / _GROUPS**0.5


def _has_unlike_fibers(medium: LineMedium) -> Bool[Array, ""]:
    beta2_ps2_km = jax.lax.stop_gradient(medium.pieces.beta2_ps2_km)
    spread_ps2_km = medium.rms(beta2_ps2_km - medium.mean(beta2_ps2_km)[None, None])
    return jnp.any(medium.lit & (spread_ps2_km > 1e-3 + 0.01 * medium.rms(beta2_ps2_km)))


def _batches_needed(
    mixing_share: Float[Array, ""], span_count: Float[Array, ""], is_mixed: Bool[Array, ""], has_formats: bool
) -> Int[Array, ""]:
    """A power of two. It follows no power, so neither do the points."""
    scale = 200 if has_formats else 120  # formats cancel much of the NLI, and none of its scatter
    wanted = jnp.clip(scale * mixing_share**1.25 * span_count**0.25 + 7 * is_mixed, 1, _MOST_BATCHES)
    return 2 ** jnp.ceil(jnp.log2(wanted) - 1e-3).astype(jnp.int32)


def _gaussian_term(
    medium: LineMedium, products: Products, is_straddling: Bool[np.ndarray, "1 points"], may_mix: bool
) -> _Tally:
    """3 ∫df ∫df1 ∫df2 |μ|²."""
    i = medium.channel[:, None]
    c = products.c
    f = medium.center_thz[i] + products.offset_thz
    f3 = medium.center_thz[c] + products.f3_offset_thz
    a, has_f1 = locate(medium, f + products.x_thz)
    b, has_f2 = locate(medium, f3 - products.x_thz)
    product_thz2 = products.x_thz * (f3 - f - products.x_thz)  # (f1 − f)(f2 − f)
    shift_thz = (products.offset_thz + products.f3_offset_thz) / 2

    def beta2_ps2_km(pieces: FiberPieces) -> Array:
        """The mismatch over 4π² (f1 − f)(f2 − f), which is exact where β2 is a parabola."""
        mean, slope, curvature = medium.between_channels(pieces, c)
        shift, product = (jnp.broadcast_to(each, mean.shape) for each in (shift_thz, product_thz2))
        return mean + slope * shift - curvature * product / 12

    along_line_ps2_km = beta2_ps2_km(medium.pieces)
    typical_ps2_km = medium.rms(along_line_ps2_km)

    def drive(piece: FiberPieces) -> Drive:
        """Along the first axis lie the true phase, and the one that the tables take for it."""
        root = jnp.sqrt(piece.power_w)
        dispersions = [beta2_ps2_km(piece)]
        if may_mix:
            dispersions.append(medium.dispersion_map(piece.beta2_ps2_km)[c] * medium.span_km * typical_ps2_km)
        return Drive(
            strength_per_km=(piece.gamma_per_w_km[i] * root[a] / root[i] * root[b] * root[c])[None],
            mismatch_per_km=FOUR_PI2 * product_thz2[None] * jnp.stack(dispersions),
        )

    net = medium.net_share(along_line_ps2_km)
    blur = Blur(spacing=_PHASE_SPACING * net.of_spans[None], fading=net.of_pieces[None] / _LAST_BEAT_PHASE)
    power = respond(medium, drive, c[None], blur).power
    bandwidths_thz3 = medium.bandwidth_thz[a] * medium.bandwidth_thz[b] * medium.bandwidth_thz[c]
    weight = 16 / 81 * 3 * medium.lit[c] * products.volume_thz3 / bandwidths_thz3
    # The points that are made to straddle a gap move with its edges, and so never cross one.
    weight *= jnp.where(is_straddling, medium.lit[a] & medium.lit[b], has_f1 * has_f2)
    is_paired = ((a == i) & (b == c)) | ((b == i) & (a == c))
    is_mixing = ~is_paired & (straddles(i, a, b, c) == is_straddling)
    xpm_weight = jnp.where(is_paired & (c != i), jax.lax.stop_gradient(weight), 0)
    return _Tally(
        fwm=jnp.where(is_mixing, weight, 0) * power[0],
        true_xpm=xpm_weight * power[0],
        table_xpm=xpm_weight * power[-1],
    )
