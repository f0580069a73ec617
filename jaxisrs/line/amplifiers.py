"""The amplifiers at the end of a span, whether they are built in or a user's own."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.constants import PLANCK_W_PER_THZ2
from jaxisrs.link import AbstractAmplifier, Amplifier, Channels, Light, Span
from jaxisrs.link.amplifier import is_built_in, total_gain_db
from jaxisrs.link.curve import at_frequency, is_past_end
from jaxisrs.link.numbers import Leaf, array_module
from jaxisrs.link.record import curve_keys, number_fields
from jaxisrs.link.stacking import by_span, stack
from jaxisrs.numerics.arrays import from_db, pick, to_db
from jaxisrs.numerics.compiling import Static, combine, partition
from jaxisrs.numerics.failures import finite_or_zero, pair_by_channel


class AmplifierStack(eqx.Module):
    """The amplifiers of one kind, with the leading axes (spans, slots). A slot that a span leaves free holds a copy."""

    leaves: Any
    structure: Static = eqx.field(static=True)
    carried: Bool[Leaf, "spans slots channels"]
    name: str = eqx.field(static=True)
    # A user's class sees exactly these channels. The built-in one sees all, and those of other bands as dark.
    own_channels: tuple[int, ...] | None = eqx.field(static=True)


class Amplified(NamedTuple):
    """By channel, and 0 for one that the amplifier does not carry."""

    launch_dbm: Float[Array, " channels"]  # into the next span
    noise: Float[Array, " channels"]  # as a ratio to the signal
    output_mw: Float[Array, " channels"]  # before the output loss
    total_gain_db: Float[Array, " channels"]
    overload_db: Float[Array, " channels"]  # of the total output, over its ceiling
    past_end: Float[Array, "curves channels"]  # 1 or 0, in the order of `curve_keys(Amplifier)`


def stack_amplifiers(
    spans: Sequence[Span], carried: Bool[np.ndarray, "spans amplifiers channels"], rounds: bool
) -> tuple[AmplifierStack, ...]:
    places: dict[Hashable, list[tuple[int, int]]] = {}
    for index, span in enumerate(spans):
        for number, amplifier in enumerate(span.amplifiers):
            places.setdefault(_kind_of(amplifier, carried[index, number]), []).append((index, number))
    return tuple(_stack_kind(spans, carried, own, rounds) for own in places.values())


def _kind_of(amplifier: AbstractAmplifier, carried: Bool[np.ndarray, " channels"]) -> Hashable:
    if is_built_in(amplifier):
        return tuple(vars(amplifier)[key] is None for key in number_fields(Amplifier))
    leaves, structure = partition(amplifier)
    return structure, tuple(map(np.shape, leaves)), carried.tobytes()


def _stack_kind(
    spans: Sequence[Span], carried: np.ndarray, places: list[tuple[int, int]], rounds: bool
) -> AmplifierStack:
    first = spans[places[0][0]].amplifiers[places[0][1]]
    members: list[list[Any]] = [[] for _ in spans]
    slots = np.zeros_like(carried)
    for index, number in places:
        slots[index, len(members[index])] = carried[index, number]
        members[index].append(spans[index].amplifiers[number])
    slots = slots[:, : max(map(len, members))]
    members = [own or [first] for own in members]
    if is_built_in(first):
        return AmplifierStack(
            by_span(partial(stack, rounds=rounds), members), partition(None)[1], slots, "Amplifier", None
        )
    stacked = by_span(_stack_leaves, members)
    own_channels = tuple(np.flatnonzero(carried[places[0]]).tolist())
    return AmplifierStack(stacked, partition(first)[1], slots, type(first).__name__, own_channels)


def _stack_leaves(amplifiers: list[AbstractAmplifier]) -> list[Leaf]:
    by_leaf = zip(*(partition(amplifier)[0] for amplifier in amplifiers), strict=True)
    return [array_module(leaves).stack(leaves) for leaves in by_leaf]


def amplify(
    stacks: Sequence[AmplifierStack],
    index: Int[Leaf, ""],
    channels: Channels,
    lit: Bool[Array, " channels"],
    arriving_dbm: Float[Array, " channels"],
    aim_dbm: Float[Array, " channels"],
) -> tuple[Amplified, Bool[Array, " stacks"]]:
    """Pass each channel through the amplifier of span `index` that carries it. Also say which stacks stayed finite."""
    through = partial(_pass_through, channels, lit, arriving_dbm, aim_dbm)

    def through_own(stack: AmplifierStack) -> tuple[Amplified, Array]:
        amplifier = combine(pick(stack.leaves, 0), stack.structure)
        return through(amplifier, jnp.asarray(stack.carried[0]), np.array(stack.own_channels))

    parts = []
    are_finite = []
    for own in (pick(each, index) for each in stacks):
        if own.own_channels is None:
            by_slot, _ = jax.vmap(through)(own.leaves, jnp.asarray(own.carried))
            amplified = jax.tree.map(partial(jnp.sum, axis=0), by_slot)
            is_finite = jnp.array(True)
        else:  # it is called only in its own spans, since it may not expect the light of another
            idle = jax.tree.map(jnp.zeros_like, jax.eval_shape(through_own, own)[0]), jnp.array(True)
            amplified, is_finite = jax.lax.cond(jnp.any(own.carried), through_own, lambda _, idle=idle: idle, own)
        parts.append(amplified)
        are_finite.append(is_finite)
    return jax.tree.map(lambda first, *others: sum(others, first), *parts), jnp.stack(are_finite)


def _pass_through(
    channels: Channels,
    lit: Bool[Array, " channels"],
    arriving_dbm: Float[Array, " channels"],
    aim_dbm: Float[Array, " channels"],
    amplifier: AbstractAmplifier,
    carried: Bool[Array, " channels"],
    own_channels: Int[np.ndarray, " own"] | None = None,
) -> tuple[Amplified, Bool[Array, ""]]:
    frequency_thz = _within_band(jnp.asarray(channels.frequency_thz), carried)
    input_dbm = arriving_dbm - at_frequency(getattr(amplifier, "input_loss_db", 0.0), frequency_thz)
    output_loss_db = at_frequency(getattr(amplifier, "output_loss_db", 0.0), frequency_thz)
    passing = carried & lit
    light = Light(
        frequency_thz=frequency_thz,
        symbol_rate_gbd=jnp.asarray(channels.symbol_rate_gbd),
        power_mw=jnp.where(passing, from_db(input_dbm), 0),
        target_mw=jnp.where(passing, from_db(aim_dbm + output_loss_db), 0),
    )
    if own_channels is None:
        gain_db, noise_figure_db = map(jnp.asarray, amplifier(light))
        is_finite = jnp.array(True)
    else:
        (gain_db, noise_figure_db), is_finite = _call_own(amplifier, light, own_channels, passing)

    output_mw = light.power_mw * from_db(gain_db)
    total_db = total_gain_db(light, gain_db)
    ceiling_dbm = getattr(amplifier, "max_output_dbm", None)
    curves = [getattr(amplifier, key, None) for key in curve_keys(Amplifier)]
    amplified = Amplified(
        launch_dbm=input_dbm + gain_db - output_loss_db if amplifier.has_fixed_gain else aim_dbm,
        noise=_noise_w(light, gain_db, noise_figure_db) * from_db(30 - input_dbm),
        output_mw=output_mw,
        total_gain_db=total_db,
        overload_db=jnp.zeros(()) if ceiling_dbm is None else to_db(jnp.sum(output_mw)) - ceiling_dbm,
        past_end=1.0
        * array_module(curves, light).stack([is_past_end(each, frequency_thz, total_db) for each in curves]),
    )
    return jax.tree.map(lambda leaf: jnp.where(carried, leaf, 0), amplified), is_finite


def _within_band(frequency_thz: Float[Array, " channels"], carried: Bool[Array, " channels"]) -> Array:
    """Each channel outside the band is moved to its edge, so that the first and the last are the band's own."""
    low_thz = jnp.min(jnp.where(carried, frequency_thz, frequency_thz[-1]))
    high_thz = jnp.max(jnp.where(carried, frequency_thz, frequency_thz[0]))
    return jnp.where(frequency_thz < low_thz, low_thz, jnp.where(frequency_thz > high_thz, high_thz, frequency_thz))


def _call_own(
    amplifier: AbstractAmplifier, light: Light, own_channels: Int[np.ndarray, " own"], passing: Bool[Array, " channels"]
) -> tuple[Float[Array, "2 channels"], Bool[Array, ""]]:
    returned = amplifier(jax.tree.map(lambda leaf: leaf[own_channels], light))
    own = pair_by_channel(type(amplifier).__name__, ("gain_db", "noise_figure_db"), returned, len(own_channels))
    return finite_or_zero(jnp.zeros((2, len(passing))).at[:, own_channels].set(own), passing)


def _noise_w(light: Light, gain_db: Float[Array, " channels"], noise_figure_db: Float[Array, " channels"]) -> Array:
    """h f B (F − 1/G), at the input. A Raman box's effective figure can lie below 1/G, but none removes noise."""
    added = jnp.maximum(from_db(noise_figure_db) - from_db(-jnp.maximum(gain_db, 0)), 0)
    return PLANCK_W_PER_THZ2 * light.frequency_thz * light.symbol_rate_gbd / 1e3 * added
