"""From a path through a GNPy network to a `Scenario`. GNPy is optional, so only the submodules import it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

from jaxisrs.errors import InputError, located
from jaxisrs.io.scenario.load import Model, Scenario
from jaxisrs.io.scenario.save import annotated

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
    """
    try:
        from jaxisrs.io.gnpy import convert, guard, notes, propagate, read, route
    except ImportError as error:
        raise InputError(
            f"importing needs GNPy 3, which could not be loaded ({error}). "
            "Install jaxisrs with its extra, as jaxisrs[gnpy], on Python 3.11 or 3.12"
        ) from None

    request = read.ImportRequest(
        network=Path(network),
        equipment=Path(equipment),
        extra_equipment=_as_paths(extra_equipment),
        extra_config=_as_paths(extra_config),
        spectrum=None if spectrum is None else Path(spectrum),
        source=source,
        destination=destination,
        transceiver=transceiver,
        mode=mode,
    )
    remarks = notes.Notes()
    with guard.borrowed_state(raman=not compensate_tilt) as logged:
        loaded = read.load_network(request, remarks)
        with located(request.network):
            path, comb = route.designed_path(loaded, remarks, insert_edfas=insert_edfas, join_fused=join_fused)
            line = propagate.trace(
                path, comb, loaded.equipment, remarks, join_fused=join_fused, compensate_tilt=compensate_tilt
            )
            link = convert.link(line, loaded.mode, compensate_tilt, remarks)
        remarks.add_logged(logged, path, loaded.network)

    others = filter(None, [request.equipment, *request.extra_equipment, *request.extra_config, request.spectrum])
    title = [
        f"From {path[0].uid} to {path[-1].uid} in the GNPy network {request.network.name}, "
        f"with {', '.join(each.name for each in others)}.",
        "snr_db corresponds to GNPy's GSNR in the signal bandwidth.",
    ]
    scenario = annotated(
        Scenario(link, Model(coherent=False)),
        [*title, "", "Approximated or left out:", *remarks.as_comments()],
        [convert.span_comments(hop) for hop in line.hops],
        [f"gnpy-{fiber.type_variety}" for hop in line.hops for fiber in hop.strand.fibers],
    )
    remarks.warn()
    return scenario


def _as_paths(paths: _Paths | None) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(path) for path in paths or ()]
