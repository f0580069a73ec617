"""What all figures share: axes, the checks on what is drawn, and a curve across the band."""

import reprlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, expect
from jaxisrs.link.numbers import as_vector, is_traced
from jaxisrs.link.ranges import check_possible
from jaxisrs.plot.style import GRAY

_X_LABELS = {"wavelength_nm": "Wavelength (nm)", "frequency_thz": "Frequency (THz)"}
_WIDEST_SPACING_THZ = 0.45


def spectrum(
    frequency_thz: ArrayLike | Sequence[float],
    values: ArrayLike | Sequence[float],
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

    Examples:
        >>> ax = ji.plot.spectrum([193.0, 193.1, 193.2], [5.2, 5.0, 5.1], ylabel="Noise figure (dB)")
        >>> ax.get_xlabel()
        'Wavelength (nm)'
    """
    check_choice("x", x, _X_LABELS)
    if is_traced(frequency_thz, values):
        raise InputError("values are traced: draw them outside jit, grad and vmap")
    frequency_thz = np.asarray(as_vector("frequency_thz", frequency_thz))
    check_possible("frequency_thz", frequency_thz)
    values = np.asarray(as_vector("values", values, len(frequency_thz), "channels"))
    position = positions(frequency_thz, x)
    bands = split_bands(frequency_thz)
    finite = np.where(np.isfinite(values), values, np.nan)
    xs, ys = (np.concatenate([np.append(each[band], np.nan) for band in bands]) for each in (position, finite))

    # A point without a neighbor makes no line, so it needs a marker.
    drawn = ~np.isnan(ys)
    alone = drawn & ~np.roll(drawn, 1) & ~np.roll(drawn, -1)
    if alone.any() and "marker" not in style:
        style = {"marker": "o", "markevery": alone} | style
    ax = labeled_axes(ax, _X_LABELS[x], ylabel)
    ax.plot(xs, ys, **style)
    return ax


def positions(frequency_thz: Float[np.ndarray, " points"], x: str) -> Float[np.ndarray, " points"]:
    return frequency_thz if x == "frequency_thz" else LIGHT_SPEED_NM_THZ / frequency_thz


def labeled_axes(ax: Axes | None, xlabel: str, ylabel: str | None) -> Axes:
    if ax is None:
        # Only pyplot's figures show by themselves. It looks for a display, so it is imported late.
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(7, 4), layout="constrained")[1]
    expect("ax", ax, Axes).set_xlabel(xlabel)
    if ylabel is not None:
        ax.set_ylabel(ylabel)
    ax.grid(alpha=0.25)
    return ax


def with_legend(ax: Axes) -> Axes:
    """Put the legend above the curves, in as many rows as the axes' width needs, and make room for it."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return ax
    font = FontProperties(size="small")
    width_em, height_em = np.array(ax.bbox.size) * 72 / ax.figure.dpi / font.get_size_in_points()
    widths_em = sorted((4 + 0.6 * len(label) for label in labels), reverse=True)
    rows = -(-len(labels) // max(1, int(np.sum(np.cumsum(widths_em) < width_em))))
    low, high = ax.dataLim.intervaly
    if ax.get_autoscaley_on() and low < high:
        share = min(0.5, (1 + 1.6 * rows) / height_em)
        ax.set_ylim(low - 0.05 * (high - low), high + 1.05 * share / (1 - share) * (high - low), auto=None)
    legend = ax.legend(loc="upper center", ncols=-(-len(labels) // rows), prop=font, frameon=False, columnspacing=1.2)
    for text in legend.get_texts():
        text.set_text(text.get_text().lstrip())
    return ax


def with_notice(ax: Axes, text: str) -> Axes:
    """Explain why the axes are empty."""
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GRAY)
    return ax


def check_drawable(key: str, value: object, kind: type, field: str, dimensions: int) -> None:
    """Refuse all but one solved `kind`, whose `field` has so many dimensions."""
    if is_traced(expect(key, value, kind)):
        raise InputError(f"{key} is traced: draw it outside jit, grad and vmap")
    array = np.asarray(getattr(value, field))
    if array.ndim != dimensions:
        raise InputError(f"{key} holds a batch: draw one point, such as jax.tree.map(lambda leaf: leaf[0], {key})")
    if np.isnan(array).any():
        raise InputError(f"{key} did not converge, so there is nothing to draw: compute it with throw=True to see why")


def check_choice(key: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise InputError(f"{key} = {reprlib.repr(value)}: expected one of {', '.join(choices)}")


def check_index(key: str, value: int, count: int) -> None:
    if not isinstance(value, int | np.integer) or not -count <= value < count:
        raise InputError(f"{key} = {reprlib.repr(value)}: expected a whole number from 0 to {count - 1}")


def split_bands(frequency_thz: Float[np.ndarray, " channels"]) -> list[Int[np.ndarray, " members"]]:
    """The channels between one gap and the next, as indices in rising frequency."""
    order = np.argsort(frequency_thz, kind="stable")
    return np.split(order, np.flatnonzero(_is_gap(np.diff(frequency_thz[order]))) + 1)


def _is_gap(step_thz: Float[np.ndarray, " steps"]) -> Bool[np.ndarray, " steps"]:
    """A step is a gap if no grid is so wide, or if it is wider than a neighbor and is not one of three like steps."""
    padded = np.pad(step_thz, 2, constant_values=np.inf)
    far_left, left, _, right, far_right = (padded[shift : shift + len(step_thz)] for shift in range(5))
    like = np.isclose([far_left, left, right, far_right], step_thz, rtol=0.05)
    on_grid = np.any(like[:-1] & like[1:], axis=0)
    return (step_thz > _WIDEST_SPACING_THZ) | ((step_thz > 1.2 * np.minimum(left, right)) & ~on_grid)
