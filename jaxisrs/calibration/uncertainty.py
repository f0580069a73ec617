"""Each fitted figure with its uncertainty, and the figures that the data cannot tell apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxisrs.calibration.fit import Fit, Matrix, Quadratic
from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.observations import Observation
from jaxisrs.calibration.result import FittedParameter
from jaxisrs.calibration.unknowns import (
    CONNECTORS,
    EXTRA_LOSS,
    FACTORS,
    FLAT,
    GAIN_SCALE,
    GAIN_SHAPE,
    INFRARED,
    NOISE_FIGURE,
    OWN,
    TRANSCEIVER,
    WATER_PEAK,
    Prior,
    Unknown,
    figure_at,
)
from jaxisrs.link import Link

_SIGMAS_IN_95_PERCENT = 1.96

_LOOSE = 0.15  # of the prior's σ: an unknown that is known better than this is told apart from the rest
_CORRELATED = 0.7
_ALIKE = 0.99  # the cosine between two unknowns' effects on the data


def parameter_name(unknown: Unknown, link: Link) -> str:
    """Its place in a scenario, and which term it is."""
    if unknown.key == OWN:
        return str(unknown.address)
    if unknown.span is None:
        is_shared = len(unknown.bands) == link.channels.band_count
        return unknown.key if is_shared else f"channels[{', '.join(map(str, unknown.bands))}].{unknown.key}"
    span = link.spans[unknown.span]
    part = ""
    if unknown.key == NOISE_FIGURE:
        part = f"amplifier[{unknown.address.amplifier}]." if len(span.amplifiers) > 1 else ""
    elif unknown.key not in CONNECTORS and len(span.all_sections) > 1:
        part = f"sections[{unknown.address.steps[3]}]."
    return f"spans[{unknown.span}].{part}{unknown.key}" + (f" ({unknown.term})" if unknown.term else "")


def widened_curvature(fit: Fit, misfit: float) -> Matrix:
    """The cost's curvature, with the data taken to be as noisy as they turned out, if that is more than was stated."""
    prior = np.eye(len(fit.x))
    return (Quadratic.at(fit.x, fit.residuals).curvature - prior) / max(misfit, 1) ** 2 + prior


def estimate(unknown: Unknown, prior: Prior, link: Link, offset: float, sigma: float) -> FittedParameter:
    """`sigma` is the offset's standard error, in the absence of bounds."""
    after = figure_at(unknown, prior, offset)
    reach = _SIGMAS_IN_95_PERCENT * sigma
    is_factor = unknown.key in FACTORS
    is_ideal = np.isinf(link.channels.transceiver_snr_db)[np.isin(link.channels.band, unknown.bands)]
    return FittedParameter(
        name=parameter_name(unknown, link),
        key=unknown.key,
        span=unknown.span,
        before=np.inf if unknown.bands and is_ideal.all() else prior.start,
        after=round(after, 10) + 0.0,
        sigma=float(sigma * after if is_factor else sigma),
        low=figure_at(unknown, prior, max(offset - reach, prior.low)),
        high=figure_at(unknown, prior, min(offset + reach, prior.high)),
        prior_sigma=prior.sigma * prior.start if is_factor else prior.sigma,
        at_bound=bool(min(offset - prior.low, prior.high - offset) < 10.0**-prior.decimals / 2),
    )


def confounded_groups(curvature: Matrix) -> list[list[int]]:
    """Groups of unknowns that trade against each other, from the cost's curvature in units of the priors.

    A pair shows as a strong correlation. Where many share one effect, as the noise figures of a line do, no pair is
    strongly correlated, but their effects on the data are alike.
    """
    from scipy.sparse.csgraph import connected_components

    covariance = np.linalg.inv(curvature)
    is_loose = np.sqrt(np.diag(covariance)) > _LOOSE
    correlated = np.abs(normalized(covariance)) > _CORRELATED
    alike = np.abs(normalized(curvature - np.eye(len(curvature)))) > _ALIKE
    count, labels = connected_components((correlated | alike) & is_loose[:, None] & is_loose, directed=False)
    groups = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    return [group for group in groups if len(group) > 1]


def normalized(matrix: Matrix) -> Matrix:
    """A symmetric matrix scaled to a unit diagonal."""
    size = np.sqrt(np.maximum(np.diag(matrix), np.finfo(float).tiny))
    return matrix / size / size[:, None]


def remedy(group: Sequence[Unknown], observations: Sequence[Observation]) -> str:
    """What to measure next, as a sentence."""
    keys = {each.key for each in group}
    terms = {each.term for each in group}
    lossy_spans = {each.span for each in group if each.key in CONNECTORS or each.term == FLAT}
    unmeasured = lossy_spans - {each.setting.span for each in observations if each.quantity == "span_gain_db"}
    pumped_spans = {each.span for each in group if each.key == GAIN_SCALE}
    unpumped = pumped_spans - {each.setting.span for each in observations if each.quantity == "on_off_gain_db"}
    fiber_places = [(each.span, each.address.parent) for each in group if each.key in (GAIN_SCALE, EXTRA_LOSS)]
    has_sections = len(set(fiber_places)) > len({span for span, _ in fiber_places})
    advice = {
        "span_gain_db with the pumps off": bool(unmeasured),
        "on_off_gain_db of each span": bool(unpumped),
        "on_off_gain_db of the shortest and of the longest pump, each alone": WATER_PEAK in terms,
        "span_gain_db at channels toward 1610 nm": INFRARED in terms,
        "on_off_gain_db of single pumps at other wavelengths": GAIN_SHAPE in keys,
        "span_gain_db at a high and at a low launch, whose tilts show the power inside the fiber": (
            not keys.isdisjoint(CONNECTORS)
        ),
        "each connector and section with an OTDR": has_sections or not keys.isdisjoint(CONNECTORS),
        "osnr_db with one span's pumps turned down at a time, or each amplifier on its own": NOISE_FIGURE in keys,
        "snr_db at a low and at a high launch, or the transceiver back to back": TRANSCEIVER in keys,
    }
    wanted = [text for text, applies in advice.items() if applies]
    return f"Measure {'; '.join(wanted or ['on_off_gain_db at other pump powers and wavelengths'])}."


@dataclass(frozen=True)
class Posterior:
    """A Gaussian around the fitted offsets. The curvature and the bounds are in units of the priors' `sigma`."""

    link_at: Callable[[Vector], Link]
    offsets: Vector
    curvature: Matrix
    sigma: Vector
    low: Vector
    high: Vector

    def __call__(self, random: np.random.Generator) -> Link:
        """Draw a link. A draw beyond a bound moves to the likeliest point within them, which keeps its correlations."""
        from scipy.optimize import lsq_linear

        root = np.linalg.cholesky(self.curvature).T
        whitened = root @ (self.offsets / self.sigma) + random.normal(size=len(self.offsets))
        x = lsq_linear(root, whitened, (self.low, self.high), method="bvls").x
        return self.link_at(self.sigma * np.clip(x, self.low, self.high))
