"""What the commands share: their options, starting JAX, and reading and computing one line."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxisrs.cli.console import check_output
from jaxisrs.errors import InputError, SolveError
from jaxisrs.examples import example_names
from jaxisrs.text import shown

if TYPE_CHECKING:
    from jaxisrs import Link, Scenario

_PLOT_ENDINGS = (".png", ".pdf", ".svg")
# Below this many pairs of channels, optimizing the code takes longer than running it.
_MOST_PAIRS_UNOPTIMIZED = 3_000_000


class Nli(StrEnum):
    CLOSED_FORM = "closed-form"
    PUBLISHED = "published"
    INTEGRAL = "integral"
    EGN = "egn"


ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="A scenario file.", readable=False)]
NliOption = Annotated[
    Nli | None, typer.Option("--nli", help="The NLI model, in place of the scenario's.", case_sensitive=False)
]
PlotOption = Annotated[
    Path | None, typer.Option("--plot", help="Draw figures in this .png, .pdf or .svg file.", readable=False)
]


def check_plot(path: Path | None, output: Path | None) -> None:
    """Refuse, before the work, a figure that cannot be written, or that would take the place of another file."""
    if path is None:
        return
    if path.suffix.lower() not in _PLOT_ENDINGS:
        raise InputError(f"--plot {path}: the name must end in one of {', '.join(_PLOT_ENDINGS)}")
    check_output(path)
    if output is not None and path.resolve() == output.resolve():
        raise InputError(f"--plot {path}: --output names the same file")
    # A notebook hands its backend down to commands, and matplotlib refuses to load where that is not installed.
    os.environ["MPLBACKEND"] = "agg"


def start_jax() -> None:
    """Turn on float64 and the cache of compiled programs. Call it before the first computation."""
    gc.set_threshold(200_000)  # importing and tracing make millions of objects, and few of them are garbage
    import jax

    from jaxisrs.cache import enable_cache

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they serve only JAX's profiler, and slow lowering
    enable_cache()


def read_scenario(file: Path, condition: str | None = None) -> "Scenario":
    """Start JAX, and load the file. With a `condition`, the link is in it, and the scenario has no others."""
    if not file.exists() and file.stem in example_names():
        raise InputError(f"{file}: there is no such file. `jaxisrs example {file.stem} > {file}` writes it")
    start_jax()
    from jaxisrs.io.scenario.load import load
    from jaxisrs.link.condition import AS_WRITTEN

    scenario = load(file)
    if condition is None:
        return scenario
    if condition == AS_WRITTEN:
        return scenario.replace(conditions=())
    by_name = {each.name: each for each in scenario.conditions}
    if condition not in by_name:
        known = f"it has {', '.join(map(shown, by_name))}" if by_name else "it has no [[conditions]]"
        raise InputError(f"--condition {shown(condition)} is not in {file}: {known}")
    return scenario.replace(link=by_name[condition].apply(scenario.link), conditions=())


@contextmanager
def computing(file: Path, link: "Link", nli: str = "closed-form") -> Iterator[None]:
    """Compile for the soonest answer, and name the file in any error."""
    from jaxisrs.line.packing import list_stages
    from jaxisrs.numerics.compiling import optimization_level

    pairs = len(list_stages(link)) * link.channels.count**2
    try:
        with optimization_level(0 if pairs < _MOST_PAIRS_UNOPTIMIZED and nli != "egn" else None):
            yield
    except (InputError, SolveError) as error:
        raise type(error)(f"{file}: {error}") from None
