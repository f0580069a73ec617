"""Carrying the channels down the line, one stage after another."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ
from jaxisrs.line.amplifiers import AMPLIFIER_CURVES, Amplified, amplify
from jaxisrs.line.profile import Profile, sampled_log_rho
from jaxisrs.link.stacking import Line, PackedCurve, PackedFiber, PackedSpan, Stage
from jaxisrs.numerics.arrays import from_db, pick, scan, thrifty
from jaxisrs.raman.grid import in_each_piece, piecewise_product
from jaxisrs.raman.medium import Waves, attenuation_per_km, coupling, make_waves
from jaxisrs.raman.neglected import ase_depletion_db, matched_to_a_pump
from jaxisrs.raman.noise import double_rayleigh, emission_per_w_km, raman_ase_w
from jaxisrs.raman.solver import Solution, solve

_WAVE_CURVES = ("loss_db_km", "extra_loss_db_km")
_CHANNEL_CURVES = ("dispersion_ps_nm_km", "gamma_per_w_km", "rayleigh_per_km")
CURVES = (*_WAVE_CURVES, *_CHANNEL_CURVES, "effective_area_um2", "pump_loss_db", *AMPLIFIER_CURVES)


class Crossing(NamedTuple):
    """What one span does to the channels. Noises are ratios to the signal. A dark channel counts as a weak probe."""

    solution: Solution
    launch_dbm: Float[Array, " channels"]  # before the connector
    gain_db: Float[Array, " channels"]  # connectors included
    entering_w: Float[Array, " waves"]
    loss_per_km: Float[Array, " channels"]  # the mean over the length
    raman_ase: Float[Array, " channels"]
    double_rayleigh: Float[Array, " channels"]
    depletion_db: Float[Array, " channels"]
    measured_gap_db: Float[Array, " channels"]  # between a measured profile and the solved one
    pump_mixing: Bool[Array, " channels"]
    past_end: Bool[Array, "curves channels"]  # the span's curves, in the order of CURVES

    @property
    def log_rho(self) -> Float[Array, "pieces nodes channels"]:
        return self.solution.log_gain[..., : self.gain_db.shape[-1]]


class Propagation(NamedTuple):
    """Every leaf has a leading axis for the stages."""

    crossing: Crossing
    inner: Amplified  # the amplifier between two spans of a stage
    last: Amplified  # the one that ends the stage


def propagate(line: Line, node_count: int, measured: Profile | None = None) -> Propagation:
    """`measured` holds a profile for each stage, stacked."""
    aims_dbm = jnp.where(line.lit, jnp.concatenate([line.spans.power_dbm, line.channels.power_dbm[None]]), 0)

    def step(launch_dbm: Array, inputs: tuple[Stage, Profile | None]) -> tuple[Array, Propagation]:
        stage, profile = inputs
        span = pick(line.spans, stage.span)
        crossing = cross(line, span, launch_dbm, node_count, profile)
        aims = jnp.stack([launch_dbm, aims_dbm[stage.next_span]])
        both = jax.vmap(amplify, (None, None, None, 0))(line, span.amplifiers, launch_dbm + crossing.gain_db, aims)
        # After fixed gains a dark channel's probe would drift until it overflowed.
        next_dbm = jnp.where(line.lit, both.launch_dbm[1], 0)
        return next_dbm, Propagation(crossing, pick(both, 0), pick(both, 1))

    return scan(thrifty(step, line.pair_count), aims_dbm[0], (line.stages, measured))[1]


def cross(
    line: Line,
    span: PackedSpan,
    launch_dbm: Float[Array, " channels"],
    node_count: int,
    measured: Profile | None = None,
) -> Crossing:
    count = line.channels.count
    frequency_thz = jnp.asarray(line.channels.frequency_thz)
    waves = make_waves(span, frequency_thz, jnp.where(line.lit, from_db(launch_dbm - 30), 0))
    judged = True if line.is_filler is None else ~jnp.pad(line.is_filler, (0, len(span.power_mw)))
    solution = solve(span, waves, node_count, judged)
    grid = solution.grid
    solved = solution.log_gain[..., :count]
    log_rho = solved if measured is None else _measured_log_rho(measured, span, waves, solution, count)
    solution = solution._replace(log_gain=jnp.concatenate([log_rho, solution.log_gain[..., count:]], axis=-1))

    power_w = waves.launch_w * jnp.exp(solution.log_gain)
    to_channels = waves.coupling_per_w_km[..., :count]
    temperature_k = in_each_piece(span, lambda fiber: fiber.temperature_k)
    emission = piecewise_product(
        power_w, emission_per_w_km(to_channels, waves.frequency_thz, frequency_thz, temperature_k)
    )
    rayleigh_per_km = in_each_piece(span, lambda fiber: fiber.rayleigh_per_km.at(frequency_thz))
    ase_w = raman_ase_w(grid, emission, log_rho, frequency_thz, line.bandwidth_thz)
    return Crossing(
        solution=solution,
        launch_dbm=launch_dbm,
        gain_db=DB_PER_NEPER * log_rho[-1, -1] - span.connector_in_db - span.connector_out_db,
        entering_w=waves.launch_w,
        loss_per_km=jnp.sum(jnp.diff(grid.edges)[:, None] * waves.loss_per_km[:, :count], axis=0),
        raman_ase=ase_w * from_db(30 + span.connector_in_db - launch_dbm),
        double_rayleigh=double_rayleigh(grid, log_rho, rayleigh_per_km),
        depletion_db=ase_depletion_db(*jax.lax.stop_gradient((span, grid, waves, power_w)))[:count],
        measured_gap_db=DB_PER_NEPER * jnp.abs(log_rho[-1, -1] - solved[-1, -1]),
        pump_mixing=matched_to_a_pump(span, grid, waves, power_w),
        past_end=_past_end(span, waves, count),
    )


def _measured_log_rho(
    measured: Profile, span: PackedSpan, waves: Waves, solution: Solution, count: int
) -> Float[Array, "pieces nodes channels"]:
    """A measurement at one frequency cannot show the tilt, so it only corrects the solved profiles."""
    grid = solution.grid
    log_rho = sampled_log_rho(measured, grid.z_km, waves.frequency_thz[:count])
    probe_thz = jnp.asarray(measured.frequency_thz[:1])
    to_probe = in_each_piece(span, lambda fiber: coupling(fiber, waves.frequency_thz, probe_thz))
    loss_per_km = in_each_piece(span, lambda fiber: attenuation_per_km(fiber, probe_thz))
    probe = grid.running_integral(piecewise_product(waves.launch_w * jnp.exp(solution.log_gain), to_probe))
    probe -= grid.accumulated(loss_per_km) + grid.point_loss[:, None, None]
    is_lone = measured.frequency_thz[0] == measured.frequency_thz[-1]
    return log_rho + jnp.where(is_lone, solution.log_gain[..., :count] - probe, 0)


def _past_end(span: PackedSpan, waves: Waves, count: int) -> Bool[Array, "curves channels"]:
    channel_thz = waves.frequency_thz[:count]

    def before_a_pump(curve: PackedCurve) -> Bool[Array, " channels"]:
        """That bears on every channel."""
        return jnp.full(count, jnp.any(curve.ends_before(waves.frequency_thz[count:]) & (span.power_mw > 0)))

    def before_a_wave(curve: PackedCurve) -> Bool[Array, " channels"]:
        return curve.ends_before(channel_thz) | before_a_pump(curve)

    def of_fiber(fiber: PackedFiber) -> Bool[Array, "curves channels"]:
        area = fiber.effective_area_um2
        area_ends = before_a_wave(area) | area.ends_before(LIGHT_SPEED_NM_THZ / fiber.raman_reference_nm)
        return jnp.stack(
            [
                *(before_a_wave(getattr(fiber, key)) for key in _WAVE_CURVES),
                *(getattr(fiber, key).ends_before(channel_thz) for key in _CHANNEL_CURVES),
                area_ends & fiber.scales_raman_gain,
                before_a_pump(span.pump_loss_db),
            ]
        )

    return jnp.any(jax.vmap(of_fiber)(span.fibers), axis=0)
