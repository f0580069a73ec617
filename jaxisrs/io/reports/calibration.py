"""A calibration as text: what changed, how well that is known, and how well the line now predicts."""

import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from jaxisrs.calibration.result import Calibration, FittedParameter
from jaxisrs.io.reports.result import aligned
from jaxisrs.text import printable

_WIDTH = 110


def as_text(calibration: Calibration) -> str:
    sections = [
        _table(_parameter_rows(calibration.parameters), left=(0, 6)),
        _unmoved(calibration),
        _confounded(calibration),
        *(_paragraph(f"Note that {each}.") for each in calibration._notes),
        _table(_spectrum_rows(calibration), left=(0, 1, 2, 7)),
        _errors(calibration),
    ]
    return "\n".join(filter(None, sections))


def _parameter_rows(parameters: Sequence[FittedParameter]) -> Iterator[list[str]]:
    yield ["Parameter", "Before", "After", "Uncertainty (1σ)", "95 % interval", "Prior (1σ)", ""]
    for each in parameters:
        decimals = 4 if each.key.endswith("_db_km") else 3 if each.key.startswith(("raman", "connector")) else 2
        values = each.before, each.after, each.sigma, each.low, each.high, each.prior_sigma
        before, after, sigma, low, high, prior = (f"{value:z.{decimals}f}" for value in values)
        yield [each.name, before, after, f"± {sigma}", f"{low} to {high}", f"± {prior}", "at a bound" * each.at_bound]


def _unmoved(calibration: Calibration) -> str:
    if not calibration.unmoved:
        return ""
    fitted_places = {each.name.split(".")[0] for each in calibration.parameters}

    def shortened(name: str) -> str:
        place = name.split(".")[0]
        return f"all of {place}" if place.startswith("spans") and place not in fitted_places else name

    names = dict.fromkeys(map(shortened, calibration.unmoved))
    return _paragraph(f"Left as written, since the measurements hardly depend on them: {', '.join(names)}.")


def _confounded(calibration: Calibration) -> str:
    if not calibration.confounded:
        return ""
    by_remedy: dict[str, str] = defaultdict(str)
    for group in calibration.confounded:
        by_remedy[group.remedy] += _paragraph(", ".join(group.names), "- ", "  ")
    lists = (groups + _paragraph(remedy, "    ", "    ") for remedy, groups in by_remedy.items())
    return "The data cannot tell these apart. Trust each group's joint effect, and not its figures:\n" + "".join(lists)


def _spectrum_rows(calibration: Calibration) -> Iterator[list[str]]:
    yield ["Measurement", "Quantity", "Of", "Points", "Before (dB rms)", "After", "Unseen", ""]
    for index, each in enumerate(calibration.spectra):
        yield [
            f"{index} {printable(each.name)}",
            each.quantity,
            "the line" if each.span is None else f"spans[{each.span}]",
            str(np.sum(~each.stray)),
            f"{each.before_rms_db:.3f}",
            f"{each.after_rms_db:.3f}",
            "-" if each.unseen_rms_db is None else f"{each.unseen_rms_db:.3f}",
            "held out" * each.hold_out,
        ]


def _errors(calibration: Calibration) -> str:
    unseen = [each for each in calibration.spectra if each.unseen_rms_db is not None]
    counts = [np.sum(~each.stray) for each in unseen]
    before_db = np.sqrt(np.average([each.before_rms_db**2 for each in unseen], weights=counts))
    errors = f"{calibration.unseen_rms_db:.3f} dB rms, from {before_db:.3f} before"
    if len(calibration.spectra) == 1:
        held_out = (
            f"Error on held-out data, leaving one fifth of the spectrum out at a time: {errors}.\n"
            "One spectrum cannot show how well other settings are predicted: measure a second."
        )
    elif any(each.hold_out for each in unseen):
        held_out = f"Error on held-out data: {errors}."
    else:
        held_out = f"Error on held-out data, leaving one out at a time: {errors}."
    return f"Misfit: {calibration.misfit:.2f} times sigma_db, where noise alone gives about 1.\n{held_out}\n"


def _table(rows: Iterator[list[str]], left: Sequence[int]) -> str:
    return "".join(f"{line.rstrip()}\n" for line in aligned(list(rows), left).splitlines())


def _paragraph(text: str, first: str = "", later: str = "  ") -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=first, subsequent_indent=later, break_long_words=False) + "\n"
