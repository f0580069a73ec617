"""GNPy's design of the network's amplifiers and powers, and the path between two transceivers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from itertools import pairwise
from unittest.mock import patch

import networkx as nx
import numpy as np
from gnpy.core.elements import Edfa, Fiber, Fused, RamanFiber, Roadm, Transceiver
from gnpy.core.exceptions import NetworkTopologyError
from gnpy.core.info import Carrier
from gnpy.core.network import add_missing_elements_in_network, set_roadm_internal_paths
from gnpy.core.parameters import SimParams
from gnpy.tools.worker_utils import designed_network
from gnpy.topology.request import PathRequest, compute_constrained_path

from jaxisrs.constants import MAX_SPANS
from jaxisrs.errors import InputError, located, muted
from jaxisrs.io.gnpy.equipment import DEFAULT, DEFAULT_BAND_HZ, Equipment, Setup
from jaxisrs.io.gnpy.messages import Notes, gnpy_errors, in_plain_words
from jaxisrs.io.gnpy.spans import Cable, Element, cables_in, mean_db, span_gain_db, to_span
from jaxisrs.link import Channels
from jaxisrs.text import shown

_STRONG_PUMPS_W = 1.0
_UNPUMPED_STEP_M = 5000  # without pumps GNPy's Raman solver sums a series, which needs few points
_PUMPED_STEP_M = 200


@contextmanager
def sim_params(*, raman: bool, step_m: float = _UNPUMPED_STEP_M) -> Iterator[None]:
    """Set GNPy's global settings for the block, and then put the caller's own objects back."""
    raman_params = {"flag": raman, "method": "perturbative", "order": 4, "solver_spatial_resolution": step_m}
    with patch.dict(SimParams._shared_dict), np.errstate(all="ignore"):  # the results are checked instead
        SimParams.set_params({"raman_params": raman_params})
        yield


def designed_path(
    network: nx.DiGraph, ends: tuple[str, str], carriers: dict[float, Carrier] | None, setup: Setup
) -> tuple[list[Element], PathRequest]:
    """The elements from transmitter to receiver, and GNPy's request, which describes the channels."""
    source, destination = ends
    given = {element.uid: element for element in network}
    step_m = _PUMPED_STEP_M if any(isinstance(element, RamanFiber) for element in network) else _UNPUMPED_STEP_M
    with gnpy_errors("GNPy cannot design the network"), sim_params(raman=SimParams().raman_params.flag, step_m=step_m):
        if setup.insert_edfas:
            add_missing_elements_in_network(network, setup.equipment)
        _widen_default_band(network, setup.equipment, setup.notes)
        _skip_faulty_impairments(network, given[source], given[destination], setup.notes)
        options = {"source": source, "destination": destination, "initial_spectrum": carriers, "no_insert_edfas": True}
        designed, request, preset_uids = _design(network, options, setup)
        path = compute_constrained_path(designed, request)
    route = f"the path from {shown(source)} to {shown(destination)}"
    if not 1 <= (count := sum(isinstance(element, Fiber) for element in path)) <= MAX_SPANS:
        raise InputError(f"{route} has {count:,} fibers: a link has from 1 to {MAX_SPANS:,}")
    for element in path[1:-1]:
        if isinstance(element, Transceiver):
            raise InputError(f"{route} passes through the transceiver {shown(element.uid)}: import each part alone")
    _note_design(path, given, setup.notes)
    if preset := [element.uid for element in path if element.uid in preset_uids]:
        setup.notes.add("GNPy cannot estimate the Raman gain, so its design was given the one solved here", *preset)
    return path, request


def _design(
    network: nx.DiGraph, options: Mapping[str, object], setup: Setup
) -> tuple[nx.DiGraph, PathRequest, list[str]]:
    """The designed network, its request, and the uids of the fibers whose Raman gain GNPy had to be given."""
    fibers = [element for element in network if isinstance(element, RamanFiber)]
    cables = list(dict.fromkeys(_cable_of(fiber, network, setup.join_fused) for fiber in fibers))
    preset = [cable for cable in cables if _needs_preset_gain(cable)]
    for cable in preset:
        _preset_gain(cable, setup.equipment)
    if preset != cables:
        # GNPy's estimate fails with a TypeError where the amplifier before the fiber has no delta_p.
        with suppress(TypeError):
            designed, request, _ = designed_network(setup.equipment, deepcopy(network), **options)
            return designed, request, [fiber.uid for cable in preset for fiber in cable.pumped]
        for cable in set(cables) - set(preset):
            _preset_gain(cable, setup.equipment)
    designed, request, _ = designed_network(setup.equipment, network, **options)
    return designed, request, [fiber.uid for fiber in fibers]


def _cable_of(fiber: Fiber, network: nx.DiGraph, join_fused: bool) -> Cable:
    row = [fiber]
    while isinstance(element := next(network.predecessors(row[0]), None), Fiber | Fused) and element not in row:
        row.insert(0, element)
    while isinstance(element := next(network.successors(row[-1]), None), Fiber | Fused) and element not in row:
        row.append(element)
    return next(cable for cable in cables_in(row, join_fused) if fiber in cable.elements)


def _needs_preset_gain(cable: Cable) -> bool:
    """Whether its pumps are too strong for GNPy's estimate of their gain, or cross a joint."""
    power_w = sum(pump.power for fiber in cable.pumped for pump in fiber.raman_pumps)
    return power_w > _STRONG_PUMPS_W or (power_w > 0 and len(cable.fibers) > 1)


def _preset_gain(cable: Cable, equipment: Equipment) -> None:
    """Give GNPy's design the Raman gain that it would otherwise estimate, for the library's reference channels."""
    comb = equipment["SI"][DEFAULT]
    for fiber in cable.fibers:
        for key in ("con_in", "con_out"):
            if getattr(fiber.params, key) is None:
                setattr(fiber.params, key, getattr(equipment["Span"][DEFAULT], key))
    with located(shown(cable.uid)), in_plain_words(), muted():
        frequency_thz = np.arange(comb.f_min, comb.f_max + 1, comb.spacing) / 1e12
        channels = Channels(frequency_thz, comb.baud_rate / 1e9, comb.power_dbm)
        gain_db = span_gain_db(to_span(cable, frequency_thz, Notes()), channels)
    # GNPy adds up the gains of fused fibers, so the first can hold that of them all.
    first, *others = (fiber for fiber in cable.fibers if isinstance(fiber, RamanFiber))
    first.estimated_gain = float(cable.loss_db + mean_db(gain_db))
    for fiber in others:
        fiber.estimated_gain = 0.0


def _widen_default_band(network: nx.DiGraph, equipment: Equipment, notes: Notes) -> None:
    """Stretch the default band over `SI`, but only where GNPy 3 would find no amplifier to choose, or no channel.

    GNPy 2 let an amplifier with no band of its own carry any channel, and GNPy 3 holds it to the C band.
    """
    comb = equipment["SI"][DEFAULT]
    varieties = [each for each in equipment["Edfa"].values() if each.type_def != "multi_band"]
    choices = [each for each in varieties if each.allowed_for_design or each.bands == [DEFAULT_BAND_HZ]]
    if any(each.f_min <= comb.f_min and comb.f_max <= each.f_max for each in choices):
        return
    placed = [element.params for element in network if isinstance(element, Edfa)]
    overlaps = any(each.f_min < comb.f_max and comb.f_min < each.f_max for each in varieties)
    if overlaps and all(each.type_variety for each in placed):
        return
    band = {
        "f_min": min(DEFAULT_BAND_HZ["f_min"], comb.f_min - comb.spacing),
        "f_max": max(DEFAULT_BAND_HZ["f_max"], comb.f_max + comb.spacing),
    }
    for amplifier in varieties if overlaps else varieties + placed:
        if amplifier.bands == [DEFAULT_BAND_HZ]:
            vars(amplifier).update(band, bands=[band])
            notes.add("amplifiers with no f_min and f_max are taken to cover SI, as in GNPy 2 but not GNPy 3")


def _skip_faulty_impairments(network: nx.DiGraph, source: Transceiver, destination: Transceiver, notes: Notes) -> None:
    """Drop the `per_degree_impairments` that GNPy would refuse, unless the path may take that way through the ROADM."""
    roadms = [each for each in network if isinstance(each, Roadm) and each.per_degree_impairments]
    for roadm in (each for each in roadms if _impairment_fault(each, each.per_degree_impairments, network)):
        path = next(nx.shortest_simple_paths(network, source, destination, weight="weight"))  # as GNPy will choose it
        other_ingress = {each.uid for each in network.predecessors(roadm) if (each, roadm) not in pairwise(path)}
        other_egress = {each.uid for each in network.successors(roadm) if (roadm, each) not in pairwise(path)}
        for key, setting in list(roadm.per_degree_impairments.items()):
            is_other_way = setting["from_degree"] in other_ingress or setting["to_degree"] in other_egress
            if (roadm not in path or is_other_way) and (fault := _impairment_fault(roadm, {key: setting}, network)):
                del roadm.per_degree_impairments[key]
                notes.add("faulty ROADM impairments off the path are skipped", fault)


def _impairment_fault(roadm: Roadm, settings: Mapping[str, object], network: nx.DiGraph) -> str | None:
    """What GNPy's design would object to, if the ROADM had just these settings."""
    try:
        with patch.multiple(roadm, per_degree_impairments=settings, roadm_paths=[]):
            set_roadm_internal_paths(roadm, network)
    except NetworkTopologyError as error:
        return str(error)
    return None


def _note_design(path: list[Element], given: dict[str, Element], notes: Notes) -> None:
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
