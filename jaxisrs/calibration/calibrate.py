"""`calibrate`: a link and its measurements in, a `Calibration` out."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Bool

from jaxisrs.calibration.fit import Fit, LeastSquares, descend, misfit, solvable_residuals
from jaxisrs.calibration.measurement import Measurement, Vector
from jaxisrs.calibration.observations import Observation, observe
from jaxisrs.calibration.prediction import Predictor
from jaxisrs.calibration.result import Calibration, Comparison, Confounded, rms
from jaxisrs.calibration.uncertainty import (
    Posterior,
    confounded_groups,
    estimate,
    normalized,
    parameter_name,
    remedy,
    widened_curvature,
)
from jaxisrs.calibration.unknowns import (
    Choice,
    Unknown,
    adjustable,
    every_unknown,
    prior_of,
    reaching,
    rounded_offset,
    shifted,
    wave_reach_nm,
)
from jaxisrs.calibration.validity import (
    left_out_residuals,
    notes_on_pumps,
    stray_points,
    warnings_on_fit,
    warnings_on_spectrum,
)
from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.errors import InputError, SolveError, ValidityWarning, expect, muted
from jaxisrs.link import Link
from jaxisrs.link.numbers import is_traced
from jaxisrs.nli.model import AbstractNli
from jaxisrs.snr.evaluation import Model, check_own_classes, runnable

_UNMOVED = 0.1  # what the unknowns that are left alone may add to the cost, all together, at one σ of their priors
_MATCHED_DB = 0.005
_UNDERSTATED = 1.2  # a misfit above this is seldom chance
_MOST_ROUNDS = 6
_FAILING_SHARE = 0.75  # of a pump's power. Above it, a real fiber's water peak is as likely a cause


def calibrate(
    link: Link,
    measurements: Measurement | Sequence[Measurement],
    *,
    fit: Choice = None,
    nli: AbstractNli | str = "closed-form",
    coherent: bool = True,
    gap_db: float = 0.0,
    droop: bool = False,
    progress: Callable[[int, float], None] | None = None,
) -> Calibration:
    """Fit each span's Raman gain, loss, connectors and noise figure, and the transceiver, to measurements.

    It minimizes Σ ((model − measured)/sigma_db)² + Σ (change/prior)² within physical bounds, in float64.
    `docs/calibration.md` gives the priors, and says what to measure.

    Args:
        link: The `Link` as it is planned, or as it is best known.
        measurements: `Measurement`s, such as `load_measurements` returns.
        fit: The kinds of parameter that may change: any of `"raman_gain_scale"`, `"extra_loss_db_km"`,
            `"connector_in_db"`, `"connector_out_db"`, `"noise_figure_db"` and `"transceiver_snr_db"`. `None` or
            `"default"` is all of those. `"raman_gain_shape"` adds a correction to the gain spectrum. A list may
            also hold a `Parameter`, with its `sigma`, for any other number, such as those of an amplifier of your own.
        nli: As in `evaluate`, and so are `coherent` and `droop`.
        gap_db: Bears on no measurement. It is accepted so that a scenario's model can be passed whole.
        progress: Called after each step, with its number and the rms residual in units of `sigma_db`.

    Raises:
        InputError: For a measurement that does not suit the link, or that no chosen parameter bears on.
        SolveError: If the line has no solution at the settings of a measurement.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> loss = ji.Spectrum(frequency_thz=[193.1, 193.6], value=[-17.0, -17.0])
        >>> calibration = ji.calibrate(link, ji.Measurement(span_gain_db=loss), fit=["connector_out_db"])
        >>> print(calibration.link.spans[0].connector_out_db.round(1))
        1.0
    """
    if is_traced(expect("link", link, Link)) or link.channels.frequency_thz.ndim != 1:
        raise InputError("calibrate takes one link, outside jit, grad and vmap")
    model = runnable(Model(nli, coherent, gap_db, droop))
    unknowns = every_unknown(link, fit)
    with jax.enable_x64(True):
        check_own_classes(link, model)
        observations = observe(link, measurements)
        with muted():
            calibration = _Calibrator(link, observations, unknowns, model, progress).run()
    for message in calibration.warnings:
        warnings.warn(message, ValidityWarning, stacklevel=2)
    return calibration


class _Calibrator:
    def __init__(
        self,
        link: Link,
        observations: list[Observation],
        chosen: list[Unknown],
        model: Model,
        progress: Callable[[int, float], None] | None,
    ) -> None:
        self._link = link
        self._observations = observations
        self._fitted = [each for each in observations if not each.hold_out]
        self._chosen = chosen
        self._progress = progress
        self._steps = itertools.count(1)
        self._reach_nm = wave_reach_nm(link, observations)
        self._unknowns = reaching(chosen, self._fitted)
        self._priors = [prior_of(each, link, self._reach_nm) for each in self._unknowns]
        self._predictor = Predictor(adjustable(link, self._unknowns, self._reach_nm), self._unknowns, model)

    def run(self) -> Calibration:
        problem = self._problem()
        before_db = self._predictions(np.zeros(len(self._unknowns)), as_written=True)
        x = np.zeros(problem.free.sum())
        # A span is far cheaper to solve than the line, and its measurements bring the fit most of the way.
        of_spans = problem.of_spans(range(len(self._link.spans)))
        if 0 < len(of_spans.observations) < len(problem.observations):
            x = descend(of_spans, x, self._on_step).x
            self._match(problem.offsets(x))
        fit = descend(problem, x, self._on_step)
        for _ in range(_MOST_ROUNDS):
            change_db = self._match(problem.offsets(fit.x))
            counted = [~self._stray(each, problem.offsets(fit.x)) for each in self._fitted]
            if change_db >= _MATCHED_DB or not all(map(np.array_equal, counted, problem.counted)):
                problem = replace(problem, counted=counted)
            elif misfit(fit.residuals) > _UNDERSTATED:
                # Data that claim too small an error would drag what they cannot tell apart far from the priors.
                problem = replace(problem, widening=problem.widening * misfit(fit.residuals))
            else:
                break
            fit = descend(problem, fit.x, self._on_step)
        return self._calibration(problem, fit, before_db)

    def _problem(self) -> LeastSquares:
        """The problem in those unknowns that the data can move."""
        sigma = np.array([each.sigma for each in self._priors])
        problem = LeastSquares(
            predictor=self._predictor,
            observations=self._fitted,
            counted=[np.full(len(each.measured_db), True) for each in self._fitted],
            sigma=sigma,
            low=np.array([each.low for each in self._priors]) / sigma,
            high=np.array([each.high for each in self._priors]) / sigma,
            free=np.full(len(sigma), True),
        )
        free = np.full(len(sigma), False)
        if self._unknowns:
            effect = sum(np.sum(each.slopes**2, axis=0) for each in solvable_residuals(problem, np.zeros(len(sigma))))
            weakest_first = np.argsort(effect)
            free[weakest_first] = np.cumsum(np.take(effect, weakest_first)) > _UNMOVED
        if not free.any():
            keys = sorted({each.address.key if each.own_prior else each.key for each in self._chosen})
            raise InputError(
                f"no measurement depends on {', '.join(keys) or 'what fit names'}, so there is nothing to fit"
            )
        return replace(problem, free=free)

    def _on_step(self, misfit: float) -> None:
        if self._progress:
            self._progress(next(self._steps), misfit)

    def _match(self, offsets: Vector) -> float:
        return self._predictor.match(self._observations, offsets)

    def _stray(self, observation: Observation, offsets: Vector) -> Bool[np.ndarray, " points"]:
        model_db = self._predictor.predict(observation, offsets, with_slopes=False).value_db
        return stray_points((model_db - observation.measured_db) / observation.sigma_db)

    def _predictions(self, offsets: Vector, as_written: bool = False) -> list[Vector]:
        """The model at every observation's points, also the held-out ones. A finished fit keeps its failures as NaN."""
        while True:
            self._match(offsets)
            found = [self._predictor.predict(each, offsets, with_slopes=False).value_db for each in self._observations]
            failed = [each for each, db in zip(self._observations, found, strict=True) if np.isnan(db).any()]
            if not failed:
                return list(map(self._as_written, self._observations, found)) if as_written else found
            if self._predictor.refine():
                continue
            if as_written:
                raise SolveError(f"{failed[0].place}: the line has no solution at these settings")
            return found

    def _as_written(self, observation: Observation, model_db: Vector) -> Vector:
        """Without the noise that `adjustable` gave to an ideal transceiver."""
        if observation.quantity != "snr_db":
            return model_db
        given, start = (
            np.exp(-np.asarray(link.channels.transceiver_snr_db) / DB_PER_NEPER)
            for link in (self._link, self._predictor.link)
        )
        return -DB_PER_NEPER * np.log(np.exp(-model_db / DB_PER_NEPER) - observation.sampling.read(start - given))

    def _calibration(self, problem: LeastSquares, fit: Fit, before_db: list[Vector]) -> Calibration:
        free = np.flatnonzero(problem.free)
        unknowns = [self._unknowns[index] for index in free]
        offsets = problem.offsets(fit.x)
        for index in free:
            offsets[index] = rounded_offset(self._unknowns[index], self._priors[index], offsets[index])

        curvature = widened_curvature(fit, misfit(fit.residuals))
        covariance = np.linalg.inv(curvature)
        sigmas = np.sqrt(np.diag(covariance)) * problem.sigma[free]
        parameters = [
            estimate(self._unknowns[index], self._priors[index], self._link, offsets[index], sigma)
            for index, sigma in zip(free, sigmas, strict=True)
        ]
        confounded = [
            Confounded(tuple(parameters[i].name for i in group), remedy([unknowns[i] for i in group], self._fitted))
            for group in confounded_groups(curvature)
        ]
        unmoved = [each for each in self._chosen if each not in unknowns]
        spectra = self._comparisons(problem, fit, before_db, self._predictions(offsets))
        notes = notes_on_pumps(problem, fit, parameters)
        sentences = itertools.chain(
            warnings_on_fit(problem, fit, parameters),
            (sentence for sentence, share in notes.items() if share < _FAILING_SHARE),
            *map(warnings_on_spectrum, self._observations, spectra),
        )
        link_at = partial(shifted, adjustable(self._link, unknowns, self._reach_nm), unknowns)
        return Calibration(
            link=link_at(offsets[free]),
            start_link=self._link,
            parameters=tuple(parameters),
            correlation=normalized(covariance),
            confounded=tuple(confounded),
            unmoved=tuple(parameter_name(each, self._link) for each in unmoved),
            spectra=tuple(spectra),
            misfit=problem.widening * misfit(fit.residuals),
            warnings=tuple(sentences),
            _notes=tuple(notes),
            _draw=Posterior(
                link_at, offsets[free], curvature, *(each[free] for each in (problem.sigma, problem.low, problem.high))
            ),
        )

    def _comparisons(
        self, problem: LeastSquares, fit: Fit, before_db: list[Vector], after_db: list[Vector]
    ) -> list[Comparison]:
        counted = dict(zip(self._fitted, problem.counted, strict=True))
        left_out = {}
        if len(self._fitted) == len(self._observations):
            left_out = dict(zip(self._fitted, left_out_residuals(problem, fit), strict=True))
        comparisons = []
        for observation, before, after in zip(self._observations, before_db, after_db, strict=True):
            error_db = after - observation.measured_db
            stray = stray_points(error_db / observation.sigma_db) if observation.hold_out else ~counted[observation]
            unseen_rms_db = None
            if observation.hold_out:
                unseen_rms_db = rms(error_db[~stray])
            elif left_out:
                unseen_rms_db = rms(left_out[observation] * problem.widening * observation.sigma_db[~stray])
            comparisons.append(
                Comparison(
                    name=observation.name,
                    quantity=observation.quantity,
                    span=observation.setting.span,
                    hold_out=observation.hold_out,
                    frequency_thz=observation.frequency_thz,
                    measured_db=observation.measured_db,
                    before_db=before,
                    after_db=after,
                    stray=stray,
                    unseen_rms_db=unseen_rms_db,
                )
            )
        return comparisons
