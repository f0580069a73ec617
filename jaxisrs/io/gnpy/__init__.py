"""From a path through a GNPy network to a `Scenario`. GNPy is optional, so only the submodules import it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from jaxisrs.errors import InputError, located
from jaxisrs.io.scenario.load import Model, Scenario
from jaxisrs.io.scenario.save import annotated
from jaxisrs.text import Faults

_Paths: TypeAlias = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def import_gnpy(
    network: str | os.PathLike[str],
    equipment: str | os.PathLike[str],
    *,
    source: str | None = None,
    destination: str | None = None,
    spectrum: str | os.PathLike[str] | None = None,
    insert_edfas: bool = True,
    compensate_tilt: bool = False,
    join_fused: bool = False,
    extra_equipment: _Paths = (),
    extra_config: _Paths = (),
    transceiver: str | None = None,
    mode: str | None = None,
) -> Scenario:
    """Let GNPy load and design a network, and return its shortest path between two transceivers as a `Scenario`.

    The scenario's `snr_db` corresponds to GNPy's GSNR in the signal bandwidth. Whatever is approximated or left out is
    named in an `InputWarning`, and `save` writes the same notes as comments. `docs/gnpy.md` has the details.

    Args:
        network: The topology: JSON, or a workbook in GNPy's layout.
        equipment: The equipment library. Amplifier configurations that it names are looked for beside it.
        source: A transceiver's uid, or a part of it that fits only one. Not needed where there are only two.
        destination: Likewise.
        spectrum: GNPy's spectrum file, in place of the channels in the library's `SI`.
        insert_edfas: Whether GNPy adds missing amplifiers and splits long fibers, as it does by default.
        compensate_tilt: Let each amplifier undo the tilt from Raman scattering between the channels, in place of
            keeping GNPy's gain. This corresponds to GNPy without `raman_params.flag`, and the default to GNPy with it.
        join_fused: Make fibers that `Fused` elements join the sections of one span, so that pumps cross the joints.
        extra_equipment: More libraries, as in GNPy. Where two hold one name, the earlier counts.
        extra_config: Amplifier configurations that the libraries call by their files' names.
        transceiver: A `type_variety` in the library's `Transceiver`. Not needed where only one has the `mode`.
        mode: That transceiver's mode, whose `OSNR`, with `sys_margins`, becomes the channels' `required_snr_db`.

    Raises:
        InputError: GNPy is not installed, a file has faults (a line names each), or there is no such path.

    Examples:
        GNPy ships a network with two transceivers, and a fiber and an amplifier between them.

        >>> import warnings
        >>> from importlib.resources import files
        >>> folder = files("gnpy") / "example-data"
        >>> with warnings.catch_warnings(action="ignore", category=ji.InputWarning):
        ...     scenario = ji.import_gnpy(folder / "edfa_example_network.json", folder / "eqpt_config.json")
        >>> scenario.link.channels.count
        76
        >>> [float(span.length_km) for span in scenario.link.spans]
        [80.0]
        >>> ji.save(scenario, "line.toml")
    """
    try:
        from jaxisrs.io.gnpy import autodesign, conversion, messages, propagation
        from jaxisrs.io.gnpy.equipment import Setup, find_required_osnr, read_library, read_spectrum
        from jaxisrs.io.gnpy.topology import read_topology
    except ImportError as error:
        raise InputError(
            f"importing needs GNPy 3, which could not be loaded ({error}). "
            "Install jaxisrs with its extra, as jaxisrs[gnpy], on Python 3.11 or 3.12"
        ) from None

    network_file = Path(network)
    library_files = [Path(equipment), *_as_paths(extra_equipment)]
    config_files = _as_paths(extra_config)
    has_mode = transceiver is not None or mode is not None
    notes = messages.Notes()
    faults = Faults()  # gathered from all the files, so that one run reports them all
    required_osnr = None
    carriers = None
    with autodesign.sim_params(raman=not compensate_tilt), messages.gnpy_log() as logged:
        library = read_library(library_files, config_files, notes, faults, with_margins=has_mode)
        topology = read_topology(network_file, library, source, destination, notes, faults)
        gnpy_equipment = library.build(topology.varieties(), faults) if library else {}
        if library and has_mode:
            with faults.gathering(library.path):
                required_osnr = find_required_osnr(library, transceiver, mode)
        if spectrum is not None:
            with faults.gathering(Path(spectrum)):
                carriers = read_spectrum(Path(spectrum), notes, faults)
        faults.raise_any()

        setup = Setup(gnpy_equipment, notes, insert_edfas, join_fused, compensate_tilt)
        with located(network_file):
            graph = topology.build(gnpy_equipment)
            path, request = autodesign.designed_path(graph, topology.ends, carriers, setup)
            point = propagation.propagate(path, request, setup)
            link = conversion.to_link(point, required_osnr, setup)
        notes.add_logged(logged, {element.uid for element in path}, [element.uid for element in graph])

    other_files = [*library_files, *config_files, *_as_paths(spectrum)]
    title = [
        f"From {path[0].uid} to {path[-1].uid} in the GNPy network {network_file.name}, "
        f"with {', '.join(file.name for file in other_files)}.",
        "snr_db corresponds to GNPy's GSNR in the signal bandwidth.",
    ]
    scenario = annotated(
        Scenario(link, Model(coherent=False)),
        [*title, "", "Approximated or left out:", *notes.as_comments()],
        [conversion.span_comments(span) for span in point.spans],
        [f"gnpy-{fiber.type_variety}" for span in point.spans for fiber in span.cable.fibers],
    )
    notes.warn()
    return scenario


def _as_paths(paths: _Paths | None) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths or ()]
