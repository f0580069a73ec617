"""All the files of an import, read and checked together so that one run reports every fault."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxisrs.errors import located
from jaxisrs.io.gnpy.ends import Ends, find_ends
from jaxisrs.io.gnpy.library import Library
from jaxisrs.io.gnpy.modes import Mode, find_mode
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.spectrum import read_carriers
from jaxisrs.io.gnpy.topology import Topology
from jaxisrs.io.text import Faults


@dataclass(frozen=True)
class ImportRequest:
    """The files, and the names that the user gave, as `import_gnpy` describes them."""

    network: Path
    equipment: Path
    extra_equipment: Sequence[Path]
    extra_config: Sequence[Path]
    spectrum: Path | None
    source: str | None
    destination: str | None
    transceiver: str | None
    mode: str | None

    @property
    def names_mode(self) -> bool:
        return self.transceiver is not None or self.mode is not None


@dataclass(frozen=True)
class Loaded:
    """GNPy's own objects: its graph of elements, as yet undesigned, its library, and its carriers by frequency."""

    network: Any
    equipment: dict[str, Any]
    carriers: dict[float, Any] | None
    ends: Ends
    mode: Mode | None


def load_network(request: ImportRequest, notes: Notes) -> Loaded:
    faults = Faults()
    library = _library(request, notes, faults)

    topology = None
    ends = None
    with faults.gathering(request.network):
        topology = Topology(request.network, notes, faults)
        if library:
            topology.check_against(library)
        ends = find_ends(topology.graph, topology.transceivers(), request.source, request.destination)
        topology.drop_faults_off(ends.source, ends.destination)
    for row in topology.bad_rows if topology else ():
        faults.add(request.network, row)
    for element in topology.elements.values() if topology else ():
        element.report(faults)

    equipment = {}
    mode = None
    if library:
        equipment = library.build(topology.varieties() if topology else (), faults)
        if request.names_mode:
            with faults.gathering(request.equipment):
                mode = find_mode(library, request.transceiver, request.mode)

    carriers = None
    if request.spectrum is not None:
        with faults.gathering(request.spectrum):
            carriers = read_carriers(request.spectrum, notes, faults)

    faults.raise_any()
    assert topology and ends
    with located(request.network):
        return Loaded(topology.build(equipment), equipment, carriers, ends, mode)


def _library(request: ImportRequest, notes: Notes, faults: Faults) -> Library | None:
    """`None` if a file cannot be read, since every name in that file would then seem to be missing."""
    library = Library(request.equipment, notes, with_margins=request.names_mode)
    steps = [(library.add_file, path) for path in (request.equipment, *request.extra_equipment)]
    steps += [(library.add_config, path) for path in request.extra_config]
    read_count = 0
    for add, path in steps:
        with faults.gathering(path):
            add(path)
            read_count += 1
    return library if read_count == len(steps) else None
