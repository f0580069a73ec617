"""The Raman equations, s_i dP_i/dz = (−α_i + Σ_k C_ik P_k) P_i, as a two-point boundary problem.

The unknown is each wave's log gain, ln(P/P_launch), which stays finite for a wave that carries no power.
Relaxation finds a start for every step of the grid, and diffrax integrates from those starts. The two methods share
only the equations, so the gap between them estimates the error.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.numerics.arrays import is_single, matmul
from jaxisrs.numerics.fixed_point import anderson, with_implicit_derivative
from jaxisrs.raman.grid import Grid, chain_pieces, make_grid, piecewise_product
from jaxisrs.raman.medium import Waves

MAX_ERROR_DB = 0.005

_BUDGET = 500
_PATIENCE = 20
_WATCHED_NODES = 8
_LEAST_STRIDE = 1 / 256
_LARGEST_MOVE = 3.0  # in nepers
_PUMP_PASSES = 3  # of the pumps alone, within each pass of all the waves
_LARGEST_PUMP_MOVE = 1.0  # in each of those, where nothing corrects an overshoot

Field = Float[Array, "pieces nodes waves"]
PumpField = Float[Array, "pieces nodes pumps"]


def change_over_step(
    slope: Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]], like: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """y(1), where dy/dt = slope(y) and y(0) = 0, to the fifth order."""
    import diffrax

    term = diffrax.ODETerm(lambda _t, y, _args: slope(y))
    return _method().step(term, 0.0, 1.0, jnp.zeros_like(like), None, None, False)[0]


@cache
def _method() -> Any:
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


class Solution(NamedTuple):
    grid: Grid
    log_gain: Field
    error_db: Float[Array, ""]  # infinite where the relaxation failed


def solve(span: PackedSpan, waves: Waves, node_count: int, judged: Bool[Array, " waves"] | bool = True) -> Solution:
    """The error is that of the `judged` waves."""
    entering_w = jnp.stack([jnp.sum(waves.launch_w * way) for way in (waves.forward, ~waves.forward)])
    grid = make_grid(span, span.raman_peak_per_w_km * entering_w, node_count)
    passive = along_each_wave(waves, -grid.accumulated(waves.loss_per_km) - grid.point_loss[:, None, None])

    def integrate() -> tuple[Field, Float[Array, ""]]:
        relaxed, settled = _relax(grid, waves, passive, len(span.power_mw))
        log_gain = _shoot(grid, waves, relaxed)
        error_db = DB_PER_NEPER * jnp.max(jnp.where(judged, jnp.abs(log_gain - relaxed), 0))
        is_found = settled & jnp.all(jnp.isfinite(log_gain))
        # A failed solve goes on with a finite profile, which keeps NaN out of a masked gradient.
        return jnp.where(is_found, log_gain, jnp.minimum(passive, 0)), jnp.where(is_found, error_db, jnp.inf)

    def image(log_gain: Field) -> Field:
        return passive + raman_gain(grid, waves, waves.launch_w * jnp.exp(log_gain))

    return Solution(grid, *with_implicit_derivative(image, integrate, passive))


def raman_gain(grid: Grid, waves: Waves, power_w: Field) -> Field:
    """∫ Σ_k C_ik P_k dz from where each wave enters, in nepers."""
    return along_each_wave(waves, grid.running_integral(piecewise_product(power_w, waves.coupling_per_w_km)))


def along_each_wave(waves: Waves, from_input: Field) -> Field:
    """Turn sums that run from the span's input into sums that run from where each wave enters."""
    return jnp.where(waves.forward, from_input, from_input[-1, -1] - from_input)


class _Continuation(NamedTuple):
    log_gain: Field
    strength: Array  # the share of the Raman gain for which `log_gain` is a solution
    stride: Array
    steps: Array


def _relax(grid: Grid, waves: Waves, passive: Field, pump_count: int) -> tuple[Field, Array]:
    """Iterate the integral form of the equations. Where that stalls, raise the Raman gain from zero in stages."""
    # float32 resolves a log gain to a few parts in a million.
    final_tolerance = 1e-4 if is_single(passive) else 1e-6

    def goes_on(state: _Continuation) -> Array:
        return (state.strength < 1) & (state.stride >= _LEAST_STRIDE) & (state.steps < _BUDGET)

    def watch(residual: Field) -> Array:
        """The residual is smooth, so a few nodes stand for all. A wave without power only follows the others."""
        return jnp.where(waves.launch_w != 0, residual[:, :: max(grid.node_count // _WATCHED_NODES, 1)], 0).ravel()

    def advance(state: _Continuation) -> _Continuation:
        strength = jnp.minimum(state.strength + state.stride, 1)
        tolerance = jnp.where(strength < 1, 1e-2, final_tolerance)
        weakened = waves._replace(launch_w=strength * waves.launch_w)
        # Among watts of pump power, repeated passes can overshoot. So only the first try takes them.
        pump_passes = jnp.where(state.steps == 0, _PUMP_PASSES, 1)
        found = anderson(
            partial(_sweep, grid, weakened, passive, pump_count, pump_passes),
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

    end = jax.lax.while_loop(goes_on, advance, _Continuation(passive, jnp.zeros(()), jnp.ones(()), jnp.int32(0)))
    return end.log_gain, end.strength == 1


def _sweep(grid: Grid, waves: Waves, passive: Field, pump_count: int, pump_passes: Array, log_gain: Field) -> Field:
    """One pass of the integral form. Settling the few pumps first costs little, and nearly halves the passes."""
    power_w = waves.launch_w * jnp.exp(log_gain)
    if pump_count:
        first = len(waves.forward) - pump_count
        pump_w = _settled_pumps_w(grid, waves, passive[..., first:], power_w, log_gain[..., first:], pump_passes)
        power_w = jax.lax.dynamic_update_slice_in_dim(power_w, pump_w, first, 2)
    return passive + raman_gain(grid, waves, power_w)


def _settled_pumps_w(
    grid: Grid, waves: Waves, passive: PumpField, power_w: Field, log_gain: PumpField, passes: Array
) -> PumpField:
    """The pumps' powers after a few passes of their own, in which the channels stand still."""
    first = len(waves.forward) - log_gain.shape[-1]
    pumps = Waves(*(leaf[..., first:] for leaf in waves))
    among_pumps = pumps.coupling_per_w_km[:, first:]
    start_per_km = piecewise_product(power_w, pumps.coupling_per_w_km)

    def update(_: Array, log_gain: PumpField) -> PumpField:
        change_w = pumps.launch_w * jnp.exp(log_gain) - power_w[..., first:]
        gain_per_km = start_per_km + piecewise_product(change_w, among_pumps)
        aim = passive + along_each_wave(pumps, grid.running_integral(gain_per_km))
        return log_gain + jnp.clip(aim - log_gain, -_LARGEST_PUMP_MOVE, _LARGEST_PUMP_MOVE)

    return pumps.launch_w * jnp.exp(jax.lax.fori_loop(0, passes, update, log_gain))


def _shoot(grid: Grid, waves: Waves, starts: Field) -> Field:
    """Integrate across every step at once, and add the steps up from where each wave enters."""
    sign = jnp.where(waves.forward, 1.0, -1.0)
    step_km = jnp.diff(grid.z_km)[..., None]

    def slope(change: Field) -> Field:
        power_w = waves.launch_w * jnp.exp(starts[:, :-1] + change)
        return sign * step_km * (piecewise_product(power_w, waves.coupling_per_w_km) - waves.loss_per_km[:, None])

    changes = change_over_step(slope, starts[:, :-1])
    before = np.tri(grid.node_count, grid.node_count - 1, -1)
    from_input = chain_pieces(matmul(before, sign * changes)) - grid.point_loss[:, None, None]
    return along_each_wave(waves, from_input)
