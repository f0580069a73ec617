"""`calibrate`: a link and its measurements in, a `Calibration` out."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxisrs.calibration import validity
from jaxisrs.calibration.fit import NO_SOLUTION, Fit, LeastSquares, Predictor, gauss_newton, noise_share, rms
from jaxisrs.calibration.measurement import Measurement, Vector
from jaxisrs.calibration.observations import Observation, observe
from jaxisrs.calibration.result import Calibration, Comparison, Posterior
from jaxisrs.calibration.unknowns import OWN, Choice, adjustable, every_unknown, reaching, shifted, wave_reach_nm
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
    steps = itertools.count(1)
    with jax.enable_x64(True):
        check_own_classes(link, model)
        observations = observe(link, measurements)
        with muted():
            calibration = _calibration(
                link, observations, fit, model, lambda misfit: progress and progress(next(steps), misfit)
            )
    for message in calibration.warnings:
        warnings.warn(message, ValidityWarning, stacklevel=2)
    return calibration


def _calibration(
    link: Link, observations: list[Observation], choice: Choice, model: Model, on_step: Callable[[float], object]
) -> Calibration:
    fitted = [each for each in observations if not each.hold_out]
    reach_nm = wave_reach_nm(link, observations)
    chosen = every_unknown(link, choice, reach_nm)
    unknowns = reaching(chosen, fitted)
    predictor = Predictor(adjustable(link, unknowns, reach_nm), unknowns, observations, model)
    problem = _problem(predictor, fitted)
    if not problem.free.any():
        keys = ", ".join(sorted({each.address.key if each.key == OWN else each.key for each in chosen}))
        raise InputError(f"no measurement depends on {keys or 'what fit names'}, so there is nothing to fit")
    before_db = list(_spectra_as_written(link, predictor))
    fit = _robust_fit(problem, on_step)

    moved = list(itertools.compress(unknowns, problem.free))
    offsets = problem.offsets(fit.x)
    offsets[problem.free] = [each.rounded(offset) for each, offset in zip(moved, offsets[problem.free], strict=True)]
    # The data are taken to be as noisy as they turned out, if that is more than was stated.
    prior = np.eye(len(moved))
    curvature = (fit.quadratic.curvature - prior) / max(fit.misfit, 1) ** 2 + prior
    posterior = Posterior(adjustable(link, moved, reach_nm), moved, offsets[problem.free], curvature)
    parameters = posterior.parameters()
    spectra = tuple(map(partial(_comparison, fit), observations, before_db, predictor.spectra_db(offsets)))
    notes = validity.notes_on_pumps(fit, parameters)
    sentences = itertools.chain(
        validity.warnings_on_fit(fit, parameters),
        (sentence for sentence, share in notes.items() if share < _FAILING_SHARE),
        *map(validity.warnings_on_spectrum, observations, spectra),
    )
    return Calibration(
        link=shifted(posterior.link, moved, posterior.offsets),
        start_link=link,
        parameters=parameters,
        correlation=posterior.correlation(),
        confounded=posterior.confounded(fitted),
        unmoved=tuple(each.name for each in chosen if each not in moved),
        spectra=spectra,
        misfit=fit.problem.sigma_scale * fit.misfit,
        warnings=tuple(sentences),
        _notes=tuple(notes),
        _posterior=posterior,
    )


def _problem(predictor: Predictor, fitted: list[Observation]) -> LeastSquares:
    """The problem in those unknowns that the data can move."""
    free = np.full(len(predictor.unknowns), True)
    problem = LeastSquares(predictor, {each: np.full(len(each.measured_db), True) for each in fitted}, free.copy())
    if predictor.unknowns:
        effect = sum(np.sum(each.slopes**2, axis=0) for each in problem.solved_at(0.0 * free).residuals.values())
        weakest_first = np.argsort(effect)
        free[weakest_first] = np.cumsum(np.take(effect, weakest_first)) > _UNMOVED
    return replace(problem, free=free)


def _spectra_as_written(link: Link, predictor: Predictor) -> Iterator[Vector]:
    """The model before the fit, without the noise that `adjustable` gave to an ideal transceiver."""
    given, start = (noise_share(np.asarray(each.channels.transceiver_snr_db)) for each in (link, predictor.link))
    spectra_db = predictor.spectra_db(np.zeros(len(predictor.unknowns)))
    for observation, model_db in zip(predictor.observations, spectra_db, strict=True):
        if np.isnan(model_db).any():
            raise SolveError(f"{observation.place}: {NO_SOLUTION}")
        if observation.quantity == "snr_db":
            model_db = -DB_PER_NEPER * np.log(noise_share(model_db) - observation.sampling.read(start - given))
        yield model_db


def _robust_fit(problem: LeastSquares, on_step: Callable[[float], object]) -> Fit:
    """Fit until the NLI model is matched, stray points are left out, and the errors are as large as the misfit."""
    predictor = problem.predictor
    x = np.zeros(problem.free.sum())
    # A span is far cheaper to solve than the line, and its measurements bring the fit most of the way.
    of_spans = problem.of_spans(range(len(predictor.link.spans)))
    if 0 < len(of_spans.counted) < len(problem.counted):
        x = gauss_newton(of_spans, x, on_step).x
        predictor.match(problem.offsets(x))
    fit = gauss_newton(problem, x, on_step)
    for _ in range(_MOST_ROUNDS):
        offsets = problem.offsets(fit.x)
        change_db = predictor.match(offsets)
        models_db = {each: predictor.predict(each, offsets, with_slopes=False).value for each in problem.counted}
        counted = {each: ~validity.stray_points(each, model_db) for each, model_db in models_db.items()}
        if change_db >= _MATCHED_DB or not all(map(np.array_equal, counted.values(), problem.counted.values())):
            problem = replace(problem, counted=counted)
        elif fit.misfit > _UNDERSTATED:
            # Data that claim too small an error would drag what they cannot tell apart far from the priors.
            problem = replace(problem, sigma_scale=problem.sigma_scale * fit.misfit)
        else:
            break
        fit = gauss_newton(problem, fit.x, on_step)
    return fit


def _comparison(fit: Fit, observation: Observation, before_db: Vector, after_db: Vector) -> Comparison:
    if observation.hold_out:
        stray = validity.stray_points(observation, after_db)
        unseen_rms_db: float | None = rms((after_db - observation.measured_db)[~stray])
    else:
        stray = ~fit.problem.counted[observation]
        has_held_out = len(fit.residuals) < len(fit.problem.predictor.observations)
        unseen_rms_db = None if has_held_out else rms(validity.left_out_db(fit, observation))
    return Comparison(
        name=observation.name,
        quantity=observation.quantity,
        span=observation.setting.span,
        hold_out=observation.hold_out,
        frequency_thz=observation.frequency_thz,
        measured_db=observation.measured_db,
        before_db=before_db,
        after_db=after_db,
        stray=stray,
        unseen_rms_db=unseen_rms_db,
    )
