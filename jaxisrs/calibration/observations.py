"""Measurements, checked against a link: the settings to solve it at, and the points to compare with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxisrs.calibration.measurement import LINE_QUANTITIES, MAX_MEASUREMENTS, MAX_TOTAL_POINTS, Measurement, Vector
from jaxisrs.calibration.traces import on_off_gain
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, expect, located, muted, warn_input
from jaxisrs.link import Link
from jaxisrs.link.numbers import as_vector
from jaxisrs.snr.stages import span_budget

_WIDEST_STEP_THZ = 1.0  # between channels farther apart, a straight line no longer stands for the model
_LEAST_REACH_THZ = 0.025  # a point this near to a channel is that channel's, however narrow it is
_LARGEST_DRIFT_DB = 0.2  # between two sweeps, which may leave a small on-off gain below zero


@dataclass(frozen=True)
class OperatingPoint:
    """How the line was run. Measurements with equal settings share one solve."""

    span: int | None  # the span that was measured on its own, or None for the whole line
    pump_power_mw: tuple[float, ...]  # of all the line's pumps
    pump_wavelength_nm: tuple[float, ...]
    launch_dbm: tuple[float, ...] | None  # None keeps the link's

    def apply(self, link: Link) -> Link:
        """The link as it was run. For one span on its own, the channels' `power_dbm` is that span's launch."""
        link = link.with_pump_powers(self.pump_power_mw).with_pump_wavelengths(self.pump_wavelength_nm)
        if self.launch_dbm is not None:
            link = link.with_launch_powers(self.launch_dbm)
        first = link.spans[0]
        if self.span is not None or first.power_dbm is None:
            return link
        # Always one value for each channel, so that every setting has one shape.
        launch_dbm = np.broadcast_to(first.power_dbm, link.channels.count)
        if self.launch_dbm is not None:
            launch_dbm = np.where(np.isfinite(self.launch_dbm), self.launch_dbm, launch_dbm)
        return link.replace(spans=[first.replace(power_dbm=launch_dbm), *link.spans[1:]])


class Sampling(NamedTuple):
    """Each measured point as a mix of two channels. The model goes to the points, so that each counts once."""

    below: Int[np.ndarray, " points"]
    above: Int[np.ndarray, " points"]
    share: Vector  # of the channel above

    def read(self, by_channel: np.ndarray) -> np.ndarray:
        """From values whose last axis is the channels."""
        return by_channel[..., self.below] * (1 - self.share) + by_channel[..., self.above] * self.share


@dataclass(frozen=True, eq=False)
class Observation:
    place: str  # as messages name it
    name: str
    quantity: str
    setting: OperatingPoint
    reference: OperatingPoint | None  # the pumps off, for an on-off gain
    frequency_thz: Vector
    measured_db: Vector
    sigma_db: Vector
    sampling: Sampling
    hold_out: bool


def observe(link: Link, measurements: Measurement | Sequence[Measurement]) -> list[Observation]:
    listed: Sequence[Any] = measurements if isinstance(measurements, list | tuple) else [measurements]
    if not 1 <= len(listed) <= MAX_MEASUREMENTS:
        raise InputError(f"there are {len(listed):,} measurements: expected from 1 to {MAX_MEASUREMENTS:,}")
    delivered = cache(partial(_delivered_dbm, link))
    observations = []
    for index, measurement in enumerate(listed):
        name = expect(f"measurements[{index}]", measurement, Measurement).name
        place = f"measurements[{index}]" + (f" ({name})" if name else "")
        with located(place):
            observations.append(_observation(link, measurement, place, delivered))
    if (count := sum(len(each.measured_db) for each in observations)) > MAX_TOTAL_POINTS:
        raise InputError(f"the measurements hold {count:,} points: the limit is {MAX_TOTAL_POINTS:,}")
    if all(each.hold_out for each in observations):
        raise InputError("every measurement has hold_out = true, which leaves nothing to fit")
    return observations


def _observation(link: Link, measurement: Measurement, place: str, delivered: Callable[[int], Vector]) -> Observation:
    quantity = measurement.quantity
    span = None if quantity in LINE_QUANTITIES else int(measurement.span or 0)
    if span is not None and span >= len(link.spans):
        raise InputError(
            f"span = {span}: the scenario's spans are numbered from 0 to {len(link.spans) - 1}, "
            "and one with repeat counts once"
        )
    own = np.array([span in (None, each) for each in pump_spans(link)], bool)
    launch_dbm = None
    if measurement.power_dbm is not None:
        given_dbm = as_vector("power_dbm", measurement.power_dbm, link.channels.count, "channels")
        stays_dark = np.isinf(link.channels.power_dbm) & (np.ndim(measurement.power_dbm) == 0)
        launch_dbm = np.where(stays_dark, -np.inf, given_dbm)
    elif span is not None:
        launch_dbm = delivered(span)
    setting = OperatingPoint(
        span=span,
        pump_power_mw=_pump_values(link, "power_mw", measurement.pump_power_mw, own, span),
        pump_wavelength_nm=_pump_values(link, "wavelength_nm", measurement.pump_wavelength_nm, own, span),
        launch_dbm=None if launch_dbm is None else tuple(launch_dbm.tolist()),
    )
    with muted():
        channels = setting.apply(link).channels
    lit = np.isfinite(channels.power_dbm)
    if not lit.any() and (span is None or measurement.pumps_on is not None):
        raise InputError("every channel is dark, so none can have been measured")

    points = _points(link, measurement, lit)
    sampling, is_near = _sampling(link, quantity, points[0], lit)
    frequency_thz, measured_db, sigma_db = (each[is_near] for each in points)
    pump_mw = np.array(setting.pump_power_mw)
    lit_pump_nm = np.array(setting.pump_wavelength_nm)[own & (pump_mw > 0)]
    _check_sign(measurement, frequency_thz, measured_db, lit_pump_nm)
    unpumped = replace(setting, pump_power_mw=tuple(np.where(own, 0, pump_mw).tolist()))
    return Observation(
        place=place,
        name=measurement.name or "",
        quantity=quantity,
        setting=setting,
        reference=unpumped if quantity == "on_off_gain_db" else None,
        frequency_thz=frequency_thz,
        measured_db=measured_db,
        sigma_db=sigma_db,
        sampling=sampling,
        hold_out=measurement.hold_out,
    )


def pump_spans(link: Link) -> list[int]:
    """The span of each of the line's pumps."""
    return [index for index, span in enumerate(link.spans) for _ in range(span.pumps.count)]


def _pump_values(link: Link, key: str, given: Any, own: np.ndarray, span: int | None) -> tuple[float, ...]:
    values = np.concatenate([getattr(each.pumps, key) for each in link.spans])
    if given is not None:
        if len(given) != own.sum():
            owner = "the line, span by span with repeats counted once," if span is None else f"spans[{span}]"
            raise InputError(f"pump_{key} has {len(given)} value(s), but {owner} has {own.sum()} pump(s)")
        values[own] = given
    return tuple(values.tolist())


def _delivered_dbm(link: Link, span: int) -> Vector:
    """The launch into a span, or into the first of its repeats, on the line as it is written."""
    if span and link.spans[span - 1].has_fixed_gain:
        first_repeat = sum(each.repeat for each in link.spans[:span])
        return np.asarray(span_budget(link, nli=None).input_dbm)[first_repeat]
    own_dbm = np.asarray(link.channels.power_dbm)
    span_dbm = link.spans[span].power_dbm
    return own_dbm if span_dbm is None else np.where(np.isfinite(own_dbm), span_dbm, own_dbm)


def _points(link: Link, measurement: Measurement, lit: np.ndarray) -> tuple[Vector, Vector, Vector]:
    """The frequency, the value and the standard error of each point."""
    if measurement.pumps_on is None or measurement.pumps_off is None:
        spectrum = getattr(measurement, measurement.quantity)
        return spectrum.frequency_thz, spectrum.value, np.full(len(spectrum.value), measurement.sigma_db)
    center_thz = np.asarray(link.channels.frequency_thz)[lit]
    bandwidth_thz = np.asarray(link.channels.symbol_rate_gbd)[lit] / 1e3
    gain = on_off_gain(measurement.pumps_on, measurement.pumps_off, center_thz, bandwidth_thz)
    return gain.frequency_thz, gain.gain_db, np.hypot(measurement.sigma_db, gain.error_db)


def _sampling(link: Link, quantity: str, frequency_thz: Vector, lit: np.ndarray) -> tuple[Sampling, np.ndarray]:
    """How to read the model at the points that lie among the channels, and which points those are.

    Gain is smooth, and a dark channel probes it too. An SNR belongs to one channel, and jumps between bands.
    """
    channels = link.channels
    center_thz = np.asarray(channels.frequency_thz)
    is_snr = quantity in LINE_QUANTITIES
    usable = lit if is_snr else np.full(channels.count, True)
    after = np.searchsorted(center_thz, frequency_thz)
    below = np.maximum(after - 1, 0)
    above = np.minimum(after, channels.count - 1)
    step_thz = center_thz[above] - center_thz[below]
    share = (frequency_thz - center_thz[below]) / np.where(step_thz > 0, step_thz, np.inf)
    nearest = np.where(share < 0.5, below, above)

    reach_thz = np.maximum(np.asarray(channels.symbol_rate_gbd) / 2e3, _LEAST_REACH_THZ)
    is_inside = usable[nearest] & (np.abs(frequency_thz - center_thz[nearest]) <= reach_thz[nearest])
    is_between = usable[below] & usable[above] & (step_thz > 0) & (step_thz <= _WIDEST_STEP_THZ + 1e-9)
    if is_snr:
        is_between &= ~is_inside & (np.take(channels.band, below) == np.take(channels.band, above))
    is_near = is_inside | is_between
    if not is_near.any():
        missed = f"{'lit ' * is_snr}channels, which lie {_extent(center_thz)}"
        raise InputError(f"{quantity} lies {_extent(frequency_thz)}, and misses the {missed}")
    if not is_near.all():
        warn_input(
            f"{np.sum(~is_near)} of the {len(is_near)} points of {quantity} miss the channels, and are left out. "
            f"They lie {_extent(frequency_thz[~is_near])}"
        )
    below, above = np.where(is_between, [below, above], nearest)
    return Sampling(below[is_near], above[is_near], share[is_near]), is_near


def _extent(frequency_thz: Vector) -> str:
    low, high = float(frequency_thz[0]), float(frequency_thz[-1])
    if low == high:
        return f"at {low:.3f} THz ({LIGHT_SPEED_NM_THZ / low:.1f} nm)"
    return f"from {low:.3f} to {high:.3f} THz ({LIGHT_SPEED_NM_THZ / low:.1f} to {LIGHT_SPEED_NM_THZ / high:.1f} nm)"


def _check_sign(measurement: Measurement, frequency_thz: Vector, measured_db: Vector, lit_pump_nm: Vector) -> None:
    """Refuse a gain that no fiber can have, which no fit could mend."""
    mean_db = measured_db.mean()
    if measurement.quantity == "span_gain_db" and not lit_pump_nm.size and measured_db.min() > 0:
        raise InputError(f"span_gain_db is {mean_db:+.2f} dB on average with no pump on: a loss is a negative gain")
    if measurement.quantity != "on_off_gain_db":
        return
    if not lit_pump_nm.size:
        raise InputError("an on-off gain needs a pump that is on, and this span has none: check span and pump_power_mw")
    if measurement.pumps_on is not None and not measured_db.any():
        raise InputError("pumps_on and pumps_off are the same trace")
    amplified_db = measured_db[frequency_thz < LIGHT_SPEED_NM_THZ / lit_pump_nm.max()]  # below every pump
    if not amplified_db.size:
        return
    mean_db = amplified_db.mean()
    if mean_db < -max(3 * measurement.sigma_db / np.sqrt(amplified_db.size), _LARGEST_DRIFT_DB):
        cause = "its sign is reversed" if measurement.pumps_on is None else "pumps_on and pumps_off are swapped"
        raise InputError(f"the on-off gain is {mean_db:.2f} dB on average, but these pumps amplify: it seems {cause}")
