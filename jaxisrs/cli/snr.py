"""`jaxisrs snr` and `jaxisrs budget`."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxisrs.cli.console import check_output, deliver, note, reporting
from jaxisrs.cli.figures import PlotOption, check_plot, draw_link
from jaxisrs.cli.options import (
    ConditionOption,
    Format,
    FormatOption,
    NliOption,
    OutputOption,
    ScenarioFile,
    chosen_format,
    computing,
    read_scenario,
)
from jaxisrs.errors import ValidityWarning

if TYPE_CHECKING:
    from jaxisrs import Result, Scenario


# The warnings that bear on a span's powers and gain. The others concern the NLI.
_CAUSES = ("ase_depletion", "curve_past_end", "pump_in_channel", "amplifier_overload", "pump_mixing")


def snr(
    file: ScenarioFile,
    nli: NliOption = None,
    form: FormatOption = None,
    output: OutputOption = None,
    plot: PlotOption = None,
    condition: ConditionOption = None,
) -> None:
    """Compute each channel's SNR and margin, and the throughput."""
    with reporting() as messages:
        check_output(output)
        check_plot(plot, output)
        scenario = read_scenario(file, condition)
        from jaxisrs.io.reports import result as report

        form = chosen_format(form, output)
        model = nli.value if nli else scenario.model.nli
        with computing(file, scenario.link, model):
            result = scenario.evaluate(nli=model)
            conditions = {} if form is Format.CSV else _evaluate_conditions(scenario, model, result)
        match form:
            case Format.JSON:
                deliver(report.as_json(result, messages, conditions), output)
            case Format.CSV:
                deliver(report.as_csv(result), output)
            case Format.TABLE:
                _deliver_tables(scenario, result, conditions, messages, output)
        if plot:
            with computing(file, scenario.link):
                draw_link(plot, scenario.link, result)


def _evaluate_conditions(scenario: "Scenario", model: str, as_written: "Result") -> dict[str, "Result"]:
    """Each warns only of what the line as written does not, and one without a solution stops no other."""
    import numpy as np

    from jaxisrs.snr.result import messages_by_cause

    told = as_written.warnings.as_dict()
    results = {}
    for condition in scenario.conditions:
        link = condition.apply(scenario.link)
        result = scenario.replace(link=link, conditions=()).evaluate(nli=model, throw=False)
        flags = result.warnings.as_dict()
        news = [
            message
            for cause, message in messages_by_cause(result).items()
            if np.any(np.asarray(flags[cause]) & ~np.asarray(told[cause]))
        ]
        if not result.converged:
            news.append("no solution passed its checks. --condition with this name says why.")
        for message in news:
            warnings.warn(f"condition {condition.name!r}: {message}", ValidityWarning, stacklevel=1)
        results[condition.name] = result
    return results


def _deliver_tables(
    scenario: "Scenario",
    result: "Result",
    conditions: dict[str, "Result"],
    messages: Sequence[str],
    output: Path | None,
) -> None:
    """The summary goes where the reader looks first: at the top of a file or a pager, and at a terminal's foot."""
    from jaxisrs.io.reports import result as report
    from jaxisrs.link.condition import AS_WRITTEN

    channels = report.channel_table(result)
    summary = report.band_summary(result, scenario.link.channels)
    if conditions:
        summary += "\n" + report.condition_table({AS_WRITTEN: result} | conditions)
    if output is not None or not sys.stdout.isatty():
        deliver(f"{summary}\n{channels}", output)
        return
    deliver(f"{channels}\n", None)
    if sys.stderr.isatty():  # the warnings have scrolled away too
        for message in messages:
            note(f"warning: {message}")
    deliver(summary, None)


def budget(
    file: ScenarioFile, form: FormatOption = None, output: OutputOption = None, condition: ConditionOption = None
) -> None:
    """Show each span's powers, Raman gain and noise figure."""
    with reporting() as messages:
        check_output(output)
        link = read_scenario(file, condition).link
        from jaxisrs.io.reports import result as report
        from jaxisrs.snr.evaluation import evaluate
        from jaxisrs.snr.result import messages_by_cause
        from jaxisrs.snr.stages import span_budget

        with computing(file, link):
            spans = span_budget(link)
            result = evaluate(link, throw=False)
        for cause, message in messages_by_cause(result).items():
            if cause in _CAUSES:
                warnings.warn(message, ValidityWarning, stacklevel=1)
        match chosen_format(form, output):
            case Format.JSON:
                deliver(report.budget_json(spans, messages), output)
            case Format.CSV:
                deliver(report.budget_csv(spans), output)
            case Format.TABLE:
                deliver(report.budget_table(spans, link), output)
