"""A network in a workbook. A faulty row stops an import only if the path may lead through it."""

import difflib
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import networkx as nx
from gnpy.tools import convert

from jaxisrs.io.files import read_bytes
from jaxisrs.io.gnpy.messages import gnpy_errors
from jaxisrs.text import shown

MAX_NETWORK_BYTES = 50_000_000
MAX_UNSPLIT_KM = 20_000.0  # half way around the Earth
_NAME_CELLS = ("amp_type", "restriction", "from_degrees")  # GNPy fails on a number in these


class Workbook:
    """GNPy's conversion of a workbook, less the rows for which GNPy would refuse all of it.

    Attributes:
        bad_rows: For the description of each such row, the cities and the pairs of cities that it may bear on.
    """

    def __init__(self, path: Path) -> None:
        self.bad_rows: dict[str, list[set[object]]] = {}
        self._routes = nx.DiGraph()  # of cities, by good links and bad ones
        read_bytes(path, MAX_NETWORK_BYTES)
        with gnpy_errors("GNPy cannot read it as a workbook of nodes and links"):
            sheets = _sheets(path)
            self._nodes: dict[object, convert.Node] = {}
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

    def pop_bad_rows_off(self, start: str, end: str) -> list[str]:
        """Remove the bad rows that do not bear on the path between the transceivers with these uids."""
        cities = {f"trx {city}": city for city in self._routes}
        route = nx.shortest_path(self._routes, cities[start], cities[end], weight="km")
        on_path = [*({city} for city in route), *map(set, nx.utils.pairwise(route))]
        off_path = [row for row, places in self.bad_rows.items() if not any(place in on_path for place in places)]
        for row in off_path:
            del self.bad_rows[row]
        return off_path

    def _good_links(self, rows: list[convert.Link]) -> list[convert.Link]:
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
            self._add_bad_row("Links", *ends, fault, places)
        for row in good:
            self._add_route(row, row.from_city, row.to_city)
            row.east_pmd = row.west_pmd = None  # left out anyway, and GNPy divides it by the length
            row.east_distance, row.west_distance = map(_Distance, (row.east_distance, row.west_distance))
        return good

    def _add_route(self, row: convert.Link, start: object, end: object) -> None:
        """A faulty distance counts as none, since the path might lead that way."""
        for way, km in (((start, end), row.east_distance), ((end, start), row.west_distance)):
            km = km if isinstance(km, int | float) and 0 <= km <= MAX_UNSPLIT_KM else 0
            self._routes.add_edge(*way, km=min(km, self._routes.edges.get(way, {"km": km})["km"]))

    def _good_amplifiers(self, rows: list[convert.Eqpt]) -> dict[tuple[object, object], convert.Eqpt]:
        good: dict[tuple[object, object], convert.Eqpt] = {}
        for row in sorted(rows, key=lambda row: not self._links.has_edge(row.from_city, row.to_city)):
            ends = (row.from_city, row.to_city)
            inline = [{row.from_city}] if self._is_inline(row.from_city) else []
            if not self._links.has_edge(*ends):
                meant = tuple(map(self._meant, ends))
                places = inline if meant in good else [set(meant), *inline]
                self._add_bad_row("Eqpt", *ends, "the sheet Links has no such link", places)
            elif ends in good or (inline and any(row.from_city == city for city, _ in good)):
                self._add_bad_row("Eqpt", *ends, "another row has these amplifiers", [set(ends), *inline])
            else:
                good[ends] = row
        return good

    def _check_degrees(self, row: convert.Roadm, amplifiers: dict[tuple[object, object], convert.Eqpt]) -> None:
        if row.from_degrees is None or row.impairment_ids is None:
            return
        degrees = row.from_degrees.split(" | ")
        ids = str(row.impairment_ids).removesuffix(".0").split(" | ")
        known = {str(far) for city, far in amplifiers if city == row.from_node}
        has_ids = len(ids) == len(degrees) and all(each.strip().isdecimal() for each in ids)
        if not has_ids or not known >= {str(row.to_node), *degrees}:
            fault = "each degree needs a row in the sheet Eqpt, and each of 'from degrees' one impairment id"
            places = [{row.from_node, self._meant(row.to_node)}]
            self._add_bad_row("Roadms", row.from_node, row.to_node, fault, places)
            row.from_degrees = None

    def _good_nodes(self) -> list[convert.Node]:
        for city, node in self._nodes.items():
            if city not in self._links:
                self.bad_rows[f"sheet Nodes, {shown(city)}: no link leads to it"] = [{city}]
            elif node.node_type == "FUSED" and self._links.degree(city) != 2:
                self.bad_rows[f"sheet Nodes, {shown(city)}: a FUSED node needs two links"] = [{city}]
                node.node_type = "ROADM"  # which takes any number
        return [node for city, node in self._nodes.items() if city in self._links]

    def _add_bad_row(self, sheet: str, start: object, end: object, fault: str, places: list[set[object]]) -> None:
        self.bad_rows[f"sheet {sheet}, {shown(start)} to {shown(end)}: {fault}"] = places

    def _is_inline(self, city: object) -> bool:
        """GNPy makes a ROADM of any city with more than two links."""
        return city in self._links and self._nodes[city].node_type != "ROADM" and self._links.degree(city) <= 2

    def _meant(self, city: object) -> object:
        """The city itself, or one that it may be a misspelling of."""
        known = {str(each).casefold(): each for each in self._nodes}
        nearest = difflib.get_close_matches(str(city).casefold().strip()[:100], known, n=1, cutoff=0.75)
        return known[nearest[0]] if nearest and city not in self._nodes else city


@dataclass
class _Distance:
    """Takes any cell through GNPy's rounding, so that a faulty one is judged with its fiber."""

    cell: object

    def __round__(self, digits: int) -> object:
        return round(self.cell, digits) if isinstance(self.cell, int | float) else self.cell


def _sheets(path: Path) -> dict[str, list[Any]]:
    """GNPy's object for each row. Its reader checks them too, so it is handed none back."""
    row_types = {"Nodes": convert.Node, "Links": convert.Link, "Eqpt": convert.Eqpt, "Roadms": convert.Roadm}
    sheets: dict[str, list[Any]] = {name: [] for name in row_types}
    parse_sheet = convert.parse_sheet

    def collect(sheet: convert.SheetType, is_xlsx: bool, *layout: object) -> list[object]:
        name = sheet.title if is_xlsx else sheet.name
        for row in parse_sheet(sheet, is_xlsx, *layout):
            names = {key: str(cell) for key, cell in row.items() if cell is not None and key.endswith(_NAME_CELLS)}
            sheets[name].append(row_types[name](**row | names))
        return []

    with patch.object(convert, "parse_sheet", collect):
        convert.parse_excel(path)
    for node in sheets["Nodes"]:
        node.node_type = node.node_type if node.node_type in ("ROADM", "FUSED") else "ILA"
    return sheets
