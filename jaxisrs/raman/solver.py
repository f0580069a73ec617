"""The Raman equations of a span as a two-point boundary problem.

The unknown is each wave's log gain, ln(P/P_launch), which stays finite for a wave that carries no power.
Relaxation finds a start for every step of the grid, and diffrax integrates from those starts. The two methods share
only the equations, so the gap between them estimates the error.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.link import Channels
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.numerics.arrays import from_db, is_single, matmul
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.fixed_point import anderson, with_implicit_derivative
from jaxisrs.raman.gathering import GatheredMedium, medium_for
from jaxisrs.raman.grid import Field, Grid, chain_pieces, make_grid
from jaxisrs.raman.medium import Medium, Waves

if TYPE_CHECKING:  # diffrax is slow to import, and is needed only while a program is traced
    import diffrax

MAX_ERROR_DB = 0.005

_BUDGET = 500
_PATIENCE = 20
_WATCHED_NODES = 8
_LEAST_STRIDE = 1 / 256
_LARGEST_MOVE = 3.0  # in nepers
_PUMP_PASSES = 3  # of the pumps alone, within each pass of all the waves
_LARGEST_PUMP_MOVE = 1.0  # in each of those, where nothing corrects an overshoot


class SolvedSpan(NamedTuple):
    span: PackedSpan
    channels: Channels
    launch_dbm: Float[Array, " channels"]  # before the connector; a dark channel has its probe's
    waves: Waves
    medium: Medium | GatheredMedium
    grid: Grid
    log_gain: Field
    error_db: Float[Array, ""]  # infinite where the relaxation failed
    measured_gap_db: Float[Array, " channels"] | float = 0.0  # where a measured profile has replaced the solved one

    @property
    def power_w(self) -> Field:
        return self.waves.launch_w * jnp.exp(self.log_gain)

    @property
    def log_rho(self) -> Float[Array, "pieces nodes channels"]:
        return self.log_gain[..., : self.channels.count]

    @property
    def gain_db(self) -> Float[Array, " channels"]:
        """From end to end, with the connectors."""
        return DB_PER_NEPER * self.log_rho[-1, -1] - self.span.connector_in_db - self.span.connector_out_db


@quick_jit
def solve(
    span: PackedSpan,
    channels: Channels,
    launch_dbm: Float[Array, " channels"],
    lit: Bool[Leaf, " channels"],
    node_count: int,
    judged: Bool[Leaf, " channels"] | bool = True,
) -> SolvedSpan:
    """The error is that of the pumps and the `judged` channels."""
    waves = Waves.entering(span, jnp.asarray(channels.frequency_thz), jnp.where(lit, from_db(launch_dbm - 30), 0))
    medium = medium_for(span, channels, waves.frequency_thz, node_count)
    entering_w = jnp.stack([jnp.sum(waves.launch_w * way) for way in (waves.forward, ~waves.forward)])
    grid = make_grid(span, span.raman_peak_per_w_km * entering_w, node_count)
    equations = _Equations(grid, waves, medium, waves.from_entry(-grid.log_loss(medium.loss_per_km)))
    pump_count = len(span.forward)
    is_judged = jnp.concatenate([jnp.broadcast_to(judged, channels.count), span.has_pump])

    def integrate() -> tuple[Field, Float[Array, ""]]:
        relaxed, settled = _relax(equations, pump_count)
        log_gain = _shoot(equations, relaxed)
        errors = jnp.abs(log_gain - relaxed)
        if isinstance(medium, GatheredMedium):
            errors = errors.at[..., : channels.count].add(medium.log_gain_error(grid, equations.power_w(log_gain)))
        error_db = DB_PER_NEPER * jnp.max(jnp.where(is_judged, errors, 0))
        is_found = settled & jnp.all(jnp.isfinite(log_gain))
        # A failed solve goes on with a finite profile, which keeps NaN out of a masked gradient.
        return jnp.where(is_found, log_gain, jnp.minimum(equations.passive, 0)), jnp.where(is_found, error_db, jnp.inf)

    log_gain, error_db = with_implicit_derivative(equations.image, integrate, equations.passive)
    return SolvedSpan(span, channels, launch_dbm, waves, medium, grid, log_gain, error_db)


class _Equations(NamedTuple):
    """The integral form, whose fixed point is the solution."""

    grid: Grid
    waves: Waves
    medium: Medium | GatheredMedium
    passive: Field  # the log gain with no Raman effect

    def power_w(self, log_gain: Field) -> Field:
        return self.waves.launch_w * jnp.exp(log_gain)

    def log_gain(self, gain_per_km: Field) -> Field:
        return self.passive + self.waves.from_entry(self.grid.running_integral(gain_per_km))

    def image(self, log_gain: Field) -> Field:
        return self.log_gain(self.medium.gain_per_km(self.power_w(log_gain)))


class _Continuation(NamedTuple):
    log_gain: Field
    strength: Array  # the share of the Raman gain for which `log_gain` is a solution
    stride: Array
    steps: Array


def _relax(equations: _Equations, pump_count: int) -> tuple[Field, Array]:
    """Iterate the integral form of the equations. Where that stalls, raise the Raman gain from zero in stages."""
    waves = equations.waves
    # float32 resolves a log gain to a few parts in a million.
    final_tolerance = 1e-4 if is_single(equations.passive) else 1e-6

    def goes_on(state: _Continuation) -> Array:
        return (state.strength < 1) & (state.stride >= _LEAST_STRIDE) & (state.steps < _BUDGET)

    def watch(residual: Field) -> Array:
        """The residual is smooth, so a few nodes stand for all. A wave without power only follows the others."""
        stride = max(equations.grid.node_count // _WATCHED_NODES, 1)
        return jnp.where(waves.launch_w != 0, residual[:, ::stride], 0).ravel()

    def advance(state: _Continuation) -> _Continuation:
        strength = jnp.minimum(state.strength + state.stride, 1)
        tolerance = jnp.where(strength < 1, 1e-2, final_tolerance)
        weakened = equations._replace(waves=waves._replace(launch_w=strength * waves.launch_w))
        # Among watts of pump power, repeated passes can overshoot. So only the first try takes them.
        pump_passes = jnp.where(state.steps == 0, _PUMP_PASSES, 1)
        found = anderson(
            partial(_sweep, weakened, pump_count, pump_passes),
            state.log_gain,
            tolerance=tolerance,
            patience=_PATIENCE,
            budget=_BUDGET - state.steps,
            largest_move=_LARGEST_MOVE,
            watch=watch,
        )
        settled = found.miss <= tolerance
        return _Continuation(
            jnp.where(settled, found.value, state.log_gain),
            jnp.where(settled, strength, state.strength),
            (strength - state.strength) * jnp.where(settled, 1.5, 0.4),
            state.steps + found.steps,
        )

    start = _Continuation(equations.passive, jnp.zeros(()), jnp.ones(()), jnp.int32(0))
    end = jax.lax.while_loop(goes_on, advance, start)
    return end.log_gain, end.strength == 1


def _sweep(equations: _Equations, pump_count: int, pump_passes: Array, log_gain: Field) -> Field:
    """One pass of the integral form. Settling the few pumps first costs little, and nearly halves the passes."""
    power_w = equations.power_w(log_gain)
    if pump_count:
        first = log_gain.shape[-1] - pump_count
        pump_w = _settled_pumps_w(equations, slice(first, None), power_w, log_gain, pump_passes)
        power_w = jax.lax.dynamic_update_slice_in_dim(power_w, pump_w, first, 2)
    return equations.log_gain(equations.medium.gain_per_km(power_w))


def _settled_pumps_w(equations: _Equations, own: slice, power_w: Field, log_gain: Field, passes: Array) -> Field:
    """The pumps' powers after a few passes of their own, in which the channels stand still."""
    waves = Waves(*(leaf[own] for leaf in equations.waves))
    count = len(waves.forward)
    medium = equations.medium.on_pumps(count)
    pumps = _Equations(equations.grid, waves, medium.from_pumps(count), equations.passive[..., own])
    start_per_km = medium.gain_per_km(power_w)

    def update(_: Array, log_gain: Field) -> Field:
        change_w = pumps.power_w(log_gain) - power_w[..., own]
        aim = pumps.log_gain(start_per_km + pumps.medium.gain_per_km(change_w))
        return log_gain + jnp.clip(aim - log_gain, -_LARGEST_PUMP_MOVE, _LARGEST_PUMP_MOVE)

    return pumps.power_w(jax.lax.fori_loop(0, passes, update, log_gain[..., own]))


def _shoot(equations: _Equations, starts: Field) -> Field:
    """Integrate across every step at once, and add the steps up from where each wave enters."""
    grid, waves, medium, _ = equations
    sign = jnp.where(waves.forward, 1.0, -1.0)
    step_km = jnp.diff(grid.z_km)[..., None]

    def slope(change: Field) -> Field:
        gain_per_km = medium.gain_per_km(equations.power_w(starts[:, :-1] + change))
        return sign * step_km * (gain_per_km - medium.loss_per_km[:, None])

    changes = _change_over_step(slope, starts[:, :-1])
    before = np.tri(grid.node_count, grid.node_count - 1, -1)
    return waves.from_entry(chain_pieces(matmul(before, sign * changes)) - grid.point_loss[:, None, None])


def _change_over_step(slope: Callable[[Field], Field], like: Field) -> Field:
    """y(1), where dy/dt = slope(y) and y(0) = 0, to the fifth order."""
    import diffrax

    term = diffrax.ODETerm(lambda _t, y, _args: slope(y))
    return _method().step(term, 0.0, 1.0, jnp.zeros_like(like), None, None, False)[0]


@cache
def _method() -> "diffrax.AbstractERK":
    """Tsit5 without its last stage, which serves only its error estimate."""
    import diffrax

    full = diffrax.Tsit5.tableau

    class Tsit5Value(diffrax.AbstractERK):
        tableau: ClassVar = diffrax.ButcherTableau(
            a_lower=full.a_lower[:-1], b_sol=full.b_sol[:-1], b_error=np.zeros(len(full.b_sol) - 1), c=full.c[:-1]
        )
        interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    # The default loop over stages has no forward mode, which second derivatives need.
    return Tsit5Value(scan_kind="lax")
