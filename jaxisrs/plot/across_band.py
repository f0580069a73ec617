"""Figures with a value for each channel."""

import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.link.numbers import as_vector, is_traced
from jaxisrs.link.ranges import check_possible
from jaxisrs.plot.canvas import (
    BLACK,
    BLUE,
    GREEN,
    PURPLE,
    VERMILION,
    add_legend,
    check_drawable,
    literal,
    prepare,
    say,
    split_bands,
)
from jaxisrs.snr.result import Result, keys_in
from jaxisrs.snr.stages import SpanBudget

ALL_DARK = "Every channel is dark"
_X_LABELS = {"wavelength_nm": "Wavelength (nm)", "frequency_thz": "Frequency (THz)"}
_CAUSES = {
    "snr_ase_db": ("ASE", BLUE, "--"),
    "snr_nli_db": ("NLI", VERMILION, "-."),
    "snr_fwm_db": ("FWM, part of the NLI", VERMILION, ":"),
    "snr_drb_db": ("Double Rayleigh", GREEN, ":"),
    "snr_trx_db": ("Transceiver", PURPLE, (0, (6, 1, 1, 1, 1, 1))),
}
_NEGLIGIBLE_DB = 20  # a cause this far above the total is under 1 % of the noise


def spectrum(
    frequency_thz: Any,
    values: Any,
    ax: Axes | None = None,
    *,
    x: str = "wavelength_nm",
    ylabel: str | None = None,
    **style: Any,
) -> Axes:
    """Draw any quantity across the band, as one line that breaks at each gap and at each value that is not finite.

    Args:
        frequency_thz: The channels' frequencies, shape (channels,).
        values: A value for each, shape (channels,).
        ax: The axes to draw on; `None` makes new ones.
        x: `"wavelength_nm"` or `"frequency_thz"`.
        ylabel: The quantity's name and unit.
        style: Passed to `Axes.plot`, such as `label` and `color`.
    """
    if x not in _X_LABELS:
        raise InputError(f"x = {reprlib.repr(x)}: expected one of {', '.join(_X_LABELS)}")
    if is_traced(frequency_thz, values):
        raise InputError("values are traced: draw them outside jit, grad and vmap")
    frequency_thz = np.asarray(as_vector("frequency_thz", frequency_thz))
    check_possible("frequency_thz", frequency_thz)
    values = np.asarray(as_vector("values", values, len(frequency_thz), "channels"))
    position = frequency_thz if x == "frequency_thz" else LIGHT_SPEED_NM_THZ / frequency_thz
    bands = split_bands(frequency_thz)
    finite = np.where(np.isfinite(values), values, np.nan)
    xs, ys = (np.concatenate([np.append(each[band], np.nan) for band in bands]) for each in (position, finite))

    # A point without a neighbor makes no line, so it needs a marker.
    drawn = ~np.isnan(ys)
    alone = drawn & ~np.roll(drawn, 1) & ~np.roll(drawn, -1)
    if alone.any() and "marker" not in style:
        style = {"marker": "o", "markevery": alone} | style
    ax = prepare(ax, _X_LABELS[x], ylabel)
    ax.plot(xs, ys, **style)
    return ax


def snr(result: Result, ax: Axes | None = None, *, x: str = "wavelength_nm") -> Axes:
    """Draw each channel's SNR in dB, and the SNR from each cause alone. The lowest cause is the one that limits.

    A cause that is under 1 % of the noise in every channel is left out. A required SNR is drawn too.

    Args:
        result: The `Result` of one link.
        ax: The axes to draw on; `None` makes new ones.
        x: `"wavelength_nm"` or `"frequency_thz"`.
    """
    check_drawable("result", result, Result, "snr_db", 1)
    total_db = np.asarray(result.snr_db)
    ax = spectrum(result.frequency_thz, total_db, ax, x=x, ylabel="SNR (dB)", label="Total", color=BLACK, linewidth=2)
    if np.isneginf(result.launch_dbm).all():
        return say(ax, ALL_DARK)
    keys = keys_in(result)
    for key, (label, color, linestyle) in _CAUSES.items():
        if key in keys and np.any(np.asarray(getattr(result, key)) < total_db + _NEGLIGIBLE_DB):
            spectrum(result.frequency_thz, getattr(result, key), ax, x=x, label=label, color=color, linestyle=linestyle)
    if "margin_db" in keys:
        margin_db = np.asarray(result.margin_db)
        required_db = total_db - np.where(np.isfinite(margin_db), margin_db, np.nan)
        spectrum(result.frequency_thz, required_db, ax, x=x, label="Required", color=BLACK, linewidth=1, linestyle="--")
    add_legend(ax)
    return ax


def margin(results: Result | Mapping[str, Result], ax: Axes | None = None, *, x: str = "wavelength_nm") -> Axes:
    """Draw each channel's margin in dB over its required SNR.

    Args:
        results: The `Result` of one link, or several by name, such as one for each condition.
        ax: The axes to draw on; `None` makes new ones.
        x: `"wavelength_nm"` or `"frequency_thz"`.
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
    if len(named) > 1:
        add_legend(ax)
    return ax


def raman_gain(budget: SpanBudget, ax: Axes | None = None, *, span: int = 0, x: str = "wavelength_nm") -> Axes:
    """Draw one span's on-off gain and effective noise figure, in dB.

    Args:
        budget: What `span_budget` returns.
        ax: The axes to draw on; `None` makes new ones.
        span: The row of `budget`: from 0, with repeats counted.
        x: `"wavelength_nm"` or `"frequency_thz"`.
    """
    check_drawable("budget", budget, SpanBudget, "on_off_gain_db", 2)
    count = len(budget.input_dbm)
    if not isinstance(span, int | np.integer) or not -count <= span < count:
        raise InputError(f"span = {reprlib.repr(span)}: expected a whole number from 0 to {count - 1}")
    lit = np.isfinite(np.asarray(budget.input_dbm)[span])
    gain_db, figure_db = (
        np.where(lit, np.asarray(each)[span], np.nan)
        for each in (budget.on_off_gain_db, budget.effective_noise_figure_db)
    )
    frequency_thz = budget.frequency_thz
    ylabel = "Gain, noise figure (dB)"
    # Rounded, or the axis would magnify the solver's last digits on a span without pumps.
    ax = spectrum(frequency_thz, gain_db.round(4), ax, x=x, ylabel=ylabel, label="On-off gain", color=BLUE)
    if not lit.any():
        return say(ax, ALL_DARK)
    spectrum(frequency_thz, figure_db, ax, x=x, label="Effective noise figure", color=VERMILION, linestyle="--")
    add_legend(ax)
    return ax
