"""What is believed of each unknown before the fit, and the bounds that physics sets it."""

from typing import NamedTuple

import numpy as np

from jaxisrs.calibration.shifting import UNSTATED_TRANSCEIVER_DB, corners_nm, loss_shape
from jaxisrs.calibration.unknowns import (
    CONNECTORS,
    FACTORS,
    FLAT,
    GAIN_SCALE,
    GAIN_SHAPE,
    INFRARED,
    NOISE_FIGURE,
    WATER_PEAK,
    Unknown,
)
from jaxisrs.link import Fiber, Link
from jaxisrs.link.curve import at_wavelength, values_of
from jaxisrs.link.ranges import RANGES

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
