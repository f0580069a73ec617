"""`--plot`: the sheet of figures that a command draws. It goes past pyplot, and so needs no display."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxisrs.cli.console import check_output, note
from jaxisrs.errors import InputError, SolveError
from jaxisrs.io.files import writing

if TYPE_CHECKING:
    from jaxisrs import Link, Optimum, Result
    from jaxisrs.calibration.result import Calibration

_SUFFIXES = (".png", ".pdf", ".svg")
_MOST_PANELS = 32

PlotOption = Annotated[
    Path | None, typer.Option("--plot", help="Draw figures in this .png, .pdf or .svg file.", readable=False)
]


def check_plot(path: Path | None, output: Path | None) -> None:
    """Refuse, before the work, a figure that cannot be written, or that would take the place of another file."""
    if path is None:
        return
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(_SUFFIXES)}")
    check_output(path)
    if output is not None and path.resolve() == output.resolve():
        raise InputError(f"--plot {path}: --output names the same file")


def draw_link(path: Path, link: "Link", result: "Result") -> None:
    with _sheet(path) as (causes, gain, span, line):
        import numpy as np

        from jaxisrs import plot, raman_profile, span_budget
        from jaxisrs.design.optimum import name_spans
        from jaxisrs.plot.canvas import BLUE, say

        plot.snr(result, causes).set_title(
            _with_shortfall(f"SNR by cause, for {float(result.throughput_tbps):.2f} Tb/s", result)
        )
        try:
            profiles = raman_profile(link)
            pumped = [each.pumps.power_mw.any() for each in link.spans for _ in range(each.repeat)]
            shown = int(np.argmax(pumped))
            name = name_spans(link, [shown])
            plot.span_power(profiles[shown], span).set_title(f"Power along {name}")
            plot.line_power(profiles, line).set_title("Power along the line")
            if any(pumped):
                plot.raman_gain(span_budget(link), gain, span=shown).set_title(f"Raman amplification in {name}")
            else:
                gain_db = np.where(np.isfinite(result.launch_dbm), result.span_gain_db, np.nan)
                plot.spectrum(result.frequency_thz, gain_db, gain, ylabel="Gain (dB)", color=BLUE)
                gain.set_title(f"Gain of {name}, from end to end")
        except SolveError as error:  # these are solves of their own, and the SNR stands without them
            note(f"warning: {path} lacks some figures: {error}")
            for empty in (ax for ax in (gain, span, line) if not ax.has_data()):
                say(empty, "No solution")


def draw_optimum(path: Path, optimum: "Optimum") -> None:
    with _sheet(path) as (quality, launch, pumps, history):
        from jaxisrs import plot
        from jaxisrs.design.settings import uses_margins

        title = f"The {optimum.label} goes from {optimum.start_value:.2f} to {optimum.value:.2f} {optimum.unit}"
        key = "span_gain_db" if optimum.design.objective == "flat-gain" else "snr_db"
        if uses_margins(optimum.design):
            key = "margin_db"
        plot.before_after(optimum, quality, key=key).set_title(_with_shortfall(title, optimum.result))
        plot.before_after(optimum, launch, key="launch_dbm").set_title("Launch")
        plot.pumps(optimum, pumps).set_title("Pumps")
        plot.history(optimum, history).set_title("Search, scored by the integral")


def draw_calibration(path: Path, calibration: "Calibration") -> None:
    """A panel for each spectrum. Of very many, the held-out ones and then those that fit worst."""
    spectra = calibration.spectra
    ranked = sorted(range(len(spectra)), key=lambda index: (not spectra[index].hold_out, -spectra[index].after_rms_db))
    shown = sorted(ranked[:_MOST_PANELS])
    if len(shown) < len(spectra):
        note(f"{path} shows {len(shown)} of the {len(spectra)} spectra: the held-out ones, and those that fit worst")
    columns = min(math.ceil(math.sqrt(len(shown))), 4)
    rows = math.ceil(len(shown) / columns)
    with _sheet(path, rows, columns, inches=(max(4.5 * columns, 7), max(3.2 * rows, 4))) as panels:
        from jaxisrs import plot

        for index in shown:
            plot.measured(calibration, next(panels), index=index)
        for unused in panels:
            unused.remove()


def _with_shortfall(title: str, result: "Result") -> str:
    from jaxisrs.snr.result import shortfall

    return f"{title},\nbut {missed}" if (missed := shortfall(result)) else title


@contextmanager
def _sheet(path: Path, rows: int = 2, columns: int = 2, inches: tuple[float, float] = (12, 7.5)) -> Iterator[Any]:
    """Yield a grid's axes, and then write their figure whole or not at all."""
    # A notebook hands its backend down to commands, and matplotlib refuses to load where that is not installed.
    os.environ["MPLBACKEND"] = "agg"
    from matplotlib.figure import Figure

    figure = Figure(figsize=inches, layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False).flat
    with writing(path) as draft, draft.open("wb") as file:
        figure.savefig(file, format=path.suffix.lower().removeprefix("."), dpi=130)
