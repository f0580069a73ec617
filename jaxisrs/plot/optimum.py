"""Figures of what `optimize` found."""

import reprlib

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxisrs.design.optimum import Optimum, counted_margins_db
from jaxisrs.errors import InputError, expect
from jaxisrs.link.condition import AS_WRITTEN
from jaxisrs.plot.across_band import spectrum
from jaxisrs.plot.canvas import BLACK, BLUE, COLORS, GRAY, add_legend, literal, prepare, say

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


def before_after(optimum: Optimum, ax: Axes | None = None, *, key: str = "snr_db", x: str = "wavelength_nm") -> Axes:
    """Draw one quantity across the band, for the link that was given and for the best one.

    Args:
        optimum: What `optimize` returns.
        ax: The axes to draw on; `None` makes new ones.
        key: A `Result` attribute in dB or dBm with a value for each channel, such as `"launch_dbm"`. For
            `"margin_db"`, the best link has a curve for each condition, the given link has its worst in any, and a
            level line marks `min_margin_db`.
        x: `"wavelength_nm"` or `"frequency_thz"`.
    """
    expect("optimum", optimum, Optimum)
    if key not in _QUANTITIES:
        raise InputError(f"key = {reprlib.repr(key)}: expected one of {', '.join(_QUANTITIES)}")
    if key == "margin_db":
        return _margins(optimum, ax, x)
    frequency_thz = optimum.result.frequency_thz
    lit = np.isfinite(optimum.result.launch_dbm)
    before, after = (np.where(lit, getattr(each, key), np.nan) for each in (optimum.start_result, optimum.result))
    label = "Before" if optimum.start_result.converged else "Before (no solution)"
    ax = spectrum(frequency_thz, before, ax, x=x, label=label, color=GRAY, linestyle="--")
    spectrum(frequency_thz, after, ax, x=x, ylabel=_QUANTITIES[key], label="After", color=BLUE)
    add_legend(ax)
    return ax


def _margins(optimum: Optimum, ax: Axes | None, x: str) -> Axes:
    frequency_thz = optimum.result.frequency_thz
    starts = [optimum.start_result, *optimum.start_condition_results.values()]
    before_db = np.min([counted_margins_db(each) for each in starts], axis=0)
    label = "Before, worst" if optimum.condition_results else "Before"
    if not all(each.converged for each in starts):
        label = "Before (no solution)"
    ylabel = _QUANTITIES["margin_db"]
    ax = spectrum(frequency_thz, before_db, ax, x=x, ylabel=ylabel, label=label, color=GRAY, linestyle="--")
    if not np.isfinite(optimum.result.margin_db).any():
        return say(ax, "No channel has a required SNR")

    results = {AS_WRITTEN: optimum.result, **optimum.condition_results}
    margins_db = {name: counted_margins_db(result) for name, result in results.items()}
    worst_few = sorted(results, key=lambda name: margins_db[name].min())[: len(COLORS) - 1]
    for name, color in zip(sorted(worst_few, key=list(results).index), COLORS, strict=False):
        label = literal(f"After, {name}") if optimum.condition_results else "After"
        spectrum(frequency_thz, margins_db[name], ax, x=x, label=label, color=color)
    if optimum.design.min_margin_db is not None:
        ax.axhline(optimum.design.min_margin_db, label="Floor", color=BLACK, linestyle=":", linewidth=1)
    add_legend(ax)
    return ax


def pumps(optimum: Optimum, ax: Axes | None = None) -> Axes:
    """Draw the power in mW and the wavelength of every span's pumps, before and after. Markers point along the light.

    Args:
        optimum: What `optimize` returns.
        ax: The axes to draw on; `None` makes new ones.
    """
    directions = np.array(
        [way for span in expect("optimum", optimum, Optimum).link.spans for way in span.pumps.direction]
    )
    ax = prepare(ax, "Pump wavelength (nm)", "Pump power (mW)")
    if not (optimum.start_link.pump_powers_mw.any() or optimum.link.pump_powers_mw.any()):
        return say(ax, "No pumps")
    for label, link, color, fill in (("Before", optimum.start_link, GRAY, "none"), ("After", optimum.link, BLUE, BLUE)):
        wavelength_nm = np.asarray(link.pump_wavelengths_nm)
        power_mw = np.asarray(link.pump_powers_mw)
        ax.vlines(wavelength_nm, 0, power_mw, color=color, linewidth=1, linestyle="--" if fill == "none" else "-")
        for way, marker in _PUMP_MARKERS.items():
            if (own := (directions == way) & (power_mw > 0)).any():
                ax.plot(wavelength_nm[own], power_mw[own], marker, color=color, mfc=fill, label=f"{label}, {way}")
    add_legend(ax)
    return ax


def history(optimum: Optimum, ax: Axes | None = None) -> Axes:
    """Draw the objective of each design that the search tried, and the best so far within the limits.

    The values are by `Integral`. A thin line marks where each new start begins.
    The axis leaves out tries far below the rest.

    Args:
        optimum: What `optimize` returns.
        ax: The axes to draw on; `None` makes new ones.
    """
    past = expect("optimum", optimum, Optimum).history
    name = optimum.label if optimum.label.startswith("rms") else optimum.label[0].upper() + optimum.label[1:]
    ax = prepare(ax, "Designs tried", f"{name} ({optimum.unit})" if optimum.unit else name)
    if not np.isfinite(past.value).any():
        return say(ax, "No design was tried")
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
    add_legend(ax)
    return ax
