"""From a scenario file to a `Scenario`. The constructors check the values; this checks the keys and says where."""

import dataclasses
import inspect
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxisrs import constants
from jaxisrs.constants import MAX_CHANNELS, MAX_SPANS
from jaxisrs.design.settings import Design
from jaxisrs.errors import InputError, expect, located, muted, warn_input
from jaxisrs.io.files import folder_of, read_bytes, refusing
from jaxisrs.io.scenario.syntax import TomlTable, as_table, parse, read_each
from jaxisrs.io.tables.curves import read_curve
from jaxisrs.io.tables.raman_conditions import reference_nm
from jaxisrs.link import Amplifier, Channels, Condition, Curve, Fiber, Link, Losses, Pumps, Section, Span
from jaxisrs.link.channels import centers_thz
from jaxisrs.link.condition import as_conditions
from jaxisrs.link.curve import AXES, as_quantity, values_of
from jaxisrs.link.fiber import PRESETS
from jaxisrs.link.link import check_amplifier_count
from jaxisrs.link.numbers import as_count, as_scalar, as_vector
from jaxisrs.link.record import curve_keys, number_fields
from jaxisrs.snr.evaluation import Model, evaluate
from jaxisrs.snr.result import Result
from jaxisrs.text import decode, listed, shown, spelling_hint

T = TypeVar("T")

FORMAT_VERSION = 1
GRID_KEYS = ("first_thz", "spacing_ghz", "count")
LIST_KEYS = ("frequency_thz", "wavelength_nm")
CHANNEL_NUMBERS = [key for key in number_fields(Channels) if key not in ("frequency_thz", "excess_kurtosis")]
_TOP_KEYS = ("version", "channels", "fibers", "spans", "conditions", "model", "optimize")


@dataclass(frozen=True)
class Source:
    """The text that a scenario was read from, and the folder that its table paths start from."""

    text: str
    folder: Path


@dataclass(frozen=True)
class Scenario:
    """A link, the model to evaluate it with, and optionally what to optimize.

    Args:
        link: The `Link`.
        model: The options of `evaluate`.
        design: The `[optimize]` table, or `None` where there is none.
        conditions: Each `Condition` that the line must also work in.

    Examples:
        >>> scenario = ji.example("c-band")
        >>> louder = scenario.replace(link=scenario.link.with_launch_powers(1))
        >>> louder.model == scenario.model, bool(louder.evaluate().converged)
        (True, True)
    """

    link: Link
    model: Model = field(default_factory=Model)
    design: Design | None = None
    conditions: tuple[Condition, ...] = ()
    _source: Source | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        expect("link", self.link, Link)
        expect("model", self.model, Model)
        if self.design is not None:
            expect("design", self.design, Design)
        object.__setattr__(self, "conditions", as_conditions(self.conditions, self.link))

    def replace(self, **changes: Any) -> Self:
        """Return a copy with another `link`, `model`, `design` or `conditions`. `save` keeps the comments."""
        return dataclasses.replace(self, **changes)

    def evaluate(self, **options: Any) -> Result:
        """Return `evaluate(link)` under this scenario's model. `options` go to `evaluate`, and override the model."""
        return evaluate(self.link, **vars(self.model) | options)


def load(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario file, and the tables that it names. `docs/scenario.md` describes the format.

    Raises:
        InputError: A `ValueError` that names the file, the key and the value. Input that is only unusual gives an
            `InputWarning`.

    Examples:
        >>> ji.save(ji.example("c-band"), "line.toml")
        >>> ji.load("line.toml") == ji.example("c-band")
        True
    """
    path = Path(path)
    with located(path):
        return from_source(Source(decode(read_bytes(path)), folder_of(path)))


def from_source(source: Source) -> Scenario:
    document = parse(source.text)
    _check_version(document.get("version", FORMAT_VERSION))
    document = as_table(document, _TOP_KEYS, ("channels", "spans"))
    reader = Reader(source.folder)
    link = reader.link(document)
    with located("model"):
        model = reader.record(Model, document.get("model", {}))
    with located("optimize"):
        design = reader.record(Design, document["optimize"]) if "optimize" in document else None
    conditions = read_each(document, "conditions", constants.MAX_CONDITIONS, partial(reader.record, Condition))
    scenario = Scenario(link, model, design, tuple(conditions), _source=source)
    for key, reason in _without_effect(scenario, document.get("fibers", {})):
        warn_input(f"{key} has no effect: {reason}")
    return scenario


def _without_effect(scenario: Scenario, fibers: TomlTable) -> Iterator[tuple[str, str]]:
    """Each key that changes nothing, and why. It was probably meant as something else."""
    spans = scenario.link.spans
    if idle := [i for i, span in enumerate(spans) if not span.pumps.count and np.any(values_of(span.pump_loss_db))]:
        places = listed([f"spans[{index}]" for index in idle], 5)
        yield f"{places}: pump_loss_db", "only pumps pass it, and the span has none. The channels do not see this loss"
    for name, fiber in fibers.items():
        if "reference_nm" in fiber and isinstance(fiber.get("dispersion_ps_nm_km"), str | dict):
            yield f"fibers.{name[:80]}: reference_nm", "it says where a number for the dispersion holds, not a curve"
    if any(span.pumps.count for span in spans):
        return
    for index, condition in enumerate(scenario.conditions):
        if np.any(condition.pump_scale != 1):
            yield f"conditions[{index}]: pump_scale", "the line has no pumps"
    for key in ("pump_power_mw", "pump_wavelength_nm", "total_pump_mw", "total_forward_pump_mw"):
        if getattr(scenario.design, key, None) is not None:
            yield f"optimize: {key}", "the line has no pumps, and optimize adds none"


def keys_of(record: type) -> list[str]:
    """Those that a file can hold, which a design's `variables` are not."""
    return [field.name for field in dataclasses.fields(record) if field.name != "variables"]


@cache
def defaults_of(record: type) -> dict[str, object]:
    """Of each key that may be left out."""
    parameters = inspect.signature(record.__init__).parameters  # type: ignore[misc]
    return {key: each.default for key, each in parameters.items() if each.default is not each.empty}


def _required_keys(record: type) -> list[str]:
    return [key for key in keys_of(record) if key not in defaults_of(record)]


def _check_version(version: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise InputError(f"version = {shown(version)}: expected the number {FORMAT_VERSION}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"version = {shown(version)}: the file is for a newer jaxisrs. This one reads version {FORMAT_VERSION}; "
            "upgrade it to open the file"
        )


def _whole(value: Any) -> Any:
    """Scripts and spreadsheets write 10 as 10.0."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def read_band(entry: object) -> tuple[Channels, Float[np.ndarray, " channels"]]:
    """One `[[channels]]` table, and its frequencies in the file's order."""
    table = as_table(entry, (*GRID_KEYS, *LIST_KEYS, *CHANNEL_NUMBERS, "modulation"), ("symbol_rate_gbd", "power_dbm"))
    grid_keys = [key for key in GRID_KEYS if key in table]
    if list_key := next((key for key in LIST_KEYS if key in table), None):
        if grid_keys:
            raise InputError(f"{grid_keys[0]} = {shown(table[grid_keys[0]])} contradicts {list_key}: drop one")
        return Channels(**table), np.asarray(centers_thz(*map(table.get, LIST_KEYS)))
    if missing := [key for key in GRID_KEYS if key not in table]:
        raise InputError(
            f"the key {missing[0]} is missing: give {', '.join(GRID_KEYS)}, or a list {' or '.join(LIST_KEYS)}"
        )
    band = Channels.grid(**table | {"count": _whole(table["count"])})
    return band, np.asarray(band.frequency_thz)


def _read_pump(entry: object) -> TomlTable:
    table = as_table(entry, (*keys_of(Pumps), "frequency_thz"), ("power_mw", "direction"))
    for key in table.keys() & {*number_fields(Pumps), "frequency_thz"}:
        as_scalar(key, table[key])
    with muted():  # what is usual is judged on the span's pumps together
        pump = Pumps(**table)
    return {key: getattr(pump, key)[0] for key in keys_of(Pumps)}


def _read_loss(entry: object) -> TomlTable:
    return {key: as_scalar(key, value) for key, value in as_table(entry, keys_of(Losses), keys_of(Losses)).items()}


def _joined(kind: type[T], table: TomlTable, key: str, most: int, read: Callable[[object], TomlTable]) -> T:
    """One record of vectors, from a table for each entry."""
    rows = list(read_each(table, key, most, read))
    with located(key):
        return kind(**{name: [row[name] for row in rows] for name in keys_of(kind)})


class Reader:
    """Builds a scenario's parts from a document's tables, reading each curve's file once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._curves: dict[tuple[Path, str], Curve] = {}
        self._fibers: dict[str, Fiber] = {}

    def link(self, document: TomlTable) -> Link:
        bands = []
        frequency_thz = np.empty(0)
        for band, band_thz in read_each(document, "channels", MAX_CHANNELS, read_band):
            bands.append(band)
            frequency_thz = np.append(frequency_thz, band_thz)
            as_count("the number of channels", len(frequency_thz), MAX_CHANNELS)
        fibers = document.get("fibers", {})
        if not isinstance(fibers, dict) or len(fibers) > MAX_SPANS:
            raise InputError(f"fibers = {shown(fibers)}: expected up to {MAX_SPANS:,} tables such as [fibers.NAME]")
        for name, entry in fibers.items():
            with located(f"fibers.{name[:80]}"):
                self._fibers[name] = self.fiber(entry)
        spans = []
        for span in read_each(document, "spans", MAX_SPANS, partial(self._span, np.argsort(frequency_thz), len(bands))):
            spans.append(span)
            as_count("the number of spans with their repeats", sum(each.repeat for each in spans), MAX_SPANS)
        return Link(bands, spans)

    def record(self, kind: type[T], entry: object) -> T:
        """From a table whose keys are its fields."""
        return kind(**self._with_curves(kind, as_table(entry, keys_of(kind), _required_keys(kind))))

    def fiber(self, entry: object) -> Fiber:
        written = as_table(entry, ("type", *keys_of(Fiber)))
        table = self._with_curves(Fiber, written)
        if (pump_nm := self.raman_reference_nm(written)) is not None:
            table["raman_reference_nm"] = pump_nm
        if "type" in table:
            name = table.pop("type")
            if not isinstance(name, str) or name.lower() not in PRESETS:
                raise InputError(f"type = {shown(name)}: there is no such preset. {spelling_hint(str(name), PRESETS)}")
            return Fiber.preset(name.lower(), **table)
        if missing := [key for key in _required_keys(Fiber) if key not in table]:
            raise InputError(f'the key {missing[0]} is missing: give it, or a preset such as type = "ssmf"')
        return Fiber(**table)

    def raman_reference_nm(self, fiber: TomlTable) -> float | None:
        """The one that a fiber states, or else the pump that its table of Raman gain names."""
        given = fiber.get("raman_reference_nm")
        given_nm = None if given is None else float(as_scalar("raman_reference_nm", given))
        written = fiber.get("raman_gain_per_w_km")
        if not isinstance(written, str):
            return given_nm
        with located(f"raman_gain_per_w_km = {shown(written)}"):
            return reference_nm(self._table_file(written), given_nm)

    def _named_fiber(self, name: object) -> Fiber:
        if isinstance(name, str):
            # In another letter case, a name that the file defines must not fall back on the preset.
            shadowed = map(str.lower, self._fibers.keys() - PRESETS.keys())
            if name not in self._fibers and name.lower() in PRESETS and name.lower() not in shadowed:
                self._fibers[name] = self._fibers.get(name.lower()) or Fiber.preset(name.lower())
            if name in self._fibers:
                return self._fibers[name]
        hint = spelling_hint(str(name), dict.fromkeys([*self._fibers, *PRESETS]))
        presets = ", ".join(PRESETS)
        raise InputError(f"fiber = {shown(name)}: neither a name in [fibers] nor a preset ({presets}). {hint}")

    def _span(self, rising: Int[np.ndarray, " channels"], band_count: int, entry: object) -> Span:
        table = self._with_curves(Span, as_table(entry, keys_of(Span), _required_keys(Span)))
        check_amplifier_count(table["amplifier"], band_count)
        amplifiers = list(read_each(table, "amplifier", MAX_CHANNELS, partial(self.record, Amplifier)))
        table["amplifier"] = amplifiers if isinstance(table["amplifier"], list) else amplifiers[0]
        if isinstance(table.get("power_dbm"), list):
            table["power_dbm"] = as_vector("power_dbm", table["power_dbm"], len(rising), "channels")[rising]
        if "fiber" in table:
            table["fiber"] = self._named_fiber(table["fiber"])
        if "sections" in table:
            table["sections"] = list(read_each(table, "sections", constants.MAX_SECTIONS_PER_SPAN, self._section))
        table["repeat"] = _whole(table.get("repeat", 1))
        table["pumps"] = _joined(Pumps, table, "pumps", constants.MAX_PUMPS_PER_SPAN, _read_pump)
        table["losses"] = _joined(Losses, table, "losses", constants.MAX_LOSSES_PER_SPAN, _read_loss)
        return Span(**table)

    def _section(self, entry: object) -> Section:
        table = as_table(entry, keys_of(Section), _required_keys(Section))
        return Section(self._named_fiber(table.pop("fiber")), **table)

    def _with_curves(self, kind: type, table: TomlTable) -> TomlTable:
        return {key: self.quantity(key, value) if key in curve_keys(kind) else value for key, value in table.items()}

    def quantity(self, key: str, value: Any) -> Any:
        if isinstance(value, dict):
            with located(key):
                return Curve(**as_table(value, (*AXES, "value"), ["value"]))
        if not isinstance(value, str):
            return value
        with located(f"{key} = {shown(value)}"):
            path = self._table_file(value)
            if (path, key) not in self._curves:
                self._curves[path, key] = read_curve(path, key)
                with muted():  # so that an impossible value is blamed on its table
                    as_quantity(key, self._curves[path, key], AXES)
        return self._curves[path, key]

    def _table_file(self, written: str) -> Path:
        with refusing("cannot be read"):
            path = table_path(self._folder, written).resolve()
            if path.is_file():  # and no pipe, which would wait for ever
                return path
            if path.exists():
                raise InputError(f"{path} is not a file")
        if re.match(r"\s*[-+]?[\d.,]+(?:e[-+]?\d+)?(?:\s|$)", written):
            raise InputError("write a number with no quotes and no unit. Text is taken as the path of a table")
        raise InputError(f"there is no file {str(path)[:300]}. A table's path starts from the scenario's folder")


def table_path(folder: Path, written: str) -> Path:
    """Where a table is, given its path in a scenario that may come from Windows."""
    return folder / os.path.expanduser(written.replace("\\", "/").replace("\0", "\\0"))  # noqa: PTH111 (Path's raises)
