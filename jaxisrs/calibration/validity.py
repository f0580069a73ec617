"""How far a fit can be trusted: what it predicts of unseen data, which data disagree, and its warnings."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxisrs.calibration.fit import Fit, LeastSquares, Quadratic, Residuals, descend, misfit, solvable_residuals
from jaxisrs.calibration.measurement import Vector
from jaxisrs.calibration.observations import Observation
from jaxisrs.calibration.result import Comparison, FittedParameter, rms
from jaxisrs.errors import SolveError

_STRETCHES = 5
_NEIGHBORS = 5
_STRAY_SIGMAS = 5.0
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826
_DISAGREES = 2.5  # times the misfit of the other spectra
_LEAST_EXCESS = 16.0  # in the cost, so that chance does not mark a spectrum of a few points
_WEAK_SHARE = 0.85  # of a pump's stated power
_PRIORS_SPARED = 2.0  # a fall in the priors' part of the cost
_COST_SPARED = 9.0  # a fall in the whole cost, which noise seldom gives
_MOST_REFITS = 4

_HIGH_MISFIT = 2.0
_HIGH_UNSEEN_MISFIT = 4.0  # a prediction carries the fit's own uncertainty too
_FAR_FROM_PRIOR = 4.0
_NAMED_POINTS = 3
_STANDS_IN = "it may stand in for something else that is wrong in the scenario or in the measurements"
_CHECK_BOTH = "Check its settings, and the line too: it may be the only one to show a failing pump or a new loss"


class OutlyingSpectrum(NamedTuple):
    spectrum: int  # its index
    residual: Vector  # against a fit to the other spectra, in units of σ


class WeakPump(NamedTuple):
    """A fit in which one pump may be weak, beside the fit in which it is as stated."""

    pump: int  # its index among the line's
    share: float  # of its stated power
    cost_spared: float
    priors_spared: Vector  # by each unknown

    @property
    def explains(self) -> bool:
        is_likelier = self.priors_spared.sum() > _PRIORS_SPARED or self.cost_spared > _COST_SPARED
        return self.share < _WEAK_SHARE and is_likelier


def stray_points(residual: Vector) -> Bool[np.ndarray, " points"]:
    """The points that stand far from the model and from their neighbors. An error of the model is smooth."""
    if len(residual) < _NEIGHBORS:
        return np.full(len(residual), False)
    medians = np.median(np.lib.stride_tricks.sliding_window_view(residual, _NEIGHBORS), axis=1)
    spike = residual - np.pad(medians, _NEIGHBORS // 2, mode="edge")
    scatter = _SIGMA_PER_MEDIAN_DEVIATION * np.median(np.abs(residual - np.median(residual)))
    return np.minimum(np.abs(spike), np.abs(residual)) > _STRAY_SIGMAS * max(scatter, 1)


def left_out_residuals(problem: LeastSquares, fit: Fit) -> list[Vector]:
    """Each spectrum's residual after a fit to all the others. That fit is one Gauss–Newton step from the full one.

    A lone spectrum is cut into stretches, which are left out in turn.
    """
    model = Quadratic.at(fit.x, fit.residuals)

    def left_out(part: Residuals) -> Vector:
        return part.value + part.slopes @ problem.best_step(fit.x, model.without(part))

    if len(fit.residuals) > 1:
        return list(map(left_out, fit.residuals))
    value, slopes = fit.residuals[0]
    stretches = map(Residuals, np.array_split(value, _STRETCHES), np.array_split(slopes, _STRETCHES))
    return [np.concatenate(list(map(left_out, stretches)))]


def outlying_spectra(problem: LeastSquares, fit: Fit) -> list[OutlyingSpectrum]:
    """The spectra that the others contradict, the worst first.

    Leaving a spectrum out lowers the least cost by about its number of points, if it agrees with the rest and with
    the priors. A bad one drags the fit away from good ones, so the worst is taken out before the next is judged.
    """
    model = Quadratic.at(fit.x, fit.residuals)
    least = model.after(problem.best_step(fit.x, model))
    remaining = dict(enumerate(fit.residuals))
    found: list[OutlyingSpectrum] = []
    while len(remaining) > 1 and 2 * (len(found) + 1) <= len(fit.residuals):
        steps = {index: problem.best_step(fit.x, model.without(each)) for index, each in remaining.items()}
        costs = {index: model.without(each).after(steps[index]) for index, each in remaining.items()}
        worst = min(remaining, key=lambda index: costs[index] + len(remaining[index].value))
        spectrum = remaining.pop(worst)
        others = max(costs[worst] / sum(len(each.value) for each in remaining.values()), 1)
        if least - costs[worst] < others * (_DISAGREES**2 * len(spectrum.value) + _LEAST_EXCESS):
            break
        found.append(OutlyingSpectrum(worst, spectrum.value + spectrum.slopes @ steps[worst]))
        model = model.without(spectrum)
        least = costs[worst]
    return found


def weak_pumps(problem: LeastSquares, fit: Fit) -> Iterator[WeakPump]:
    """The pumps whose weakness would explain the data with less change to the line, or with less misfit.

    One Gauss–Newton step finds each span's likeliest pump, and a whole fit then judges the likeliest of those.
    """
    likeliest: dict[int, WeakPump] = {}
    for pump, span in enumerate(problem.predictor.pump_spans):
        own = problem.of_spans([span])  # far cheaper to solve than the line
        with suppress(SolveError):
            guess = _after_one_step(own if own.observations else problem, fit.x, pump)
            if guess.explains and guess.cost_spared > likeliest.setdefault(span, guess).cost_spared:
                likeliest[span] = guess
    cost = Quadratic.at(fit.x, fit.residuals).cost
    for guess in sorted(likeliest.values(), key=lambda each: -each.cost_spared)[:_MOST_REFITS]:
        with suppress(SolveError):
            x, residuals, _ = descend(problem.with_weak_pump(guess.pump), np.append(fit.x, 0), lambda _: None)
            found = WeakPump(guess.pump, 1 + x[-1], cost - Quadratic.at(x, residuals).cost, fit.x**2 - x[:-1] ** 2)
            if found.explains:
                yield found


def _after_one_step(problem: LeastSquares, x: Vector, pump: int) -> WeakPump:
    weak_problem = problem.with_weak_pump(pump)
    weak_x = np.append(x, 0)
    weak = Quadratic.at(weak_x, solvable_residuals(weak_problem, weak_x))
    stated = Quadratic(weak.cost, weak.gradient[:-1], weak.curvature[:-1, :-1])
    step = problem.best_step(x, stated)
    weak_step = weak_problem.best_step(weak_x, weak)
    priors_spared = (x + step) ** 2 - (x + weak_step[:-1]) ** 2
    return WeakPump(pump, 1 + weak_step[-1], stated.after(step) - weak.after(weak_step), priors_spared)


def warnings_on_fit(problem: LeastSquares, fit: Fit, parameters: Sequence[FittedParameter]) -> Iterator[str]:
    if not fit.settled:
        yield "the fit stopped before it settled, so its figures and their intervals are rough"
    as_stated = fit.scaled(problem.widening)
    if (ratio := misfit(as_stated.residuals)) > _HIGH_MISFIT:
        yield (
            f"the misfit is {ratio:.1f} times sigma_db, so the model does not explain these measurements: check the "
            "settings, the pumps, the lengths and the fiber, or raise sigma_db. The intervals are widened to match"
        )
    for index, residual in outlying_spectra(problem, as_stated):
        observation = problem.observations[index]
        error_db = residual * observation.sigma_db[problem.counted[index]]
        yield (
            f"{observation.place} disagrees with the rest: a fit to the others misses it by {rms(error_db):.2f} dB "
            f"rms. {_CHECK_BOTH}. Only if the measurement is at fault, keep it out of the fit with hold_out = true"
        )
    yield from _warnings_on_parameters(fit, parameters)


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


def _warnings_on_parameters(fit: Fit, parameters: Sequence[FittedParameter]) -> Iterator[str]:
    # A connector that is stated as 0 dB starts at its bound, which is no news unless the data press against it.
    model = Quadratic.at(fit.x, fit.residuals)
    covariance = np.linalg.inv(model.curvature)
    pressure = np.abs(covariance @ model.gradient) / np.sqrt(np.diag(covariance))
    for parameter, pressed_sigmas, moved_sigmas in zip(parameters, pressure, np.abs(fit.x), strict=True):
        if parameter.at_bound and (parameter.after != parameter.before or pressed_sigmas > 2):
            yield f"{parameter.name} is at its bound of {parameter.after:.4g}: {_STANDS_IN}"
        elif moved_sigmas > _FAR_FROM_PRIOR:
            yield f"{parameter.name} moved {moved_sigmas:.1f} times its prior, to {parameter.after:.4g}: {_STANDS_IN}"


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
