"""A network's elements and connections. A faulty element stops an import only if the path may lead through it."""

import copy
import difflib
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
from gnpy.core.elements import Fiber
from gnpy.core.parameters import FiberParams
from gnpy.tools.json_io import network_from_json
from gnpy.tools.yang_convert_utils import convert_back_degree, convert_back_design_band

from jaxisrs.constants import MAX_LENGTH_KM
from jaxisrs.errors import InputError
from jaxisrs.io.gnpy import schema, validators
from jaxisrs.io.gnpy.equipment import DEFAULT, Equipment, Library, amplifiers_named
from jaxisrs.io.gnpy.messages import Notes, choices, gnpy_errors, match_name
from jaxisrs.io.gnpy.validators import Context, Entry, read_entry, read_json, without_namespace
from jaxisrs.io.gnpy.workbook import MAX_NETWORK_BYTES, MAX_UNSPLIT_KM, Workbook
from jaxisrs.text import Faults, shown

_JOINT_KM = 1e-5  # the length that GNPy's routing gives to any element but a fiber
_FIBERS = ("Fiber", "RamanFiber")
_NODES = ("Roadm", "Transceiver")  # the lines of fibers and amplifiers run between these


class Topology:
    """The elements by uid, a graph of their uids, and the uids of the two transceivers that the path joins."""

    ends: tuple[str, str]

    def __init__(self, path: Path, notes: Notes) -> None:
        self.path = path
        self.elements: dict[str, Entry] = {}
        self.graph = nx.DiGraph()
        self._notes = notes

    def add_document(self, document: dict[str, Any], faults: Faults) -> None:
        if unknown := [key for key in document if key not in ("elements", "connections", "network_name")]:
            self._notes.add(f"{self.path.name}: top-level keys that GNPy does not know are skipped", *unknown)
        for index, value in enumerate(document["elements"]):
            self._add_element(index, value, faults)
        for index, value in enumerate(document["connections"]):
            self._add_connection(index, value, faults)
        for uid, element in self.elements.items():
            if not element.faults:
                element.faults.extend(_faults_among_keys(element))
            if self._type(uid) not in _NODES and not (self.graph.in_degree(uid) and self.graph.out_degree(uid)):
                element.faults.append(f"no connection leads {'from' if self.graph.in_degree(uid) else 'to'} it")

    def _add_element(self, index: int, value: object, faults: Faults) -> None:
        given = value if isinstance(value, dict) else {}
        uid = Context().read(validators.uid, given.get("uid"))
        type_name = without_namespace(given.get("type") or "element")[:40]
        subject = f"{type_name} {shown(uid)}" if uid else f"elements[{index}]"
        element = read_entry(self.path, subject, schema.element, value, self._notes)
        if not uid:
            element.report(faults)
            return
        self.graph.add_node(uid)
        if self.elements.setdefault(uid, element).data != element.data:
            self.elements[uid].faults.append("another element has the same uid")

    def _add_connection(self, index: int, value: object, faults: Faults) -> None:
        connection = read_entry(self.path, f"connections[{index}]", schema.CONNECTION, value, self._notes)
        for key, uid in connection.data.items():
            if uid not in self.elements:
                connection.faults.append(f"{key} = {shown(uid)}: no element has this uid{_hint(uid, self.elements)}")
        connection.report(faults)
        if not connection.faults:
            start = connection.data["from_node"]
            self.graph.add_edge(start, connection.data["to_node"], weight=_routing_km(self.elements[start]))

    def _type(self, uid: str) -> str | None:
        return self.elements[uid].data.get("type")

    def varieties(self) -> list[tuple[str, str]]:
        """The section and the name of each entry of the library that the elements name."""
        named = [each for element in self.elements.values() for each in _varieties(element)]
        return named + [("Edfa", name) for element in self.elements.values() for name in _restrictions(element)]

    def check_against(self, library: Library) -> None:
        for element in self.elements.values():
            for name in _restrictions(element):
                if name not in library.entries("Edfa"):
                    missing = f"{self.path.name}: the amplifier {shown(name)} is not in {library.path.name}"
                    self._notes.add(f"{missing}, so GNPy's design cannot choose it for", element.subject)
            for section, name in _varieties(element):
                if name not in library.entries(section):
                    hint = _hint(name, library.entries(section)) or ". Add it there, or give --extra-equipment"
                    place = f"the section {section!r} of {library.path.name}"
                    element.faults.append(f"the type_variety {shown(name)} is not in {place}{hint}")
                elif section in _FIBERS and _lacks_dispersion(element, library.entries(section)[name]):
                    element.faults.append(f"neither its params nor {shown(name)} in {library.path.name} has dispersion")

    def find_ends(self, source: str | None, destination: str | None) -> tuple[str, str]:
        """The uids of the transceivers that the user means."""
        known = [uid for uid in self.elements if self._type(uid) == "Transceiver"]
        if len(known) < 2:
            raise InputError(f"a path needs two transceivers, and the network has {len(known)}")
        if len(known) > 2 and (source is None or destination is None):
            raise InputError(f"give a source and a destination among {choices(known)}")
        starts = known if source is None else [match_name("source", source, known, "transceiver")]
        ends = known if destination is None else [match_name("destination", destination, known, "transceiver")]
        pairs = [(start, end) for start in starts for end in ends if start != end]
        if not pairs:
            raise InputError(f"the source and the destination are both {shown(starts[0])}")
        for pair in pairs:
            if nx.has_path(self.graph, *pair):
                return pair
        raise InputError(f"no connections lead from {shown(pairs[0][0])} to {shown(pairs[0][1])}")

    def skip_faults_off_path(self) -> None:
        """Leave out each line that has a faulty element, unless one of them is on the shortest path."""
        faulty = {uid for uid, element in self.elements.items() if element.faults}
        if not faulty:
            return
        touched = faulty | {other for uid in faulty for other in nx.all_neighbors(self.graph, uid)}
        inner = self.graph.subgraph(uid for uid in self.elements if self._type(uid) not in _NODES)
        dropped = faulty.union(*(line for line in nx.weakly_connected_components(inner) if line & touched))
        if not dropped.isdisjoint(nx.shortest_path(self.graph, *self.ends, weight="weight")):
            return
        self._notes.add(
            f"{self.path.name}: faulty elements off the path are skipped, with their lines",
            *(f"{element.subject} ({element.faults[0]})" for element in self.elements.values() if element.faults),
        )
        self.graph.remove_nodes_from(dropped)
        self.elements = {uid: element for uid, element in self.elements.items() if uid not in dropped}
        for element in self.elements.values():
            _drop_degrees(element, dropped)

    def build(self, equipment: Equipment) -> nx.DiGraph:
        """GNPy's graph of elements, as yet undesigned."""
        elements = [
            {key: copy.deepcopy(value) for key, value in element.data.items() if key not in schema.LABELS}
            for element in self.elements.values()
        ]
        for element in elements:
            if element["type"] == "RamanFiber":  # GNPy needs this before its design fills it in
                element["params"].setdefault("con_out", equipment["Span"][DEFAULT].con_out)
                if not element["params"]["length"]:  # GNPy's Raman solver fails on that
                    element["params"] |= {"length": 1, "length_units": "m"}
        connections = [{"from_node": start, "to_node": end} for start, end in self.graph.edges]
        document = convert_back_design_band(convert_back_degree({"elements": elements, "connections": connections}))
        with gnpy_errors("GNPy rejects it"):
            network = network_from_json(document, equipment)
        for element in network:
            if isinstance(element, Fiber):
                element.params.asdict = partial(_with_tables, element.params)
            for band in getattr(element, "design_bands", ()):  # up to GNPy 2.12, these had no spacing
                band.setdefault("spacing", equipment["SI"][DEFAULT].spacing)
        return network


def read_topology(
    path: Path, library: Library | None, source: str | None, destination: str | None, notes: Notes, faults: Faults
) -> Topology:
    """From JSON or a workbook. The result can be built only if there are no faults."""
    topology = Topology(path, notes)
    workbook = None
    with faults.gathering(path):
        workbook = Workbook(path) if path.suffix.lower() in (".xls", ".xlsx") else None
        topology.add_document(workbook.document if workbook else _read_document(path), faults)
        if library:
            topology.check_against(library)
        topology.ends = topology.find_ends(source, destination)
        for row in workbook.pop_bad_rows_off(*topology.ends) if workbook else ():
            notes.add(f"{path.name}: faulty rows off the path are skipped", row)
        topology.skip_faults_off_path()
    for row in workbook.bad_rows if workbook else ():
        faults.add(path, row)
    for element in topology.elements.values():
        element.report(faults)
    return topology


def _read_document(path: Path) -> dict[str, object]:
    document = read_json(path, MAX_NETWORK_BYTES)
    for key in ("elements", "connections"):
        if not document.get(key) or not isinstance(document[key], list):
            found = f"{key} = {shown(document[key])}" if key in document else f"no {key!r}"
            raise InputError(f"expected a network for GNPy, with a list of {key}, but found {found} in it")
    return document


def _length_km(fiber: Entry) -> float:
    params = fiber.data["params"]
    return params["length"] / (1e3 if params["length_units"] == "m" else 1)


def _most_km(fiber: Entry) -> float:
    return MAX_LENGTH_KM if fiber.data["type"] == "RamanFiber" else MAX_UNSPLIT_KM


def _routing_km(element: Entry) -> float:
    """A fiber whose length is faulty counts as none, since the path might lead through it."""
    has_length = {"length", "length_units"} <= element.data.get("params", {}).keys()
    return _length_km(element) if has_length and 0 <= _length_km(element) <= _most_km(element) else _JOINT_KM


def _faults_among_keys(element: Entry) -> Iterator[str]:
    params = element.data.get("params", {})
    if len(targets := [key for key in schema.POWER_TARGETS if key in params]) > 1:
        yield f"params has both {targets[0]} and {targets[1]}: keep one"
    if element.data["type"] not in _FIBERS:
        return
    length_km = _length_km(element)
    if not 0 <= length_km <= _most_km(element):
        advice = "check params.length and length_units"
        yield f"its length of {length_km:g} km must lie between 0 and {_most_km(element):g}: {advice}"
    for index, loss in enumerate(params.get("lumped_losses", [])):
        if not 0 < loss["position"] < length_km:
            yield f"params.lumped_losses[{index}].position = {loss['position']:g}: must lie inside the fiber, in km"


def _varieties(element: Entry) -> list[tuple[str, str]]:
    variety = element.data.get("type_variety")
    if element.data.get("type") in _FIBERS:
        return [(element.data["type"], variety)] if variety else []
    if element.data.get("type") == "Roadm":
        return [("Roadm", variety or DEFAULT)]
    bands = [each.get("type_variety") for each in element.data.get("amplifiers", []) if each]
    return [("Edfa", each) for each in (variety, *bands) if each and each != DEFAULT]


def _restrictions(element: Entry) -> list[str]:
    """The types of amplifier that an element restricts GNPy's design to."""
    return [*amplifiers_named(element.data.get("params", {})), *filter(None, element.data.get("variety_list", []))]


def _lacks_dispersion(fiber: Entry, variety: Entry) -> bool:
    given = {*fiber.data.get("params", {}), *variety.data}
    return not (fiber.faults or variety.faults or given & {"dispersion", "dispersion_per_frequency"})


def _hint(name: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(name[:100], list(known)[:2_000], n=1, cutoff=0.8)
    return f". Did you mean {shown(nearest[0])}?" if nearest else ""


def _drop_degrees(element: Entry, dropped: set[str]) -> None:
    """Drop a ROADM's settings for lines that were left out, which GNPy would refuse."""

    def is_kept(degree: str) -> bool:
        """GNPy names an amplifier that it adds after the fiber beside it."""
        return not any(degree == uid or degree.endswith(f"_to_{uid}") or f"_from_{uid}" in degree for uid in dropped)

    params = element.data.get("params", {})
    if impairments := params.get("per_degree_impairments"):
        impairments[:] = [each for each in impairments if is_kept(each["from_degree"]) and is_kept(each["to_degree"])]
    if bands := params.get("per_degree_design_bands"):
        params["per_degree_design_bands"] = {degree: each for degree, each in bands.items() if is_kept(degree)}
    if targets := params.get("per_degree_design_bands_targets"):
        targets[:] = [each for each in targets if is_kept(each["degree_uid"])]


def _with_tables(params: FiberParams) -> dict[str, object]:
    """The keys that GNPy copies to the pieces of a fiber that it splits. Its own copy loses a table's frequencies."""
    copied = FiberParams.asdict(params)
    if params.loss_coef.size > 1:
        copied["loss_coef"] = {"frequency": params.f_loss_ref, "value": params.loss_coef * 1e3}
    if params.dispersion.ndim:
        copied["dispersion_per_frequency"] = {"frequency": params.f_dispersion_ref, "value": params.dispersion}
    return copied
