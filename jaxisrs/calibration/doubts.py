"""A calibration's warnings, as sentences."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxisrs.calibration.checking import dissenting_spectra, weak_pumps
from jaxisrs.calibration.fit import Fit, LeastSquares, Quadratic, misfit
from jaxisrs.calibration.observations import Observation
from jaxisrs.calibration.result import Comparison, FittedParameter, rms

_HIGH_MISFIT = 2.0
_HIGH_UNSEEN_MISFIT = 4.0  # a prediction carries the fit's own uncertainty too
_FAR_FROM_PRIOR = 4.0
_NAMED_POINTS = 3
_STANDS_IN = "it may stand in for something else that is wrong in the scenario or in the measurements"
_CHECK_BOTH = "Check its settings, and the line too: it may be the only one to show a failing pump or a new loss"


def doubts_on_fit(problem: LeastSquares, fit: Fit, parameters: Sequence[FittedParameter]) -> Iterator[str]:
    if not fit.settled:
        yield "the fit stopped before it settled, so its figures and their intervals are rough"
    as_stated = fit.scaled(problem.widening)
    if (ratio := misfit(as_stated.residuals)) > _HIGH_MISFIT:
        yield (
            f"the misfit is {ratio:.1f} times sigma_db, so the model does not explain these measurements: check the "
            "settings, the pumps, the lengths and the fiber, or raise sigma_db. The intervals are widened to match"
        )
    for index, residual in dissenting_spectra(problem, as_stated):
        observation = problem.observations[index]
        error_db = residual * observation.sigma_db[problem.counted[index]]
        yield (
            f"{observation.place} disagrees with the rest: a fit to the others misses it by {rms(error_db):.2f} dB "
            f"rms. {_CHECK_BOTH}. Only if the measurement is at fault, keep it out of the fit with hold_out = true"
        )
    yield from _doubts_on_parameters(fit, parameters)


def notes_on_pumps(problem: LeastSquares, fit: Fit, parameters: Sequence[FittedParameter]) -> dict[str, float]:
    """A sentence for each pump that may be weak, with the share of its power that would be left."""
    notes = {}
    spans = problem.predictor.pump_spans
    for weak in weak_pumps(problem, fit):
        span = spans[weak.pump]
        index = weak.pump - spans.index(span)
        wavelength_nm = problem.predictor.link.spans[span].pumps.wavelength_nm[index]
        sentence = (
            f"a weak pump explains the measurements too: spans[{span}].pumps[{index}] ({wavelength_nm:g} nm) at about "
            f"{100 * weak.share:.0f} % of its stated power. The fit takes each pump as stated, so measure that one's "
            "power before you trust the fitted figures and their intervals, above all "
            f"{parameters[int(np.argmax(weak.priors_spared))].name}"
        )
        notes[sentence] = weak.share
    return notes


def _doubts_on_parameters(fit: Fit, parameters: Sequence[FittedParameter]) -> Iterator[str]:
    # A connector that is stated as 0 dB starts at its bound, which is no news unless the data press against it.
    model = Quadratic.at(fit.x, fit.residuals)
    covariance = np.linalg.inv(model.curvature)
    pressure = np.abs(covariance @ model.gradient) / np.sqrt(np.diag(covariance))
    for parameter, pressed_sigmas, moved_sigmas in zip(parameters, pressure, np.abs(fit.x), strict=True):
        if parameter.at_bound and (parameter.after != parameter.before or pressed_sigmas > 2):
            yield f"{parameter.name} is at its bound of {parameter.after:.4g}: {_STANDS_IN}"
        elif moved_sigmas > _FAR_FROM_PRIOR:
            yield f"{parameter.name} moved {moved_sigmas:.1f} times its prior, to {parameter.after:.4g}: {_STANDS_IN}"


def doubts_on_spectrum(observation: Observation, comparison: Comparison) -> Iterator[str]:
    error_db = comparison.measured_db - comparison.after_db
    if np.isnan(error_db).any():
        yield f"{observation.place}: the fitted line has no solution at these settings, so its error is not known"
    if comparison.stray.any():
        points = zip(comparison.frequency_thz[comparison.stray], error_db[comparison.stray], strict=True)
        listed = [f"{frequency_thz:.3f} THz by {db:+.2f} dB" for frequency_thz, db in points]
        yield (
            f"{observation.place}: {len(listed)} point(s) disagree with the rest, and are left out as outliers: "
            f"{', '.join(listed[:_NAMED_POINTS])}"
        )
    if observation.hold_out and rms((error_db / observation.sigma_db)[~comparison.stray]) > _HIGH_UNSEEN_MISFIT:
        yield (
            f"{observation.place} is held out, and the fit misses it by {comparison.after_rms_db:.2f} dB rms, far "
            f"more than sigma_db. {_CHECK_BOTH}. If both are sound, measure more at settings like it"
        )
