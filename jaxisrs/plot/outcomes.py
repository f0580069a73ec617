"""Figures of what `optimize` and `calibrate` found."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.result import Calibration
from jaxisrs.design.optimum import Optimum, counted_margins_db
from jaxisrs.errors import expect
from jaxisrs.link.condition import AS_WRITTEN
from jaxisrs.plot.axes import check_choice, check_index, labeled_axes, positions, spectrum, with_legend, with_notice
from jaxisrs.plot.style import BLACK, BLUE, COLORS, GRAY, VERMILION, literal

_QUANTITIES = {
    "launch_dbm": "Launch power (dBm)",
    "span_gain_db": "Gain of the first span (dB)",
    "snr_spm_db": "SNR from SPM (dB)",
    "snr_xpm_db": "SNR from XPM (dB)",
    "snr_fwm_db": "SNR from four-wave mixing (dB)",
    "snr_nli_db": "SNR from NLI (dB)",
    "snr_ase_db": "SNR from ASE (dB)",
    "snr_drb_db": "SNR from double Rayleigh (dB)",
    "snr_trx_db": "SNR of the transceiver (dB)",
    "osnr_db": "OSNR in 12.5 GHz (dB)",
    "gsnr_db": "GSNR (dB)",
    "snr_db": "SNR (dB)",
    "margin_db": "Margin (dB)",
}
_PUMP_MARKERS = {"forward": ">", "backward": "<"}

_GAP_IN_STEPS = 2.5
_MEASURED = _QUANTITIES | {"on_off_gain_db": "On-off gain (dB)", "span_gain_db": "Span gain (dB)"}


def before_after(optimum: Optimum, ax: Axes | None = None, *, key: str = "snr_db", x: str = "wavelength_nm") -> Axes:
    """Draw one quantity across the band, for the link that was given and for the best one.

    Args:
        optimum: What `optimize` returns.
        ax: The axes to draw on; `None` makes new ones.
        key: A `Result` attribute in dB or dBm with a value for each channel, such as `"launch_dbm"`. For
            `"margin_db"`, the best link has a curve for each condition, the given link has its worst in any, and a
            level line marks `min_margin_db`.
        x: `"wavelength_nm"` or `"frequency_thz"`.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> design = ji.Design(launch="flat", power_dbm=(-3, 3), starts=1)
        >>> optimum = ji.optimize(ji.Link(channels, [span]), design)
        >>> ax = ji.plot.before_after(optimum, key="launch_dbm")
        >>> ax.get_legend_handles_labels()[1]
        ['Before', 'After']
    """
    expect("optimum", optimum, Optimum)
    check_choice("key", key, _QUANTITIES)
    if key == "margin_db":
        return _draw_margins(optimum, ax, x)
    frequency_thz = optimum.result.frequency_thz
    lit = np.isfinite(optimum.result.launch_dbm)
    before, after = (np.where(lit, getattr(each, key), np.nan) for each in (optimum.start_result, optimum.result))
    label = "Before" if optimum.start_result.converged else "Before (no solution)"
    ax = spectrum(frequency_thz, before, ax, x=x, label=label, color=GRAY, linestyle="--")
    spectrum(frequency_thz, after, ax, x=x, ylabel=_QUANTITIES[key], label="After", color=BLUE)
    return with_legend(ax)


def pumps(optimum: Optimum, ax: Axes | None = None) -> Axes:
    """Draw the power in mW and the wavelength of every span's pumps, before and after. Markers point along the light.

    Args:
        optimum: What `optimize` returns.
        ax: The axes to draw on; `None` makes new ones.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> design = ji.Design(launch="flat", power_dbm=(-3, 3), starts=1)
        >>> optimum = ji.optimize(ji.Link(channels, [span]), design)
        >>> ax = ji.plot.pumps(optimum)
        >>> ax.get_legend_handles_labels()[1]
        ['Before, backward', 'After, backward']
    """
    expect("optimum", optimum, Optimum)
    directions = np.array([way for span in optimum.link.spans for way in span.pumps.direction])
    ax = labeled_axes(ax, "Pump wavelength (nm)", "Pump power (mW)")
    if not (optimum.start_link.pump_powers_mw.any() or optimum.link.pump_powers_mw.any()):
        return with_notice(ax, "No pumps")
    for label, link, color, fill in (("Before", optimum.start_link, GRAY, "none"), ("After", optimum.link, BLUE, BLUE)):
        wavelength_nm = np.asarray(link.pump_wavelengths_nm)
        power_mw = np.asarray(link.pump_powers_mw)
        ax.vlines(wavelength_nm, 0, power_mw, color=color, linewidth=1, linestyle="--" if fill == "none" else "-")
        for way, marker in _PUMP_MARKERS.items():
            if (own := (directions == way) & (power_mw > 0)).any():
                ax.plot(wavelength_nm[own], power_mw[own], marker, color=color, mfc=fill, label=f"{label}, {way}")
    return with_legend(ax)


def history(optimum: Optimum, ax: Axes | None = None) -> Axes:
    """Draw the objective of each design that the search tried, and the best so far within the limits.

    The values are by `Integral`. A thin line marks where each new start begins.
    The axis leaves out tries far below the rest.

    Args:
        optimum: What `optimize` returns.
        ax: The axes to draw on; `None` makes new ones.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> design = ji.Design(launch="flat", power_dbm=(-3, 3), starts=1)
        >>> optimum = ji.optimize(ji.Link(channels, [span]), design)
        >>> ax = ji.plot.history(optimum)
        >>> ax.get_legend_handles_labels()[1]
        ['Tried', 'Best so far']
    """
    past = expect("optimum", optimum, Optimum).history
    name = optimum.label if optimum.label.startswith("rms") else optimum.label[0].upper() + optimum.label[1:]
    ax = labeled_axes(ax, "Designs tried", f"{name} ({optimum.unit})" if optimum.unit else name)
    if not np.isfinite(past.value).any():
        return with_notice(ax, "No design was tried")
    tried = np.arange(1, len(past.value) + 1)
    for last in np.unique(past.start, return_index=True)[1][1:]:
        ax.axvline(last + 0.5, ymax=0.85, color=GRAY, linewidth=0.5)
    ax.grid(False, axis="x")
    ax.plot(tried, past.value, ".", color=GRAY, markersize=3, label="Tried")
    ax.plot(tried, past.best, color=BLUE, drawstyle="steps-post", label="Best so far")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.ticklabel_format(axis="y", useOffset=False)
    shown = np.concatenate([past.best, np.percentile(past.value[np.isfinite(past.value)], [5, 95])])
    ax.dataLim.intervaly = shown[np.isfinite(shown)].min(), shown[np.isfinite(shown)].max()
    return with_legend(ax)


def measured(calibration: Calibration, ax: Axes | None = None, *, index: int = 0, x: str = "wavelength_nm") -> Axes:
    """Draw one measured spectrum as points, with the model before and after the fit.

    Args:
        calibration: What `calibrate` returns.
        ax: The axes to draw on; `None` makes new ones.
        index: Which measurement, from 0.
        x: `"wavelength_nm"` or `"frequency_thz"`.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> gain = ji.Spectrum(frequency_thz=channels.frequency_thz, value=np.linspace(9.4, 9.6, 8))
        >>> measurements = [ji.Measurement(on_off_gain_db=gain)]
        >>> calibration = ji.calibrate(ji.Link(channels, [span]), measurements, fit=["raman_gain_scale"])
        >>> ax = ji.plot.measured(calibration)
        >>> ax.get_legend_handles_labels()[1]
        ['Measured', 'Before', 'After']
    """
    count = len(expect("calibration", calibration, Calibration).spectra)
    check_index("index", index, count)
    shown = calibration.spectra[index]
    frequency_thz = shown.frequency_thz
    draw_points = partial(spectrum, frequency_thz, x=x, linestyle="", markersize=4)
    counted_db = np.where(shown.stray, np.nan, shown.measured_db)
    ax = draw_points(counted_db, ax, label="Measured", color=BLACK, marker=".", zorder=3)
    if shown.stray.any():
        stray_db = np.where(shown.stray, shown.measured_db, np.nan)
        draw_points(stray_db, ax, label="Left out", color=VERMILION, marker="x")
    _draw_model(ax, frequency_thz, shown.before_db, x, label="Before", color=GRAY, linestyle="--")
    _draw_model(ax, frequency_thz, shown.after_db, x, label="After", color=BLUE)
    ax.set_ylabel(_MEASURED[shown.quantity])
    name = shown.name or ("the line" if shown.span is None else f"spans[{shown.span}]")
    errors = f"{shown.before_rms_db:.2f} to {shown.after_rms_db:.2f} dB rms"
    title = f"{index % count}: {name[:40]}{', held out' * shown.hold_out}, {errors}"
    ax.set_title(title, fontsize="medium", parse_math=False)
    return with_legend(ax)


def parameters(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """Draw how far each parameter moved, with its 95 % interval, in units of its prior's standard error.

    A bar about as wide as the shaded prior is one that the data say little about.

    Args:
        calibration: What `calibrate` returns.
        ax: The axes to draw on; `None` makes new ones.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), pumps=ji.Pumps(1450, 300, "backward"))
        >>> gain = ji.Spectrum(frequency_thz=channels.frequency_thz, value=np.linspace(9.4, 9.6, 8))
        >>> measurements = [ji.Measurement(on_off_gain_db=gain)]
        >>> calibration = ji.calibrate(ji.Link(channels, [span]), measurements, fit=["raman_gain_scale"])
        >>> ax = ji.plot.parameters(calibration)
        >>> ax.get_xlabel()
        'Change, in standard errors of the prior'
    """
    fitted = expect("calibration", calibration, Calibration).parameters
    ax = labeled_axes(ax, "Change, in standard errors of the prior", None)
    start = np.array([each.before if np.isfinite(each.before) else each.after for each in fitted])
    scale = np.array([each.prior_sigma for each in fitted])
    low, after, high = (np.array([[each.low, each.after, each.high] for each in fitted]).T - start) / scale
    rows = np.arange(len(fitted))
    ax.axvspan(-1.96, 1.96, color=GRAY, alpha=0.15, linewidth=0)
    ax.hlines(rows, low, high, color=BLUE)
    ax.plot(after, rows, "o", color=BLUE, markersize=4)
    ax.set_yticks(rows, [each.name for each in fitted], fontsize="small", parse_math=False)
    ax.set_ylim(len(fitted) - 0.5, -0.5)
    return ax


def _draw_margins(optimum: Optimum, ax: Axes | None, x: str) -> Axes:
    frequency_thz = optimum.result.frequency_thz
    starts = [optimum.start_result, *optimum.start_condition_results.values()]
    before_db = np.min([counted_margins_db(each) for each in starts], axis=0)
    label = "Before, worst" if optimum.condition_results else "Before"
    if not all(each.converged for each in starts):
        label = "Before (no solution)"
    ylabel = _QUANTITIES["margin_db"]
    ax = spectrum(frequency_thz, before_db, ax, x=x, ylabel=ylabel, label=label, color=GRAY, linestyle="--")
    if not np.isfinite(optimum.result.margin_db).any():
        return with_notice(ax, "No channel has a required SNR")

    results = {AS_WRITTEN: optimum.result, **optimum.condition_results}
    margins_db = {name: counted_margins_db(result) for name, result in results.items()}
    worst_few = sorted(results, key=lambda name: margins_db[name].min())[: len(COLORS) - 1]
    for name, color in zip(sorted(worst_few, key=list(results).index), COLORS, strict=False):
        label = literal(f"After, {name}") if optimum.condition_results else "After"
        spectrum(frequency_thz, margins_db[name], ax, x=x, label=label, color=color)
    if optimum.design.min_margin_db is not None:
        ax.axhline(optimum.design.min_margin_db, label="Floor", color=BLACK, linestyle=":", linewidth=1)
    return with_legend(ax)


def _draw_model(ax: Axes, frequency_thz: Vector, values: Vector, x: str, **style: Any) -> None:
    """Measured points may be far sparser than channels, so the line breaks only where they are unusually far apart."""
    position = positions(frequency_thz, x)
    step_thz = np.diff(frequency_thz)
    usual_thz = np.median(step_thz[step_thz > 0]) if step_thz.any() else 0
    breaks = np.flatnonzero(step_thz > _GAP_IN_STEPS * usual_thz) + 1
    ax.plot(np.insert(position, breaks, np.nan), np.insert(values, breaks, np.nan), marker="_", markersize=3, **style)
