"""Power along a span, solved or measured."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.errors import InputError, expect
from jaxisrs.line.packing import PackedLink
from jaxisrs.link.numbers import Leaf, Numbers, array_module, as_leaf, as_vector, is_traced
from jaxisrs.link.ranges import check_possible
from jaxisrs.numerics.arrays import from_db
from jaxisrs.numerics.interpolation import interpolate
from jaxisrs.raman.medium import Medium
from jaxisrs.raman.solver import SolvedSpan


class Profile(eqx.Module):
    """Each wave's power along one span, inside the fiber. Get one from `raman_profile` or `Profile.from_samples`.

    Attributes:
        z_km: Distance from the input, shape (samples,). It repeats at a point loss, where the power jumps.
        frequency_thz: The channels in rising frequency, and then the pumps in their own order, shape (waves,).
        input_dbm: The power at z = 0, shape (waves,).
        gain_db: The power over that at z = 0, shape (waves, samples). It is finite for a dark channel too.
        channel_count: How many of the waves are channels.
        pump_direction: `"forward"` or `"backward"` for each pump.

    Examples:
        >>> z_km = np.linspace(0, 80, 81)
        >>> trace = ji.Profile.from_samples(z_km, frequency_thz=193.4, power_dbm=3 - 0.2 * z_km)
        >>> print(trace.gain_db[0, -1].round(2))
        -16.0
    """

    z_km: Float[Leaf, " samples"]
    frequency_thz: Float[Leaf, " waves"]
    input_dbm: Float[Leaf, " waves"]
    gain_db: Float[Leaf, "waves samples"]
    channel_count: int = eqx.field(static=True)
    pump_direction: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def from_samples(
        cls, z_km: Numbers, frequency_thz: Numbers, power_dbm: Numbers | None = None, *, rho: Numbers | None = None
    ) -> "Profile":
        """Return a measured profile, for `evaluate(link, profile=…)` or `fit_profile`.

        It is linear in dB between the samples, along the span and across the band. `evaluate` reads only its shape,
        and takes the launch powers from the link.

        Args:
            z_km: Rising distances from 0 to the span's length, shape (samples,).
            frequency_thz: The frequencies that were measured, shape (frequencies,). They must span the channels, or
                be a single one, as from an OTDR. Each channel's solved profile is then changed by as much as the
                measurement differs from the solution at that frequency, which keeps the Raman tilt.
            power_dbm: The power, shape (frequencies, samples).
            rho: In place of `power_dbm`, the linear power over that at z = 0.
        """
        z_km = as_vector("z_km", z_km)
        frequency_thz = as_vector("frequency_thz", frequency_thz)
        check_possible("frequency_thz", frequency_thz)
        if (power_dbm is None) == (rho is None):
            raise InputError("a profile needs either power_dbm or rho")
        key, samples = ("power_dbm", power_dbm) if rho is None else ("rho", rho)
        xp = array_module(samples, frequency_thz)
        samples = xp.atleast_2d(as_leaf(key, samples))
        if samples.shape != (len(frequency_thz), len(z_km)) or len(z_km) < 2:
            raise InputError(
                f"{key} has shape {samples.shape}: expected a row for each of {len(frequency_thz)} frequencies, and a "
                f"column for each of {len(z_km)} distances, of which there must be at least two"
            )
        _check_samples(key, z_km, frequency_thz, samples)
        order = xp.argsort(frequency_thz)
        dbm = (samples if rho is None else DB_PER_NEPER * xp.log(samples))[order]
        return cls(z_km, xp.take(frequency_thz, order), dbm[:, 0], dbm - dbm[:, :1], len(frequency_thz), ())

    @property
    def rho(self) -> Float[Array, "waves samples"]:
        """The paper's ρ(z) = P(z)/P(0)."""
        return from_db(jnp.asarray(self.gain_db))

    @property
    def power_dbm(self) -> Float[Array, "waves samples"]:
        """The power, which is `-inf` for a dark channel or an idle pump."""
        return jnp.asarray(self.input_dbm[..., None] + self.gain_db)


def _check_samples(key: str, z_km: Leaf, frequency_thz: Leaf, samples: Leaf) -> None:
    if not is_traced(z_km) and not (z_km[0] == 0 and np.all(np.diff(z_km) >= 0) and 0 < z_km[-1] < np.inf):
        raise InputError(f"z_km runs from {z_km[0]:g} to {z_km[-1]:g}: it must start at 0 and rise throughout")
    if not is_traced(frequency_thz) and len(np.unique(frequency_thz)) < len(frequency_thz):
        raise InputError("frequency_thz holds a frequency twice")
    if not is_traced(samples) and (bad := samples[~np.isfinite(samples) | ((samples <= 0) & (key == "rho"))]).size:
        raise InputError(f"{key} holds {bad[0]:g}: every sample must be finite{' and positive' * (key == 'rho')}")


def stack_measured(given: Profile | Sequence[Profile], link: PackedLink) -> tuple[Profile, Bool[Leaf, ""]]:
    """The channels' rows of each stage's profile, padded and stacked, and whether they cover the link."""
    entry_count = len(link.spans.length_km)
    repeat_count = int(np.sum(link.stages.repeat))
    listed: list = list(given) if isinstance(given, list | tuple) else [given] * entry_count
    if len(listed) not in (entry_count, repeat_count):
        raise InputError(
            f"profile has {len(listed)} entries for {entry_count} in spans, or {repeat_count} with their repeats: "
            "give one, or one for each"
        )
    profiles = listed if len(listed) > entry_count else [listed[index] for index in link.stages.span]
    covers: Bool[Leaf, ""] = np.array(True)
    for index, profile in zip(link.stages.span, profiles, strict=True):
        covers = covers & _covers(expect("profile", profile, Profile), link, int(index))
    rows = max(each.channel_count for each in profiles)
    columns = max(len(each.z_km) for each in profiles)

    def padded(profile: Profile) -> Profile:
        row = np.minimum(np.arange(rows), profile.channel_count - 1)
        column = np.minimum(np.arange(columns), len(profile.z_km) - 1)
        gain_db = profile.gain_db[row][:, column]
        return Profile(profile.z_km[column], profile.frequency_thz[row], profile.input_dbm[row], gain_db, rows, ())

    return jax.tree.map(lambda *leaves: array_module(leaves).stack(leaves), *map(padded, profiles)), covers


def _covers(profile: Profile, link: PackedLink, index: int) -> Bool[Leaf, ""]:
    xp = array_module(profile.z_km, profile.frequency_thz)
    start_km, end_km = xp.asarray(profile.z_km)[np.array([0, -1])]
    if not is_traced(start_km) and start_km != 0:
        raise InputError(f"profile starts at z_km = {start_km:g}: it must start at 0")
    length_km = link.spans.length_km[index]
    reaches = abs(end_km - length_km) <= 1e-3 * length_km
    if not is_traced(reaches) and not reaches:
        raise InputError(f"profile ends at z_km = {end_km:g}, but spans[{index}] has length_km = {length_km:g}")
    low, high = xp.asarray(profile.frequency_thz)[np.array([0, profile.channel_count - 1])]
    centers = link.channels.frequency_thz
    slack = link.channels.symbol_rate_gbd / 2e3
    spans = (profile.channel_count == 1) | (~link.lit | ((centers + slack >= low) & (centers - slack <= high))).all()
    if not is_traced(spans) and not spans:
        raise InputError(f"profile has frequency_thz from {low:g} to {high:g}, which does not span the channels")
    return reaches & spans


def with_measured(solved: SolvedSpan, measured: Profile) -> SolvedSpan:
    """The span with the measured profile in place of its channels' solved ones."""
    log_rho = _sampled_log_rho(measured, solved.grid.z_km, jnp.asarray(solved.channels.frequency_thz))
    # A measurement at one frequency cannot show the tilt, so it only corrects the solved profiles.
    probed = Medium.of(solved.span, solved.waves.frequency_thz, jnp.asarray(measured.frequency_thz[:1]))
    is_lone = measured.frequency_thz[0] == measured.frequency_thz[-1]
    log_rho += jnp.where(is_lone, solved.log_rho - probed.log_gain(solved.grid, solved.power_w), 0)
    return solved._replace(
        log_gain=jnp.concatenate([log_rho, solved.log_gain[..., solved.channels.count :]], axis=-1),
        measured_gap_db=DB_PER_NEPER * jnp.abs(log_rho[-1, -1] - solved.log_rho[-1, -1]),
    )


def _sampled_log_rho(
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
