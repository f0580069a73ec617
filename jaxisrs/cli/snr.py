"""`jaxisrs snr` and `jaxisrs budget`."""

import sys
import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import jaxisrs as ji
from jaxisrs.cli.console import check_output, deliver, note, reporting
from jaxisrs.cli.options import NliOption, PlotOption, ScenarioFile, check_plot, computing, read_scenario
from jaxisrs.errors import ValidityWarning

_ENDINGS = (".txt", ".csv", ".json")
# The warnings that bear on a span's powers and gain. The others concern the NLI.
_CAUSES = ("ase_depletion", "curve_past_end", "pump_in_channel", "amplifier_overload", "pump_mixing", "high_gain")


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"


FormatOption = Annotated[
    Format | None,
    typer.Option("--format", case_sensitive=False, help="A table, unless the output ends in .json or .csv."),
]
OutputOption = Annotated[
    Path | None, typer.Option("--output", "-o", help="Write to this file in place of standard output.")
]
ConditionOption = Annotated[
    str | None, typer.Option("--condition", metavar="NAME", help="Show the line in this one of its [[conditions]].")
]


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
        check_output(output, *_ENDINGS)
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
                summary = report.summary(result, scenario.link.channels, conditions)
                _deliver_tables(summary, report.channel_table(result), messages, output)
        if plot:
            from jaxisrs.cli.figures import draw_link

            with computing(file, scenario.link):
                draw_link(plot, scenario.link, result)


def budget(
    file: ScenarioFile, form: FormatOption = None, output: OutputOption = None, condition: ConditionOption = None
) -> None:
    """Show each span's powers, Raman gain and noise figure."""
    with reporting() as messages:
        check_output(output, *_ENDINGS)
        link = read_scenario(file, condition).link
        from jaxisrs.io.reports import result as report
        from jaxisrs.snr.evaluation import evaluate
        from jaxisrs.snr.result import messages_by_cause
        from jaxisrs.snr.stages import span_budget

        with computing(file, link):
            spans = span_budget(link, nli=None)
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


def chosen_format(form: Format | None, output: Path | None) -> Format:
    suffix = output.suffix.lower() if output else ""
    promised = {".json": Format.JSON, ".csv": Format.CSV}.get(suffix)
    if form and promised and form is not promised:
        note(f"warning: {output} ends in {suffix}, but is written as --format {form} says")
    return form or promised or Format.TABLE


def _evaluate_conditions(scenario: "ji.Scenario", model: str, as_written: "ji.Result") -> dict[str, "ji.Result"]:
    """Each warns only of what the line as written does not, and one without a solution stops no other."""
    import jax

    from jaxisrs.snr.result import messages_by_cause

    told = jax.device_get(as_written.warnings.as_dict())
    results = {}
    for condition in scenario.conditions:
        link = condition.apply(scenario.link)
        result = scenario.replace(link=link, conditions=()).evaluate(nli=model, throw=False)
        flags = jax.device_get(result.warnings.as_dict())
        news = [text for cause, text in messages_by_cause(result).items() if (flags[cause] & ~told[cause]).any()]
        if not result.converged:
            news.append("no solution passed its checks. --condition with this name says why.")
        for message in news:
            warnings.warn(f"condition {condition.name!r}: {message}", ValidityWarning, stacklevel=1)
        results[condition.name] = result
    return results


def _deliver_tables(summary: str, channels: str, messages: list[str], output: Path | None) -> None:
    """The summary goes where the reader looks first: at the top of a file or a pager, and at a terminal's foot."""
    if output is not None or not sys.stdout.isatty():
        deliver(f"{summary}\n{channels}", output)
        return
    deliver(f"{channels}\n", None)
    if sys.stderr.isatty():  # the warnings have scrolled away too
        for message in messages:
            note(f"warning: {message}")
    deliver(summary, None)
