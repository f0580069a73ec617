"""Figures of power against distance."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.line.profile import Profile
from jaxisrs.link.numbers import as_vector
from jaxisrs.link.ranges import check_possible
from jaxisrs.nli.profile_fit import fit_profile
from jaxisrs.plot.across_band import ALL_DARK
from jaxisrs.plot.canvas import BLACK, COLORS, GRAY, add_legend, check_drawable, name_band, prepare, say, split_bands

_DISTANCE = "Distance (km)"
_PUMP_STYLES = {"forward": ("-.", "→"), "backward": ("--", "←")}
_LINE_STYLES = ("-", "--", "-.", ":")


def span_power(profile: Profile, ax: Axes | None = None) -> Axes:
    """Draw the power in dBm of each channel and pump along one span. An arrow in the legend gives a pump's direction.

    Args:
        profile: One span's `Profile`, such as `raman_profile(link)[0]`.
        ax: The axes to draw on; `None` makes new ones.
    """
    _check_one_span(profile)
    z_km = np.asarray(profile.z_km)
    power_dbm = _power_dbm(profile)
    count = profile.channel_count
    wavelength_nm = LIGHT_SPEED_NM_THZ / np.asarray(profile.frequency_thz)
    lit = np.isfinite(power_dbm[:, 0])
    channels = np.flatnonzero(lit[:count])
    pumps = count + np.flatnonzero(lit[count:])
    ax = prepare(ax, _DISTANCE, "Power (dBm)")
    if not lit.any():
        return say(ax, ALL_DARK)

    if len(channels) == 1:
        ax.plot(z_km, power_dbm[channels[0]], color=GRAY, label=f"Channel, {wavelength_nm[channels[0]]:.1f} nm")
    elif len(channels):
        curves = [np.column_stack([z_km, row]) for row in power_dbm[channels]]
        without_pale_end = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))
        lines = LineCollection(curves, array=wavelength_nm[channels], cmap=without_pale_end, linewidths=1)
        ax.add_collection(lines)
        ax.figure.colorbar(lines, ax=ax, label="Channel wavelength (nm)", pad=0.02)

    named: set[str] = set()
    for pump, color in zip(pumps, cycle(COLORS)):
        direction = profile.pump_direction[pump - count]
        linestyle, arrow = _PUMP_STYLES[direction]
        if len(pumps) <= len(COLORS):
            ax.plot(z_km, power_dbm[pump], linestyle, color=color, label=f"{arrow} {wavelength_nm[pump]:.0f} nm")
        else:
            label = None if direction in named else f"{arrow} {direction} pumps"
            ax.plot(z_km, power_dbm[pump], linestyle, color=BLACK, linewidth=0.8, label=label)
            named.add(direction)
    ax.autoscale_view()
    ax.set_xlim(0, z_km[-1])
    add_legend(ax)
    return ax


def line_power(profiles: Sequence[Profile], ax: Axes | None = None) -> Axes:
    """Draw the power diagram of a line: each band's mean channel in dBm, shaded from its weakest to its strongest.

    The power is that inside the fiber, so each jump is an amplifier less the connectors on both sides of it.

    Args:
        profiles: A `Profile` for each span, as `raman_profile` returns them.
        ax: The axes to draw on; `None` makes new ones.
    """
    profiles = profiles if isinstance(profiles, list | tuple) else (profiles,)
    for profile in profiles:
        check_drawable("profile", profile, Profile, "gain_db", 2)
    grids = [np.asarray(profile.frequency_thz)[: profile.channel_count] for profile in profiles]
    if not grids or not all(np.array_equal(grid, grids[0]) for grid in grids):
        raise InputError("profiles must hold at least one span, and the same channels in each")
    frequency_thz = grids[0]
    lit = np.isfinite(np.asarray(profiles[0].input_dbm))
    bands = [band[lit[band]] for band in reversed(split_bands(frequency_thz)) if lit[band].any()]
    if len(bands) > len(_LINE_STYLES):
        bands = [np.concatenate(bands)]
    ax = prepare(ax, _DISTANCE, "Channel power (dBm)")
    if not bands:
        return say(ax, ALL_DARK)

    starts_km = np.cumsum([0, *(float(profile.z_km[-1]) for profile in profiles)])
    z_km = np.concatenate([start + np.asarray(each.z_km) for start, each in zip(starts_km, profiles, strict=False)])
    for band, color, linestyle in zip(bands, COLORS, _LINE_STYLES, strict=False):
        by_span = (_power_dbm(profile)[band] for profile in profiles)
        low, mean, high = np.hstack([[dbm.min(0), dbm.mean(0), dbm.max(0)] for dbm in by_span])
        ax.fill_between(z_km, low, high, color=color, alpha=0.2, linewidth=0)
        ax.plot(z_km, mean, linestyle, color=color, linewidth=1.2, label=name_band(frequency_thz[band]))
    ax.set_xlim(0, z_km[-1])
    add_legend(ax)
    return ax


def fit(profile: Profile, ax: Axes | None = None, *, wavelength_nm: Any = None) -> Axes:
    """Draw ρ = P(z)/P(0) in dB for a few channels, each with the five-parameter profile that `fit_profile` gives it.

    The fit is made on ρ itself, so in dB it strays most where the power, and the NLI with it, is least. The legend
    gives each channel's `residual`.

    Args:
        profile: One span's `Profile`, solved or measured.
        ax: The axes to draw on; `None` makes new ones.
        wavelength_nm: Draw the lit channels nearest to these, shape (few,). `None` takes the first, the middle one, the
            last, and the one with the worst fit.
    """
    _check_one_span(profile)
    if wavelength_nm is not None:
        check_possible("wavelength_nm", wavelength_nm := as_vector("wavelength_nm", wavelength_nm))
    lit = np.flatnonzero(np.isfinite(np.asarray(profile.input_dbm)[: profile.channel_count]))
    ax = prepare(ax, _DISTANCE, "P(z)/P(0) (dB)")
    if not len(lit):
        return say(ax, ALL_DARK)

    fitted = fit_profile(profile)
    channel_nm = LIGHT_SPEED_NM_THZ / np.asarray(profile.frequency_thz)
    residual = np.asarray(fitted.residual)
    z_km = np.asarray(profile.z_km)
    if wavelength_nm is None:
        chosen = lit[[0, len(lit) // 2, -1, int(np.argmax(residual[lit]))]]
    else:
        chosen = lit[np.argmin(np.abs(channel_nm[lit] - wavelength_nm[:, None]), axis=1)]
    rho = np.asarray(fitted.rho(z_km))
    fitted_db = 10 * np.log10(np.where(rho > 0, rho, np.nan))
    channels = np.unique(chosen)[::-1]
    for channel, color in zip(channels, cycle(COLORS[:-1])):
        label = f"{channel_nm[channel]:.1f} nm, {100 * residual[channel]:.1f} %"
        ax.plot(z_km, np.asarray(profile.gain_db)[channel], color=color, linewidth=3, alpha=0.7, label=label)
    for channel in channels:
        label = "Fit" if channel == channels[0] else "_fit"
        ax.plot(z_km, fitted_db[channel], "--", color=BLACK, linewidth=1, label=label)
    ax.set_xlim(0, z_km[-1])
    add_legend(ax)
    return ax


def _check_one_span(profile: Profile) -> None:
    if isinstance(profile, list | tuple):
        raise InputError("profile holds a whole line: pick one span, such as raman_profile(link)[0]")
    check_drawable("profile", profile, Profile, "gain_db", 2)


def _power_dbm(profile: Profile) -> np.ndarray:
    return np.asarray(profile.input_dbm)[:, None] + np.asarray(profile.gain_db)
