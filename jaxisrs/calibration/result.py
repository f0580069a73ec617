"""What `calibrate` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.calibration.measurement import Vector
from jaxisrs.errors import InputError
from jaxisrs.link import Link
from jaxisrs.link.numbers import as_count

if TYPE_CHECKING:
    import pandas as pd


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
    _draw: Callable[[np.random.Generator], Link] | None = field(default=None, kw_only=True)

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
        if self._draw is None:
            raise InputError("only a Calibration that calibrate has returned can draw links")
        random = np.random.default_rng(seed)
        return tuple(self._draw(random) for _ in range(as_count("count", count, 100_000)))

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


def rms(values: Vector) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
