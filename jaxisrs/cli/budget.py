"""`jaxisrs budget`."""

import warnings

from jaxisrs.cli.console import check_output, deliver, reporting
from jaxisrs.cli.one_line import (
    ConditionOption,
    Format,
    FormatOption,
    OutputOption,
    chosen_format,
    computing,
    read_scenario,
)
from jaxisrs.cli.options import ScenarioFile
from jaxisrs.errors import ValidityWarning

# The warnings that bear on a span's powers and gain. The others concern the NLI.
_CAUSES = ("ase_depletion", "curve_past_end", "pump_in_channel", "amplifier_overload", "pump_mixing")


def budget(
    file: ScenarioFile, form: FormatOption = None, output: OutputOption = None, condition: ConditionOption = None
) -> None:
    """Show each span's powers, Raman gain and noise figure."""
    with reporting() as messages:
        check_output(output)
        link = read_scenario(file, condition).link
        from jaxisrs.io.reports import budget as report
        from jaxisrs.line.budget import span_budget
        from jaxisrs.snr.evaluation import evaluate
        from jaxisrs.snr.result import messages_by_cause

        with computing(file, link):
            spans = span_budget(link)
            result = evaluate(link, throw=False)
        for cause, message in messages_by_cause(result).items():
            if cause in _CAUSES:
                warnings.warn(message, ValidityWarning, stacklevel=1)
        match chosen_format(form, output):
            case Format.JSON:
                deliver(report.as_json(spans, messages), output)
            case Format.CSV:
                deliver(report.as_csv(spans), output)
            case Format.TABLE:
                deliver(report.band_table(spans, link), output)
