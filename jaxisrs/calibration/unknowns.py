"""What a calibration may change in a link, what is believed of it beforehand, and how it enters the link.

Every unknown is an offset from the link as it is written, so that zero changes nothing and is the prior's mean.
"""

import difflib
import reprlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxisrs.calibration.observations import Observation
from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.link import Amplifier, Channels, Curve, Fiber, Link, Parameter
from jaxisrs.link.curve import Quantity, at_wavelength, corners_nm, values_of
from jaxisrs.link.link import amplifier_addresses, section_addresses, span_address
from jaxisrs.link.numbers import Leaf, array_module, as_leaf
from jaxisrs.link.parameter import Address, address_of, scalars_of
from jaxisrs.link.presets import raman_spectrum
from jaxisrs.link.ranges import RANGES

GAIN_SCALE = "raman_gain_scale"
GAIN_SHAPE = "raman_gain_shape"
EXTRA_LOSS = "extra_loss_db_km"
CONNECTORS = ("connector_in_db", "connector_out_db")
NOISE_FIGURE = "noise_figure_db"
TRANSCEIVER = "transceiver_snr_db"
OWN = "parameter"
DEFAULT_KEYS = (GAIN_SCALE, EXTRA_LOSS, *CONNECTORS, NOISE_FIGURE, TRANSCEIVER)
FACTORS = (GAIN_SCALE, GAIN_SHAPE)  # their offsets are logarithms
_GROUPS = {"default": DEFAULT_KEYS, "connectors": CONNECTORS}

FLAT = "flat"
WATER_PEAK = "water peak"
INFRARED = "infrared"
GAIN_KNOTS_THZ = {f"{offset:g} THz": offset for offset in (3, 6, 9, 11, 13, 14.5, 16, 18, 21, 25)}
MAX_UNKNOWNS = 1_000

Choice: TypeAlias = str | Parameter | Collection[str | Parameter] | None

_TRANSCEIVERS = Address(("channels", TRANSCEIVER))
_SAVED_DECIMALS = {EXTRA_LOSS: 5, GAIN_SHAPE: 6, OWN: 15}

UNSTATED_TRANSCEIVER_DB = 30.0  # an ideal transceiver gives a fit nowhere to start from
_KNOT_STEP_NM = 25.0
_FINE_KNOTS_NM = range(1400, 1501, 10)  # most pumps lie here, and good data can tell a coarser polygon from a parabola
_USUAL_REACH_NM = (1350.0, 1690.0)  # a fitted loss covers this, for pumps and channels that are added later

_LOSS_SIGMA_DB_KM = {FLAT: 0.02, WATER_PEAK: 0.1, INFRARED: 0.02}
_LOSS_CEILING_DB_KM = {FLAT: 0.3, WATER_PEAK: 2.0, INFRARED: 0.3}
# How much of the fiber's loss each term may take away. The last two never overlap, so some loss always stays.
_LOSS_SHARE = {FLAT: 0.35, WATER_PEAK: 0.6, INFRARED: 0.6}
_QUANTUM_LIMIT_DB = 3.0


class Prior(NamedTuple):
    """In the offset's unit, but for `start`, which is the figure that the offset moves."""

    start: float
    sigma: float
    low: float
    high: float
    decimals: int  # to which the fitted figure is rounded


@dataclass(frozen=True)
class Unknown:
    key: str
    address: Address  # of the number or the curve that it moves
    term: str = ""  # of the loss, or a knot of the gain's shape
    bands: tuple[int, ...] = ()  # those that share a transceiver
    own_prior: Prior | None = None  # of a user's `Parameter`

    @property
    def span(self) -> int | None:
        return self.address.span

    @property
    def is_in_fiber(self) -> bool:
        """Whether it bears on a span's own gain."""
        return self.span is not None and self.address.amplifier is None


def chosen_keys(fit: Choice) -> set[str]:
    """The kinds that `fit` names."""
    if fit is None:
        return set(DEFAULT_KEYS)
    entries = fit.split(",") if isinstance(fit, str) else [fit] if isinstance(fit, Parameter) else fit
    if not isinstance(entries, Collection) or not entries:
        raise InputError(f"fit = {reprlib.repr(fit)}: expected a list of names, such as [{GAIN_SCALE!r}]")
    known = [*DEFAULT_KEYS, GAIN_SHAPE, *_GROUPS]
    keys: set[str] = set()
    for name in (str(each).strip() for each in entries if not isinstance(each, Parameter)):
        if name not in known:
            hint = "".join(f" Did you mean {each!r}?" for each in difflib.get_close_matches(name[:100], known, 1, 0.85))
            raise InputError(f"fit names {reprlib.repr(name)}: expected some of {', '.join(known)}.{hint}")
        keys.update(_GROUPS.get(name, [name]))
    return keys


def every_unknown(link: Link, fit: Choice) -> list[Unknown]:
    keys = chosen_keys(fit)
    of_spans = (unknown for index in range(len(link.spans)) for unknown in _span_unknowns(link, index))
    named = [unknown for unknown in (*of_spans, *_transceivers(link.channels)) if unknown.key in keys]
    parameters = [each for each in (fit if isinstance(fit, Collection) else [fit]) if isinstance(each, Parameter)]
    return named + [_own_unknown(link, scalar) for each in parameters for scalar in scalars_of(each, link)]


def _own_unknown(link: Link, parameter: Parameter) -> Unknown:
    address = address_of(parameter.where, link)
    if parameter.sigma is None:
        raise InputError(f"the Parameter for {address} needs a sigma: how far its value may be off, before the fit")
    start, sigma, low, high = map(float, np.array([address(link), parameter.sigma, parameter.low, parameter.high]))
    if not low <= start <= high or low == high or (address.key == "power_mw" and start == 0):
        raise InputError(f"{address} = {start:g} is no start for a fit between low = {low:g} and high = {high:g}")
    return Unknown(OWN, address, own_prior=Prior(start, sigma, low - start, high - start, 4 - int(np.log10(sigma))))


def reaching(unknowns: Sequence[Unknown], observations: Sequence[Observation]) -> tuple[Unknown, ...]:
    """Those that have a way to reach a measurement."""
    measured_spans = {each.setting.span for each in observations}

    def reaches(unknown: Unknown) -> bool:
        if unknown.key == TRANSCEIVER:
            return any(each.quantity == "snr_db" for each in observations)
        return None in measured_spans or (unknown.is_in_fiber and unknown.span in measured_spans)

    chosen = tuple(filter(reaches, unknowns))
    if len(chosen) > MAX_UNKNOWNS:
        raise InputError(
            f"there are {len(chosen):,} parameters, and the limit is {MAX_UNKNOWNS:,}: name fewer kinds in fit, "
            "or write like spans with repeat"
        )
    return chosen


def _span_unknowns(link: Link, index: int) -> Iterator[Unknown]:
    for fiber in (section / "fiber" for section in section_addresses(link, index)):
        yield Unknown(GAIN_SCALE, fiber / GAIN_SCALE)
        yield from (Unknown(GAIN_SHAPE, fiber / "raman_gain_per_w_km", knot) for knot in GAIN_KNOTS_THZ)
        yield from (Unknown(EXTRA_LOSS, fiber / EXTRA_LOSS, term) for term in (FLAT, WATER_PEAK, INFRARED))
    yield from (Unknown(key, span_address(index) / key) for key in CONNECTORS)
    for amplifier in amplifier_addresses(link, index):
        if isinstance(amplifier(link), Amplifier):
            yield Unknown(NOISE_FIGURE, amplifier / NOISE_FIGURE)


def _transceivers(channels: Channels) -> list[Unknown]:
    """Bands that state the same SNR are taken to have the same transceiver."""
    alike: dict[frozenset[float], list[int]] = {}
    for band in range(channels.band_count):
        stated_db = np.asarray(channels.transceiver_snr_db)[np.equal(channels.band, band)]
        alike.setdefault(frozenset(stated_db.tolist()), []).append(band)
    return [Unknown(TRANSCEIVER, _TRANSCEIVERS, bands=tuple(bands)) for bands in alike.values()]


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
    for address in dict.fromkeys(each.address for each in unknowns if each.term):
        terms = {each.term for each in unknowns if each.address == address}
        given = address(link)
        if address.key == EXTRA_LOSS and terms - {FLAT}:
            link = address.replaced(link, _loss_curve(given, terms, reach_nm))
        elif address.key != EXTRA_LOSS and not isinstance(given, Curve):
            offset_thz, shape = raman_spectrum()
            link = address.replaced(link, Curve(offset_thz=offset_thz, value=given * shape))
    stated_db = link.channels.transceiver_snr_db
    is_fitted = np.isin(link.channels.band, [band for each in unknowns for band in each.bands])
    snr_db = np.where(is_fitted & np.isinf(stated_db), UNSTATED_TRANSCEIVER_DB, stated_db)
    return _TRANSCEIVERS.replaced(link, as_leaf(TRANSCEIVER, snr_db))


def _loss_curve(extra: Quantity, terms: set[str], reach_nm: tuple[float, float]) -> Curve:
    knots_nm = [*reach_nm, *corners_nm(extra)]
    if WATER_PEAK in terms:
        knots_nm += [*np.arange(reach_nm[0], _FINE_KNOTS_NM[0], _KNOT_STEP_NM), *_FINE_KNOTS_NM]
    if INFRARED in terms:
        knots_nm.append(1530.0)
    points_nm = np.unique(np.round(knots_nm, 6))
    return Curve(wavelength_nm=points_nm, value=at_wavelength(extra, points_nm))


def shifted(link: Link, unknowns: Sequence[Unknown], offsets: Float[Leaf, " unknowns"]) -> Link:
    """An `adjustable` link with each unknown moved by its offset. The link and the offsets may be traced."""
    xp = array_module(link, offsets)
    columns: dict[tuple[Address, str], list[int]] = {}
    for column, unknown in enumerate(unknowns):
        leaf = unknown.address.leaf_in(link)[0]
        columns.setdefault((leaf / "value" if isinstance(leaf(link), Curve) else leaf, unknown.key), []).append(column)
    for (leaf, key), own in columns.items():
        shapes = xp.stack([xp.broadcast_to(_shape(unknowns[each], link), np.shape(leaf(link))) for each in own], -1)
        change = xp.sum(shapes * offsets[np.array(own)], axis=-1)
        value = leaf(link) * xp.exp(change) if key in FACTORS else leaf(link) + change
        # Known numbers lose the digits that arithmetic left, so that a saved file reads well.
        value = value if xp is not np else np.round(value, _SAVED_DECIMALS.get(key, 10)) + 0.0
        link = leaf.replaced(link, as_leaf(key, value))
    return link


def _shape(unknown: Unknown, link: Link) -> Leaf | float:
    """How far one unit of offset moves each number of the unknown's leaf."""
    leaf, index = unknown.address.leaf_in(link)
    quantity = leaf(link)
    if unknown.bands:
        return np.isin(link.channels.band, unknown.bands)
    if unknown.key == GAIN_SHAPE:
        at_knots = np.array([float(term == unknown.term) for term in GAIN_KNOTS_THZ])
        return array_module(quantity).interp(quantity.points, np.array(list(GAIN_KNOTS_THZ.values()), float), at_knots)
    if unknown.term in (WATER_PEAK, INFRARED):
        return loss_shape(unknown.term, quantity.points)
    if not index or unknown.own_prior is None:
        return 1.0
    entry = np.zeros(np.shape(quantity))
    entry[index] = 1
    # A measurement may run a pump at another power, or turn it off, so its error is a share of that power.
    return entry * quantity / unknown.own_prior.start if leaf.key == "power_mw" else entry


def prior_of(unknown: Unknown, link: Link, reach_nm: tuple[float, float]) -> Prior:
    """Its bounds keep to what a link can hold, or the fit might end on one that cannot be built."""
    if unknown.own_prior:
        return unknown.own_prior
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
    if unknown.key in CONNECTORS:
        loss_db = float(unknown.address(link))
        return Prior(loss_db, sigma=0.7, low=-loss_db, high=10.0, decimals=3)
    if unknown.key == NOISE_FIGURE:
        best_db = float(np.min(values_of(unknown.address(link))))
        # A figure that is stated at or below the quantum limit is an effective one, which that limit does not bind.
        low = _QUANTUM_LIMIT_DB - best_db if best_db > _QUANTUM_LIMIT_DB else -3.0
        return Prior(best_db, sigma=1.0, low=low, high=10.0, decimals=2)
    fiber = unknown.address.parent(link)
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
