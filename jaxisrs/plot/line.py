"""Figures of one line: its channels across the band, and its powers against distance."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from jaxtyping import ArrayLike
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
from jaxisrs.plot.axes import check_drawable, check_index, labeled_axes, spectrum, split_bands, with_legend, with_notice
from jaxisrs.plot.style import BLACK, BLUE, COLORS, GRAY, GREEN, PURPLE, VERMILION, literal
from jaxisrs.snr.result import Result, keys_in
from jaxisrs.snr.stages import SpanBudget

_ALL_DARK = "Every channel is dark"
_CAUSES = {
    "snr_ase_db": ("ASE", BLUE, "--"),
    "snr_nli_db": ("NLI", VERMILION, "-."),
    "snr_fwm_db": ("FWM, part of the NLI", VERMILION, ":"),
    "snr_drb_db": ("Double Rayleigh", GREEN, ":"),
    "snr_trx_db": ("Transceiver", PURPLE, (0, (6, 1, 1, 1, 1, 1))),
}
_NEGLIGIBLE_DB = 20  # a cause this far above the total is under 1 % of the noise

_DISTANCE = "Distance (km)"
_PUMP_STYLES = {"forward": ("-.", "→"), "backward": ("--", "←")}
_LINE_STYLES = ("-", "--", "-.", ":")


def snr(result: Result, ax: Axes | None = None, *, x: str = "wavelength_nm") -> Axes:
    """Draw each channel's SNR in dB, and the SNR from each cause alone. The lowest cause is the one that limits.

    A cause that is under 1 % of the noise in every channel is left out. A required SNR is drawn too.

    Args:
        result: The `Result` of one link.
        ax: The axes to draw on; `None` makes new ones.
        x: `"wavelength_nm"` or `"frequency_thz"`.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5))
        >>> ax = ji.plot.snr(ji.evaluate(ji.Link(channels, [span])))
        >>> ax.get_legend_handles_labels()[1]
        ['Total', 'ASE', 'NLI']
    """
    check_drawable("result", result, Result, "snr_db", 1)
    total_db = np.asarray(result.snr_db)
    ax = spectrum(result.frequency_thz, total_db, ax, x=x, ylabel="SNR (dB)", label="Total", color=BLACK, linewidth=2)
    if np.isneginf(result.launch_dbm).all():
        return with_notice(ax, _ALL_DARK)
    keys = keys_in(result)
    for key, (label, color, linestyle) in _CAUSES.items():
        if key in keys and np.any(np.asarray(getattr(result, key)) < total_db + _NEGLIGIBLE_DB):
            spectrum(result.frequency_thz, getattr(result, key), ax, x=x, label=label, color=color, linestyle=linestyle)
    if "margin_db" in keys:
        margin_db = np.asarray(result.margin_db)
        required_db = total_db - np.where(np.isfinite(margin_db), margin_db, np.nan)
        spectrum(result.frequency_thz, required_db, ax, x=x, label="Required", color=BLACK, linewidth=1, linestyle="--")
    return with_legend(ax)


def margin(results: Result | Mapping[str, Result], ax: Axes | None = None, *, x: str = "wavelength_nm") -> Axes:
    """Draw each channel's margin in dB over its required SNR.

    Args:
        results: The `Result` of one link, or several by name, such as one for each condition.
        ax: The axes to draw on; `None` makes new ones.
        x: `"wavelength_nm"` or `"frequency_thz"`.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0, required_snr_db=20)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5))
        >>> ax = ji.plot.margin(ji.evaluate(ji.Link(channels, [span])))
        >>> ax.get_ylabel()
        'Margin (dB)'
    """
    named = results if isinstance(results, Mapping) else {"Margin": results}
    for result in named.values():
        check_drawable("results", result, Result, "snr_db", 1)
    if not any("margin_db" in keys_in(result) for result in named.values()):
        raise InputError("results have no margin: give the channels a required_snr_db")
    for name, result in named.items():
        ax = spectrum(result.frequency_thz, result.margin_db, ax, x=x, ylabel="Margin (dB)", label=literal(name))
    assert ax is not None
    ax.axhline(0, color=BLACK, linewidth=1)
    return with_legend(ax) if len(named) > 1 else ax


def raman_gain(budget: SpanBudget, ax: Axes | None = None, *, span: int = 0, x: str = "wavelength_nm") -> Axes:
    """Draw one span's on-off gain and effective noise figure, in dB.

    Args:
        budget: What `span_budget` returns.
        ax: The axes to draw on; `None` makes new ones.
        span: The row of `budget`: from 0, with repeats counted.
        x: `"wavelength_nm"` or `"frequency_thz"`.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> ax = ji.plot.raman_gain(ji.span_budget(ji.Link(channels, [span])))
        >>> ax.get_legend_handles_labels()[1]
        ['On-off gain', 'Effective noise figure']
    """
    check_drawable("budget", budget, SpanBudget, "on_off_gain_db", 2)
    check_index("span", span, len(budget.input_dbm))
    lit = np.isfinite(np.asarray(budget.input_dbm)[span])
    gain_db = np.where(lit, np.asarray(budget.on_off_gain_db)[span], np.nan)
    figure_db = np.where(lit, np.asarray(budget.effective_noise_figure_db)[span], np.nan)
    frequency_thz = budget.frequency_thz
    ylabel = "Gain, noise figure (dB)"
    # Rounded, or the axis would magnify the solver's last digits on a span without pumps.
    ax = spectrum(frequency_thz, gain_db.round(4), ax, x=x, ylabel=ylabel, label="On-off gain", color=BLUE)
    if not lit.any():
        return with_notice(ax, _ALL_DARK)
    spectrum(frequency_thz, figure_db, ax, x=x, label="Effective noise figure", color=VERMILION, linestyle="--")
    return with_legend(ax)


def span_power(profile: Profile, ax: Axes | None = None) -> Axes:
    """Draw the power in dBm of each channel and pump along one span. An arrow in the legend gives a pump's direction.

    Args:
        profile: One span's `Profile`, such as `raman_profile(link)[0]`.
        ax: The axes to draw on; `None` makes new ones.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> ax = ji.plot.span_power(ji.raman_profile(ji.Link(channels, [span]))[0])
        >>> ax.get_legend_handles_labels()[1]
        ['← 1450 nm']
    """
    _check_one_span(profile)
    z_km = np.asarray(profile.z_km)
    power_dbm = _power_dbm(profile)
    count = profile.channel_count
    wavelength_nm = LIGHT_SPEED_NM_THZ / np.asarray(profile.frequency_thz)
    lit = np.isfinite(power_dbm[:, 0])
    channels = np.flatnonzero(lit[:count])
    pumps = count + np.flatnonzero(lit[count:])
    ax = labeled_axes(ax, _DISTANCE, "Power (dBm)")
    if not lit.any():
        return with_notice(ax, _ALL_DARK)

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
    return with_legend(ax)


def line_power(profiles: Sequence[Profile], ax: Axes | None = None) -> Axes:
    """Draw the power diagram of a line: each band's mean channel in dBm, shaded from its weakest to its strongest.

    The power is that inside the fiber, so each jump is an amplifier less the connectors on both sides of it.

    Args:
        profiles: A `Profile` for each span, as `raman_profile` returns them.
        ax: The axes to draw on; `None` makes new ones.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> ax = ji.plot.line_power(ji.raman_profile(ji.Link(channels, [span])))
        >>> ax.get_legend_handles_labels()[1]
        ['1548–1553 nm']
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
    ax = labeled_axes(ax, _DISTANCE, "Channel power (dBm)")
    if not bands:
        return with_notice(ax, _ALL_DARK)

    starts_km = np.cumsum([0, *(float(profile.z_km[-1]) for profile in profiles)])
    z_km = np.concatenate([start + np.asarray(each.z_km) for start, each in zip(starts_km, profiles, strict=False)])
    for band, color, linestyle in zip(bands, COLORS, _LINE_STYLES, strict=False):
        by_span = (_power_dbm(profile)[band] for profile in profiles)
        low, mean, high = np.hstack([[dbm.min(0), dbm.mean(0), dbm.max(0)] for dbm in by_span])
        ax.fill_between(z_km, low, high, color=color, alpha=0.2, linewidth=0)
        ends_nm = dict.fromkeys(f"{end:.0f}" for end in np.sort(LIGHT_SPEED_NM_THZ / frequency_thz[band])[[0, -1]])
        ax.plot(z_km, mean, linestyle, color=color, linewidth=1.2, label=f"{'–'.join(ends_nm)} nm")
    ax.set_xlim(0, z_km[-1])
    return with_legend(ax)


def fit(profile: Profile, ax: Axes | None = None, *, wavelength_nm: ArrayLike | Sequence[float] | None = None) -> Axes:
    """Draw ρ = P(z)/P(0) in dB for a few channels, each with the five-parameter profile that `fit_profile` gives it.

    The fit is made on ρ itself, so in dB it strays most where the power, and the NLI with it, is least. The legend
    gives each channel's `residual`.

    Args:
        profile: One span's `Profile`, solved or measured.
        ax: The axes to draw on; `None` makes new ones.
        wavelength_nm: Draw the lit channels nearest to these, shape (few,). `None` takes the first, the middle one, the
            last, and the one with the worst fit.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> ax = ji.plot.fit(ji.raman_profile(ji.Link(channels, [span]))[0], wavelength_nm=[1550])
        >>> ax.get_ylabel()
        'P(z)/P(0) (dB)'
    """
    _check_one_span(profile)
    if wavelength_nm is not None:
        check_possible("wavelength_nm", wavelength_nm := as_vector("wavelength_nm", wavelength_nm))
    lit = np.flatnonzero(np.isfinite(np.asarray(profile.input_dbm)[: profile.channel_count]))
    ax = labeled_axes(ax, _DISTANCE, "P(z)/P(0) (dB)")
    if not len(lit):
        return with_notice(ax, _ALL_DARK)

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
    return with_legend(ax)


def _check_one_span(profile: Profile) -> None:
    if isinstance(profile, list | tuple):
        raise InputError("profile holds a whole line: pick one span, such as raman_profile(link)[0]")
    check_drawable("profile", profile, Profile, "gain_db", 2)


def _power_dbm(profile: Profile) -> np.ndarray:
    return np.asarray(profile.input_dbm)[:, None] + np.asarray(profile.gain_db)
