"""Figures of what `calibrate` found."""

import reprlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.result import Calibration
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, expect
from jaxisrs.plot.across_band import spectrum
from jaxisrs.plot.canvas import BLACK, BLUE, GRAY, VERMILION, add_legend, prepare

_GAP_IN_STEPS = 2.5
_QUANTITIES = {
    "on_off_gain_db": "On-off gain (dB)",
    "span_gain_db": "Span gain (dB)",
    "osnr_db": "OSNR in 12.5 GHz (dB)",
    "gsnr_db": "GSNR (dB)",
    "snr_db": "SNR (dB)",
}


def measured(calibration: Calibration, ax: Axes | None = None, *, index: int = 0, x: str = "wavelength_nm") -> Axes:
    """Draw one measured spectrum as points, with the model before and after the fit.

    Args:
        calibration: What `calibrate` returns.
        ax: The axes to draw on; `None` makes new ones.
        index: Which measurement, from 0.
        x: `"wavelength_nm"` or `"frequency_thz"`.
    """
    count = len(expect("calibration", calibration, Calibration).spectra)
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise InputError(f"index = {reprlib.repr(index)}: expected a whole number from 0 to {count - 1}")
    shown = calibration.spectra[index]
    frequency_thz = shown.frequency_thz
    points: dict[str, Any] = {"x": x, "linestyle": "", "markersize": 4}
    counted_db = np.where(shown.stray, np.nan, shown.measured_db)
    ax = spectrum(frequency_thz, counted_db, ax, label="Measured", color=BLACK, marker=".", zorder=3, **points)
    if shown.stray.any():
        stray_db = np.where(shown.stray, shown.measured_db, np.nan)
        spectrum(frequency_thz, stray_db, ax, label="Left out", color=VERMILION, marker="x", **points)
    _join(ax, frequency_thz, shown.before_db, x, label="Before", color=GRAY, linestyle="--")
    _join(ax, frequency_thz, shown.after_db, x, label="After", color=BLUE)
    ax.set_ylabel(_QUANTITIES[shown.quantity])
    name = shown.name or ("the line" if shown.span is None else f"spans[{shown.span}]")
    errors = f"{shown.before_rms_db:.2f} to {shown.after_rms_db:.2f} dB rms"
    title = f"{index % count}: {name[:40]}{', held out' * shown.hold_out}, {errors}"
    ax.set_title(title, fontsize="medium", parse_math=False)
    add_legend(ax)
    return ax


def _join(ax: Axes, frequency_thz: Vector, values: Vector, x: str, **style: Any) -> None:
    """Measured points may be far sparser than channels, so the line breaks only where they leave their own pace."""
    position = frequency_thz if x == "frequency_thz" else LIGHT_SPEED_NM_THZ / frequency_thz
    step_thz = np.diff(frequency_thz)
    usual_thz = np.median(step_thz[step_thz > 0]) if step_thz.any() else 0
    breaks = np.flatnonzero(step_thz > _GAP_IN_STEPS * usual_thz) + 1
    ax.plot(np.insert(position, breaks, np.nan), np.insert(values, breaks, np.nan), marker="_", markersize=3, **style)


def parameters(calibration: Calibration, ax: Axes | None = None) -> Axes:
    """Draw how far each parameter moved, with its 95 % interval, in units of its prior's standard error.

    A bar about as wide as the shaded prior is one that the data say little about.

    Args:
        calibration: What `calibrate` returns.
        ax: The axes to draw on; `None` makes new ones.
    """
    fitted = expect("calibration", calibration, Calibration).parameters
    ax = prepare(ax, "Change, in standard errors of the prior", None)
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
