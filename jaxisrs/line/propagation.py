"""Carrying the channels down the line. Each element takes their state, and returns it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.line.amplifiers import Amplified, amplify
from jaxisrs.line.packing import PackedLink, Stage
from jaxisrs.line.profile import Profile, with_measured
from jaxisrs.numerics.arrays import checkpoint_if_large, pick, scan, scan_first
from jaxisrs.numerics.failures import stand_in
from jaxisrs.raman.noise import double_rayleigh, raman_ase
from jaxisrs.raman.solver import SolvedSpan, solve

Sums = TypeVar("Sums")
Kept = TypeVar("Kept")


class ChannelState(NamedTuple):
    """The channels at one place along the line. A dark one is a probe of 0 dBm at each launch, and acts on nothing."""

    power_dbm: Float[Array, " channels"]
    lit: Bool[Array, " channels"]
    ase: Float[Array, " channels"]  # as a ratio to the signal, as is `rayleigh`
    rayleigh: Float[Array, " channels"]


class SolvedStage(NamedTuple):
    """What happened in each span of a stage."""

    stage: Stage
    fiber: SolvedSpan
    raman_ase: Float[Array, " channels"]
    rayleigh: Float[Array, " channels"]
    amplified: Amplified


class Checks(NamedTuple):
    """Whether the pass so far can be trusted."""

    error_db: Float[Array, ""]  # the largest of any Raman solve
    are_finite: Bool[Array, " stacks"]  # the gain and the noise figure of each kind of amplifier


def propagate(
    link: PackedLink,
    node_count: int,
    visit: Callable[[Sums, SolvedStage], tuple[Sums, Kept]],
    sums: Sums,
    measured: Profile | None = None,
) -> tuple[ChannelState, Checks, Sums, Kept]:
    """The state at the receiver, and what `visit` has summed over the stages and kept of each, stacked.

    `measured` holds a profile for each stage, stacked.
    """

    def step(
        carry: tuple[ChannelState, Checks, Sums], inputs: tuple[Stage, Profile | None]
    ) -> tuple[tuple[ChannelState, Checks, Sums], Kept]:
        state, checks, sums = carry
        stage, profile = inputs
        state, fiber, ase, rayleigh = _through_fiber(link, stage, state, node_count, profile)
        state, amplified, are_finite = _through_amplifiers(link, stage, state, jnp.isfinite(fiber.error_db))
        checks = Checks(jnp.maximum(checks.error_db, fiber.error_db), checks.are_finite & are_finite)
        sums, kept = visit(sums, SolvedStage(stage, fiber, ase, rayleigh, amplified))
        return (state, checks, sums), kept

    no_noise = jnp.zeros(link.channels.count)
    launched = ChannelState(jnp.asarray(link.launch_dbm[0]), jnp.asarray(link.lit), no_noise, no_noise)
    start = launched, Checks(jnp.zeros(()), jnp.ones(len(link.amplifiers), bool)), sums
    if link.stage_count is None:
        (state, checks, sums), kept = scan(checkpoint_if_large(step, link.pair_count), start, (link.stages, measured))
    else:
        (state, checks, sums), kept = scan_first(jnp.asarray(link.stage_count), step, start, (link.stages, measured))
    return state, checks, sums, kept


def _through_fiber(
    link: PackedLink, stage: Stage, state: ChannelState, node_count: int, measured: Profile | None
) -> tuple[ChannelState, SolvedSpan, Float[Array, " channels"], Float[Array, " channels"]]:
    fiber = solve(pick(link.spans, stage.span), link.channels, state.power_dbm, state.lit, node_count, ~link.is_filler)
    if measured is not None:
        fiber = with_measured(fiber, measured)
    ase = raman_ase(fiber)
    rayleigh = double_rayleigh(fiber)
    state = state._replace(
        power_dbm=state.power_dbm + fiber.gain_db,
        ase=state.ase + stage.repeat * ase,
        rayleigh=state.rayleigh + stage.repeat * rayleigh,
    )
    return state, fiber, ase, rayleigh


def _through_amplifiers(
    link: PackedLink, stage: Stage, state: ChannelState, is_solved: Bool[Array, ""]
) -> tuple[ChannelState, Amplified, Bool[Array, " stacks"]]:
    aim_dbm = pick(jnp.asarray(link.launch_dbm), stage.next_span)
    amplified, are_finite = amplify(link.amplifiers, stage.span, link.channels, state.lit, state.power_dbm, aim_dbm)
    # After fixed gains a dark channel's probe would drift until it overflowed, and so would a line that has failed.
    launch_dbm = stand_in(amplified.launch_dbm, jnp.where(state.lit & is_solved, amplified.launch_dbm, aim_dbm))
    state = state._replace(power_dbm=launch_dbm, ase=state.ase + stage.repeat * amplified.noise)
    return state, amplified, are_finite
