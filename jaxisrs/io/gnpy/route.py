"""GNPy's network design, and the path between two transceivers."""

from contextlib import nullcontext, suppress
from copy import deepcopy
from typing import Any

from gnpy.core.elements import Fiber, RamanFiber, Transceiver
from gnpy.core.network import add_missing_elements_in_network
from gnpy.tools.worker_utils import designed_network
from gnpy.topology.request import compute_constrained_path

from jaxisrs.constants import MAX_SPANS
from jaxisrs.errors import InputError
from jaxisrs.io.gnpy import bands, pumped
from jaxisrs.io.gnpy.guard import fine_steps, refusal
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.read import Loaded
from jaxisrs.io.gnpy.strands import strand_of
from jaxisrs.io.text import shown


def designed_path(loaded: Loaded, notes: Notes, *, insert_edfas: bool, join_fused: bool) -> tuple[list[Any], Any]:
    """The elements from transmitter to receiver, and GNPy's request, which describes the channels."""
    given = {element.uid: element for element in loaded.network}
    has_pumps = any(isinstance(element, RamanFiber) for element in loaded.network)
    with refusal("GNPy cannot design the network"), fine_steps() if has_pumps else nullcontext():
        if insert_edfas:
            add_missing_elements_in_network(loaded.network, loaded.equipment)
        bands.widen_where_needed(loaded.network, loaded.equipment, notes)
        network, request, preset = _designed(loaded, join_fused)
        path = compute_constrained_path(network, request)
    route = f"the path from {shown(loaded.ends.source)} to {shown(loaded.ends.destination)}"
    if not 1 <= (count := sum(isinstance(element, Fiber) for element in path)) <= MAX_SPANS:
        raise InputError(f"{route} has {count:,} fibers: a link has from 1 to {MAX_SPANS:,}")
    for element in path[1:-1]:
        if isinstance(element, Transceiver):
            raise InputError(f"{route} passes through the transceiver {shown(element.uid)}: import each part alone")
    _note_design(path, given, notes)
    if preset := [element.uid for element in path if element.uid in preset]:
        notes.add("GNPy cannot estimate the Raman gain, so its design was given the one solved here", *preset)
    return path, request


def _designed(loaded: Loaded, join_fused: bool) -> tuple[Any, Any, list[str]]:
    """The designed network, its request, and the fibers whose Raman gain GNPy was given."""

    def design(network: Any) -> tuple[Any, Any]:
        options = {**loaded.ends._asdict(), "initial_spectrum": loaded.carriers, "no_insert_edfas": True}
        return designed_network(loaded.equipment, network, **options)[:2]

    fibers = [element for element in loaded.network if isinstance(element, RamanFiber)]
    strands = list(dict.fromkeys(strand_of(fiber, loaded.network, join_fused) for fiber in fibers))
    preset = [strand for strand in strands if pumped.is_beyond_gnpy(strand)]
    for strand in preset:
        pumped.preset_gain(strand, loaded.equipment)
    if preset != strands:
        # GNPy's estimate fails with a TypeError where the amplifier before the fiber has no delta_p.
        with suppress(TypeError):
            return *design(deepcopy(loaded.network)), [fiber.uid for strand in preset for fiber in strand.pumped]
        for strand in set(strands) - set(preset):
            pumped.preset_gain(strand, loaded.equipment)
    return *design(loaded.network), [fiber.uid for fiber in fibers]


def _note_design(path: list[Any], given: dict[str, Any], notes: Notes) -> None:
    for element in path:
        if element.uid in given:
            continue
        if not isinstance(element, Fiber):
            notes.add("GNPy's design added amplifiers", element.uid)
            continue
        fiber = given[element.uid.rpartition("_(")[0]]  # a piece is named as in "fiber_(1/3)"
        notes.add("GNPy's design split fibers longer than max_length", fiber.uid)
        if isinstance(fiber, RamanFiber):
            notes.add("GNPy drops the Raman pumps of a fiber that it splits; raise max_length to keep them", fiber.uid)
        if len(fiber.lumped_losses):
            notes.add("GNPy repeats the lumped losses of a fiber that it splits in every piece", fiber.uid)
