"""`jaxisrs example` and `jaxisrs import-gnpy`, which write a scenario to start from."""

from pathlib import Path
from typing import Annotated

import typer

import jaxisrs as ji
from jaxisrs.cli.console import check_output, deliver, note, reporting
from jaxisrs.cli.options import start_jax
from jaxisrs.errors import InputError
from jaxisrs.examples import example_measurements_text, example_names, example_text


def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The scenario to print.")] = None,
    measurements: Annotated[
        bool, typer.Option("--measurements", help="Print its simulated measurements, for calibrate.")
    ] = False,
) -> None:
    """List the built-in scenarios, or print one.

    To start from one: jaxisrs example scl-backward > line.toml
    """
    with reporting():
        if name is not None:
            deliver(example_measurements_text(name) if measurements else example_text(name), None)
            return
        if measurements:
            raise InputError("--measurements needs an example's name, such as calibrate-cl")
        width = max(map(len, example_names()))
        titles = {each: example_text(each).splitlines()[0].removeprefix("# ") for each in example_names()}
        deliver("".join(f"{each:{width}}  {title}\n" for each, title in titles.items()), None)


def import_gnpy(
    network: Annotated[Path, typer.Argument(metavar="NETWORK", help="A topology: JSON, XLS or XLSX.", readable=False)],
    equipment: Annotated[Path, typer.Option("--equipment", "-e", help="GNPy's equipment library.", readable=False)],
    output: Annotated[Path, typer.Option("--output", "-o", help="The scenario file to write.", readable=False)],
    source: Annotated[
        str | None, typer.Option(metavar="UID", help="The transmitter. Not needed with only two transceivers.")
    ] = None,
    destination: Annotated[str | None, typer.Option(metavar="UID", help="The receiver.")] = None,
    spectrum: Annotated[
        Path | None, typer.Option(help="GNPy's spectrum file, in place of the library's SI.", readable=False)
    ] = None,
    no_insert_edfas: Annotated[
        bool, typer.Option("--no-insert-edfas", help="As in GNPy: add no amplifiers, and split no fibers.")
    ] = False,
    compensate_tilt: Annotated[
        bool,
        typer.Option(
            "--compensate-tilt",
            help="Let amplifiers undo the Raman tilt. This corresponds to GNPy without raman_params.flag.",
        ),
    ] = False,
    join_fused: Annotated[
        bool, typer.Option("--join-fused", help="Make fibers joined by Fused one span, so that pumps cross the joints.")
    ] = False,
    extra_equipment: Annotated[
        list[Path] | None, typer.Option(help="Another library, as in GNPy. Repeat it for each.", readable=False)
    ] = None,
    extra_config: Annotated[
        list[Path] | None,
        typer.Option(help="An amplifier configuration that a library names. Repeat it for each.", readable=False),
    ] = None,
    transceiver: Annotated[
        str | None, typer.Option(metavar="TYPE", help="The library's transceiver type that has the --mode.")
    ] = None,
    mode: Annotated[
        str | None, typer.Option(metavar="FORMAT", help="The mode whose OSNR and sys_margins give required_snr_db.")
    ] = None,
) -> None:
    """Turn a path through a GNPy network into a scenario file.

    Needs the extra jaxisrs[gnpy]. Whatever is approximated or left out is named in a warning, and in the file.
    """
    with reporting():
        check_output(output, ".toml")
        start_jax()
        scenario = ji.import_gnpy(
            network,
            equipment,
            source=source,
            destination=destination,
            spectrum=spectrum,
            insert_edfas=not no_insert_edfas,
            compensate_tilt=compensate_tilt,
            join_fused=join_fused,
            extra_equipment=extra_equipment or (),
            extra_config=extra_config or (),
            transceiver=transceiver,
            mode=mode,
        )
        ji.save(scenario, output)
        link = scenario.link
        length_km = sum(float(span.total_length_km) for span in link.spans)
        note(f"wrote {output}: channels {link.channels.count}, spans {link.span_count}, length {length_km:,.0f} km")
