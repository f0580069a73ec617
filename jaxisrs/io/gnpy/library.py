"""An equipment library, from one file or several. A faulty entry stops an import only if the network needs it."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from gnpy.core.exceptions import EquipmentConfigError
from gnpy.tools import json_io
from gnpy.tools.default_edfa_config import DEFAULT_EXTRA_CONFIG

from jaxisrs.errors import InputError
from jaxisrs.io.gnpy import keys
from jaxisrs.io.gnpy.bands import DEFAULT_BAND_HZ
from jaxisrs.io.gnpy.documents import Entry, read_entry, read_json
from jaxisrs.io.gnpy.guard import refusal
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.spectrum import count_channels
from jaxisrs.io.text import Faults, shown

DEFAULT = "default"  # the name of an entry that has none
_CONFIG_KEYS = ("advanced_config_from_json", "default_config_from_json")
_OLD_DEFAULT_CONFIG = "default_edfa_config.json"
_SAME_BAND_HZ = 0.2e12  # GNPy's own default band has moved by less


class Library:
    """The entries of each section, by name. Of two files that hold one name, the earlier counts, as in GNPy."""

    def __init__(self, path: Path, notes: Notes, *, with_margins: bool) -> None:
        self.path = path
        self.sections: dict[str, dict[str, Entry]] = {}
        self._kinds = keys.SECTIONS | ({"SI": keys.SI_WITH_MARGINS} if with_margins else {})
        self._configs: dict[str, Entry] = {}
        self._passed_over: set[str] = set()  # files beside the library that have the name of a built-in one
        self._notes = notes

    def add_file(self, path: Path) -> None:
        document = read_json(path)
        if not document.keys() & self._kinds.keys():
            raise InputError(
                f"expected an equipment library for GNPy, but found none of {', '.join(self._kinds)} in it"
            )
        if unknown := [key for key in document if key not in (*self._kinds, "library-information")]:
            self._notes.add(f"{path.name}: sections that GNPy does not know are skipped", *unknown)
        for section in filter(document.__contains__, self._kinds):
            known = self.sections.setdefault(section, {})
            for name, entry in self._read_section(path, section, document[section]).items():
                if known.setdefault(name, entry) is not entry:
                    self._notes.add(f"{path.name}: an earlier file has the same name, and is used", entry.subject)

    def _read_section(self, path: Path, section: str, content: Any) -> dict[str, Entry]:
        entries: dict[str, Entry] = {}
        for value in content if isinstance(content, list) else filter(None, [content]):
            given = value.get("type_variety") if isinstance(value, dict) else None
            name = given if isinstance(given, str) and given and section != "Span" else DEFAULT
            subject = section if name == DEFAULT else f"{section} {shown(name)}"
            if name in entries:
                self._notes.add(f"{path.name}: of two entries with one name, the later is used", subject)
            entry = read_entry(path, subject, self._kinds[section], value, self._notes)
            entries |= dict.fromkeys([name, *filter(None, entry.keys.get("other_name", []))], entry)
        return entries

    def add_config(self, path: Path) -> None:
        """An amplifier's configuration, which the library calls by the file's name."""
        if path.name in self._configs:
            raise InputError(f"another amplifier configuration has the same name: {self._configs[path.name].file}")
        self._configs[path.name] = self._read_config(path)

    def entries(self, section: str) -> dict[str, Entry]:
        return self.sections.get(section, {})

    def build(self, wanted: Iterable[tuple[str, str]], faults: Faults) -> dict[str, Any]:
        """GNPy's library of the sound entries. `wanted` has the section and the name of each that the network uses."""
        self._check_sections(faults)
        self._apply_old_default()
        self._check_entries()
        needed = self._needed(wanted)
        for section, entries in self.sections.items():
            for name, entry in entries.items():
                if (section, name) in needed:
                    entry.report(faults)
                    self._note_passed_over(entry)
                elif entry.faults:
                    self._notes.add(
                        f"{entry.file.name}: a faulty entry that the path does not need is skipped",
                        f"{entry.subject} ({entry.faults[0]})",
                    )
        with faults.gathering(self.path), refusal("GNPy rejects it"):
            return self._as_gnpy()
        return {}

    def _note_passed_over(self, entry: Entry) -> None:
        for name in self._passed_over.intersection(map(entry.keys.get, _CONFIG_KEYS)):
            self._notes.add(
                "GNPy uses its built-in file of the same name, not the one beside the library; "
                "for that one, give --extra-config",
                name,
            )

    def _check_sections(self, faults: Faults) -> None:
        for section in ("Span", "SI", "Transceiver"):
            if section not in self.sections:
                faults.add(self.path, f"the section {section!r} is missing, and GNPy needs it")
            elif not self.sections[section] and section != "Transceiver":
                faults.add(self.path, f"the section {section!r} is empty, and GNPy needs an entry in it")

    def _check_entries(self) -> None:
        """Add the faults that no single key shows."""
        checks = {"Edfa": self._check_amplifier, "Roadm": _check_roadm, "SI": _check_comb}
        for section, check in checks.items():
            for entry in self.entries(section).values():
                try:
                    if not entry.faults:
                        check(entry)
                except InputError as error:
                    entry.faults.append(str(error))
        amplifiers = self.entries("Edfa")
        for entry in (*amplifiers.values(), *self.entries("Roadm").values()):
            for name in amplifiers_named(entry.keys):
                if name not in amplifiers or amplifiers[name].faults:
                    problem = "is faulty" if name in amplifiers else "is not in the section 'Edfa'"
                    entry.faults.append(f"it names the amplifier {shown(name)}, which {problem}")

    def _check_amplifier(self, entry: Entry) -> None:
        if ("f_min" in entry.keys) != ("f_max" in entry.keys):
            raise InputError("give both f_min and f_max, or neither")
        for key in filter(entry.keys.__contains__, _CONFIG_KEYS):
            config = self._config(entry.keys[key], entry.file.parent)
            if config.faults:
                raise InputError(f"{key} = {shown(entry.keys[key])}: {'; '.join(config.faults)}")
            if entry.keys["type_def"] == "advanced_model" and "nf_fit_coeff" not in config.keys:
                raise InputError(f"{key} = {shown(entry.keys[key])}: nf_fit_coeff is missing")
        try:
            json_io.Amp.from_json(self._config_keys(), **copy.deepcopy(entry.keys))
        except (EquipmentConfigError, ArithmeticError, ValueError):
            raise InputError(
                "GNPy finds no two-stage amplifier with this nf_min, nf_max, gain_min and gain_flatmax"
            ) from None

    def _apply_old_default(self) -> None:
        """GNPy 2 read a default configuration from beside the library. It counts if the user has changed it."""
        amplifiers = [entry.keys for entry in self.entries("Edfa").values()]
        is_newer_library = any("default_config_from_json" in each for each in amplifiers)
        exists = _OLD_DEFAULT_CONFIG in self._configs or self.path.with_name(_OLD_DEFAULT_CONFIG).is_file()
        if is_newer_library or not exists:
            return
        config = self._config(_OLD_DEFAULT_CONFIG, self.path.parent)
        if config.faults:
            self._notes.add(f"{_OLD_DEFAULT_CONFIG} is skipped, as GNPy 3 skips it", config.faults[0])
            return
        if all(abs(config.keys[key] - hz) <= _SAME_BAND_HZ for key, hz in DEFAULT_BAND_HZ.items()):
            if not any(config.keys["nf_ripple"]) and not any(config.keys["gain_ripple"]):
                return
            config.keys.update(DEFAULT_BAND_HZ)  # or GNPy 3's design would pass these amplifiers over as too narrow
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
                self._configs[name] = self._read_config(folder / name)
            except InputError as error:
                fault = f"{error}. Put it beside the library, or name it with --extra-config"
                self._configs[name] = Entry(folder / name, "", {}, [fault])
        else:
            self._configs[name] = Entry(Path(name), "", DEFAULT_EXTRA_CONFIG[name], [])
            if _differs_from(folder / name, DEFAULT_EXTRA_CONFIG[name]):
                self._passed_over.add(name)
        return self._configs[name]

    def _read_config(self, path: Path) -> Entry:
        config = read_entry(path, "", keys.AMPLIFIER_CONFIG, read_json(path), self._notes)
        _match_ripples(config.keys)
        return config

    def _config_keys(self) -> dict[str, dict[str, Any]]:
        return {name: config.keys for name, config in self._configs.items()}

    def _needed(self, wanted: Iterable[tuple[str, str]]) -> set[tuple[str, str]]:
        waiting = [*wanted, *((section, name) for section in ("Span", "SI") for name in self.entries(section))]
        waiting += [
            ("Edfa", name) for name, each in self.entries("Edfa").items() if each.keys.get("allowed_for_design")
        ]
        needed = set()
        while waiting:
            section, name = waiting.pop()
            if (section, name) not in needed and name in self.entries(section):
                needed.add((section, name))
                waiting += [("Edfa", each) for each in amplifiers_named(self.sections[section][name].keys)]
        return needed

    def _as_gnpy(self) -> dict[str, Any]:
        document = {section: self._sound(section) for section in ("Edfa", "Roadm", "Span", "SI")}
        if not document["SI"] or not document["Span"]:
            return {}
        if "delta_power_range_db" not in document["Span"][0]:
            document["Span"][0]["delta_power_range_db"] = [0, 0, 0]
            self._notes.add(f"{self.path.name}: Span has no delta_power_range_db, so [0, 0, 0] is taken")
        equipment = json_io._equipment_from_json(document, self._config_keys())
        # Apart, since GNPy 3 refuses a Fiber and a RamanFiber of one name that differ, which GNPy 2 allowed.
        for section in ("Fiber", "RamanFiber"):
            equipment[section] = {each["type_variety"]: _fiber_type(each) for each in self._sound(section)}
        return equipment | {"Transceiver": {}}

    def _sound(self, section: str) -> list[dict[str, Any]]:
        sound = {name: copy.deepcopy(entry.keys) for name, entry in self.entries(section).items() if not entry.faults}
        for name, entry in sound.items():
            entry["type_variety"] = name
            entry.pop("other_name", None)
        return list(sound.values())


def amplifiers_named(keys: Mapping[str, Any]) -> list[str]:
    """The types of amplifier that an entry of the library, or an element's `params`, is made of or restricted to."""
    restricted: Iterable[Sequence[str]] = keys.get("restrictions", {}).values()
    names = [keys.get("preamp_variety"), keys.get("booster_variety"), *keys.get("amplifiers", [])]
    return [name for name in (*names, *(name for each in restricted for name in each)) if name]


def _check_roadm(entry: Entry) -> None:
    if len(entry.keys.keys() & keys.POWER_TARGETS.keys()) != 1:
        raise InputError(f"give exactly one of {', '.join(keys.POWER_TARGETS)}")


def _check_comb(entry: Entry) -> None:
    comb = json_io.SI.default_values | entry.keys
    count_channels(comb["f_min"], comb["f_max"], comb["spacing"], comb["baud_rate"])


def _fiber_type(entry: dict[str, Any]) -> Any:
    raman_coefficient = entry.pop("raman_efficiency", None)
    fiber = json_io.Fiber(**entry)
    if raman_coefficient:
        fiber.raman_coefficient = raman_coefficient
    return fiber


def _match_ripples(config: dict[str, Any]) -> None:
    """GNPy 3 needs both ripples at the same points. GNPy 2 spread each over the band."""
    ripples = {key: config[key] for key in ("nf_ripple", "gain_ripple") if key in config}
    points = np.linspace(0, 1, max(map(len, ripples.values()), default=0))
    for key, ripple in ripples.items():
        if len(ripple) < len(points):
            config[key] = np.interp(points, np.linspace(0, 1, len(ripple)), ripple).tolist()


def _differs_from(path: Path, config: dict[str, Any]) -> bool:
    try:
        return path.is_file() and read_json(path) != config
    except InputError:
        return True
