"""`jaxisrs optimize`."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

import typer

import jaxisrs as ji
from jaxisrs.cli.console import check_output, deliver, note, reporting
from jaxisrs.cli.options import NliOption, PlotOption, ScenarioFile, check_plot, computing, read_scenario
from jaxisrs.errors import InputError

INTERRUPTED = 130


def optimize(
    file: ScenarioFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="Write the best design to this scenario file.")],
    nli: NliOption = None,
    plot: PlotOption = None,
) -> None:
    """Find the best pumps, launch and amplifier settings.

    The [optimize] table says what may vary. Ctrl-C writes the best design so far, and exits with 130.
    """
    with reporting():
        check_output(output, ".toml")
        check_plot(plot, output)
        scenario = read_scenario(file)
        from jaxisrs.io.reports.optimum import as_text

        if scenario.design is None:
            raise InputError(f"{file}: there is no [optimize] table; `jaxisrs example design-scl` shows one")
        # The saved file names the model, so that `jaxisrs snr` on it gives the reported result.
        model = replace(scenario.model, nli=nli.value) if nli else scenario.model
        with _progress_bar() as progress:
            with computing(file, scenario.link, model.nli):
                optimum = ji.optimize(
                    scenario.link, scenario.design, **asdict(model), conditions=scenario.conditions, progress=progress
                )
            ji.save(scenario.replace(link=optimum.link, model=model), output)
        deliver(as_text(optimum, model.nli), None)
        note(f"wrote {output}")
        if plot:
            from jaxisrs.cli.figures import draw_optimum

            draw_optimum(plot, optimum)
    if optimum.ended == "interrupted":
        raise typer.Exit(INTERRUPTED)


@contextmanager
def _progress_bar() -> Iterator[Callable[[float, float], None]]:
    """Yield `optimize`'s `progress`. It draws a bar on a terminal, and passes on Ctrl-C between two solves.

    Raised at any other moment, the interrupt could be lost inside JAX or could cut short the saving.
    """
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    has_design = threading.Event()
    stopping = threading.Event()
    console = Console(stderr=True)
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False)
    task = bar.add_task("Compiling", total=None)

    def interrupt(*_: object) -> None:
        if stopping.is_set() or not has_design.is_set():
            raise KeyboardInterrupt
        stopping.set()
        bar.update(task, description="Finishing the best design so far")

    def progress(done: float, best: float) -> None:
        if stopping.is_set():
            raise KeyboardInterrupt
        if math.isfinite(best):
            has_design.set()
            bar.update(task, total=1, completed=min(done, 0.99), description=f"Searching, best {best:.3f}")

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        with bar:
            yield progress
    finally:
        signal.signal(signal.SIGINT, previous)
