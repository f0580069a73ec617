"""The command line: one module for each command. They import JAX only inside the command, so that help is quick."""

import gc
import os
from typing import Annotated

import typer

from jaxisrs import __version__
from jaxisrs.cli.batch import batch
from jaxisrs.cli.calibrate import calibrate
from jaxisrs.cli.device import check_device
from jaxisrs.cli.optimize import optimize
from jaxisrs.cli.scenarios import example, import_gnpy
from jaxisrs.cli.snr import budget, snr

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (example, snr, budget, calibrate, optimize, batch, import_gnpy, check_device):
    app.command()(command)
app.command("optimise", hidden=True)(optimize)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxisrs {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Model and design wideband fiber links with distributed Raman amplification.

    Exit status 2 means bad input, and 3 that no solution was found.
    """


def main() -> None:
    """Run the `jaxisrs` command."""
    # On some processors XLA logs false errors about features such as prefer-no-gather, for each program that it loads.
    # A real failure is raised too. XLA reads this when JAX is imported, and JAX_LOGGING_LEVEL still overrides it.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        app(prog_name="jaxisrs")
    finally:
        gc.freeze()  # Python would sweep all of JAX's objects before it exits, which takes a third of a second
