"""`jaxisrs calibrate`."""

import tempfile
from bisect import bisect
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

import jaxisrs as ji
from jaxisrs.cli.console import check_output, deliver, note, reporting
from jaxisrs.cli.options import PlotOption, check_plot, read_scenario
from jaxisrs.errors import InputError, SolveError, located, muted

_NO_CHANGE = {"extra_connector_db": 0.0, "extra_loss_db_km": 0.0, "raman_gain_scale": 1.0}  # of a condition

_FIT_HELP = (
    "What may change, from raman_gain_scale, extra_loss_db_km, connector_in_db, connector_out_db, noise_figure_db and "
    "transceiver_snr_db. 'default' is all of those; 'default,raman_gain_shape' also corrects the gain spectrum."
)


def calibrate(
    line: Annotated[Path, typer.Argument(metavar="LINE", help="A scenario file.", readable=False)],
    measured: Annotated[Path, typer.Argument(metavar="MEASURED", help="A file of measurements.", readable=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="Write the fitted line to this scenario file.")],
    fit: Annotated[list[str] | None, typer.Option("--fit", metavar="NAME,...", help=_FIT_HELP)] = None,
    plot: PlotOption = None,
) -> None:
    """Fit a line's fibers, connectors and noise to measurements.

    To try it on simulated data, print the example calibrate-cl, and again with --measurements.
    """
    with reporting():
        check_output(output, ".toml")
        check_plot(plot, output)
        scenario = read_scenario(line)
        from jaxisrs.calibration.unknowns import chosen_keys
        from jaxisrs.io.reports.calibration import as_text

        keys = chosen_keys(",".join(fit) if fit else None)
        measurements = ji.load_measurements(measured)
        model = asdict(scenario.model)

        note(f"fitting {len(measurements)} measurement(s); the first step compiles")
        try:
            with located(measured):
                calibration = ji.calibrate(scenario.link, measurements, fit=keys, **model, progress=_show)
        except SolveError as error:
            raise SolveError(f"{measured}: {error}") from None
        try:
            with muted():  # the scenario has had its warnings
                _save(_with_link(scenario, calibration.link), output)
        finally:  # the report holds the fitted figures too
            deliver(as_text(calibration), None)
        note(f"wrote {output}")
        if plot:
            from jaxisrs.cli.figures import draw_calibration

            draw_calibration(plot, calibration)


def _with_link(scenario: "ji.Scenario", link: "ji.Link") -> "ji.Scenario":
    """The fitted scenario. A condition that the fitted line cannot take is limited, and the file says so."""
    conditions = []
    comments = ""
    for index, condition in enumerate(scenario.conditions):
        limits = {key: _limited(condition, key, link) for key in _NO_CHANGE}
        conditions.append(condition.replace(**limits))
        for key, value in limits.items():
            if value != (stated := getattr(condition, key)):
                message = (
                    f"conditions[{index}] ({condition.name}): the fitted line cannot take {key} = {stated:g}, "
                    f"so it is saved as {value:g}"
                )
                note(f"note: {message}")
                comments += f"# {message}.\n"
    source = scenario._source and replace(scenario._source, text=comments + scenario._source.text)
    return scenario.replace(link=link, conditions=tuple(conditions), _source=source)


def _limited(condition: "ji.Condition", key: str, link: "ji.Link") -> float:
    """The condition's value, or else the first that `link` can take on the way from it to no change."""
    stated = float(getattr(condition, key))

    def is_possible(value: float) -> bool:
        with suppress(InputError):
            type(condition)(condition.name, **{key: value}).apply(link)
            return True
        return False

    if stated == _NO_CHANGE[key] or is_possible(stated):
        return stated
    values = [round(stated + (_NO_CHANGE[key] - stated) * step / 100, 6) + 0.0 for step in range(101)]
    return values[bisect(values, False, hi=100, key=is_possible)]


def _save(scenario: "ji.Scenario", output: Path) -> None:
    """The output was checked before the fit. If it fails now, the fit goes to a temporary folder."""
    try:
        ji.save(scenario, output)
    except InputError:
        with suppress(InputError, OSError):
            spare = Path(tempfile.mkdtemp(prefix="jaxisrs-")) / "fitted.toml"
            ji.save(scenario, spare)
            note(f"note: the fitted line is kept in {spare}")
        raise


def _show(step: int, misfit: float) -> None:
    note(f"step {step}: misfit {misfit:.2f} times sigma_db")
