"""Putting measured profiles in the place of solved ones."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.checks import expect
from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.errors import InputError
from jaxisrs.line.profile import Profile
from jaxisrs.link.leaves import array_module, is_traced
from jaxisrs.numerics.interpolation import interpolate
from jaxisrs.packing.packed import Line


def stack_measured(given: Profile | Sequence[Profile], line: Line, by_repeat: bool) -> tuple[Profile, Any]:
    """The channels' rows of each stage's profile, padded and stacked, and whether they cover the link."""
    entry_count = len(line.spans.length_km)
    repeat_count = int(np.sum(line.stages.repeat))
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given] * entry_count
    if len(listed) not in (entry_count, repeat_count):
        raise InputError(
            f"profile has {len(listed)} entries for {entry_count} in spans, or {repeat_count} with their repeats: "
            "give one, or one for each"
        )
    profiles = listed if by_repeat else [listed[index] for index in line.stages.span]
    covers: Any = True
    for index, profile in zip(line.stages.span, profiles, strict=True):
        covers &= _covers(expect("profile", profile, Profile), line, int(index))
    rows = max(each.channel_count for each in profiles)
    columns = max(len(each.z_km) for each in profiles)

    def padded(profile: Profile) -> Profile:
        row = np.minimum(np.arange(rows), profile.channel_count - 1)
        column = np.minimum(np.arange(columns), len(profile.z_km) - 1)
        gain_db = profile.gain_db[row][:, column]
        return Profile(profile.z_km[column], profile.frequency_thz[row], profile.input_dbm[row], gain_db, rows, ())

    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *map(padded, profiles)), covers


def _covers(profile: Profile, line: Line, index: int) -> Any:
    xp = array_module(profile.z_km, profile.frequency_thz)
    end_km = xp.asarray(profile.z_km)[-1]
    length_km = line.spans.length_km[index]
    reaches = abs(end_km - length_km) <= 1e-3 * length_km
    if not is_traced(reaches) and not reaches:
        raise InputError(f"profile ends at z_km = {end_km:g}, but spans[{index}] has length_km = {length_km:g}")
    low, high = xp.asarray(profile.frequency_thz)[np.array([0, profile.channel_count - 1])]
    centers = line.channels.frequency_thz
    slack = line.channels.symbol_rate_gbd / 2e3
    spans = (profile.channel_count == 1) | (~line.lit | ((centers + slack >= low) & (centers - slack <= high))).all()
    if not is_traced(spans) and not spans:
        raise InputError(f"profile has frequency_thz from {low:g} to {high:g}, which does not span the channels")
    return reaches & spans


def sampled_log_rho(
    profile: Profile, z_km: Float[Array, "pieces nodes"], frequency_thz: Float[Array, " channels"]
) -> Float[Array, "pieces nodes channels"]:
    """The channels' ln ρ at other distances and frequencies."""
    rows = jnp.asarray(profile.gain_db)
    own_z_km = jnp.asarray(profile.z_km)
    # A piece's end nodes are read from just inside it, so that each gets its own side of a jump.
    inward = jnp.zeros(z_km.shape[1]).at[0].set(1).at[-1].set(-1) * 1e-6 * z_km[-1, -1]
    inside_km = (z_km + inward).at[0, 0].set(0).at[-1, -1].set(z_km[-1, -1]).ravel()
    along = jax.vmap(interpolate, (None, None, 0), 1)(inside_km, own_z_km, rows)
    own_thz = jnp.asarray(profile.frequency_thz)
    gain_db = jax.vmap(interpolate, (None, None, 0))(frequency_thz, own_thz, along)
    return gain_db.reshape(*z_km.shape, -1) / DB_PER_NEPER
