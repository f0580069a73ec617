"""What a calibration may change in a link, what is believed of it beforehand, and how it enters the link.

Every unknown is an offset from the link as it is written, so that zero changes nothing and is the prior's mean.
"""

import difflib
import reprlib
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.observations import Observation
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.link import Amplifier, Channels, Curve, Fiber, Link, Span
from jaxisrs.link.curve import Quantity, at_wavelength, values_of
from jaxisrs.link.numbers import Leaf, array_module, is_traced
from jaxisrs.link.presets import raman_spectrum
from jaxisrs.link.ranges import RANGES

GAIN_SCALE = "raman_gain_scale"
GAIN_SHAPE = "raman_gain_shape"
EXTRA_LOSS = "extra_loss_db_km"
CONNECTORS = ("connector_in_db", "connector_out_db")
NOISE_FIGURE = "noise_figure_db"
TRANSCEIVER = "transceiver_snr_db"
DEFAULT_KEYS = (GAIN_SCALE, EXTRA_LOSS, *CONNECTORS, NOISE_FIGURE, TRANSCEIVER)
FACTORS = (GAIN_SCALE, GAIN_SHAPE)  # their offsets are logarithms
_GROUPS = {"default": DEFAULT_KEYS, "connectors": CONNECTORS}

FLAT = "flat"
WATER_PEAK = "water peak"
INFRARED = "infrared"
GAIN_KNOTS_THZ = {f"{offset:g} THz": offset for offset in (3, 6, 9, 11, 13, 14.5, 16, 18, 21, 25)}
MAX_UNKNOWNS = 1_000

UNSTATED_TRANSCEIVER_DB = 30.0  # an ideal transceiver gives a fit nowhere to start from
_KNOT_STEP_NM = 25.0
_FINE_KNOTS_NM = range(1400, 1501, 10)  # most pumps lie here, and good data can tell a coarser polygon from a parabola
_USUAL_REACH_NM = (1350.0, 1690.0)  # a fitted loss covers this, for pumps and channels that are added later

_LOSS_SIGMA_DB_KM = {FLAT: 0.02, WATER_PEAK: 0.1, INFRARED: 0.02}
_LOSS_CEILING_DB_KM = {FLAT: 0.3, WATER_PEAK: 2.0, INFRARED: 0.3}
# How much of the fiber's loss each term may take away. The last two never overlap, so some loss always stays.
_LOSS_SHARE = {FLAT: 0.35, WATER_PEAK: 0.6, INFRARED: 0.6}
_QUANTUM_LIMIT_DB = 3.0


class Unknown(NamedTuple):
    key: str
    span: int | None = None
    part: int = 0  # a section, an amplifier, or for the transceiver its first band
    term: str = ""  # of the loss, or a knot of the gain's shape
    bands: tuple[int, ...] = ()  # those that share a transceiver


def chosen_keys(fit: str | Collection[str] | None) -> set[str]:
    if fit is None:
        return set(DEFAULT_KEYS)
    names = fit.split(",") if isinstance(fit, str) else fit
    if not isinstance(names, Collection) or not names:
        raise InputError(f"fit = {reprlib.repr(fit)}: expected a list of names, such as [{GAIN_SCALE!r}]")
    known = [*DEFAULT_KEYS, GAIN_SHAPE, *_GROUPS]
    keys: set[str] = set()
    for name in (str(each).strip() for each in names):
        if name not in known:
            hint = "".join(f" Did you mean {each!r}?" for each in difflib.get_close_matches(name[:100], known, 1, 0.4))
            raise InputError(f"fit names {reprlib.repr(name)}: expected some of {', '.join(known)}.{hint}")
        keys.update(_GROUPS.get(name, [name]))
    return keys


def every_unknown(link: Link, keys: set[str]) -> list[Unknown]:
    of_spans = (unknown for index, span in enumerate(link.spans) for unknown in _span_unknowns(index, span))
    return [unknown for unknown in (*of_spans, *_transceivers(link.channels)) if unknown.key in keys]


def list_unknowns(link: Link, keys: set[str], observations: Sequence[Observation]) -> tuple[Unknown, ...]:
    """Those of the chosen kinds that have a way to reach a measurement."""
    measured_spans = {each.setting.span for each in observations}
    is_line_measured = None in measured_spans

    def reaches(unknown: Unknown) -> bool:
        if unknown.key == TRANSCEIVER:
            return any(each.quantity == "snr_db" for each in observations)
        return is_line_measured or (unknown.key != NOISE_FIGURE and unknown.span in measured_spans)

    chosen = tuple(filter(reaches, every_unknown(link, keys)))
    if len(chosen) > MAX_UNKNOWNS:
        raise InputError(
            f"there are {len(chosen):,} parameters, and the limit is {MAX_UNKNOWNS:,}: name fewer kinds in fit, "
            "or write like spans with repeat"
        )
    return chosen


def _span_unknowns(index: int, span: Span) -> Iterator[Unknown]:
    for section in range(len(span.all_sections)):
        yield Unknown(GAIN_SCALE, index, section)
        yield from (Unknown(GAIN_SHAPE, index, section, knot) for knot in GAIN_KNOTS_THZ)
        yield from (Unknown(EXTRA_LOSS, index, section, term) for term in (FLAT, WATER_PEAK, INFRARED))
    yield from (Unknown(key, index) for key in CONNECTORS)
    yield from (Unknown(NOISE_FIGURE, index, amplifier) for amplifier in range(len(span.amplifiers)))


def _transceivers(channels: Channels) -> list[Unknown]:
    """Bands that state the same SNR are taken to have the same transceiver."""
    alike: dict[frozenset[float], list[int]] = {}
    for band in range(channels.band_count):
        stated_db = np.asarray(channels.transceiver_snr_db)[np.equal(channels.band, band)]
        alike.setdefault(frozenset(stated_db.tolist()), []).append(band)
    return [Unknown(TRANSCEIVER, part=bands[0], bands=tuple(bands)) for bands in alike.values()]


def loss_shape(term: str, wavelength_nm: Float[Leaf, " points"]) -> Float[Leaf, " points"]:
    """Each term is 1 where it is quoted: the water peak's at 1400 nm, and the infrared edge's at 1610 nm."""
    xp = array_module(wavelength_nm)
    if term == WATER_PEAK:
        return (xp.maximum(1500 - wavelength_nm, 0) / 100) ** 2
    if term == INFRARED:
        return xp.maximum(wavelength_nm - 1530, 0) / 80
    return xp.ones_like(wavelength_nm)


def wave_reach_nm(link: Link, observations: Sequence[Observation]) -> tuple[float, float]:
    """The wavelengths that a fitted loss must cover."""
    every_nm = np.concatenate(
        [
            _USUAL_REACH_NM,
            LIGHT_SPEED_NM_THZ / np.asarray(link.channels.frequency_thz),
            *(np.asarray(span.pumps.wavelength_nm) for span in link.spans),
            *(each.setting.pump_wavelength_nm for each in observations),
        ]
    )
    return float(_KNOT_STEP_NM * np.floor(every_nm.min() / _KNOT_STEP_NM)), float(np.ceil(every_nm.max()))


def adjustable(link: Link, unknowns: Sequence[Unknown], reach_nm: tuple[float, float]) -> Link:
    """The link in a form that `shifted` can change: with curves where a spectrum is fitted, and a real transceiver."""
    spans = []
    for index, span in enumerate(link.spans):
        fibers = [
            _adjustable_fiber(section.fiber, [u for u in unknowns if (u.span, u.part) == (index, part)], reach_nm)
            for part, section in enumerate(span.all_sections)
        ]
        spans.append(span.with_fibers(fibers))
    stated_db = link.channels.transceiver_snr_db
    is_fitted = np.isin(link.channels.band, [band for each in unknowns for band in each.bands])
    snr_db = np.where(is_fitted & np.isinf(stated_db), UNSTATED_TRANSCEIVER_DB, stated_db)
    return link.replace(channels=link.channels.replace(transceiver_snr_db=snr_db), spans=spans)


def _adjustable_fiber(fiber: Fiber, unknowns: Sequence[Unknown], reach_nm: tuple[float, float]) -> Fiber:
    terms = {each.term for each in unknowns if each.key == EXTRA_LOSS}
    if terms - {FLAT}:
        knots_nm = [*reach_nm, *corners_nm(fiber.extra_loss_db_km)]
        if WATER_PEAK in terms:
            knots_nm += [*np.arange(reach_nm[0], _FINE_KNOTS_NM[0], _KNOT_STEP_NM), *_FINE_KNOTS_NM]
        if INFRARED in terms:
            knots_nm.append(1530.0)
        points_nm = np.unique(np.round(knots_nm, 6))
        extra = Curve(wavelength_nm=points_nm, value=at_wavelength(fiber.extra_loss_db_km, points_nm))
        fiber = fiber.replace(extra_loss_db_km=extra)
    if any(each.key == GAIN_SHAPE for each in unknowns) and not isinstance(fiber.raman_gain_per_w_km, Curve):
        offset_thz, shape = raman_spectrum()
        fiber = fiber.replace(raman_gain_per_w_km=Curve(offset_thz=offset_thz, value=fiber.raman_gain_per_w_km * shape))
    return fiber


def corners_nm(quantity: Quantity) -> list[float]:
    if not isinstance(quantity, Curve):
        return []
    points = np.asarray(quantity.points)
    return (points if quantity.axis == "wavelength_nm" else LIGHT_SPEED_NM_THZ / points).tolist()


def shifted(link: Link, unknowns: Sequence[Unknown], offsets: Float[Leaf, " unknowns"] | Vector) -> Link:
    """An `adjustable` link with each unknown moved by its offset. The link and the offsets may be traced."""
    by_span: dict[int | None, dict[Unknown, Any]] = {}
    for index, unknown in enumerate(unknowns):
        by_span.setdefault(unknown.span, {})[unknown] = offsets[index]
    spans = [_shifted_span(span, by_span[i]) if i in by_span else span for i, span in enumerate(link.spans)]
    channels = link.channels
    for unknown, offset in by_span.get(None, {}).items():
        snr_db = channels.transceiver_snr_db + offset * np.isin(channels.band, unknown.bands)
        channels = channels.replace(transceiver_snr_db=_tidy(snr_db))
    return link.replace(channels=channels, spans=spans)


def _shifted_span(span: Span, offsets: dict[Unknown, Any]) -> Span:
    def of_part(part: int) -> dict[Unknown, Any]:
        return {unknown: offset for unknown, offset in offsets.items() if unknown.part == part}

    fibers = [_shifted_fiber(section.fiber, of_part(part)) for part, section in enumerate(span.all_sections)]
    amplifiers = [_shifted_amplifier(amplifier, of_part(part)) for part, amplifier in enumerate(span.amplifiers)]
    connectors = {u.key: _tidy(getattr(span, u.key) + offset) for u, offset in offsets.items() if u.key in CONNECTORS}
    amplifier = amplifiers if isinstance(span.amplifier, tuple) else amplifiers[0]
    return span.with_fibers(fibers).replace(amplifier=amplifier, **connectors)


def _shifted_amplifier(amplifier: Amplifier, offsets: dict[Unknown, Any]) -> Amplifier:
    for unknown, offset in offsets.items():
        if unknown.key == NOISE_FIGURE:
            return amplifier.replace(noise_figure_db=_plus(amplifier.noise_figure_db, offset))
    return amplifier


def _shifted_fiber(fiber: Fiber, offsets: dict[Unknown, Any]) -> Fiber:
    xp = array_module(fiber, list(offsets.values()))
    changes: dict[str, Any] = {}
    extra: Any = fiber.extra_loss_db_km
    log_factors = dict.fromkeys(GAIN_KNOTS_THZ, 0.0)
    for unknown, offset in offsets.items():
        if unknown.key == GAIN_SCALE:
            changes[GAIN_SCALE] = _tidy(fiber.raman_gain_scale * xp.exp(offset))
        elif unknown.key == GAIN_SHAPE:
            log_factors[unknown.term] = offset
        elif unknown.key == EXTRA_LOSS:
            extra = _plus(extra, offset if unknown.term == FLAT else offset * loss_shape(unknown.term, extra.points))
            changes[EXTRA_LOSS] = _rounded(extra, 5)
    if any(unknown.key == GAIN_SHAPE for unknown in offsets):
        gain: Any = fiber.raman_gain_per_w_km
        knots_thz = np.array(list(GAIN_KNOTS_THZ.values()))
        log_factor = xp.interp(gain.points, knots_thz, xp.asarray(list(log_factors.values())))
        changes["raman_gain_per_w_km"] = _rounded(gain.replace(value=gain.value * xp.exp(log_factor)), 6)
    return fiber.replace(**changes)


def _plus(quantity: Quantity, change: Any) -> Quantity:
    if isinstance(quantity, Curve):
        return quantity.replace(value=_tidy(quantity.value + change))
    return _tidy(quantity + change)


def _rounded(quantity: Quantity, decimals: int) -> Quantity:
    if isinstance(quantity, Curve):
        return quantity.replace(value=_tidy(quantity.value, decimals))
    return _tidy(quantity, decimals)


def _tidy(value: Any, decimals: int = 10) -> Any:
    """Known numbers lose the digits that arithmetic left, so that a saved file reads well."""
    return value if is_traced(value) else np.round(value, decimals) + 0.0


class Prior(NamedTuple):
    """In the offset's unit, but for `start`, which is the figure that the offset moves."""

    start: float
    sigma: float
    low: float
    high: float
    decimals: int  # to which the fitted figure is rounded


def prior_of(unknown: Unknown, link: Link, reach_nm: tuple[float, float]) -> Prior:
    """Its bounds keep to what a link can hold, or the fit might end on one that cannot be built."""
    prior = _physical_prior(unknown, link, reach_nm)
    if unknown.term:
        return prior
    least, most = RANGES[unknown.key].possible
    if unknown.key == GAIN_SCALE:
        return prior._replace(high=min(prior.high, np.log(most / max(prior.start, 1))))
    return prior._replace(low=max(prior.low, least - prior.start), high=min(prior.high, most - prior.start))


def _physical_prior(unknown: Unknown, link: Link, reach_nm: tuple[float, float]) -> Prior:
    if unknown.span is None:
        stated_db = np.asarray(link.channels.transceiver_snr_db)[np.isin(link.channels.band, unknown.bands)]
        if np.isinf(stated_db).all():
            return Prior(UNSTATED_TRANSCEIVER_DB, sigma=6.0, low=-25.0, high=30.0, decimals=2)
        return Prior(float(stated_db[np.isfinite(stated_db)].mean()), sigma=2.0, low=-15.0, high=15.0, decimals=2)
    span = link.spans[unknown.span]
    if unknown.key in CONNECTORS:
        loss_db = float(getattr(span, unknown.key))
        return Prior(loss_db, sigma=0.7, low=-loss_db, high=10.0, decimals=3)
    if unknown.key == NOISE_FIGURE:
        best_db = float(np.min(values_of(span.amplifiers[unknown.part].noise_figure_db)))
        # A figure that is stated at or below the quantum limit is an effective one, which that limit does not bind.
        low = _QUANTUM_LIMIT_DB - best_db if best_db > _QUANTUM_LIMIT_DB else -3.0
        return Prior(best_db, sigma=1.0, low=low, high=10.0, decimals=2)
    fiber = span.all_sections[unknown.part].fiber
    if unknown.key == GAIN_SCALE:
        return Prior(float(fiber.raman_gain_scale), sigma=0.2, low=np.log(0.3), high=np.log(3), decimals=3)
    if unknown.key == GAIN_SHAPE:
        return Prior(1.0, sigma=0.05, low=-np.log(2), high=np.log(2), decimals=3)
    return _loss_prior(unknown.term, fiber, reach_nm)


def _loss_prior(term: str, fiber: Fiber, reach_nm: tuple[float, float]) -> Prior:
    at_nm = np.concatenate([np.arange(*reach_nm), corners_nm(fiber.loss_db_km), corners_nm(fiber.extra_loss_db_km)])
    loss_db_km = at_wavelength(fiber.loss_db_km, at_nm) + at_wavelength(fiber.extra_loss_db_km, at_nm)
    shape = loss_shape(term, np.clip(at_nm, *reach_nm))  # past its ends, a curve keeps its last value
    room_db_km = np.min(loss_db_km[shape > 0] / shape[shape > 0])
    return Prior(
        start=float(at_wavelength(fiber.extra_loss_db_km, np.array(1515.0))) if term == FLAT else 0.0,
        sigma=_LOSS_SIGMA_DB_KM[term],
        low=-float(np.floor(1e4 * _LOSS_SHARE[term] * room_db_km)) / 1e4,
        high=_LOSS_CEILING_DB_KM[term],
        decimals=4,
    )


def figure_at(unknown: Unknown, prior: Prior, offset: float) -> float:
    """The figure that the report gives for an offset."""
    return float(prior.start * np.exp(offset) if unknown.key in FACTORS else prior.start + offset)


def rounded_offset(unknown: Unknown, prior: Prior, offset: float) -> float:
    """The nearest offset whose figure has few digits."""
    figure = round(figure_at(unknown, prior, offset), prior.decimals)
    offset = np.log(figure / prior.start) if unknown.key in FACTORS else figure - prior.start
    return float(np.clip(offset, prior.low, prior.high))
