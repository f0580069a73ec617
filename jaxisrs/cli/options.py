"""What the commands share: their options, starting JAX, and reading and computing one line."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxisrs.cli.console import note
from jaxisrs.errors import InputError, SolveError
from jaxisrs.examples import example_names
from jaxisrs.io.text import shown

if TYPE_CHECKING:
    from jaxisrs import Link, Scenario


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


def start_jax() -> None:
    """Turn on float64 and the cache of compiled programs. Call it before the first computation."""
    gc.set_threshold(200_000)  # importing and tracing make millions of objects, and few of them are garbage
    import jax

    from jaxisrs.cache.folder import enable_cache

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they serve only JAX's profiler, and slow lowering
    enable_cache()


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


def chosen_format(form: Format | None, output: Path | None) -> Format:
    suffix = output.suffix.lower() if output else ""
    promised = {".json": Format.JSON, ".csv": Format.CSV}.get(suffix)
    if form and promised and form is not promised:
        note(f"warning: {output} ends in {suffix}, but is written as --format {form} says")
    return form or promised or Format.TABLE


def read_scenario(file: Path, condition: str | None) -> "Scenario":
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
    from jaxisrs.numerics.compiling import for_one_call

    pairs = len(list_stages(link)) * link.channels.count**2
    try:
        with for_one_call(pairs < _MOST_PAIRS_UNOPTIMIZED and nli != "egn"):
            yield
    except (InputError, SolveError) as error:
        raise type(error)(f"{file}: {error}") from None
