"""The link function μ: what every piece of every span adds to one mixing product, each with its own phase.

It depends mostly on u, the phase in a typical span. So each channel has a table of its running integrals along u, and
the mean over any range of u is a difference of two entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxisrs.nli.egn.medium import FiberPieces, LineMedium, transform
from jaxisrs.nli.egn.numerics import geometric_series, phasor, power, read_rows
from jaxisrs.numerics.arrays import cached_table, divide, matmul, pick

Carry = TypeVar("Carry")
Item = TypeVar("Item")

_BLOCK = 32


class Drive(NamedTuple):
    """How one piece drives the products."""

    strength_per_km: Float[Array, "*#shape"]  # the mean of γ √(P_a P_b P_c/P_i)
    mismatch_per_km: Float[Array, "*#shape"]  # dθ/dz


class Blur(NamedTuple):
    """Beats between distant parts of a line ripple faster than a caller's points can follow, and average to nothing.

    So they are damped. That widens the teeth of the comb that many spans make of |μ|², and keeps their area. It holds
    only as far as the dispersion adds up, so callers scale it by `LineMedium.net_share`.
    """

    spacing: Float[Array, "*#shape"]  # of the points' phases, as a share of them
    fading: Float[Array, "*#shape"] | None = None  # 1 over the phase past which beats are dropped at any spacing

    def within_piece(self, phase: Float[Array, "*shape"]) -> Float[Array, "*shape"] | float:
        """What is left of the beat between a piece's ends."""
        return 1.0 if self.fading is None else jnp.exp(-(jnp.clip(self.fading * phase, -3, 3) ** 4))

    def between_spans(self, phase: Float[Array, "*shape"], span_count: Float[Array, ""]) -> Float[Array, "*shape"]:
        """In nepers for each span. There is none until the points are too far apart for the comb's teeth."""
        step = self.spacing * jnp.abs(phase)
        if self.fading is not None:
            step += jnp.minimum(2 * self.fading * jnp.abs(phase), 3) ** 3
        crowding = jnp.minimum(span_count * step / jnp.pi, 100) ** 4
        return jnp.minimum(step, 20) * crowding / (1 + crowding)


class Response(NamedTuple):
    """Of the line from its start to some point."""

    field: Complex[Array, "*shape"]  # μ
    power: Float[Array, "*shape"]  # |μ|²
    turn: Complex[Array, "*#shape"]  # e^{jθ} at that point
    echo: Complex[Array, "*shape"]  # the conjugate of μ as seen from that point, for its beats with what follows

    def then(self, later: "Response") -> "Response":
        """Without damping, the power is the square of the field and the echo follows from it. With it, they differ."""
        return Response(
            field=self.field + self.turn * later.field,
            power=self.power + later.power + 2 * jnp.real(self.echo * later.field),
            turn=self.turn * later.turn,
            echo=self.echo * later.turn + later.echo,
        )


def respond(
    medium: LineMedium, drive: Callable[[FiberPieces], Drive], profile_of: Int[Array, "*#shape"], blur: Blur
) -> Response:
    """Within a piece, the power takes the shape of channel `profile_of`."""

    def of_piece(piece: FiberPieces) -> tuple[Response, Array]:
        driven = drive(piece)
        phase = driven.mismatch_per_km * piece.length_km
        near, far = transform(piece.transforms, profile_of, phase, driven.strength_per_km * piece.length_km)
        turn = phasor(phase) * blur.within_piece(phase)
        response = Response(
            field=near + turn * far,
            power=power(near) + power(far) + 2 * jnp.real(jnp.conj(near) * turn * far),
            turn=turn,
            echo=jnp.conj(near) * turn + jnp.conj(far),
        )
        return response, phase

    def add_piece(so_far: tuple[Response, Array], piece: FiberPieces) -> tuple[Response, Array]:
        response, phase = of_piece(piece)
        return so_far[0].then(response), so_far[1] + phase

    def of_stage(repeat: Array, pieces: FiberPieces) -> Response:
        if len(pieces.length_km) == 1:
            span, phase = of_piece(pick(pieces, 0))
        else:
            span, phase = _fold(add_piece, (nothing, no_phase), pieces)
        series = geometric_series(blur.between_spans(phase, medium.span_count), phase, repeat)
        # Neighboring spans beat undamped: the jump in power between them matters at any phase.
        return Response(
            field=span.field * series.plain,
            power=repeat * span.power + 2 * jnp.real(span.echo * span.field * series.tapered),
            turn=series.after,
            echo=span.echo * series.plain,
        )

    def add_stage(so_far: Response, stage: tuple[Array, FiberPieces]) -> Response:
        return jax.lax.cond(stage[0] > 0, lambda: so_far.then(of_stage(*stage)), lambda: so_far)

    shapes = jax.eval_shape(drive, pick(pick(medium.pieces, 0), 0))
    no_phase = jnp.zeros(shapes.mismatch_per_km.shape)
    no_field = jnp.zeros(jnp.broadcast_shapes(*(each.shape for each in shapes)), complex)
    nothing = Response(field=no_field, power=no_field.real, turn=no_phase + (1 + 0j), echo=no_field)
    if len(medium.repeat) == 1:
        return of_stage(*pick((medium.repeat, medium.pieces), 0))
    return _fold(add_stage, nothing, (medium.repeat, medium.pieces))


def _fold(step: Callable[[Carry, Item], Carry], start: Carry, items: Item) -> Carry:
    recomputed = jax.checkpoint(lambda carry, item: (step(carry, item), None), prevent_cse=False)
    return jax.lax.scan(recomputed, start, items)[0]


class Table(NamedTuple):
    """For μ_k(u)/μ_k(0), where the profile and the dispersion map are those of channel k."""

    field: Float[Array, "channels cells+1 2"]  # ∫μ du from 0, by its real and imaginary parts
    power: Float[Array, "channels cells+1 1"]  # ∫|μ|² du
    unresolved: Float[Array, " channels"]  # the share of ∫|μ|² du that the cells are too wide to follow in `field`

    def mean_field(
        self, channel: Int[Array, "*#shape"], center: Float[Array, "*shape"], width: Float[Array, "*shape"]
    ) -> Complex[Array, "*shape"]:
        low, high = self._ends(center, width)
        low_real, low_imag = jnp.unstack(self._read(self.field, channel, low), axis=-1)
        high_real, high_imag = jnp.unstack(self._read(self.field, channel, high), axis=-1)
        real = _sign(high) * high_real - _sign(low) * low_real  # μ(−u) is the conjugate of μ(u)
        imaginary = high_imag - low_imag
        return jax.lax.complex(real / (high - low), imaginary / (high - low))

    def mean_power(
        self, channel: Int[Array, "*#shape"], center: Float[Array, "*shape"], width: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        low, high = self._ends(center, width)
        at_low = _sign(low) * self._read(self.power, channel, low)[..., 0]
        at_high = _sign(high) * self._read(self.power, channel, high)[..., 0]
        return (at_high - at_low) / (high - low)

    def _ends(self, center: Float[Array, "*shape"], width: Float[Array, "*shape"]) -> tuple[Array, Array]:
        """They lie about a cell apart at least, which keeps a difference of entries from being lost in rounding."""
        cell = (9 + 4 * jnp.abs(center)) / self.power.shape[1]
        half = jnp.maximum(jnp.abs(width), cell) / 2
        return center - half, center + half

    @staticmethod
    def _read(running: Array, channel: Array, u: Array) -> Array:
        return read_rows(running, channel, _position(_sign(u) * u) * (running.shape[1] - 1))


def make_table(medium: LineMedium, cell_count: int, may_mix: bool) -> Table:
    """Unless the line `may_mix` kinds of fiber, all channels have the same phases, which saves most of the work."""
    edges = _edges(cell_count)
    u = (edges[1:] + edges[:-1])[None] / 2
    du = np.diff(edges)[None]
    at_zero = jnp.diagonal(medium.nonlinear_phase)

    def drive(piece: FiberPieces) -> Drive:
        return Drive(
            strength_per_km=divide(piece.gamma_per_w_km * piece.power_w, at_zero)[:, None],
            mismatch_per_km=u * (medium.dispersion_map(piece.beta2_ps2_km)[:, None] if may_mix else 1 / medium.span_km),
        )

    net_share = medium.net_share(medium.pieces.beta2_ps2_km).of_spans[:, None] if may_mix else jnp.ones((1, 1))
    response = respond(medium, drive, medium.channel[:, None], Blur(net_share * du / u))
    field = jnp.stack([_running(response.field.real * du), _running(response.field.imag * du)], axis=-1)
    running_power = _running(response.power * du)
    unresolved = 1 - divide(matmul(power(response.field), du[0]), running_power[:, -1])
    return Table(field, running_power[..., None], jnp.abs(unresolved))


def _running(cells: Float[Array, "channels cells"]) -> Float[Array, "channels cells+1"]:
    """The sums up to each edge. Products with triangles are several times as fast as `cumsum`."""
    within = matmul(cells.reshape(len(cells), -1, _BLOCK), np.tri(_BLOCK).T)
    before = matmul(within[..., -1], jnp.tri(within.shape[1], k=-1).T)
    return jnp.pad((before[..., None] + within).reshape(cells.shape), ((0, 0), (1, 0)))


def _sign(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(u < 0, -1.0, 1.0)


def _position(u: Any) -> Any:
    """From 0 to 1. Half of the cells lie in the comb's first two teeth, and the rest reach out to infinity."""
    return u * (u + 56.4) / ((u + 6) * (u + 90))  # 0.6 u/(u + 6) + 0.4 u/(u + 90), with one division


@cached_table
def _edges(cell_count: int) -> Float[np.ndarray, " cells+1"]:
    u = np.append(0, np.geomspace(1e-5, 1e7, 100_000))
    return np.interp(np.linspace(0, 1, cell_count + 1), _position(u), u)
