"""An equipment library, from one file or several, and the spectrum file that may stand in for its channels."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gnpy.core.exceptions import EquipmentConfigError
from gnpy.core.info import Carrier
from gnpy.core.parameters import DEFAULT_EDFA_CONFIG
from gnpy.tools import json_io
from gnpy.tools.default_edfa_config import DEFAULT_EXTRA_CONFIG

from jaxisrs.constants import MAX_CHANNELS
from jaxisrs.errors import InputError
from jaxisrs.io.gnpy import schema
from jaxisrs.io.gnpy.messages import Notes, choices, gnpy_errors, match_name
from jaxisrs.io.gnpy.validators import Entry, read_entry, read_json
from jaxisrs.text import Faults, shown

DEFAULT = "default"  # the name of an entry that has none
DEFAULT_BAND_HZ = {key: DEFAULT_EDFA_CONFIG[key] for key in ("f_min", "f_max")}
_CONFIG_KEYS = ("advanced_config_from_json", "default_config_from_json")
_OLD_DEFAULT_CONFIG = "default_edfa_config.json"
_SAME_BAND_HZ = 0.2e12  # GNPy's own default band has moved by less

# GNPy's own form of a library: its objects, by section and name.
Equipment: TypeAlias = dict[str, dict[str, json_io._JsonThing]]


class Setup(NamedTuple):
    """What the steps from design to conversion share: GNPy's library, the notes so far, and the user's options."""

    equipment: Equipment
    notes: Notes
    insert_edfas: bool
    join_fused: bool
    compensate_tilt: bool


class Library:
    """The entries of each section, by name. A faulty one stops an import only if the network needs it."""

    def __init__(self, path: Path, notes: Notes, *, with_margins: bool) -> None:
        self.path = path
        self._sections: dict[str, dict[str, Entry]] = {}
        self._validators = schema.SECTIONS | ({"SI": schema.SI_WITH_MARGINS} if with_margins else {})
        self._configs: dict[str, Entry] = {}
        self._shadowed: set[str] = set()  # files beside the library that have the name of a built-in one
        self._notes = notes

    def add_file(self, path: Path) -> None:
        """Of two files that hold one name, the earlier counts, as in GNPy."""
        document = read_json(path)
        if not document.keys() & self._validators.keys():
            sections = ", ".join(self._validators)
            raise InputError(f"expected an equipment library for GNPy, but found none of {sections} in it")
        if unknown := [key for key in document if key not in (*self._validators, "library-information")]:
            self._notes.add(f"{path.name}: sections that GNPy does not know are skipped", *unknown)
        for section in filter(document.__contains__, self._validators):
            known = self._sections.setdefault(section, {})
            for name, entry in self._read_section(path, section, document[section]).items():
                if known.setdefault(name, entry) is not entry:
                    self._notes.add(f"{path.name}: an earlier file has the same name, and is used", entry.subject)

    def _read_section(self, path: Path, section: str, content: object) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        for value in content if isinstance(content, list) else filter(None, [content]):
            given = value.get("type_variety") if isinstance(value, dict) else None
            name = given if isinstance(given, str) and given and section != "Span" else DEFAULT
            subject = section if name == DEFAULT else f"{section} {shown(name)}"
            if name in entries:
                self._notes.add(f"{path.name}: of two entries with one name, the later is used", subject)
            entry = read_entry(path, subject, self._validators[section], value, self._notes)
            entries |= dict.fromkeys([name, *filter(None, entry.data.get("other_name", []))], entry)
        return entries

    def add_config(self, path: Path) -> None:
        """An amplifier's configuration, which the library calls by the file's name."""
        if path.name in self._configs:
            raise InputError(f"another amplifier configuration has the same name: {self._configs[path.name].file}")
        self._configs[path.name] = _read_config(path, self._notes)

    def entries(self, section: str) -> dict[str, Entry]:
        return self._sections.get(section, {})

    def build(self, wanted: Iterable[tuple[str, str]], faults: Faults) -> Equipment:
        """GNPy's library of the valid entries. `wanted` has the section and the name of each that the network uses."""
        for section in ("Span", "SI", "Transceiver"):
            if section not in self._sections:
                faults.add(self.path, f"the section {section!r} is missing, and GNPy needs it")
            elif not self._sections[section] and section != "Transceiver":
                faults.add(self.path, f"the section {section!r} is empty, and GNPy needs an entry in it")
        self._apply_old_default()
        self._check_entries()
        needed = self._needed(wanted)
        for section, entries in self._sections.items():
            for name, entry in entries.items():
                if (section, name) in needed:
                    entry.report(faults)
                    for file_name in self._shadowed.intersection(map(entry.data.get, _CONFIG_KEYS)):
                        self._notes.add(
                            "GNPy uses its built-in file of the same name, not the one beside the library; "
                            "for that one, give --extra-config",
                            file_name,
                        )
                elif entry.faults:
                    note = f"{entry.file.name}: a faulty entry that the path does not need is skipped"
                    self._notes.add(note, f"{entry.subject} ({entry.faults[0]})")
        with faults.gathering(self.path), gnpy_errors("GNPy rejects it"):
            return self._as_gnpy()
        return {}

    def _check_entries(self) -> None:
        """Add the faults that no single key shows."""
        for section, rule in {"Edfa": self._check_amplifier, "Roadm": _check_roadm, "SI": _check_comb}.items():
            for entry in self.entries(section).values():
                entry.check(rule)
        amplifiers = self.entries("Edfa")
        for entry in (*amplifiers.values(), *self.entries("Roadm").values()):
            for name in amplifiers_named(entry.data):
                if name not in amplifiers or amplifiers[name].faults:
                    problem = "is faulty" if name in amplifiers else "is not in the section 'Edfa'"
                    entry.faults.append(f"it names the amplifier {shown(name)}, which {problem}")

    def _check_amplifier(self, entry: Entry) -> None:
        if ("f_min" in entry.data) != ("f_max" in entry.data):
            raise InputError("give both f_min and f_max, or neither")
        for key in filter(entry.data.__contains__, _CONFIG_KEYS):
            config = self._config(entry.data[key], entry.file.parent)
            if config.faults:
                raise InputError(f"{key} = {shown(entry.data[key])}: {'; '.join(config.faults)}")
            if entry.data["type_def"] == "advanced_model" and "nf_fit_coeff" not in config.data:
                raise InputError(f"{key} = {shown(entry.data[key])}: nf_fit_coeff is missing")
        try:
            json_io.Amp.from_json(self._config_data(), **copy.deepcopy(entry.data))
        except (EquipmentConfigError, ArithmeticError, ValueError):
            keys = "nf_min, nf_max, gain_min and gain_flatmax"
            raise InputError(f"GNPy finds no two-stage amplifier with this {keys}") from None

    def _apply_old_default(self) -> None:
        """GNPy 2 read a default configuration from beside the library. It counts if the user has changed it."""
        amplifiers = [entry.data for entry in self.entries("Edfa").values()]
        is_newer_library = any("default_config_from_json" in each for each in amplifiers)
        exists = _OLD_DEFAULT_CONFIG in self._configs or self.path.with_name(_OLD_DEFAULT_CONFIG).is_file()
        if is_newer_library or not exists:
            return
        config = self._config(_OLD_DEFAULT_CONFIG, self.path.parent)
        if config.faults:
            self._notes.add(f"{_OLD_DEFAULT_CONFIG} is skipped, as GNPy 3 skips it", config.faults[0])
            return
        if all(abs(config.data[key] - hz) <= _SAME_BAND_HZ for key, hz in DEFAULT_BAND_HZ.items()):
            if not any(config.data["nf_ripple"]) and not any(config.data["gain_ripple"]):
                return
            config.data.update(DEFAULT_BAND_HZ)  # or GNPy 3's design would pass these amplifiers over as too narrow
        self._notes.add(f"amplifiers have the band and ripple of {_OLD_DEFAULT_CONFIG}, as in GNPy 2 but not GNPy 3")
        for each in amplifiers:
            if each.get("type_def") in ("variable_gain", "fixed_gain"):
                each["default_config_from_json"] = _OLD_DEFAULT_CONFIG

    def _config(self, name: str, folder: Path) -> Entry:
        """The one that was given, or else GNPy's built-in one, or else the file in `folder`."""
        if given := self._configs.get(name) or self._configs.get(Path(name).name):
            self._configs[name] = given
        elif name not in DEFAULT_EXTRA_CONFIG:
            try:
                self._configs[name] = _read_config(folder / name, self._notes)
            except InputError as error:
                fault = f"{error}. Put it beside the library, or name it with --extra-config"
                self._configs[name] = Entry(folder / name, "", {}, [fault])
        else:
            self._configs[name] = Entry(Path(name), "", DEFAULT_EXTRA_CONFIG[name], [])
            if _differs_from(folder / name, DEFAULT_EXTRA_CONFIG[name]):
                self._shadowed.add(name)
        return self._configs[name]

    def _config_data(self) -> dict[str, object]:
        return {name: config.data for name, config in self._configs.items()}

    def _needed(self, wanted: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
        for_design = [name for name, entry in self.entries("Edfa").items() if entry.data.get("allowed_for_design")]
        waiting = [*wanted, *(("Edfa", name) for name in for_design)]
        waiting += [(section, name) for section in ("Span", "SI") for name in self.entries(section)]
        needed = set()
        while waiting:
            section, name = waiting.pop()
            if (section, name) not in needed and name in self.entries(section):
                needed.add((section, name))
                waiting += [("Edfa", each) for each in amplifiers_named(self._sections[section][name].data)]
        return needed

    def _as_gnpy(self) -> Equipment:
        document = {section: self._valid(section) for section in ("Edfa", "Roadm", "Span", "SI")}
        if not document["SI"] or not document["Span"]:
            return {}
        if "delta_power_range_db" not in document["Span"][0]:
            document["Span"][0]["delta_power_range_db"] = [0, 0, 0]
            self._notes.add(f"{self.path.name}: Span has no delta_power_range_db, so [0, 0, 0] is taken")
        equipment = json_io._equipment_from_json(document, self._config_data())
        # Apart, since GNPy 3 refuses a Fiber and a RamanFiber of one name that differ, which GNPy 2 allowed.
        for section in ("Fiber", "RamanFiber"):
            equipment[section] = {each["type_variety"]: _fiber_type(each) for each in self._valid(section)}
        return equipment | {"Transceiver": {}}

    def _valid(self, section: str) -> list[dict[str, object]]:
        valid = {name: copy.deepcopy(entry.data) for name, entry in self.entries(section).items() if not entry.faults}
        for name, data in valid.items():
            data["type_variety"] = name
            data.pop("other_name", None)
        return list(valid.values())


def read_library(
    files: Sequence[Path], config_files: Sequence[Path], notes: Notes, faults: Faults, *, with_margins: bool
) -> Library | None:
    """`None` if a file cannot be read, since every name in that file would then seem to be missing."""
    library = Library(files[0], notes, with_margins=with_margins)
    unread = len(files) + len(config_files)
    for add, paths in ((library.add_file, files), (library.add_config, config_files)):
        for path in paths:
            with faults.gathering(path):
                add(path)
                unread -= 1
    return None if unread else library


def amplifiers_named(data: Mapping[str, Any]) -> list[str]:
    """The types of amplifier that an entry of the library, or an element's `params`, is made of or restricted to."""
    stages = [data.get("preamp_variety"), data.get("booster_variety"), *data.get("amplifiers", [])]
    restricted = [name for names in data.get("restrictions", {}).values() for name in names]
    return [name for name in stages + restricted if name]


def _check_roadm(entry: Entry) -> None:
    if len(entry.data.keys() & schema.POWER_TARGETS.keys()) != 1:
        raise InputError(f"give exactly one of {', '.join(schema.POWER_TARGETS)}")


def _check_comb(entry: Entry) -> None:
    _count_channels(json_io.SI.default_values | entry.data, "spacing")


def _fiber_type(data: dict[str, object]) -> json_io.Fiber:
    raman_coefficient = data.pop("raman_efficiency", None)
    fiber = json_io.Fiber(**data)
    if raman_coefficient:
        fiber.raman_coefficient = raman_coefficient
    return fiber


def _read_config(path: Path, notes: Notes) -> Entry:
    config = read_entry(path, "", schema.AMPLIFIER_CONFIG, read_json(path), notes)
    # GNPy 3 needs both ripples at the same points. GNPy 2 spread each over the band.
    ripples = {key: config.data[key] for key in ("nf_ripple", "gain_ripple") if key in config.data}
    points = np.linspace(0, 1, max(map(len, ripples.values()), default=0))
    for key, ripple in ripples.items():
        if len(ripple) < len(points):
            config.data[key] = np.interp(points, np.linspace(0, 1, len(ripple)), ripple).tolist()
    return config


def _differs_from(path: Path, config: object) -> bool:
    try:
        return path.is_file() and read_json(path) != config
    except InputError:
        return True


class RequiredOsnr(NamedTuple):
    """What a transceiver's mode needs: the `OSNR` in its entry `mode`, and the library's margins."""

    title: str
    mode: Mapping[str, float]
    sys_margins_db: float


def find_required_osnr(library: Library, transceiver: str | None, mode: str | None) -> RequiredOsnr:
    """Either name may be left out where the other leaves no doubt."""
    types = library.entries("Transceiver")
    names = types if transceiver is None else [match_name("transceiver", transceiver, types, "transceiver type")]
    modes: dict[str, dict[str, Mapping[str, float]]] = {}  # by the mode's name, and then the transceiver's
    for name in names:
        for data in filter(None, types[name].data.get("mode", [])):
            for each in filter(None, [data.get("format"), *data.get("other_name", [])]):
                modes.setdefault(each, {})[name] = data
    if mode is None and len(modes) != 1:
        raise InputError(f"give a mode among {choices(modes)}")
    mode = next(iter(modes)) if mode is None else match_name("mode", mode, modes, "mode")
    if len({id(data) for data in modes[mode].values()}) > 1:
        raise InputError(f"several types have the mode {shown(mode)}: give a transceiver among {choices(modes[mode])}")

    name, data = next(iter(modes[mode].items()))
    title = f"the mode {shown(mode)} of {shown(name)}"
    if "OSNR" not in data:
        raise InputError(f"{title} has no OSNR in dB")
    combs = library.entries("SI")
    comb = combs.get(DEFAULT) or next(iter(combs.values()), None)
    return RequiredOsnr(title, data, comb.data.get("sys_margins", 0) if comb else 0)


def read_spectrum(path: Path, notes: Notes, faults: Faults) -> dict[float, Carrier]:
    """GNPy's carriers, by frequency in Hz. They are counted before GNPy expands them."""
    values = read_json(path).get("spectrum")
    if not values or not isinstance(values, list):
        raise InputError("expected a spectrum for GNPy, but found no list 'spectrum' in it")
    parts = [read_entry(path, f"spectrum[{i}]", schema.SPECTRUM_PART, each, notes) for i, each in enumerate(values)]
    for part in parts:
        part.check(lambda part: _count_channels(part.data, "slot_width"))
        part.report(faults)
    valid = [part.data for part in parts if not part.faults]
    if (count := sum(_count_channels(data, "slot_width") for data in valid)) > MAX_CHANNELS:
        raise InputError(f"the spectrum has {count:,} channels: the limit is {MAX_CHANNELS:,}")
    try:
        return json_io._spectrum_from_json(valid) if len(valid) == len(parts) else {}
    except ValueError:
        raise InputError("two of its parts overlap: check f_min, f_max and slot_width") from None


def _count_channels(comb: Mapping[str, float], spacing_key: str) -> int:
    """The number of channels in a comb, which must be a possible one."""
    f_min_hz, f_max_hz, spacing_hz, rate_bd = (comb[key] for key in ("f_min", "f_max", spacing_key, "baud_rate"))
    if not 1e14 <= f_min_hz <= f_max_hz <= 4e14:
        raise InputError(f"f_min = {f_min_hz:g} and f_max = {f_max_hz:g}: expected rising optical frequencies in Hz")
    count = (f_max_hz - f_min_hz) // spacing_hz + 1 if spacing_hz > 0 else math.inf
    if count > MAX_CHANNELS:
        raise InputError(f"a spacing of {spacing_hz:g} Hz gives {count:,.0f} channels: the limit is {MAX_CHANNELS:,}")
    if not 1e8 <= rate_bd <= spacing_hz:
        raise InputError(f"baud_rate = {rate_bd:g}: expected a rate in Bd, at most the slot width of {spacing_hz:g} Hz")
    return int(count)
