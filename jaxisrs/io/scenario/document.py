"""From a `Scenario` to the tables of its file. What the file said before stays, wherever it is still true."""

import inspect
import math
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.io.scenario.load import (
    CHANNEL_NUMBERS,
    CURVE_KEYS,
    FORMAT_VERSION,
    GRID_KEYS,
    LIST_KEYS,
    LinkReader,
    Scenario,
    keys_of,
    read_band,
    table_path,
)
from jaxisrs.io.scenario.syntax import TomlTable
from jaxisrs.io.text import printable
from jaxisrs.link import Amplifier, Channels, Condition, Curve, Fiber, Pumps, Span
from jaxisrs.link.channels import CUSTOM_FORMAT
from jaxisrs.link.presets import PRESETS
from jaxisrs.link.record import number_fields
from jaxisrs.snr.evaluation import Model

# A preset derives other figures from these, so they are settled first.
_LEADING_KEYS = ("dispersion_ps_nm_km", "reference_nm", "effective_area_um2")


def fingerprint(tree: object) -> Hashable:
    """Equal for two pytrees of the same structure and exactly the same numbers."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), (np.asarray(leaf, float) + 0.0).tobytes()) for leaf in leaves)


def plain(value: Any) -> Any:
    return None if value is None else np.asarray(value).tolist()


def stated(values: TomlTable, written: TomlTable, defaults: Mapping[str, Any]) -> TomlTable:
    """The keys that must be stated, and those that the file chose to state."""
    return {
        key: value
        for key, value in values.items()
        if value is not None and (key in written or key not in defaults or value != defaults[key])
    }


def defaults_of(constructor: Callable[..., None]) -> TomlTable:
    return {name: each.default for name, each in inspect.signature(constructor).parameters.items()}


class Curves:
    """States a quantity, by the path of its table if that still holds it."""

    def __init__(self, old_folder: Path, new_folder: Path) -> None:
        self.reader = LinkReader(old_folder)
        self._old_folder = old_folder
        self._new_folder = new_folder

    def stated(self, record: object, keys: Sequence[str], written: TomlTable) -> TomlTable:
        return {key: self._quantity(key, getattr(record, key), written.get(key)) for key in keys}

    def pump_nm(self, fiber: TomlTable) -> float | None:
        """The pump that a fiber's table of Raman gain says it was measured with."""
        with suppress(InputError):
            return self.reader.raman_reference_nm(fiber | {"raman_reference_nm": None})
        return None

    def _quantity(self, key: str, value: Any, written: object) -> Any:
        if not isinstance(value, Curve):
            return plain(value)
        with suppress(InputError):  # the table may have gone since it was read
            if key in CURVE_KEYS and fingerprint(self.reader.quantity(key, written)) == fingerprint(value):
                return self._moved(written) if isinstance(written, str) else written
        return {value.axis: plain(value.points), "value": plain(value.value)}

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

    def __init__(self, written: TomlTable, curves: Curves, presets: Sequence[str]) -> None:
        self.tables: dict[str, TomlTable] = {}
        self._written = written
        self._curves = curves
        self._presets = {name: fingerprint(Fiber.preset(name)) for name in presets}
        self._held: dict[str, Hashable] = {}
        for name, table in written.items():
            with suppress(InputError):
                fiber = curves.reader.fiber(table)
                self._define(name, fiber, self._edited(table, fiber))

    def names(self, fibers: list[Fiber], old_names: list[str | None], hints: Sequence[str]) -> list[str]:
        """The name by which each section calls its fiber."""
        prints = [fingerprint(fiber) for fiber in fibers]
        taken = {name for name, each in zip(old_names, prints, strict=True) if self._held.get(name or "") == each}
        for fiber, name in zip(fibers, old_names, strict=True):
            if name in self._written and name not in taken:  # all its spans have changed: edit it in place
                self._define(name, fiber, self._edited(self._written[name], fiber))
                taken.add(name)
        names = []
        for index, (fiber, each, old) in enumerate(zip(fibers, prints, old_names, strict=True)):
            name = self._known_name(each, old)
            if name is None:
                name = self._add(fiber, old, printable(hints[index]) if hints else "")
            names.append(name)
        return names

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
                stem = self._without_number(old_name)
        name = self._free_name(stem)
        self._define(name, fiber, table)
        return name

    def _without_number(self, name: str) -> str:
        """`smf` for `smf-2`, but `smf-28` stays unless there is an `smf`."""
        stem, _, number = name.rpartition("-")
        return stem if number.isdecimal() and (stem in self._written or stem in PRESETS) else name

    def _free_name(self, stem: str) -> str:
        used = {*map(str.lower, self._written | self.tables), *PRESETS}
        name = stem or "fiber-1"
        number = 1
        while name.lower() in used:
            number += 1
            name = f"{stem or 'fiber'}-{number}"
        return name

    def _define(self, name: str, fiber: Fiber, table: TomlTable) -> None:
        self.tables[name] = table
        self._held[name] = fingerprint(fiber)

    def _fresh(self, fiber: Fiber) -> TomlTable:
        """The shortest table that says `fiber`."""
        values = self._curves.stated(fiber, keys_of(Fiber), {})
        on_presets = (_on_preset(fiber, preset, values, {}) for preset in self._presets)
        return min([_without_preset(values, {}), *filter(None, on_presets)], key=lambda table: len(str(table)))

    def _edited(self, written: TomlTable, fiber: Fiber) -> TomlTable:
        """The `written` table, changed to say `fiber`. It keeps its `type` and its paths where they still hold."""
        values = self._curves.stated(fiber, keys_of(Fiber), written)
        if self._curves.pump_nm(written) not in (None, fiber.raman_reference_nm):
            # The pump that the gain's table names would take the place of a key that was left out.
            written = written | {"raman_reference_nm": None}
            if fiber.raman_reference_nm is None:
                values |= self._curves.stated(fiber, ["raman_gain_per_w_km"], {})
        on_preset = _on_preset(fiber, written["type"], values, written) if "type" in written else None
        return on_preset or _without_preset(values, written)


def _new_characters(table: TomlTable, parent: TomlTable) -> int:
    """How much of `table` the user has not written. A path is never new, though it changes with the folder."""
    new = {key: value for key, value in table.items() if value != parent.get(key)}
    return len(str({key: value for key, value in new.items() if key == "type" or not isinstance(value, str)}))


def _without_preset(values: TomlTable, written: TomlTable) -> TomlTable:
    return stated(values, written, defaults_of(Fiber.__init__) | {"slope_ps_nm2_km": 0})


def _on_preset(fiber: Fiber, preset: str, values: TomlTable, written: TomlTable) -> TomlTable | None:
    """The table that turns a preset into `fiber`, or `None` where `fiber` lacks something that the preset has."""
    keys = {key for key in keys_of(Fiber) if key in written and getattr(fiber, key) is not None}
    for group in (_LEADING_KEYS, keys_of(Fiber)):
        built = Fiber.preset(preset.lower(), **{key: getattr(fiber, key) for key in keys})
        keys |= {key for key in group if fingerprint(getattr(built, key)) != fingerprint(getattr(fiber, key))}
    if any(getattr(fiber, key) is None for key in keys):
        return None
    return {"type": preset} | {key: values[key] for key in keys_of(Fiber) if key in keys}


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
    curves = Curves(*folders)
    bands = [
        _band(link.channels, index, _entry(written.get("channels"), index)) for index in range(link.channels.band_count)
    ]
    file_order = np.concatenate([members for _, members in bands])
    old_spans = [_entry(written.get("spans"), index) for index in range(len(link.spans))]
    fibers = FiberTables(written.get("fibers", {}), curves, presets)
    every_fiber = [section.fiber for span in link.spans for section in span.all_sections]
    old_names = [name for span, old in zip(link.spans, old_spans, strict=True) for name in _old_fiber_names(span, old)]
    names = iter(fibers.names(every_fiber, old_names, fiber_names))
    spans = [
        _span(span, list(islice(names, len(span.all_sections))), old, file_order, curves)
        for span, old in zip(link.spans, old_spans, strict=True)
    ]
    model = _settings(scenario.model, written.get("model", {}))
    document = {
        "version": written.get("version") if written else FORMAT_VERSION,
        "channels": _listed([table for table, _ in bands], written.get("channels")),
        "fibers": fibers.tables if fibers.tables or "fibers" in written else None,
        "spans": _listed(spans, written.get("spans")),
        "conditions": _conditions(scenario.conditions, written.get("conditions")),
        "model": model if scenario.model != Model() or "model" in written else None,
        "optimize": _settings(scenario.design, written.get("optimize", {})) if scenario.design else None,
    }
    return {key: value for key, value in document.items() if value is not None}


def _old_fiber_names(span: Span, written: TomlTable) -> list[str | None]:
    if span.sections is None:
        return [written.get("fiber")]
    return [_entry(written.get("sections"), index).get("fiber") for index in range(len(span.sections))]


def _entry(written: TomlTable | list[TomlTable] | None, index: int) -> TomlTable:
    entries = [written] if isinstance(written, dict) else written or []
    return entries[index] if index < len(entries) else {}


def _listed(entries: list[TomlTable], written: object) -> TomlTable | list[TomlTable]:
    return entries[0] if isinstance(written, dict) and len(entries) == 1 else entries


def _settings(settings: object, written: TomlTable) -> TomlTable:
    values = {key: plain(getattr(settings, key)) for key in keys_of(type(settings))}
    return stated(values, written, defaults_of(type(settings).__init__))


def _conditions(
    conditions: Sequence[Condition], written: TomlTable | list[TomlTable] | None
) -> TomlTable | list[TomlTable] | None:
    if not conditions:
        return [] if written == [] else None
    return _listed([_settings(each, _entry(written, index)) for index, each in enumerate(conditions)], written)


def _band(channels: Channels, index: int, written: TomlTable) -> tuple[TomlTable, Int[np.ndarray, " members"]]:
    """A band's table, and its channels' indices in the order that the table lists them."""
    members = np.flatnonzero(np.equal(channels.band, index))
    old, old_thz = read_band(written) if written else (None, np.empty(0))
    if len(old_thz) == len(members):
        members = members[np.argsort(np.argsort(old_thz))]
    frequency_thz = np.asarray(channels.frequency_thz, float)[members]
    if np.array_equal(frequency_thz, old_thz):
        table = {key: written[key] for key in (*GRID_KEYS, *LIST_KEYS) if key in written}
    else:
        table = ("frequency_thz" not in written and _grid(frequency_thz)) or {"frequency_thz": frequency_thz.tolist()}
    before = _per_channel(old, np.argsort(np.argsort(old_thz))) if old else {}
    for key, values in _per_channel(channels, members).items():
        if key in written and values == before[key]:
            table[key] = written[key]
        else:
            table[key] = values[0] if len(set(values)) == 1 and not isinstance(written.get(key), list) else values
    defaults = {key: field.range.off for key, field in number_fields(Channels).items() if field.is_optional}
    return stated(table, written, defaults | {"modulation": "gaussian"}), members


def _per_channel(channels: Channels, members: Int[np.ndarray, " members"]) -> dict[str, list[Any]]:
    kurtosis = plain(channels.excess_kurtosis)
    formats = [kurtosis[i] if channels.modulation[i] == CUSTOM_FORMAT else channels.modulation[i] for i in members]
    return {key: np.asarray(getattr(channels, key))[members].tolist() for key in CHANNEL_NUMBERS} | {
        "modulation": formats
    }


def _grid(frequency_thz: Float[np.ndarray, " channels"]) -> TomlTable | None:
    count = len(frequency_thz)
    spacing_ghz = 1e3 * float(frequency_thz[-1] - frequency_thz[0]) / max(count - 1, 1)
    for decimals in (6, 9, 12):
        grid = {"first_thz": float(frequency_thz[0]), "spacing_ghz": round(spacing_ghz, decimals), "count": count}
        with suppress(InputError):  # one channel has no spacing
            if np.array_equal(read_band(grid | {"symbol_rate_gbd": 1, "power_dbm": 0})[1], frequency_thz):
                return grid
    return None


def _span(
    span: Span,
    fiber_names: Sequence[str],
    written: TomlTable,
    file_order: Int[np.ndarray, " channels"],
    curves: Curves,
) -> TomlTable:
    amplifiers = []
    for index, amplifier in enumerate(span.amplifiers):
        old = _entry(written.get("amplifier"), index)
        amplifiers.append(
            stated(curves.stated(amplifier, keys_of(Amplifier), old), old, defaults_of(Amplifier.__init__))
        )
    losses = [{"at_km": at, "db": db} for at, db in zip(plain(span.losses.at_km), plain(span.losses.db), strict=True)]
    pumps = [_pump(span.pumps, index, _entry(written.get("pumps"), index)) for index in range(span.pumps.count)]
    sections = [
        {"fiber": name, "length_km": plain(section.length_km)}
        for name, section in zip(fiber_names, span.all_sections, strict=True)
    ]
    power_dbm: Any = span.power_dbm
    values = {
        "fiber": None if span.sections else fiber_names[0],
        "sections": _listed(sections, written.get("sections")) if span.sections else None,
        **curves.stated(span, ["length_km", "repeat"], written),
        **curves.stated(span, [key for key in number_fields(Span) if key not in ("length_km", "power_dbm")], written),
        "losses": _listed(losses, written.get("losses")),
        "power_dbm": plain(np.asarray(power_dbm)[file_order] if np.ndim(power_dbm) else power_dbm),
        "amplifier": amplifiers if isinstance(span.amplifier, tuple) else amplifiers[0],
        "pumps": _listed(pumps, written.get("pumps")),
    }
    return stated(values, written, defaults_of(Span.__init__) | {"losses": [], "pumps": []})


def _pump(pumps: Pumps, index: int, written: TomlTable) -> TomlTable:
    table = {key: plain(getattr(pumps, key)[index]) for key in keys_of(Pumps)}
    nm = table["wavelength_nm"]
    thz = LIGHT_SPEED_NM_THZ / nm
    near_thz = (written.get("frequency_thz", thz), round(thz, 9), thz, math.nextafter(thz, 0), math.nextafter(thz, 1e3))
    exact = next((each for each in near_thz if LIGHT_SPEED_NM_THZ / each == nm), None)
    if exact and ("frequency_thz" in written or (not written and len(str(exact)) + 4 < len(str(nm)))):
        table = {"frequency_thz": exact} | table | {"wavelength_nm": None}
    return stated(table, written, {})
