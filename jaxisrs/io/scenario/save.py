"""From a `Scenario` to its file. What the file said before stays, wherever it is still true."""

import itertools
import math
import os
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, expect, located, muted
from jaxisrs.io.files import MAX_FILE_BYTES, check_destination, folder_of, protecting_inputs, write_text
from jaxisrs.io.scenario import load
from jaxisrs.io.scenario.load import Reader, Scenario, Source, defaults_of, from_source, keys_of, read_band, table_path
from jaxisrs.io.scenario.syntax import TomlTable, comments, edited, laid_out, parse
from jaxisrs.link import Channels, Curve, Fiber, Link, Pumps, Span
from jaxisrs.link.channels import CUSTOM_FORMAT
from jaxisrs.link.fiber import PRESETS
from jaxisrs.link.link import own_amplifiers
from jaxisrs.link.numbers import is_traced
from jaxisrs.link.record import number_fields
from jaxisrs.snr.evaluation import Model
from jaxisrs.text import printable

Tables: TypeAlias = TomlTable | list[TomlTable]  # a single table stands for a list of one

# A preset derives other figures from these, so they are settled first.
_LEADING_KEYS = ("dispersion_ps_nm_km", "reference_nm", "effective_area_um2")


def save(scenario: Scenario | Link, path: str | os.PathLike[str]) -> None:
    """Write a scenario file, whole or not at all. `load` gives back exactly the same scenario.

    A scenario that came from `load`, also through `Scenario.replace`, is written as its own file with the new numbers:
    comments stay, and table paths are changed to work from the new folder. Any other is laid out afresh, with its
    curves inline. A `Link` stands for `Scenario(link)`.

    Raises:
        InputError: The path cannot be written or is one of the scenario's tables, or a file cannot hold the scenario,
            as with a function for an objective or an amplifier of your own.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> ji.save(link, "line.toml")
        >>> ji.load("line.toml").link == link
        True
    """
    path = Path(path)
    scenario = Scenario(scenario) if isinstance(scenario, Link) else expect("scenario", scenario, Scenario)
    check_destination(path)
    with protecting_inputs():  # the tables, which are read to check the text
        with located(path), muted():
            text = _text(scenario, folder_of(path))
        write_text(path, text)


def annotated(
    scenario: Scenario,
    header: Sequence[str] = (),
    span_comments: Sequence[Sequence[str]] = (),
    fiber_names: Sequence[str] = (),
) -> Scenario:
    """The same scenario, which `save` will write with these comments. Any text is safe in them.

    Args:
        scenario: Its earlier file, if it had one, is forgotten.
        header: Lines for the top of the file.
        span_comments: For each entry of `link.spans`, the lines to go above it.
        fiber_names: For each section of each of `link.spans`, a name for its fiber. Like fibers share the first one's
            name, and unlike fibers of one name are numbered.
    """
    folder = Path.cwd()
    with muted():
        _refuse_unwritable(scenario)
        text = laid_out(as_document(scenario, {}, (folder, folder), fiber_names), header, span_comments)
    return scenario.replace(_source=Source(text, folder))


def _text(scenario: Scenario, folder: Path) -> str:
    _refuse_unwritable(scenario)
    source = scenario._source or Source("", folder)
    written = parse(source.text)
    document = as_document(scenario, written, (source.folder, folder))
    text = edited(source.text, written, document) if written else None
    if text is None:
        # Where the old layout cannot take the change, its comments go to the top.
        text = laid_out(document, comments(source.text))
    if len(text.encode()) > MAX_FILE_BYTES:
        raise InputError(f"the scenario would be larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB: thin its curves")
    again = from_source(Source(text, folder))
    is_same = fingerprint((again.link, again.conditions)) == fingerprint((scenario.link, scenario.conditions))
    if not is_same or (again.model, again.design) != (scenario.model, scenario.design):
        raise InputError("a file cannot hold this link exactly: build it with its constructors, or with `replace`")
    return text


def _refuse_unwritable(scenario: Scenario) -> None:
    if scenario.design and callable(scenario.design.objective):
        raise InputError(
            "the objective is a function, which a file cannot hold: name a built-in one, "
            "or save scenario.replace(design=None)"
        )
    if scenario.design and scenario.design.variables:
        raise InputError("the design has variables, which a file cannot hold: save scenario.replace(design=None)")
    for own in [*own_amplifiers(scenario.link), scenario.model.nli]:
        if not isinstance(own, str):
            raise InputError(
                f"a file cannot hold a {type(own).__name__}: it takes only Amplifier, and an NLI model by its name. "
                "Keep your class's numbers with equinox.tree_serialise_leaves"
            )
    if is_traced(scenario.link):
        raise InputError("the link is traced: save it outside jit, grad and vmap")
    if scenario.link.channels.frequency_thz.ndim != 1:
        raise InputError("the link is a batch of links: a file holds one")


def as_document(
    scenario: Scenario,
    written: TomlTable,
    folders: tuple[Path, Path],
    fiber_names: Sequence[str] = (),
    presets: Sequence[str] = tuple(PRESETS),
) -> TomlTable:
    """The document that reads as `scenario`.

    Args:
        scenario: What the document must say.
        written: The document that it was loaded from, or an empty one.
        folders: Where table paths start from, in `written` and in the new document.
        fiber_names: For each section of each span, a name for its fiber in case that needs a new table.
        presets: Those that a new table may build on.
    """
    link = scenario.link
    writer = Writer(*folders)
    old_bands = _entries(written.get("channels"), link.channels.band_count)
    bands, members = zip(*(_band(link.channels, *each) for each in enumerate(old_bands)), strict=True)
    old_spans = _entries(written.get("spans"), len(link.spans))
    fibers = FiberTables(written.get("fibers", {}), writer, presets)
    every_fiber = [section.fiber for span in link.spans for section in span.all_sections]
    old_names = [name for names in map(_old_fiber_names, link.spans, old_spans) for name in names]
    names = fibers.names(every_fiber, old_names, fiber_names)
    spans = list(map(partial(writer.span, names, np.concatenate(members)), link.spans, old_spans))
    old_conditions = written.get("conditions")
    conditions = _listed(writer.records(scenario.conditions, old_conditions), old_conditions)
    model = writer.record(scenario.model, written.get("model", {}))
    document = {
        "version": written.get("version") if written else load.FORMAT_VERSION,
        "channels": _listed(list(bands), written.get("channels")),
        "fibers": fibers.tables if fibers.tables or "fibers" in written else None,
        "spans": _listed(spans, written.get("spans")),
        "conditions": conditions if conditions or old_conditions == [] else None,
        "model": model if scenario.model != Model() or "model" in written else None,
        "optimize": writer.record(scenario.design, written.get("optimize", {})) if scenario.design else None,
    }
    return {key: value for key, value in document.items() if value is not None}


def fingerprint(tree: object) -> Hashable:
    """Equal for two pytrees of the same structure and exactly the same numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), (np.asarray(leaf, float) + 0.0).tobytes()) for leaf in leaves)


def _plain(value: Any) -> Any:
    return None if value is None else np.asarray(value).tolist()


def _stated(values: TomlTable, written: TomlTable, defaults: Mapping[str, Any]) -> TomlTable:
    """The keys that must be stated, and those that the file chose to state."""
    return {
        key: value
        for key, value in values.items()
        if value is not None and (key in written or key not in defaults or value != defaults[key])
    }


class Writer:
    """States a record's fields. A curve is stated by the path of its table, if that still holds it."""

    def __init__(self, old_folder: Path, new_folder: Path) -> None:
        self.reader = Reader(old_folder)
        self._old_folder = old_folder
        self._new_folder = new_folder

    def values(self, record: object, keys: Sequence[str], written: TomlTable) -> TomlTable:
        return {key: self._quantity(key, getattr(record, key), written.get(key)) for key in keys}

    def record(self, record: object, written: TomlTable) -> TomlTable:
        kind: type = type(record)
        return _stated(self.values(record, keys_of(kind), written), written, defaults_of(kind))

    def records(self, records: Sequence[object], written: Tables | None) -> list[TomlTable]:
        return list(map(self.record, records, _entries(written, len(records))))

    def span(
        self, fiber_names: Iterator[str], file_order: Int[np.ndarray, " channels"], span: Span, written: TomlTable
    ) -> TomlTable:
        """It takes a name from `fiber_names` for each of its sections."""
        sections = [{"fiber": next(fiber_names), "length_km": _plain(each.length_km)} for each in span.all_sections]
        amplifiers = self.records(span.amplifiers, written.get("amplifier"))
        losses = [_row(span.losses, index) for index in range(len(span.losses.db))]
        pumps = [_pump(span.pumps, *each) for each in enumerate(_entries(written.get("pumps"), span.pumps.count))]
        numbers = [key for key in number_fields(Span) if key != "power_dbm"]
        power_dbm = np.asarray(span.power_dbm)
        values = {
            "fiber": None if span.sections else sections[0]["fiber"],
            "sections": _listed(sections, written.get("sections")) if span.sections else None,
            **self.values(span, ["length_km", "repeat", *numbers], written),
            "losses": _listed(losses, written.get("losses")),
            "power_dbm": (power_dbm[file_order] if power_dbm.ndim else power_dbm).tolist(),
            "amplifier": amplifiers if isinstance(span.amplifier, tuple) else amplifiers[0],
            "pumps": _listed(pumps, written.get("pumps")),
        }
        return _stated(values, written, defaults_of(Span) | {"losses": [], "pumps": []})

    def _quantity(self, key: str, value: Any, written: object) -> Any:
        if not isinstance(value, Curve):
            return _plain(value)
        with suppress(InputError):  # the table may have gone since it was read
            if fingerprint(self.reader.quantity(key, written)) == fingerprint(value):
                return self._moved(written) if isinstance(written, str) else written
        return {value.axis: _plain(value.points), "value": _plain(value.value)}

    def _moved(self, written: str) -> str:
        if self._old_folder == self._new_folder or table_path(Path(), written).is_absolute():
            return written
        path = table_path(self._old_folder, written)
        path = path.parent.resolve() / path.name
        with suppress(ValueError):  # no relative path leads to another drive
            path = Path(os.path.relpath(path, self._new_folder))
        return ("./" if path.parts[0].startswith("~") else "") + path.as_posix()


class FiberTables:
    """`tables` starts as those that were `written`, and `names` adds to it."""

    def __init__(self, written: TomlTable, writer: Writer, presets: Sequence[str]) -> None:
        self.tables: dict[str, TomlTable] = {}
        self._written = written
        self._writer = writer
        self._presets = {name: fingerprint(Fiber.preset(name)) for name in presets}
        self._held: dict[str, Hashable] = {}
        for name, table in written.items():
            with suppress(InputError):
                fiber = writer.reader.fiber(table)
                self._define(name, fiber, self._edited(table, fiber))

    def names(self, fibers: list[Fiber], old_names: list[str | None], hints: Sequence[str]) -> Iterator[str]:
        """The name by which each section calls its fiber."""
        prints = [fingerprint(fiber) for fiber in fibers]
        taken = {name for name, each in zip(old_names, prints, strict=True) if self._held.get(name or "") == each}
        for fiber, name in zip(fibers, old_names, strict=True):
            if name in self._written and name not in taken:  # all its spans have changed: edit it in place
                self._define(name, fiber, self._edited(self._written[name], fiber))
                taken.add(name)
        for fiber, each, old, hint in zip(fibers, prints, old_names, hints or [""] * len(fibers), strict=True):
            name = self._known_name(each, old)
            yield self._add(fiber, old, printable(hint)) if name is None else name

    def _known_name(self, fiber_print: Hashable, old_name: str | None) -> str | None:
        shadowed = set(map(str.lower, self._held))
        known = self._held | {name: each for name, each in self._presets.items() if name not in shadowed}
        if old_name and known.get(old_name, known.get(old_name.lower())) == fiber_print:
            return old_name
        return next((name for name in known if known[name] == fiber_print), None)

    def _add(self, fiber: Fiber, old_name: str | None, hint: str) -> str:
        """A fiber that has parted from its name gets a copy of that table, unless it is another fiber altogether."""
        table = self._fresh(fiber)
        stem = hint
        if old_name is not None:
            parent = self._written.get(old_name) or self._written.get(old_name.lower()) or {"type": old_name}
            copy = self._edited(parent, fiber)
            is_same_type = copy.get("type") == parent.get("type")
            if is_same_type and _new_characters(copy, parent) <= _new_characters(table, parent):
                table = copy
                # `smf-2` has the stem `smf`, but `smf-28` is a stem itself unless there is an `smf`.
                stem, _, number = old_name.rpartition("-")
                stem = stem if number.isdecimal() and (stem in self._written or stem in PRESETS) else old_name
        used = {*map(str.lower, self._written | self.tables), *PRESETS}
        names = (stem if stem and number == 1 else f"{stem or 'fiber'}-{number}" for number in itertools.count(1))
        name = next(each for each in names if each.lower() not in used)
        self._define(name, fiber, table)
        return name

    def _define(self, name: str, fiber: Fiber, table: TomlTable) -> None:
        self.tables[name] = table
        self._held[name] = fingerprint(fiber)

    def _fresh(self, fiber: Fiber) -> TomlTable:
        """The shortest table that says `fiber`."""
        values = self._writer.values(fiber, keys_of(Fiber), {})
        on_presets = (_on_preset(fiber, preset, values, {}) for preset in self._presets)
        return min([_without_preset(values, {}), *filter(None, on_presets)], key=lambda table: len(str(table)))

    def _edited(self, written: TomlTable, fiber: Fiber) -> TomlTable:
        """The `written` table, changed to say `fiber`. It keeps its `type` and its paths where they still hold."""
        values = self._writer.values(fiber, keys_of(Fiber), written)
        table_nm = None
        with suppress(InputError):
            table_nm = self._writer.reader.raman_reference_nm(written | {"raman_reference_nm": None})
        if table_nm not in (None, fiber.raman_reference_nm):
            # The pump that the gain's table names would take the place of a key that was left out.
            written = written | {"raman_reference_nm": None}
            if fiber.raman_reference_nm is None:
                values |= self._writer.values(fiber, ["raman_gain_per_w_km"], {})
        on_preset = _on_preset(fiber, written["type"], values, written) if "type" in written else None
        return on_preset or _without_preset(values, written)


def _new_characters(table: TomlTable, parent: TomlTable) -> int:
    """How much of `table` the user has not written. A path is never new, though it changes with the folder."""
    new = {key: value for key, value in table.items() if value != parent.get(key)}
    return len(str({key: value for key, value in new.items() if key == "type" or not isinstance(value, str)}))


def _without_preset(values: TomlTable, written: TomlTable) -> TomlTable:
    return _stated(values, written, defaults_of(Fiber) | {"slope_ps_nm2_km": 0})


def _on_preset(fiber: Fiber, preset: str, values: TomlTable, written: TomlTable) -> TomlTable | None:
    """The table that turns a preset into `fiber`, or `None` where `fiber` lacks something that the preset has."""
    keys = {key for key in keys_of(Fiber) if key in written and getattr(fiber, key) is not None}
    for group in (_LEADING_KEYS, keys_of(Fiber)):
        built = Fiber.preset(preset.lower(), **{key: getattr(fiber, key) for key in keys})
        keys |= {key for key in group if fingerprint(getattr(built, key)) != fingerprint(getattr(fiber, key))}
    if any(getattr(fiber, key) is None for key in keys):
        return None
    return {"type": preset} | {key: values[key] for key in keys_of(Fiber) if key in keys}


def _old_fiber_names(span: Span, written: TomlTable) -> list[str | None]:
    sections = _entries(written.get("sections"), len(span.sections)) if span.sections else [written]
    return [each.get("fiber") for each in sections]


def _entries(written: Tables | None, count: int) -> list[TomlTable]:
    """What the file said of each of `count` parts, which may be nothing."""
    entries = [written] if isinstance(written, dict) else written or []
    return [*entries, *[{}] * count][:count]


def _listed(entries: list[TomlTable], written: object) -> Tables:
    return entries[0] if isinstance(written, dict) and len(entries) == 1 else entries


def _band(channels: Channels, index: int, written: TomlTable) -> tuple[TomlTable, Int[np.ndarray, " members"]]:
    """A band's table, and its channels' indices in the order that the table lists them."""
    members = np.flatnonzero(np.equal(channels.band, index))
    old, old_thz = read_band(written) if written else (None, np.empty(0))
    if len(old_thz) == len(members):
        members = members[np.argsort(np.argsort(old_thz))]
    frequency_thz = np.asarray(channels.frequency_thz, float)[members]
    if np.array_equal(frequency_thz, old_thz):
        table = {key: written[key] for key in (*load.GRID_KEYS, *load.LIST_KEYS) if key in written}
    else:
        table = ("frequency_thz" not in written and _grid(frequency_thz)) or {"frequency_thz": frequency_thz.tolist()}
    before = _per_channel(old, np.argsort(np.argsort(old_thz))) if old else {}
    for key, values in _per_channel(channels, members).items():
        if key in written and values == before[key]:
            table[key] = written[key]
        else:
            table[key] = values[0] if len(set(values)) == 1 and not isinstance(written.get(key), list) else values
    off = {key: field.range.off for key, field in number_fields(Channels).items() if field.is_optional}
    return _stated(table, written, defaults_of(Channels) | off), members


def _per_channel(channels: Channels, members: Int[np.ndarray, " members"]) -> dict[str, list[Any]]:
    kurtosis = _plain(channels.excess_kurtosis)
    formats = [kurtosis[i] if channels.modulation[i] == CUSTOM_FORMAT else channels.modulation[i] for i in members]
    numbers = {key: np.asarray(getattr(channels, key))[members].tolist() for key in load.CHANNEL_NUMBERS}
    return numbers | {"modulation": formats}


def _grid(frequency_thz: Float[np.ndarray, " channels"]) -> TomlTable | None:
    count = len(frequency_thz)
    spacing_ghz = 1e3 * float(frequency_thz[-1] - frequency_thz[0]) / max(count - 1, 1)
    for decimals in (6, 9, 12):
        grid = {"first_thz": float(frequency_thz[0]), "spacing_ghz": round(spacing_ghz, decimals), "count": count}
        with suppress(InputError):  # one channel has no spacing
            if np.array_equal(read_band(grid | {"symbol_rate_gbd": 1, "power_dbm": 0})[1], frequency_thz):
                return grid
    return None


def _row(record: object, index: int) -> TomlTable:
    return {key: _plain(getattr(record, key)[index]) for key in keys_of(type(record))}


def _pump(pumps: Pumps, index: int, written: TomlTable) -> TomlTable:
    table = _row(pumps, index)
    nm = table["wavelength_nm"]
    thz = LIGHT_SPEED_NM_THZ / nm
    near_thz = (written.get("frequency_thz", thz), round(thz, 9), thz, math.nextafter(thz, 0), math.nextafter(thz, 1e3))
    exact = next((each for each in near_thz if LIGHT_SPEED_NM_THZ / each == nm), None)
    if exact and ("frequency_thz" in written or (not written and len(str(exact)) + 4 < len(str(nm)))):
        table = {"frequency_thz": exact} | table | {"wavelength_nm": None}
    return _stated(table, written, defaults_of(Pumps))
