"""What a calibration may change in a link, what is believed of it beforehand, and how it enters the link.

Every unknown is an offset from the link as it is written, so that zero changes nothing and is the prior's mean.
"""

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
from jaxisrs.link.fiber import raman_spectrum
from jaxisrs.link.link import amplifier_addresses, section_addresses, span_address
from jaxisrs.link.numbers import Leaf, array_module, as_leaf
from jaxisrs.link.parameter import Address, address_of, scalars_of
from jaxisrs.link.ranges import RANGES, Interval
from jaxisrs.text import shown, spelling_hint

GAIN_SCALE = "raman_gain_scale"
GAIN_SHAPE = "raman_gain_shape"
EXTRA_LOSS = "extra_loss_db_km"
CONNECTORS = ("connector_in_db", "connector_out_db")
NOISE_FIGURE = "noise_figure_db"
TRANSCEIVER = "transceiver_snr_db"
OWN = "parameter"
DEFAULT_KEYS = (GAIN_SCALE, EXTRA_LOSS, *CONNECTORS, NOISE_FIGURE, TRANSCEIVER)
_FACTORS = (GAIN_SCALE, GAIN_SHAPE)  # their offsets are logarithms
_GROUPS = {"default": DEFAULT_KEYS, "connectors": CONNECTORS}

FLAT = "flat"
WATER_PEAK = "water peak"
INFRARED = "infrared"
# For each term, the prior's σ and its ceiling in dB/km, and the share of the fiber's loss that it may take away.
# The last two never overlap, so some loss always stays.
_LOSS_TERMS = {FLAT: (0.02, 0.3, 0.35), WATER_PEAK: (0.1, 2.0, 0.6), INFRARED: (0.02, 0.3, 0.6)}
GAIN_KNOTS_THZ = {f"{offset:g} THz": offset for offset in (3, 6, 9, 11, 13, 14.5, 16, 18, 21, 25)}
MAX_UNKNOWNS = 1_000

Choice: TypeAlias = str | Parameter | Collection[str | Parameter] | None

_TRANSCEIVERS = Address(("channels", TRANSCEIVER))
_SAVED_DECIMALS = {EXTRA_LOSS: [10, 5], GAIN_SHAPE: [6], OWN: [15]}  # in two steps, no rounding error settles a tie

_KNOT_STEP_NM = 25.0
_FINE_KNOTS_NM = range(1400, 1501, 10)  # most pumps lie here, and good data can tell a coarser polygon from a parabola
_USUAL_REACH_NM = (1350.0, 1690.0)  # a fitted loss covers this, for pumps and channels that are added later
_QUANTUM_LIMIT_DB = 3.0


class Prior(NamedTuple):
    """In the offset's unit, but for `start`, which is the figure that the offset moves."""

    start: float
    sigma: float
    low: float
    high: float
    decimals: int  # to which the fitted figure is rounded


IDEAL_TRANSCEIVER = Prior(30.0, sigma=6.0, low=-25.0, high=30.0, decimals=2)  # a fit cannot start from infinity


@dataclass(frozen=True)
class Unknown:
    key: str
    address: Address  # of the number or the curve that it moves
    place: str  # as a scenario names the part that it lies in
    prior: Prior
    term: str = ""  # of the loss, or a knot of the gain's shape
    bands: tuple[int, ...] = ()  # those that share a transceiver
    stated_mw: float | None = None  # if it is a pump's power

    @property
    def name(self) -> str:
        if self.key == OWN:
            return str(self.address)
        return self.place + self.key + (f" ({self.term})" if self.term else "")

    @property
    def is_in_fiber(self) -> bool:
        """Whether it bears on a span's own gain."""
        return self.address.span is not None and self.address.amplifier is None

    def figure(self, offset: float) -> float:
        """What the report gives for an offset."""
        return float(self.prior.start * np.exp(offset) if self.key in _FACTORS else self.prior.start + offset)

    def figure_sigma(self, figure: float, offset_sigma: float) -> float:
        return float(offset_sigma * figure if self.key in _FACTORS else offset_sigma)

    def rounded(self, offset: float) -> float:
        """The nearest offset whose figure has few digits."""
        figure = round(self.figure(offset), self.prior.decimals)
        offset = np.log(figure / self.prior.start) if self.key in _FACTORS else figure - self.prior.start
        return float(np.clip(offset, self.prior.low, self.prior.high))


def chosen_keys(fit: Choice) -> set[str]:
    """The kinds that `fit` names."""
    entries = fit.split(",") if isinstance(fit, str) else [fit] if isinstance(fit, Parameter) else fit
    entries = DEFAULT_KEYS if entries is None else entries
    if not isinstance(entries, Collection) or not entries:
        raise InputError(f"fit = {shown(fit)}: expected a list of names, such as [{GAIN_SCALE!r}]")
    known = [*DEFAULT_KEYS, GAIN_SHAPE, *_GROUPS]
    keys: set[str] = set()
    for name in (str(each).strip() for each in entries if not isinstance(each, Parameter)):
        if name not in known:
            raise InputError(f"fit names {shown(name)}, which is no kind of parameter. {spelling_hint(name, known)}")
        keys.update(_GROUPS.get(name, [name]))
    return keys


def every_unknown(link: Link, fit: Choice, reach_nm: Interval) -> list[Unknown]:
    keys = chosen_keys(fit)
    of_spans = (unknown for index in range(len(link.spans)) for unknown in _span_unknowns(link, index, reach_nm))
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
    prior = Prior(start, sigma, low - start, high - start, decimals=4 - int(np.log10(sigma)))
    return Unknown(OWN, address, "", prior, stated_mw=start if address.key == "power_mw" else None)


def _span_unknowns(link: Link, index: int, reach_nm: Interval) -> Iterator[Unknown]:
    span = link.spans[index]
    place = f"spans[{index}]."
    for number, section in enumerate(section_addresses(link, index)):
        part = f"sections[{number}]." if len(span.all_sections) > 1 else ""
        yield from _fiber_unknowns(section(link).fiber, section / "fiber", place + part, reach_nm)
    for key in CONNECTORS:
        prior = _prior_db(key, float(getattr(span, key)), sigma=0.7, low=-np.inf, high=10.0, decimals=3)
        yield Unknown(key, span_address(index) / key, place, prior)
    for address in amplifier_addresses(link, index):
        if isinstance(address(link), Amplifier):
            best_db = float(np.min(values_of(address(link).noise_figure_db)))
            # A figure that is stated at or below the quantum limit is an effective one, which that limit does not bind.
            low = _QUANTUM_LIMIT_DB - best_db if best_db > _QUANTUM_LIMIT_DB else -3.0
            prior = _prior_db(NOISE_FIGURE, best_db, sigma=1.0, low=low, high=10.0)
            part = f"amplifier[{address.amplifier}]." if len(span.amplifiers) > 1 else ""
            yield Unknown(NOISE_FIGURE, address / NOISE_FIGURE, place + part, prior)


def _fiber_unknowns(fiber: Fiber, address: Address, place: str, reach_nm: Interval) -> Iterator[Unknown]:
    scale = float(fiber.raman_gain_scale)
    most = min(3, RANGES[GAIN_SCALE].possible[1] / max(scale, 1))
    yield Unknown(GAIN_SCALE, address / GAIN_SCALE, place, Prior(scale, 0.2, np.log(0.3), np.log(most), decimals=3))
    prior = Prior(1.0, sigma=0.05, low=-np.log(2), high=np.log(2), decimals=3)
    yield from (Unknown(GAIN_SHAPE, address / "raman_gain_per_w_km", place, prior, knot) for knot in GAIN_KNOTS_THZ)

    at_nm = np.concatenate([np.arange(*reach_nm), corners_nm(fiber.loss_db_km), corners_nm(fiber.extra_loss_db_km)])
    loss_db_km = at_wavelength(fiber.loss_db_km, at_nm) + at_wavelength(fiber.extra_loss_db_km, at_nm)
    for term, (sigma, high, share) in _LOSS_TERMS.items():
        start = float(at_wavelength(fiber.extra_loss_db_km, np.array(1515.0))) if term == FLAT else 0.0
        shape = loss_shape(term, np.clip(at_nm, *reach_nm))  # past its ends, a curve keeps its last value
        room_db_km = np.min(loss_db_km[shape > 0] / shape[shape > 0])
        low = -float(np.floor(1e4 * share * room_db_km)) / 1e4
        yield Unknown(EXTRA_LOSS, address / EXTRA_LOSS, place, Prior(start, sigma, low, high, decimals=4), term)


def _transceivers(channels: Channels) -> Iterator[Unknown]:
    """Bands that state the same SNR are taken to have the same transceiver."""
    snr_db = np.asarray(channels.transceiver_snr_db)
    alike: dict[frozenset[float], list[int]] = {}
    for band in range(channels.band_count):
        alike.setdefault(frozenset(snr_db[np.equal(channels.band, band)].tolist()), []).append(band)
    for bands in alike.values():
        stated_db = snr_db[np.isin(channels.band, bands) & np.isfinite(snr_db)]
        prior = IDEAL_TRANSCEIVER
        if stated_db.size:
            prior = _prior_db(TRANSCEIVER, float(stated_db.mean()), sigma=2.0, low=-15.0, high=15.0)
        place = f"channels{bands}." if len(alike) > 1 else ""
        yield Unknown(TRANSCEIVER, _TRANSCEIVERS, place, prior, bands=tuple(bands))


def _prior_db(key: str, start: float, sigma: float, low: float, high: float, decimals: int = 2) -> Prior:
    """Its bounds keep to what a link can hold, or the fit might end on one that cannot be built."""
    least, most = RANGES[key].possible
    return Prior(start, sigma, max(low, least - start), min(high, most - start), decimals)


def reaching(unknowns: Sequence[Unknown], observations: Sequence[Observation]) -> tuple[Unknown, ...]:
    """Those that have a way to reach a measurement."""
    spans = {each.setting.span for each in observations}
    has_snr = any(each.quantity == "snr_db" for each in observations)
    on_path = (each for each in unknowns if None in spans or (each.is_in_fiber and each.address.span in spans))
    chosen = tuple(each for each in on_path if has_snr or each.key != TRANSCEIVER)
    if len(chosen) > MAX_UNKNOWNS:
        raise InputError(
            f"there are {len(chosen):,} parameters, and the limit is {MAX_UNKNOWNS:,}: name fewer kinds in fit, "
            "or write like spans with repeat"
        )
    return chosen


def loss_shape(term: str, wavelength_nm: Float[Leaf, " points"]) -> Float[Leaf, " points"]:
    """Each term is 1 where it is quoted: the water peak's at 1400 nm, and the infrared edge's at 1610 nm."""
    xp = array_module(wavelength_nm)
    if term == WATER_PEAK:
        return (xp.maximum(1500 - wavelength_nm, 0) / 100) ** 2
    if term == INFRARED:
        return xp.maximum(wavelength_nm - 1530, 0) / 80
    return xp.ones_like(wavelength_nm)


def wave_reach_nm(link: Link, observations: Sequence[Observation]) -> Interval:
    """The wavelengths that a fitted loss must cover."""
    channels_nm = LIGHT_SPEED_NM_THZ / np.asarray(link.channels.frequency_thz)
    stated_nm = [span.pumps.wavelength_nm for span in link.spans]
    measured_nm = [each.setting.pump_wavelength_nm for each in observations]
    every_nm = np.concatenate([_USUAL_REACH_NM, channels_nm, *stated_nm, *measured_nm])
    return float(_KNOT_STEP_NM * np.floor(every_nm.min() / _KNOT_STEP_NM)), float(np.ceil(every_nm.max()))


def adjustable(link: Link, unknowns: Sequence[Unknown], reach_nm: Interval) -> Link:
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
    snr_db = np.where(is_fitted & np.isinf(stated_db), IDEAL_TRANSCEIVER.start, stated_db)
    return _TRANSCEIVERS.replaced(link, as_leaf(TRANSCEIVER, snr_db))


def _loss_curve(extra: Quantity, terms: set[str], reach_nm: Interval) -> Curve:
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
        value = leaf(link) * xp.exp(change) if key in _FACTORS else leaf(link) + change
        # Known numbers lose the digits that arithmetic left, so that a saved file reads well.
        for decimals in _SAVED_DECIMALS.get(key, [10]) if xp is np else []:
            value = np.round(value, decimals) + 0.0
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
    if not index:
        return 1.0
    entry = np.zeros(np.shape(quantity))
    entry[index] = 1
    # A measurement may run a pump at another power, or turn it off, so its error is a share of that power.
    return entry * quantity / unknown.stated_mw if unknown.stated_mw else entry
