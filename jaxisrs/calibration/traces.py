"""Each channel's on-off gain from two analyzer traces.

A channel's power is the mean level over its bandwidth, less the noise floor beside it. Both traces are read through
the same windows, so the analyzer's calibration and the channel's shape cancel in their ratio.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxisrs.calibration.measurement import DensityTrace, Trace, Vector
from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.errors import InputError, warn_input

Windows = Float[np.ndarray, "windows 2"]  # the lowest and the highest frequency of each

_CLEAR_GAP_THZ = 0.025  # a narrower gap between channels may be filled by their skirts
_FAINT_SKIRT = 0.02  # of a channel's level: to take this for floor hardly moves a ratio
_FLOOR_REACH_THZ = 0.1  # how far beside a narrow channel the floor is sought
_LEAST_SIGNAL_TO_ERROR = 10.0
_LEAST_SIGNAL_TO_FLOOR = 0.1
_NAMED_CHANNELS = 5


class TraceGain(NamedTuple):
    frequency_thz: Vector
    gain_db: Vector
    error_db: Vector  # from the analyzer's noise


class _Powers(NamedTuple):
    """For each channel. NaN where the trace has no sample in it."""

    signal_mw: Vector
    floor_mw: Vector
    error_mw: Vector

    @property
    def is_clear(self) -> np.ndarray:
        least_mw = np.maximum(_LEAST_SIGNAL_TO_ERROR * self.error_mw, _LEAST_SIGNAL_TO_FLOOR * np.abs(self.floor_mw))
        return self.signal_mw > least_mw


def on_off_gain(on: Trace, off: Trace, center_thz: Vector, bandwidth_thz: Vector) -> TraceGain:
    """The gain of those of the lit channels that stand clear of the noise in both traces."""
    unit_ratio = _unit_ratio(on, off)
    bands = center_thz[:, None] + bandwidth_thz[:, None] * np.array([-0.5, 0.5])
    gaps = _floor_windows(bands, off)
    with_pumps = _powers("pumps_on", on, bands, gaps)
    without = _powers("pumps_off", off, bands, gaps)

    covered = np.isfinite(with_pumps.signal_mw + without.signal_mw)
    clear = with_pumps.is_clear & without.is_clear
    if not clear.any():
        raise InputError(
            "no channel stands above the noise floor in both pumps_on and pumps_off: "
            "check that the scenario's channels are those that were lit"
        )
    if (lost_thz := center_thz[covered & ~clear]).size:
        listed = ", ".join(f"{each:.3f}" for each in lost_thz[:_NAMED_CHANNELS])
        warn_input(f"{len(lost_thz)} channel(s) do not stand above the traces' noise, and are left out: {listed} THz")
    if one_sided := np.sum(np.isfinite(with_pumps.signal_mw) != np.isfinite(without.signal_mw)):
        warn_input(f"{one_sided} channel(s) lie in only one of the two traces, and are left out")
    on_mw = with_pumps.signal_mw[clear]
    off_mw = without.signal_mw[clear]
    relative_error = np.hypot(with_pumps.error_mw[clear] / on_mw, without.error_mw[clear] / off_mw)
    gain_db = DB_PER_NEPER * np.log(unit_ratio * on_mw / off_mw)
    return TraceGain(center_thz[clear], gain_db, DB_PER_NEPER * relative_error)


def _unit_ratio(on: Trace, off: Trace) -> float:
    """What brings the levels of `on` to the unit of `off`."""
    if on.resolution_nm and off.resolution_nm and not np.isclose(on.resolution_nm, off.resolution_nm, rtol=0.01):
        raise InputError(
            f"pumps_on has a resolution of {on.resolution_nm:g} nm and pumps_off of {off.resolution_nm:g} nm, "
            "so their levels cannot be compared: sweep both with one resolution"
        )
    resolution_nm = on.resolution_nm or off.resolution_nm
    if isinstance(on, DensityTrace) == isinstance(off, DensityTrace):
        if resolution_nm and not (on.resolution_nm and off.resolution_nm):
            warn_input(f"only one of the two traces states its resolution: both are taken to have {resolution_nm:g} nm")
        return 1.0
    if not resolution_nm:
        raise InputError(
            "one trace is a power density and the other a power, and neither states a resolution: "
            "save both in one unit, or add a line such as 'Resolution,0.1,nm' above the header"
        )
    return resolution_nm if isinstance(on, DensityTrace) else 1 / resolution_nm


def _floor_windows(bands: Windows, off: Trace) -> Windows:
    """The stretches beside the channels that show the floor, and not the channels' skirts."""
    gap_thz = np.concatenate([[np.inf], bands[1:, 0] - bands[:-1, 1], [np.inf]])
    sides = [
        (band, room_thz, _beside(band, way, room_thz, off))
        for index, band in enumerate(bands)
        for way, room_thz in ((-1, gap_thz[index]), (1, gap_thz[index + 1]))
        if room_thz > 0
    ]
    outside_mw = np.concatenate([_samples_mw(off, window) for _, room_thz, window in sides if np.isinf(room_thz)])

    def is_floor(band: Vector, room_thz: float, window: Vector) -> bool:
        level_mw = _mean_mw(off, window)
        if np.isinf(room_thz) or level_mw < _FAINT_SKIRT * _mean_mw(off, band):
            return True
        return level_mw <= 2 * np.abs(outside_mw).max() if outside_mw.size else room_thz >= _CLEAR_GAP_THZ

    return np.array([window for band, room_thz, window in sides if is_floor(band, room_thz, window)])


def _beside(band: Vector, way: int, room_thz: float, off: Trace) -> Vector:
    """The middle half of a stretch beside a channel: the shortest that clears what a coarse resolution smears out."""
    edge_thz = band[1] if way > 0 else band[0]
    reach_thz = max(2 * (band[1] - band[0]), _FLOOR_REACH_THZ)
    windows = [np.sort(edge_thz + way * min(room_thz, n * reach_thz) * np.array([0.25, 0.75])) for n in (1, 2, 4, 8)]
    levels_mw = np.nan_to_num([_mean_mw(off, window) for window in windows], nan=np.inf)
    is_low = levels_mw <= levels_mw.min() + _FAINT_SKIRT * abs(_mean_mw(off, band))
    return windows[np.argmax(is_low)]


def _powers(key: str, trace: Trace, bands: Windows, gaps: Windows) -> _Powers:
    mean_mw = np.array([_mean_mw(trace, band) for band in bands])
    if np.isnan(mean_mw).all():
        raise InputError(
            f"{key} runs from {trace.frequency_thz[0]:.3f} to {trace.frequency_thz[-1]:.3f} THz, and misses the "
            f"channels, which lie from {bands[0, 0]:.3f} to {bands[-1, 1]:.3f} THz"
        )
    counts = np.array([len(_samples_mw(trace, band)) for band in bands])
    beside = sorted((gap for gap in gaps if _samples_mw(trace, gap).size), key=np.mean)
    if not beside:
        if counts.max() > 1:  # one reading for each channel is a power already
            warn_input(f"{key} shows no noise floor beside the channels, so none is taken off: sweep a wider range")
        return _Powers(mean_mw, np.zeros(len(bands)), np.zeros(len(bands)))

    samples = [_samples_mw(trace, gap) for gap in beside]
    center_thz = bands.mean(axis=1)
    beside_thz = np.mean(beside, axis=1)
    floor_mw = np.interp(center_thz, beside_thz, [np.median(each) for each in samples])
    scatter_mw = np.interp(center_thz, beside_thz, [_scatter_mw(each) for each in samples])
    floor_count = np.interp(center_thz, beside_thz, [len(each) for each in samples])
    return _Powers(mean_mw - floor_mw, floor_mw, scatter_mw * np.sqrt(1 / np.maximum(counts, 1) + 1 / floor_count))


def _scatter_mw(samples_mw: Vector) -> float:
    """The noise of one sample. Steps between neighbors show it, whatever the slope of the floor."""
    return float(np.sqrt(np.mean(np.diff(samples_mw) ** 2) / 2)) if len(samples_mw) > 1 else 0.0


def _samples_mw(trace: Trace, window: Vector) -> Vector:
    return trace.level_mw[slice(*np.searchsorted(trace.frequency_thz, window))]


def _mean_mw(trace: Trace, window: Vector) -> float:
    """The mean level over a window; NaN if the trace has no sample there, or ends inside it."""
    inside = slice(*np.searchsorted(trace.frequency_thz, window))
    own_thz = trace.frequency_thz[inside]
    if not own_thz.size:
        return np.nan
    if own_thz[0] == own_thz[-1]:
        return float(trace.level_mw[inside].mean())
    step_thz = np.max(np.diff(own_thz))
    if own_thz[0] - window[0] > 2 * step_thz or window[1] - own_thz[-1] > 2 * step_thz:
        return np.nan
    # Straight lines would cut the channel's corners, and two sweeps on unlike grids would then differ.
    near = slice(max(inside.start - 2, 0), inside.stop + 2)
    near_thz, first = np.unique(trace.frequency_thz[near], return_index=True)
    low_thz, high_thz = np.clip(window, near_thz[0], near_thz[-1])
    spline = scipy.interpolate.CubicSpline(near_thz, trace.level_mw[near][first])
    return float(spline.integrate(low_thz, high_thz) / (high_thz - low_thz))
