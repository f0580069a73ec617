"""A network's elements and connections. A faulty element stops an import only if the path may lead through it."""

import copy
import difflib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import networkx as nx
from gnpy.core.elements import Fiber
from gnpy.core.parameters import FiberParams
from gnpy.tools import convert
from gnpy.tools.json_io import network_from_json
from gnpy.tools.yang_convert_utils import convert_back_degree, convert_back_design_band

from jaxisrs.constants import MAX_LENGTH_KM
from jaxisrs.errors import InputError
from jaxisrs.io.files import read_bytes
from jaxisrs.io.gnpy import keys, kinds
from jaxisrs.io.gnpy.documents import Entry, read_entry, read_json
from jaxisrs.io.gnpy.guard import refusal
from jaxisrs.io.gnpy.kinds import Inspection, one_of, without_namespace
from jaxisrs.io.gnpy.library import DEFAULT, Library, amplifiers_named
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.text import Faults, shown

MAX_NETWORK_BYTES = 50_000_000
MAX_UNSPLIT_KM = 20_000.0  # half way around the Earth
_JOINT_KM = 1e-5  # the length that GNPy's routing gives to any element but a fiber
_NETWORK_KEYS = ("elements", "connections", "network_name")
_FIBERS = ("Fiber", "RamanFiber")
_NAME_CELLS = ("amp_type", "restriction", "from_degrees")  # GNPy fails on a number in these
_NODES = ("Roadm", "Transceiver")  # the lines of fibers and amplifiers run between these


class Topology:
    """The elements by uid, and a graph of their uids."""

    def __init__(self, path: Path, notes: Notes, faults: Faults) -> None:
        self.path = path
        self.elements: dict[str, Entry] = {}
        self.graph = nx.DiGraph()
        self._notes = notes
        self._workbook = _Workbook(path) if path.suffix.lower() in (".xls", ".xlsx") else None
        self.bad_rows = self._workbook.bad_rows if self._workbook else {}
        document = self._workbook.document if self._workbook else _document(path)
        if unknown := [key for key in document if key not in _NETWORK_KEYS]:
            notes.add(f"{path.name}: top-level keys that GNPy does not know are skipped", *unknown)
        for index, value in enumerate(document["elements"]):
            self._add_element(index, value, faults)
        for index, value in enumerate(document["connections"]):
            self._add_connection(index, value, faults)
        for uid, element in self.elements.items():
            if not element.faults:
                element.faults.extend(_faults_among_keys(element.keys))
            if self._type(uid) not in _NODES and not (self.graph.in_degree(uid) and self.graph.out_degree(uid)):
                element.faults.append(f"no connection leads {'from' if self.graph.in_degree(uid) else 'to'} it")

    def _add_element(self, index: int, value: Any, faults: Faults) -> None:
        given = value if isinstance(value, dict) else {}
        uid = Inspection().read(kinds.uid, given.get("uid"))
        type_name = without_namespace(given.get("type") or "element")[:40]
        subject = f"{type_name} {shown(uid)}" if uid else f"elements[{index}]"
        element = read_entry(self.path, subject, _element, value, self._notes)
        if not uid:
            element.report(faults)
            return
        self.graph.add_node(uid)
        if self.elements.setdefault(uid, element).keys != element.keys:
            self.elements[uid].faults.append("another element has the same uid")

    def _add_connection(self, index: int, value: Any, faults: Faults) -> None:
        connection = read_entry(self.path, f"connections[{index}]", keys.CONNECTION, value, self._notes)
        for key, uid in connection.keys.items():
            if uid not in self.elements:
                connection.faults.append(f"{key} = {shown(uid)}: no element has this uid{_hint(uid, self.elements)}")
        connection.report(faults)
        if not connection.faults:
            start = connection.keys["from_node"]
            self.graph.add_edge(start, connection.keys["to_node"], weight=_routing_km(self.elements[start].keys))

    def _type(self, uid: str) -> str | None:
        return self.elements[uid].keys.get("type")

    def transceivers(self) -> list[str]:
        return [uid for uid in self.elements if self._type(uid) == "Transceiver"]

    def varieties(self) -> list[tuple[str, str]]:
        """The section and the name of each entry of the library that the elements name."""
        named = [each for element in self.elements.values() for each in _varieties(element.keys)]
        return named + [("Edfa", name) for element in self.elements.values() for name in _choices(element.keys)]

    def check_against(self, library: Library) -> None:
        for element in self.elements.values():
            for name in _choices(element.keys):
                if name not in library.entries("Edfa"):
                    self._notes.add(
                        f"{self.path.name}: the amplifier {shown(name)} is not in {library.path.name}, "
                        "so GNPy's design cannot choose it for",
                        element.subject,
                    )
            for section, name in _varieties(element.keys):
                if name not in library.entries(section):
                    hint = _hint(name, library.entries(section)) or ". Add it there, or give --extra-equipment"
                    element.faults.append(
                        f"the type_variety {shown(name)} is not in the section {section!r} of {library.path.name}{hint}"
                    )
                elif section in _FIBERS and _lacks_dispersion(element, library.entries(section)[name]):
                    element.faults.append(f"neither its params nor {shown(name)} in {library.path.name} has dispersion")

    def drop_faults_off(self, start: str, end: str) -> None:
        """Leave out each line that has a faulty element, unless one of them is on the shortest path."""
        if self._workbook:
            for row in self._workbook.bad_rows_off(start.removeprefix("trx "), end.removeprefix("trx ")):
                self._notes.add(f"{self.path.name}: faulty rows off the path are skipped", row)
                del self.bad_rows[row]
        faulty = {uid for uid, element in self.elements.items() if element.faults}
        if not faulty:
            return
        touched = faulty | {other for uid in faulty for other in nx.all_neighbors(self.graph, uid)}
        inner = self.graph.subgraph(uid for uid in self.elements if self._type(uid) not in _NODES)
        dropped = faulty.union(*(line for line in nx.weakly_connected_components(inner) if line & touched))
        if not dropped.isdisjoint(nx.shortest_path(self.graph, start, end, weight="weight")):
            return
        self._notes.add(
            f"{self.path.name}: faulty elements off the path are skipped, with their lines",
            *(f"{element.subject} ({element.faults[0]})" for element in self.elements.values() if element.faults),
        )
        self.graph.remove_nodes_from(dropped)
        self.elements = {uid: element for uid, element in self.elements.items() if uid not in dropped}
        for element in self.elements.values():
            _forget_degrees(element.keys.get("params", {}), dropped)

    def build(self, equipment: dict[str, Any]) -> Any:
        """GNPy's graph of elements, as yet undesigned."""
        elements = [
            {key: copy.deepcopy(value) for key, value in element.keys.items() if key not in keys.LABELS}
            for element in self.elements.values()
        ]
        for element in elements:
            if element["type"] == "RamanFiber":  # GNPy needs this before its design fills it in
                element["params"].setdefault("con_out", equipment["Span"][DEFAULT].con_out)
                if not element["params"]["length"]:  # GNPy's Raman solver fails on that
                    element["params"] |= {"length": 1, "length_units": "m"}
        connections = [{"from_node": start, "to_node": end} for start, end in self.graph.edges]
        document = convert_back_design_band(convert_back_degree({"elements": elements, "connections": connections}))
        with refusal("GNPy rejects it"):
            network = network_from_json(document, equipment)
        for element in network:
            if isinstance(element, Fiber):
                element.params.asdict = partial(_with_tables, element.params)
            for band in getattr(element, "design_bands", ()):  # up to GNPy 2.12, these had no spacing
                band.setdefault("spacing", equipment["SI"][DEFAULT].spacing)
        return network


class _Workbook:
    """GNPy's conversion of a workbook, less the rows for which GNPy would refuse all of it.

    Attributes:
        bad_rows: For the description of each such row, the cities and the pairs of cities that it may bear on.
    """

    def __init__(self, path: Path) -> None:
        self.bad_rows: dict[str, list[set[Any]]] = {}
        self._routes = nx.DiGraph()  # of cities, by good links and bad ones
        read_bytes(path, MAX_NETWORK_BYTES)
        with refusal("GNPy cannot read it as a workbook of nodes and links"):
            sheets = _sheets(path)
            self._nodes: dict[Any, Any] = {}
            for node in sheets["Nodes"]:
                if self._nodes.setdefault(node.city, node) is not node:
                    self.bad_rows[f"sheet Nodes, {shown(node.city)}: another row has this city"] = [{node.city}]
            self._links = nx.Graph()
            links = self._good_links(sheets["Links"])
            amplifiers = self._good_amplifiers(sheets["Eqpt"])
            for row in sheets["Roadms"]:
                self._check_degrees(row, amplifiers)
            good = (self._good_nodes(), links, list(amplifiers.values()), sheets["Roadms"])
            with patch.object(convert, "parse_excel", return_value=good):
                self.document = convert.xls_to_json_data(path)

    def bad_rows_off(self, start: str, end: str) -> list[str]:
        cities = {str(city): city for city in self._routes}
        route = nx.shortest_path(self._routes, cities[start], cities[end], weight="km")
        on_path = [*({city} for city in route), *map(set, nx.utils.pairwise(route))]
        return [row for row, places in self.bad_rows.items() if not any(place in on_path for place in places)]

    def _good_links(self, rows: list[Any]) -> list[Any]:
        good = []
        bad = []
        for row in rows:
            ends = (row.from_city, row.to_city)
            if any(city not in self._nodes for city in ends):
                bad.append((row, "it names a city that is not in the sheet Nodes"))
            elif row.from_city == row.to_city:
                bad.append((row, "both ends are the same city"))
            elif self._links.has_edge(*ends):
                bad.append((row, "another row has this link"))
            else:
                self._links.add_edge(*ends)
                good.append(row)
        for row, fault in bad:
            ends = (row.from_city, row.to_city)
            meant = tuple(map(self._meant, ends))
            is_stray = meant != ends and self._links.has_edge(*meant)
            self._add_route(row, *ends)
            self._add_route(row, *(ends if is_stray else meant))
            places = [set(ends), set(ends if is_stray else meant), *({city} for city in ends if self._is_inline(city))]
            self._refuse("Links", *ends, fault, places)
        for row in good:
            self._add_route(row, row.from_city, row.to_city)
            row.east_pmd = row.west_pmd = None  # left out anyway, and GNPy divides it by the length
            row.east_distance, row.west_distance = map(_Distance, (row.east_distance, row.west_distance))
        return good

    def _add_route(self, row: Any, start: Any, end: Any) -> None:
        """A faulty distance counts as none, since the path might lead that way."""
        for way, km in (((start, end), row.east_distance), ((end, start), row.west_distance)):
            km = km if isinstance(km, int | float) and 0 <= km <= MAX_UNSPLIT_KM else 0
            self._routes.add_edge(*way, km=min(km, self._routes.edges.get(way, {"km": km})["km"]))

    def _good_amplifiers(self, rows: list[Any]) -> dict[tuple[Any, Any], Any]:
        good: dict[tuple[Any, Any], Any] = {}
        for row in sorted(rows, key=lambda row: not self._links.has_edge(row.from_city, row.to_city)):
            ends = (row.from_city, row.to_city)
            inline = [{row.from_city}] if self._is_inline(row.from_city) else []
            if not self._links.has_edge(*ends):
                meant = tuple(map(self._meant, ends))
                places = inline if meant in good else [set(meant), *inline]
                self._refuse("Eqpt", *ends, "the sheet Links has no such link", places)
            elif ends in good or (inline and any(row.from_city == city for city, _ in good)):
                self._refuse("Eqpt", *ends, "another row has these amplifiers", [set(ends), *inline])
            else:
                good[ends] = row
        return good

    def _check_degrees(self, row: Any, amplifiers: dict[tuple[Any, Any], Any]) -> None:
        if row.from_degrees is None or row.impairment_ids is None:
            return
        degrees = row.from_degrees.split(" | ")
        ids = str(row.impairment_ids).removesuffix(".0").split(" | ")
        known = {str(far) for city, far in amplifiers if city == row.from_node}
        has_ids = len(ids) == len(degrees) and all(each.strip().isdecimal() for each in ids)
        if not has_ids or not known >= {str(row.to_node), *degrees}:
            fault = "each degree needs a row in the sheet Eqpt, and each of 'from degrees' one impairment id"
            self._refuse("Roadms", row.from_node, row.to_node, fault, [{row.from_node, self._meant(row.to_node)}])
            row.from_degrees = None

    def _good_nodes(self) -> list[Any]:
        for city, node in self._nodes.items():
            if city not in self._links:
                self.bad_rows[f"sheet Nodes, {shown(city)}: no link leads to it"] = [{city}]
            elif node.node_type == "FUSED" and self._links.degree(city) != 2:
                self.bad_rows[f"sheet Nodes, {shown(city)}: a FUSED node needs two links"] = [{city}]
                node.node_type = "ROADM"  # which takes any number
        return [node for city, node in self._nodes.items() if city in self._links]

    def _refuse(self, sheet: str, start: Any, end: Any, fault: str, places: list[set[Any]]) -> None:
        self.bad_rows[f"sheet {sheet}, {shown(start)} to {shown(end)}: {fault}"] = places

    def _is_inline(self, city: Any) -> bool:
        """GNPy makes a ROADM of any city with more than two links."""
        return city in self._links and self._nodes[city].node_type != "ROADM" and self._links.degree(city) <= 2

    def _meant(self, city: Any) -> Any:
        """The city itself, or one that it may be a misspelling of."""
        known = {str(each).casefold(): each for each in self._nodes}
        nearest = difflib.get_close_matches(str(city).casefold().strip()[:100], known, n=1, cutoff=0.75)
        return known[nearest[0]] if nearest and city not in self._nodes else city


@dataclass
class _Distance:
    """Takes any cell through GNPy's rounding, so that a faulty one is judged with its fiber."""

    cell: Any

    def __round__(self, digits: int) -> Any:
        return round(self.cell, digits) if isinstance(self.cell, int | float) else self.cell


def _sheets(path: Path) -> dict[str, list[Any]]:
    """GNPy's object for each row. Its reader checks them too, so it is handed none back."""
    makers = {"Nodes": convert.Node, "Links": convert.Link, "Eqpt": convert.Eqpt, "Roadms": convert.Roadm}
    sheets: dict[str, list[Any]] = {name: [] for name in makers}
    parse_sheet = convert.parse_sheet

    def collect(sheet: Any, is_xlsx: bool, *layout: Any) -> list[Any]:
        name = sheet.title if is_xlsx else sheet.name
        for row in parse_sheet(sheet, is_xlsx, *layout):
            names = {key: str(cell) for key, cell in row.items() if cell is not None and key.endswith(_NAME_CELLS)}
            sheets[name].append(makers[name](**row | names))
        return []

    with patch.object(convert, "parse_sheet", collect):
        convert.parse_excel(path)
    for node in sheets["Nodes"]:
        node.node_type = node.node_type if node.node_type in ("ROADM", "FUSED") else "ILA"
    return sheets


def _document(path: Path) -> dict[str, Any]:
    document = read_json(path, MAX_NETWORK_BYTES)
    for key in ("elements", "connections"):
        if not document.get(key) or not isinstance(document[key], list):
            found = f"{key} = {shown(document[key])}" if key in document else f"no {key!r}"
            raise InputError(f"expected a network for GNPy, with a list of {key}, but found {found} in it")
    return document


def _element(value: Any, inspection: Inspection) -> dict[str, Any] | None:
    if not isinstance(value, dict):
        raise InputError("expected an object in braces")
    type_name = inspection.inside("type").read(one_of(*keys.ELEMENTS), value.get("type"))
    return type_name and keys.ELEMENTS[type_name](value, inspection) | {"type": type_name}


def _length_km(params: dict[str, Any]) -> float:
    return params["length"] / (1e3 if params["length_units"] == "m" else 1)


def _most_km(element: dict[str, Any]) -> float:
    return MAX_LENGTH_KM if element["type"] == "RamanFiber" else MAX_UNSPLIT_KM


def _routing_km(element: dict[str, Any]) -> float:
    """A fiber whose length is faulty counts as none, since the path might lead through it."""
    params = element.get("params", {})
    if {"length", "length_units"} <= params.keys() and 0 <= _length_km(params) <= _most_km(element):
        return _length_km(params)
    return _JOINT_KM


def _faults_among_keys(element: dict[str, Any]) -> Iterator[str]:
    params = element.get("params", {})
    if len(targets := [key for key in keys.POWER_TARGETS if key in params]) > 1:
        yield f"params has both {targets[0]} and {targets[1]}: keep one"
    if element["type"] not in _FIBERS:
        return
    length_km = _length_km(params)
    if not 0 <= length_km <= _most_km(element):
        yield (
            f"its length of {length_km:g} km must lie between 0 and {_most_km(element):g}: "
            "check params.length and length_units"
        )
    for index, loss in enumerate(params.get("lumped_losses", [])):
        if not 0 < loss["position"] < length_km:
            yield f"params.lumped_losses[{index}].position = {loss['position']:g}: must lie inside the fiber, in km"


def _varieties(element: dict[str, Any]) -> list[tuple[str, str]]:
    variety = element.get("type_variety")
    if element.get("type") in _FIBERS:
        return [(element["type"], variety)] if variety else []
    if element.get("type") == "Roadm":
        return [("Roadm", variety or DEFAULT)]
    bands = [each.get("type_variety") for each in element.get("amplifiers", []) if each]
    return [("Edfa", each) for each in (variety, *bands) if each and each != DEFAULT]


def _choices(element: dict[str, Any]) -> list[str]:
    """The types of amplifier that an element restricts GNPy's design to."""
    return [*amplifiers_named(element.get("params", {})), *filter(None, element.get("variety_list", []))]


def _lacks_dispersion(element: Entry, variety: Entry) -> bool:
    given = {*element.keys.get("params", {}), *variety.keys}
    return not (element.faults or variety.faults or given & {"dispersion", "dispersion_per_frequency"})


def _hint(name: str, known: dict[str, Entry]) -> str:
    nearest = difflib.get_close_matches(name[:100], list(known)[:2_000], n=1, cutoff=0.8)
    return f". Did you mean {shown(nearest[0])}?" if nearest else ""


def _forget_degrees(params: dict[str, Any], dropped: set[str]) -> None:
    """Drop a ROADM's settings for lines that were left out, which GNPy would refuse."""
    if "per_degree_impairments" in params:
        params["per_degree_impairments"] = [
            each
            for each in params["per_degree_impairments"]
            if not any(_is_degree_of(each[key], dropped) for key in ("from_degree", "to_degree"))
        ]
    for degree in list(params.get("per_degree_design_bands", {})):
        if _is_degree_of(degree, dropped):
            del params["per_degree_design_bands"][degree]
    if "per_degree_design_bands_targets" in params:
        targets = params["per_degree_design_bands_targets"]
        targets[:] = [each for each in targets if not _is_degree_of(each["degree_uid"], dropped)]


def _is_degree_of(degree: str, uids: set[str]) -> bool:
    """GNPy names an amplifier that it adds after the fiber beside it."""
    return degree in uids or any(degree.endswith(f"_to_{uid}") or f"_from_{uid}" in degree for uid in uids)


def _with_tables(params: Any) -> dict[str, Any]:
    """The keys that GNPy copies to the pieces of a fiber that it splits. Its own copy loses a table's frequencies."""
    copied = FiberParams.asdict(params)
    if params.loss_coef.size > 1:
        copied["loss_coef"] = {"frequency": params.f_loss_ref, "value": params.loss_coef * 1e3}
    if params.dispersion.ndim:
        copied["dispersion_per_frequency"] = {"frequency": params.f_dispersion_ref, "value": params.dispersion}
    return copied
