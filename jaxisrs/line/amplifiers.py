"""The lumped amplifiers at the end of a span."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import PLANCK_W_PER_THZ2
from jaxisrs.link.stacking import Line, PackedAmplifier
from jaxisrs.numerics.arrays import divide, from_db, to_db

AMPLIFIER_CURVES = ("noise_figure_db", "gain_db", "ripple_db", "input_loss_db", "output_loss_db")


class Amplified(NamedTuple):
    launch_dbm: Float[Array, " channels"]  # into the next span
    noise: Float[Array, " channels"]  # as a ratio to the signal
    output_dbm: Float[Array, " amplifiers"]  # each amplifier's total
    overloaded: Bool[Array, " channels"]
    total_gain_db: Float[Array, " channels"]  # of the amplifier that carries each
    past_end: Bool[Array, "curves channels"]  # in the order of AMPLIFIER_CURVES


def amplify(
    line: Line, amplifiers: PackedAmplifier, arriving_dbm: Float[Array, " channels"], aim_dbm: Float[Array, " channels"]
) -> Amplified:
    """Pass each channel through the amplifier that carries it. Without a fixed gain it leaves at `aim_dbm`."""
    each = jax.vmap(_amplify_all, (None, 0, None, None))(line, amplifiers, arriving_dbm, aim_dbm)
    carries = amplifiers.carries
    return Amplified(
        jnp.sum(jnp.where(carries, each.launch_dbm, 0), axis=0),
        jnp.sum(jnp.where(carries, each.noise, 0), axis=0),
        each.output_dbm,
        jnp.any(carries & each.overloaded[:, None], axis=0),
        jnp.sum(jnp.where(carries, each.total_gain_db[:, None], 0), axis=0),
        jnp.any(carries[:, None] & each.past_end, axis=0),
    )


def _amplify_all(
    line: Line, amplifier: PackedAmplifier, arriving_dbm: Float[Array, " channels"], aim_dbm: Float[Array, " channels"]
) -> Amplified:
    frequency_thz = jnp.asarray(line.channels.frequency_thz)
    input_dbm = arriving_dbm - amplifier.input_loss_db.at(frequency_thz)
    output_loss_db = amplifier.output_loss_db.at(frequency_thz)
    restoring_db = aim_dbm + output_loss_db - input_dbm
    gain_db = jnp.where(amplifier.has_fixed_gain, _set_gain_db(line, amplifier, input_dbm), restoring_db)

    carried = amplifier.carries & line.lit
    input_mw, output_mw = (jnp.sum(jnp.where(carried, from_db(dbm), 0)) for dbm in (input_dbm, input_dbm + gain_db))
    total_gain_db = jnp.where(output_mw > 0, to_db(divide(output_mw, input_mw)), 0)
    noise_figure = from_db(amplifier.noise_figure_db.at(frequency_thz, total_gain_db))
    # A Raman box's effective figure can lie below 1/G, but no amplifier removes noise.
    added = jnp.maximum(noise_figure - from_db(-jnp.maximum(gain_db, 0)), 0)
    noise_w = PLANCK_W_PER_THZ2 * frequency_thz * line.bandwidth_thz * added
    return Amplified(
        jnp.where(amplifier.has_fixed_gain, input_dbm + gain_db - output_loss_db, aim_dbm),
        noise_w * from_db(30 - input_dbm),
        to_db(output_mw),
        to_db(output_mw) > amplifier.max_output_dbm + 1e-4,
        total_gain_db,
        jnp.stack([getattr(amplifier, key).ends_before(frequency_thz, total_gain_db) for key in AMPLIFIER_CURVES]),
    )


def _set_gain_db(
    line: Line, amplifier: PackedAmplifier, input_dbm: Float[Array, " channels"]
) -> Float[Array, " channels"]:
    """G = level + tilt (f − f_mid)/(f_high − f_low) + ripple. The level is `gain_db`, or what holds `output_dbm`."""
    frequency_thz = line.frequency_thz
    low_thz = jnp.min(jnp.where(amplifier.carries, frequency_thz, frequency_thz[-1]))
    high_thz = jnp.max(jnp.where(amplifier.carries, frequency_thz, frequency_thz[0]))
    position = jnp.where(amplifier.carries, divide(frequency_thz - (low_thz + high_thz) / 2, high_thz - low_thz), 0)
    shape_db = amplifier.tilt_db * position + amplifier.ripple_db.at(frequency_thz)

    shaped_mw = jnp.sum(jnp.where(amplifier.carries & line.lit, from_db(input_dbm + shape_db), 0))
    holding_db = amplifier.output_dbm - to_db(jnp.where(shaped_mw > 0, shaped_mw, 1))
    return shape_db + jnp.where(amplifier.holds_output, holding_db, amplifier.gain_db.at(frequency_thz))
