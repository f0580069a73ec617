"""`--plot`: the figure that a command draws. It does without pyplot, and so needs no display."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxisrs as ji
from jaxisrs import Calibration, Link, Optimum, Result, plot
from jaxisrs.cli.console import note
from jaxisrs.design.optimum import name_spans
from jaxisrs.design.settings import uses_margins
from jaxisrs.errors import SolveError
from jaxisrs.io.files import writing
from jaxisrs.plot.axes import with_notice
from jaxisrs.plot.style import BLUE
from jaxisrs.snr.result import shortfall

_MOST_PANELS = 32


def draw_link(path: Path, link: Link, result: Result) -> None:
    with _panels(path) as (causes, gain, span, line):
        title = f"SNR by cause, for {float(result.throughput_tbps):.2f} Tb/s"
        plot.snr(result, causes).set_title(_with_shortfall(title, result))
        try:
            profiles = ji.raman_profile(link)
            pumped = [each.pumps.power_mw.any() for each in link.spans for _ in range(each.repeat)]
            shown = int(np.argmax(pumped))
            name = name_spans(link, [shown])
            plot.span_power(profiles[shown], span).set_title(f"Power along {name}")
            plot.line_power(profiles, line).set_title("Power along the line")
            if any(pumped):
                plot.raman_gain(ji.span_budget(link, nli=None), gain, span=shown)
                gain.set_title(f"Raman amplification in {name}")
            else:
                gain_db = np.where(np.isfinite(result.launch_dbm), result.span_gain_db, np.nan)
                plot.spectrum(result.frequency_thz, gain_db, gain, ylabel="Gain (dB)", color=BLUE)
                gain.set_title(f"Gain of {name}, from end to end")
        except SolveError as error:  # these are solves of their own, and the SNR stands without them
            note(f"warning: {path} lacks some figures: {error}")
            for empty in (ax for ax in (gain, span, line) if not ax.has_data()):
                with_notice(empty, "No solution")


def draw_optimum(path: Path, optimum: Optimum) -> None:
    with _panels(path) as (quality, launch, pumps, history):
        title = f"The {optimum.label} goes from {optimum.start_value:.2f} to {optimum.value:.2f} {optimum.unit}"
        key = "span_gain_db" if optimum.design.objective == "flat-gain" else "snr_db"
        if uses_margins(optimum.design):
            key = "margin_db"
        plot.before_after(optimum, quality, key=key).set_title(_with_shortfall(title, optimum.result))
        plot.before_after(optimum, launch, key="launch_dbm").set_title("Launch")
        plot.pumps(optimum, pumps).set_title("Pumps")
        plot.history(optimum, history).set_title("Search, scored by the integral")


def draw_calibration(path: Path, calibration: Calibration) -> None:
    """A panel for each spectrum. Of very many, the held-out ones and then those that fit worst."""
    spectra = calibration.spectra
    ranked = sorted(range(len(spectra)), key=lambda index: (not spectra[index].hold_out, -spectra[index].after_rms_db))
    shown = sorted(ranked[:_MOST_PANELS])
    if len(shown) < len(spectra):
        note(f"{path} shows {len(shown)} of the {len(spectra)} spectra: the held-out ones, and those that fit worst")
    columns = min(math.ceil(math.sqrt(len(shown))), 4)
    rows = math.ceil(len(shown) / columns)
    with _panels(path, (rows, columns), inches=(max(4.5 * columns, 7), max(3.2 * rows, 4))) as panels:
        for index in shown:
            plot.measured(calibration, next(panels), index=index)
        for unused in panels:
            unused.remove()


def _with_shortfall(title: str, result: Result) -> str:
    return f"{title},\nbut {missed}" if (missed := shortfall(result)) else title


@contextmanager
def _panels(
    path: Path, grid: tuple[int, int] = (2, 2), inches: tuple[float, float] = (12, 7.5)
) -> Iterator[Iterator[Axes]]:
    """Yield a grid's axes, and then write their figure whole or not at all."""
    figure = Figure(figsize=inches, layout="constrained")
    yield figure.subplots(*grid, squeeze=False).flat
    with writing(path) as draft, draft.open("wb") as file:
        figure.savefig(file, format=path.suffix.lower().removeprefix("."), dpi=130)
