"""What `calibrate` returns: each fitted figure with its uncertainty, and those that the data cannot tell apart."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxisrs.calibration import unknowns as kinds
from jaxisrs.calibration.fit import Matrix, in_sigmas, rms
from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.observations import Observation
from jaxisrs.calibration.unknowns import Unknown, shifted
from jaxisrs.errors import InputError
from jaxisrs.link import Link
from jaxisrs.link.numbers import as_count

if TYPE_CHECKING:
    import pandas as pd

_SIGMAS_IN_95_PERCENT = 1.96
_LOOSE = 0.15  # of the prior's σ: an unknown that is known better than this is told apart from the rest
_CORRELATED = 0.7
_ALIKE = 0.99  # the cosine between two unknowns' effects on the data


@dataclass(frozen=True)
class FittedParameter:
    """One figure of the line, before and after.

    Attributes:
        name: Such as `"spans[0].connector_out_db"` or `"spans[2].extra_loss_db_km (water peak)"`.
        key: Its kind, as `fit` names it, or `"parameter"` for a `Parameter`.
        span: Its index in `link.spans`, or `None` for the transceiver.
        before: In the link that was given. For a noise figure that is a curve, the curve's lowest value.
        after: In the fitted link.
        sigma: The standard error of `after`.
        low: The lower end of its 95 % interval.
        high: The upper end.
        prior_sigma: The standard error that was assumed before the fit.
        at_bound: Whether it ended at a physical bound.
    """

    name: str
    key: str
    span: int | None
    before: float
    after: float
    sigma: float
    low: float
    high: float
    prior_sigma: float
    at_bound: bool


@dataclass(frozen=True, eq=False)
class Comparison:
    """One measured spectrum beside the model. Arrays have shape (points,), in rising frequency.

    Attributes:
        name: The measurement's, or empty.
        quantity: Such as `"snr_db"`.
        span: The span that was measured, or `None` for the line.
        hold_out: Whether it was kept out of the fit.
        frequency_thz: The points that lie among the channels.
        measured_db: Their values.
        before_db: The model of the link that was given.
        after_db: The model of the fitted link.
        stray: The points that disagree with their neighbors. They are out of the fit, and out of every error.
        unseen_rms_db: The error of a fit that did not see this spectrum. It is `None` for a fitted spectrum where
            some other is held out. Of a lone spectrum, each fifth is left out in turn.
    """

    name: str
    quantity: str
    span: int | None
    hold_out: bool
    frequency_thz: Vector
    measured_db: Vector
    before_db: Vector
    after_db: Vector
    stray: Bool[np.ndarray, " n"]
    unseen_rms_db: float | None

    @property
    def before_rms_db(self) -> float:
        """The rms error of the link that was given."""
        return rms((self.before_db - self.measured_db)[~self.stray])

    @property
    def after_rms_db(self) -> float:
        """The rms error of the fitted link."""
        return rms((self.after_db - self.measured_db)[~self.stray])


@dataclass(frozen=True)
class Confounded:
    """Parameters that the data cannot tell apart, by their `names`, and a `remedy` that says what to measure."""

    names: tuple[str, ...]
    remedy: str


@dataclass(frozen=True)
class Posterior:
    """A Gaussian around the fitted offsets of an `adjustable` link. The curvature is in units of the priors' σ."""

    link: Link
    unknowns: Sequence[Unknown]
    offsets: Vector
    curvature: Matrix

    def parameters(self) -> tuple[FittedParameter, ...]:
        sigmas = np.sqrt(np.diag(np.linalg.inv(self.curvature))) * [each.prior.sigma for each in self.unknowns]
        return tuple(map(_estimate, self.unknowns, self.offsets, sigmas))

    def correlation(self) -> Matrix:
        return _unit_diagonal(np.linalg.inv(self.curvature))

    def confounded(self, observations: Sequence[Observation]) -> tuple[Confounded, ...]:
        """Groups of unknowns that trade against each other.

        A pair shows as a strong correlation. Where many share one effect, as the noise figures of a line do, no pair
        is strongly correlated, but their effects on the data are alike.
        """
        is_loose = np.sqrt(np.diag(np.linalg.inv(self.curvature))) > _LOOSE
        correlated = np.abs(self.correlation()) > _CORRELATED
        alike = np.abs(_unit_diagonal(self.curvature - np.eye(len(self.curvature)))) > _ALIKE
        trades = (correlated | alike) & is_loose[:, None] & is_loose
        count, labels = scipy.sparse.csgraph.connected_components(trades, directed=False)
        components = (list(compress(self.unknowns, labels == label)) for label in range(count))
        groups = [group for group in components if len(group) > 1]
        return tuple(Confounded(tuple(each.name for each in group), _remedy(group, observations)) for group in groups)

    def draw(self, random: np.random.Generator) -> Link:
        """A draw beyond a bound moves to the likeliest point within them, which keeps its correlations."""
        sigma, bounds = in_sigmas([each.prior for each in self.unknowns])
        root = np.linalg.cholesky(self.curvature).T
        whitened = root @ (self.offsets / sigma) + random.normal(size=len(self.offsets))
        x = scipy.optimize.lsq_linear(root, whitened, bounds, method="bvls").x
        return shifted(self.link, self.unknowns, sigma * np.clip(x, *bounds))


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """A fitted link, and how far to trust it.

    Attributes:
        link: The fitted `Link`. Save it with `save(scenario.replace(link=calibration.link), path)`.
        start_link: The link that was given.
        parameters: Each fitted figure, with `name`, `before`, `after`, `sigma`, and the 95 % interval `low` to `high`.
        correlation: Between the parameters, shape (parameters, parameters).
        confounded: Each group of parameters that the data cannot tell apart, with `names` and a `remedy`.
        unmoved: The names of the parameters that were left as they are, as the data hardly depend on them.
        spectra: For each measurement, its `frequency_thz`, `measured_db`, `before_db` and `after_db`, and the errors
            `before_rms_db`, `after_rms_db` and `unseen_rms_db`.
        misfit: The rms residual of the fitted points in units of `sigma_db`. Above 1, it widens every interval.
        warnings: Each warning, as a sentence.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> loss = ji.Spectrum(frequency_thz=[193.1, 193.6], value=[-17.0, -17.0])
        >>> calibration = ji.calibrate(link, ji.Measurement(span_gain_db=loss), fit=["connector_out_db"])
        >>> drawn_db = [each.spans[0].connector_out_db for each in calibration.draw_links(500)]
        >>> print(np.std(drawn_db).round(2), round(calibration.parameters[0].sigma, 2))
        0.07 0.07
    """

    link: Link
    start_link: Link
    parameters: tuple[FittedParameter, ...]
    correlation: Float[np.ndarray, "parameters parameters"]
    confounded: tuple[Confounded, ...]
    unmoved: tuple[str, ...]
    spectra: tuple[Comparison, ...]
    misfit: float
    warnings: tuple[str, ...]
    _notes: tuple[str, ...] = field(default=(), kw_only=True)  # for the report
    _posterior: Posterior | None = field(default=None, kw_only=True)

    @property
    def unseen_rms_db(self) -> float:
        """The rms error on the held-out spectra or, where none is marked, on each spectrum left out in turn."""
        unseen = [each for each in self.spectra if each.unseen_rms_db is not None]
        squares = np.square(np.array([each.unseen_rms_db for each in unseen]))
        return float(np.sqrt(np.average(squares, weights=[np.sum(~each.stray) for each in unseen])))

    def draw_links(self, count: int, seed: int = 0) -> tuple[Link, ...]:
        """Return `count` links drawn from the posterior: lines that explain the measurements about as well as `link`.

        The spread of a result over them is its uncertainty. They share one shape, and so one compiled program.
        """
        if self._posterior is None:
            raise InputError("only a Calibration that calibrate has returned can draw links")
        random = np.random.default_rng(seed)
        return tuple(self._posterior.draw(random) for _ in range(as_count("count", count, 100_000)))

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row for each parameter, indexed by its name."""
        import pandas as pd

        keys = [each.name for each in fields(FittedParameter) if each.name not in ("key", "span")]
        return pd.DataFrame({key: [getattr(each, key) for each in self.parameters] for key in keys}).set_index("name")

    def __repr__(self) -> str:
        headline = (
            f"Calibration({len(self.parameters)} parameter(s) from {len(self.spectra)} measurement(s), "
            f"misfit {self.misfit:.2f} σ, {self.unseen_rms_db:.2f} dB rms on unseen data)"
        )
        notes = (f"  note: {line}" for line in self._notes if line not in self.warnings)
        return "\n".join([headline, *(f"  warning: {line}" for line in self.warnings), *notes])


def _estimate(unknown: Unknown, offset: float, sigma: float) -> FittedParameter:
    """`sigma` is the offset's standard error, in the absence of bounds."""
    prior = unknown.prior
    return FittedParameter(
        name=unknown.name,
        key=unknown.key,
        span=unknown.address.span,
        before=np.inf if prior is kinds.IDEAL_TRANSCEIVER else prior.start,
        after=round(unknown.figure(offset), 10) + 0.0,
        sigma=unknown.figure_sigma(unknown.figure(offset), sigma),
        low=unknown.figure(max(offset - _SIGMAS_IN_95_PERCENT * sigma, prior.low)),
        high=unknown.figure(min(offset + _SIGMAS_IN_95_PERCENT * sigma, prior.high)),
        prior_sigma=unknown.figure_sigma(prior.start, prior.sigma),
        at_bound=bool(min(offset - prior.low, prior.high - offset) < 10.0**-prior.decimals / 2),
    )


def _unit_diagonal(matrix: Matrix) -> Matrix:
    size = np.sqrt(np.maximum(np.diag(matrix), np.finfo(float).tiny))
    return matrix / size / size[:, None]


def _remedy(group: Sequence[Unknown], observations: Sequence[Observation]) -> str:
    """What to measure next, as a sentence."""
    keys = {each.key for each in group}
    terms = {each.term for each in group}
    lossy_spans = {each.address.span for each in group if each.key in kinds.CONNECTORS or each.term == kinds.FLAT}
    unmeasured = lossy_spans - {each.setting.span for each in observations if each.quantity == "span_gain_db"}
    pumped_spans = {each.address.span for each in group if each.key == kinds.GAIN_SCALE}
    unpumped = pumped_spans - {each.setting.span for each in observations if each.quantity == "on_off_gain_db"}
    fibers = {each.address.parent for each in group if each.key in (kinds.GAIN_SCALE, kinds.EXTRA_LOSS)}
    has_sections = len(fibers) > len({each.span for each in fibers})
    has_connectors = not keys.isdisjoint(kinds.CONNECTORS)
    advice = {
        "span_gain_db with the pumps off": bool(unmeasured),
        "on_off_gain_db of each span": bool(unpumped),
        "on_off_gain_db of the shortest and of the longest pump, each alone": kinds.WATER_PEAK in terms,
        "span_gain_db at channels toward 1610 nm": kinds.INFRARED in terms,
        "on_off_gain_db of single pumps at other wavelengths": kinds.GAIN_SHAPE in keys,
        "span_gain_db at a high and at a low launch, whose tilts show the power inside the fiber": has_connectors,
        "each connector and section with an OTDR": has_sections or has_connectors,
        "osnr_db with one span's pumps turned down at a time, or each amplifier on its own": kinds.NOISE_FIGURE in keys,
        "snr_db at a low and at a high launch, or the transceiver back to back": kinds.TRANSCEIVER in keys,
    }
    wanted = [text for text, applies in advice.items() if applies]
    return f"Measure {'; '.join(wanted or ['on_off_gain_db at other pump powers and wavelengths'])}."
