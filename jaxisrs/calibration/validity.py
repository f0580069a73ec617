"""How far a fit can be trusted: what it predicts of unseen data, which data disagree, and its warnings."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxisrs.calibration.fit import Fit, Linearized, Quadratic, gauss_newton, rms
from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.observations import Observation, pump_spans
from jaxisrs.calibration.result import Comparison, FittedParameter
from jaxisrs.errors import SolveError

_STRETCHES = 5
_NEIGHBORS = 5
_STRAY_SIGMAS = 5.0
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_DISAGREES = 2.5  # times the misfit of the other spectra
_LEAST_EXCESS = 16.0  # in the cost, so that chance does not mark a spectrum of a few points
_WEAK_SHARE = 0.85  # of a pump's stated power
_LEAST_PRIOR_DROP = 2.0  # a fall in the priors' part of the cost
_LEAST_COST_DROP = 9.0  # a fall in the whole cost, which noise seldom gives
_MOST_REFITS = 4

_HIGH_MISFIT = 2.0
_HIGH_UNSEEN_MISFIT = 4.0  # a prediction carries the fit's own uncertainty too
_FAR_FROM_PRIOR = 4.0
_NAMED_POINTS = 3
_STANDS_IN = "it may stand in for something else that is wrong in the scenario or in the measurements"
_CHECK_BOTH = "Check its settings, and the line too: it may be the only one to show a failing pump or a new loss"


class WeakPump(NamedTuple):
    """A fit in which one pump may be weak, beside the fit in which it is as stated."""

    pump: int  # its index among the line's
    share: float  # of its stated power
    cost_drop: float
    prior_drop: Vector  # by each unknown

    @property
    def is_likely(self) -> bool:
        is_likelier = self.prior_drop.sum() > _LEAST_PRIOR_DROP or self.cost_drop > _LEAST_COST_DROP
        return self.share < _WEAK_SHARE and is_likelier


def stray_points(observation: Observation, model_db: Vector) -> Bool[np.ndarray, " points"]:
    """The points that stand far from the model and from their neighbors. An error of the model is smooth."""
    residual = (model_db - observation.measured_db) / observation.sigma_db
    if len(residual) < _NEIGHBORS:
        return np.full(len(residual), False)
    medians = np.median(np.lib.stride_tricks.sliding_window_view(residual, _NEIGHBORS), axis=1)
    spike = residual - np.pad(medians, _NEIGHBORS // 2, mode="edge")
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(residual - np.median(residual)))
    return np.minimum(np.abs(spike), np.abs(residual)) > _STRAY_SIGMAS * max(scatter, 1)


def left_out_db(fit: Fit, observation: Observation) -> Vector:
    """A spectrum's error after a fit to all the others. That fit is one Gauss–Newton step from the full one.

    A lone spectrum is cut into stretches, which are left out in turn.
    """
    count = _STRETCHES if len(fit.residuals) == 1 else 1
    parts = map(Linearized, *(np.array_split(each, count) for each in fit.residuals[observation]))
    residual = np.concatenate([part.value + part.slopes @ fit.best_step(fit.quadratic.without(part)) for part in parts])
    return residual * fit.problem.sigma_scale * observation.sigma_db[fit.problem.counted[observation]]


def _outlying_spectra(fit: Fit) -> Iterator[tuple[Observation, Vector]]:
    """The spectra that the others contradict, the worst first, each with its error in dB against a fit to those.

    Leaving a spectrum out lowers the least cost by about its number of points, if it agrees with the rest and with
    the priors. A bad one drags the fit away from good ones, so the worst is taken out before the next is judged.
    """
    model = fit.quadratic
    least = model.after(fit.best_step(model))
    remaining = dict(fit.residuals)
    for _ in range(len(remaining) // 2):
        steps = {each: fit.best_step(model.without(residuals)) for each, residuals in remaining.items()}
        costs = {each: model.without(residuals).after(steps[each]) for each, residuals in remaining.items()}
        worst = min(remaining, key=lambda each: costs[each] + len(remaining[each].value))
        spectrum = remaining.pop(worst)
        others = max(costs[worst] / sum(len(each.value) for each in remaining.values()), 1)
        if least - costs[worst] < others * (_DISAGREES**2 * len(spectrum.value) + _LEAST_EXCESS):
            break
        yield worst, (spectrum.value + spectrum.slopes @ steps[worst]) * worst.sigma_db[fit.problem.counted[worst]]
        model = model.without(spectrum)
        least = costs[worst]


def _weak_pumps(fit: Fit) -> Iterator[WeakPump]:
    """The pumps whose weakness would explain the data with less change to the line, or with less misfit.

    One Gauss–Newton step finds each span's likeliest pump, and a whole fit then judges the likeliest of those.
    """
    likeliest: dict[int, WeakPump] = {}
    for pump, span in enumerate(pump_spans(fit.problem.predictor.link)):
        with suppress(SolveError):
            guess = _after_one_step(fit, pump, span)
            if guess.is_likely and guess.cost_drop > likeliest.setdefault(span, guess).cost_drop:
                likeliest[span] = guess
    for guess in sorted(likeliest.values(), key=lambda each: -each.cost_drop)[:_MOST_REFITS]:
        with suppress(SolveError):
            weak = gauss_newton(replace(fit.problem, pump=guess.pump), np.append(fit.x, 0))
            cost_drop = fit.quadratic.cost - weak.quadratic.cost
            found = WeakPump(guess.pump, 1 + weak.x[-1], cost_drop, fit.x**2 - weak.x[:-1] ** 2)
            if found.is_likely:
                yield found


def _after_one_step(fit: Fit, pump: int, span: int) -> WeakPump:
    own = fit.problem.of_spans([span])  # far cheaper to solve than the line
    weak_fit = replace(own if own.counted else fit.problem, pump=pump).solved_at(np.append(fit.x, 0))
    weak = weak_fit.quadratic
    stated = Quadratic(weak.cost, weak.gradient[:-1], weak.curvature[:-1, :-1])
    step = fit.best_step(stated)
    weak_step = weak_fit.best_step(weak)
    prior_drop = (fit.x + step) ** 2 - (fit.x + weak_step[:-1]) ** 2
    return WeakPump(pump, 1 + weak_step[-1], stated.after(step) - weak.after(weak_step), prior_drop)


def warnings_on_fit(fit: Fit, parameters: Sequence[FittedParameter]) -> Iterator[str]:
    if not fit.converged:
        yield "the fit stopped before it settled, so its figures and their intervals are rough"
    scale = fit.problem.sigma_scale
    scaled = {each: Linearized(scale * value, scale * slopes) for each, (value, slopes) in fit.residuals.items()}
    as_stated = replace(fit, residuals=scaled)
    if (ratio := as_stated.misfit) > _HIGH_MISFIT:
        yield (
            f"the misfit is {ratio:.1f} times sigma_db, so the model does not explain these measurements: check the "
            "settings, the pumps, the lengths and the fiber, or raise sigma_db. The intervals are widened to match"
        )
    for observation, error_db in _outlying_spectra(as_stated):
        yield (
            f"{observation.place} disagrees with the rest: a fit to the others misses it by {rms(error_db):.2f} dB "
            f"rms. {_CHECK_BOTH}. Only if the measurement is at fault, keep it out of the fit with hold_out = true"
        )
    # A connector that is stated as 0 dB starts at its bound, which is no news unless the data press against it.
    covariance = np.linalg.inv(fit.quadratic.curvature)
    beyond_bound = np.abs(covariance @ fit.quadratic.gradient) / np.sqrt(np.diag(covariance))
    for parameter, beyond_sigmas, moved_sigmas in zip(parameters, beyond_bound, np.abs(fit.x), strict=True):
        if parameter.at_bound and (parameter.after != parameter.before or beyond_sigmas > 2):
            yield f"{parameter.name} is at its bound of {parameter.after:.4g}: {_STANDS_IN}"
        elif moved_sigmas > _FAR_FROM_PRIOR:
            yield f"{parameter.name} moved {moved_sigmas:.1f} times its prior, to {parameter.after:.4g}: {_STANDS_IN}"


def notes_on_pumps(fit: Fit, parameters: Sequence[FittedParameter]) -> dict[str, float]:
    """A sentence for each pump that may be weak, with the share of its power that would be left."""
    notes = {}
    spans = enumerate(fit.problem.predictor.link.spans)
    pumps = [f"spans[{i}].pumps[{j}] ({nm:g} nm)" for i, span in spans for j, nm in enumerate(span.pumps.wavelength_nm)]
    for weak in _weak_pumps(fit):
        sentence = (
            f"a weak pump explains the measurements too: {pumps[weak.pump]} at about {100 * weak.share:.0f} % of its "
            "stated power. The fit takes each pump as stated, so measure that one's power before you trust the "
            f"fitted figures and their intervals, above all {parameters[int(np.argmax(weak.prior_drop))].name}"
        )
        notes[sentence] = weak.share
    return notes


def warnings_on_spectrum(observation: Observation, comparison: Comparison) -> Iterator[str]:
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
