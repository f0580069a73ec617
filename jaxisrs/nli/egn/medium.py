"""The whole line as one nonlinear medium: stages of repeated spans, each made of pieces of one fiber.

A piece is held as the Fourier transform of its power, ∫₀¹ g(t) e^{jpt} dt = A(p) + e^{jp} B(p), where A comes from its
near half and B from its far half. A soft cut between the halves leaves both free of ripple at large p, so that a short
table holds them out to infinity.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxisrs.link.channels import EXCESS_KURTOSIS, Channels
from jaxisrs.link.curve import at_frequency
from jaxisrs.link.numbers import Leaf
from jaxisrs.nli.dispersion import FOUR_PI2, section_geometries
from jaxisrs.nli.egn.numerics import read_rows
from jaxisrs.numerics import chebyshev
from jaxisrs.numerics.arrays import cached_table, divide, from_db, matmul
from jaxisrs.numerics.chebyshev import Grading
from jaxisrs.raman.grid import Grid, in_each_piece
from jaxisrs.raman.solver import SolvedSpan

_GRADING = Grading(0.05, 0.05)
_TRANSFORM_ROWS = 192
_KNEE_PHASE = 20.0  # the rows lie evenly in p/(p + knee), and hold (p + knee) A and (p + knee) B
_CUT_WIDTH = 0.14
_FILON_CELLS = 1000

Transforms = Float[Array, "channels rows 4"]  # the real and imaginary parts of A, and of B

_PSI = {"qpsk": 4.0, "16qam": 52 / 25, "64qam": 5548 / 3087}

_EVEN_MAP_BELOW_PS2_KM = 1e-3
# A slope across a channel of width B spreads phases about as much as a dispersion of this × slope × B does.
_SLOPE_SHARE = 0.125


def tabulate(
    grid: Grid, log_rho: Float[Array, "pieces nodes channels"]
) -> tuple[Float[Array, "pieces channels"], Float[Array, "pieces channels rows 4"]]:
    """The mean of ρ over each piece, and the transforms of ρ divided by that mean."""
    count = grid.node_count
    along, _ = _GRADING.between(0.0, 1.0, chebyshev.nodes(count), np)
    stretched = grid.grading.stretched(grid.edges[:-1, None] + jnp.diff(grid.edges)[:, None] * along[None])
    t = divide(stretched - stretched[:, :1], stretched[:, -1:] - stretched[:, :1])
    resampled = matmul(chebyshev.basis(jnp.clip(t, 0, 1), count), log_rho).transpose(0, 2, 1)
    peak = jnp.max(resampled, axis=-1)
    shape = jnp.exp(resampled - peak[..., None])
    weights = _weights(count)
    mean = matmul(shape, (weights[:, 0, 0] + weights[:, 0, 2]) / _KNEE_PHASE)
    transforms = matmul(shape / mean[..., None], weights.reshape(count, -1))
    return jnp.exp(peak) * mean, transforms.reshape(*mean.shape, _TRANSFORM_ROWS, 4)


def transform(
    transforms: Transforms,
    channel: Int[Array, "*#shape"],
    phase: Float[Array, "*#shape"],
    scale: Float[Array, "*#shape"],
) -> tuple[Complex[Array, "*shape"], Complex[Array, "*shape"]]:
    """A and B, each times `scale`."""
    sign = jnp.where(phase < 0, -1, 1)
    inverse = 1 / (sign * phase + _KNEE_PHASE)
    position = sign * phase * inverse * (_TRANSFORM_ROWS - 1)
    near_real, near_imag, far_real, far_imag = jnp.unstack(read_rows(transforms, channel, position), axis=-1)
    factor = scale * inverse
    near = jax.lax.complex(factor * near_real, factor * sign * near_imag)
    far = jax.lax.complex(factor * far_real, factor * sign * far_imag)
    return near, far


@cached_table
def _weights(count: int) -> Float[np.ndarray, "nodes rows 4"]:
    """The table of each Lagrange polynomial, by Filon's rule on straight segments."""
    stretched = chebyshev.nodes(_FILON_CELLS + 1)
    t, _ = _GRADING.between(0.0, 1.0, stretched, np)
    near_share = np.array([math.erfc((each - 0.5) / _CUT_WIDTH) / 2 for each in t])
    basis = chebyshev.fixed_basis(stretched, count) * near_share[:, None]
    basis[-1] = 0
    position = np.linspace(0, 1, _TRANSFORM_ROWS)[:-1, None]
    phase = np.maximum(_KNEE_PHASE * position / (1 - position), 1e-6)
    mean_phasor = np.exp(0.5j * phase * (t[1:] + t[:-1])) * np.sinc(phase * np.diff(t) / (2 * np.pi))
    finite = 1j * (1 + _KNEE_PHASE / phase) * ((mean_phasor - 1) @ np.diff(basis, axis=0))
    near = np.vstack([finite, 1j * basis[0]]).T
    far = np.conj(near[::-1])
    return np.stack([near.real, near.imag, far.real, far.imag], axis=-1)


class Moments(NamedTuple):
    phi: Float[Array, " channels"]  # E|a|⁴ − 2
    psi: Float[Array, " channels"]  # E|a|⁶ − 9 E|a|⁴ + 12


def format_moments(channels: Channels) -> Moments | None:
    """`None` if every channel is Gaussian. Ψ/Φ² is linear in Φ between the named formats, and constant past them."""
    if set(channels.modulation) == {"gaussian"}:
        return None
    named_phi = np.array([EXCESS_KURTOSIS[name] for name in _PSI])
    phi = jnp.asarray(channels.excess_kurtosis)
    return Moments(phi, phi**2 * jnp.interp(phi, named_phi, np.array(list(_PSI.values())) / named_phi**2))


class FiberPieces(NamedTuple):
    """One piece, or a stack of them along leading axes."""

    length_km: Float[Array, "*stack"]
    gamma_per_w_km: Float[Array, "*stack channels"]
    power_w: Float[Array, "*stack channels"]  # the mean over the piece; a dark channel has its probe's
    transforms: Float[Array, "*stack channels rows 4"]
    delay_ps2_thz_km: Float[Array, "*stack channels"]  # ∫β2 df from the first channel
    beta2_ps2_km: Float[Array, "*stack channels"]
    beta2_slope_ps3_km: Float[Array, "*stack channels"]


class Between(NamedTuple):
    """Means over the frequencies from each channel's center to another's: of β2, and of its first two derivatives."""

    beta2_ps2_km: Float[Array, "*stack channels others"]
    slope_ps3_km: Float[Array, "*stack channels others"]
    curvature_ps4_km: Float[Array, "*stack channels others"]


class NetShare(NamedTuple):
    of_spans: Float[Array, "*shape"]
    of_pieces: Float[Array, "*shape"]


class LineMedium(NamedTuple):
    """A rate is a phase for each typical span, from the root mean square of the dispersion along the line."""

    center_thz: Float[Array, " channels"]  # from the first channel's
    bandwidth_thz: Float[Array, " channels"]
    lit: Bool[Array, " channels"]
    repeat: Float[Array, " stages"]
    pieces: FiberPieces  # stacked by stage and piece

    @property
    def channel(self) -> Int[Array, " channels"]:
        return jnp.arange(len(self.lit), dtype=jnp.int32)

    @property
    def band_edges_thz(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Of the lit channels, or of all if none is lit."""
        counts = self.lit | ~jnp.any(self.lit)
        lowest = jnp.min(jnp.where(counts, self.center_thz - self.bandwidth_thz / 2, jnp.inf))
        highest = jnp.max(jnp.where(counts, self.center_thz + self.bandwidth_thz / 2, -jnp.inf))
        return lowest, highest

    @property
    def span_count(self) -> Float[Array, ""]:
        return jnp.sum(self.repeat)

    @property
    def fiber_km(self) -> Float[Array, "stages pieces"]:
        return self.repeat[:, None] * self.pieces.length_km

    @property
    def span_km(self) -> Float[Array, ""]:
        return jnp.sum(self.fiber_km) / self.span_count

    def mean(self, values: Float[Array, "stages pieces *shape"]) -> Float[Array, "*shape"]:
        """Along the line."""
        share = self.fiber_km / jnp.sum(self.fiber_km)
        return jnp.sum(share.reshape(*share.shape, *[1] * (values.ndim - 2)) * values, axis=(0, 1))

    def rms(self, values: Float[Array, "stages pieces *shape"]) -> Float[Array, "*shape"]:
        return jnp.sqrt(self.mean(values**2) + 1e-20)

    def rate(self, values: Float[Array, "stages pieces *shape"]) -> Float[Array, "*shape"]:
        return FOUR_PI2 * self.span_km * self.rms(values)

    def net_share(self, beta2_ps2_km: Float[Array, "stages pieces *shape"]) -> NetShare:
        """How much of the dispersion is left at the line's end. It is 1 unless some parts undo that of others."""
        fiber_km = jnp.expand_dims(self.fiber_km, range(2, beta2_ps2_km.ndim))
        by_piece_ps2 = jax.lax.stop_gradient(fiber_km * beta2_ps2_km)
        by_stage_ps2 = jnp.sum(by_piece_ps2, axis=1)
        net_ps2 = jnp.abs(jnp.sum(by_stage_ps2, axis=0))
        return NetShare(
            of_spans=divide(net_ps2, jnp.sum(jnp.abs(by_stage_ps2), axis=0)),
            of_pieces=divide(net_ps2, jnp.sum(jnp.abs(by_piece_ps2), axis=(0, 1))),
        )

    @property
    def own_rate_per_thz2(self) -> Float[Array, " channels"]:
        """The phase is this × (f1 − f)(f2 − f) where all the frequencies lie in one channel."""
        from_slope = _SLOPE_SHARE * self.bandwidth_thz[None, None] * self.pieces.beta2_slope_ps3_km
        return jnp.hypot(self.rate(self.pieces.beta2_ps2_km), self.rate(from_slope))

    def rate_near(self, channel: Int[Array, "*shape"], offset_thz: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The rate of β2 at a frequency near a channel's center."""
        slope_ps3_km = self.pieces.beta2_slope_ps3_km[..., channel]
        return self.rate(self.pieces.beta2_ps2_km[..., channel] + slope_ps3_km * offset_thz[None, None])

    def walk_off_per_thz(
        self, channel: Int[Array, "*#shape"], offset_thz: Float[Array, "*shape"], other: Int[Array, "*#shape"]
    ) -> Float[Array, "*shape"]:
        """The rate of ∫β2 df from a frequency near one channel's center to the frequencies of another channel."""
        pieces = self.pieces
        offset_thz = offset_thz[None, None]
        bend = pieces.beta2_slope_ps3_km * self.bandwidth_thz[None, None] ** 2 / 24
        mean_beta2 = pieces.beta2_ps2_km[..., channel] + pieces.beta2_slope_ps3_km[..., channel] * offset_thz / 2
        between_centers = pieces.delay_ps2_thz_km[..., other] - pieces.delay_ps2_thz_km[..., channel]
        return self.rate(between_centers + bend[..., other] - mean_beta2 * offset_thz)

    def between_channels(self, pieces: FiberPieces, other: Int[Array, "channels others"]) -> Between:
        stack = tuple(range(pieces.length_km.ndim))
        is_own = jnp.expand_dims(other == self.channel[:, None], stack)
        distance_thz = jnp.expand_dims(self.center_thz[other] - self.center_thz[:, None], stack)
        per_thz = 1 / jnp.where(is_own, 1, distance_thz)
        delay = pieces.delay_ps2_thz_km[..., other] - pieces.delay_ps2_thz_km[..., None]
        own_slope = pieces.beta2_slope_ps3_km[..., None]
        other_slope = pieces.beta2_slope_ps3_km[..., other]
        return Between(
            beta2_ps2_km=jnp.where(is_own, pieces.beta2_ps2_km[..., None], delay * per_thz),
            slope_ps3_km=(own_slope + other_slope) / 2,
            curvature_ps4_km=(other_slope - own_slope) * per_thz,
        )

    def dispersion_map(self, beta2_ps2_km: Float[Array, "*stack channels"]) -> Float[Array, "*stack channels"]:
        """How each channel's phase is shared out along the line, per km. It is even where there is no dispersion."""
        typical = self.rms(self.pieces.beta2_ps2_km)
        has_none = typical < _EVEN_MAP_BELOW_PS2_KM
        return jnp.where(has_none, 1, beta2_ps2_km / jnp.where(has_none, 1, typical)) / self.span_km

    @property
    def nonlinear_phase(self) -> Float[Array, "channels channels"]:
        """∫ γ_i P_k dz, indexed [i, k]."""
        count = len(self.lit)
        strength = self.fiber_km[..., None] * self.pieces.gamma_per_w_km
        return matmul(strength.reshape(-1, count).T, self.pieces.power_w.reshape(-1, count))


def pieces_of(solved: SolvedSpan) -> FiberPieces:
    span = solved.span
    grid = solved.grid
    sections = section_geometries(solved.channels, span)
    gamma_per_w_km = in_each_piece(
        span, lambda fiber: at_frequency(fiber.gamma_per_w_km, solved.channels.frequency_thz)
    )
    mean_rho, transforms = tabulate(grid, solved.log_rho)
    return FiberPieces(
        length_km=grid.length_km * jnp.diff(grid.edges),
        gamma_per_w_km=jnp.broadcast_to(gamma_per_w_km, mean_rho.shape),
        power_w=from_db(solved.launch_dbm - span.connector_in_db - 30)[None] * mean_rho,
        transforms=transforms,
        delay_ps2_thz_km=sections.delay_ps2_thz_km[grid.section],
        beta2_ps2_km=sections.beta2_ps2_km[grid.section],
        beta2_slope_ps3_km=sections.beta2_slope_ps3_km[grid.section],
    )


def line_medium(
    channels: Channels, lit: Bool[Leaf, " channels"], repeat: Int[Leaf, " stages"], pieces: FiberPieces
) -> LineMedium:
    frequency_thz = jnp.asarray(channels.frequency_thz)
    bandwidth_thz = jnp.asarray(channels.symbol_rate_gbd / 1e3)
    return LineMedium(
        frequency_thz - frequency_thz[0], bandwidth_thz, jnp.asarray(lit), jnp.asarray(repeat, float), pieces
    )
