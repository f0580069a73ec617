"""The kinds of value in GNPy's files. Each is a function that checks a value and returns it in GNPy's plain layout.

GNPy's own schema is not used: it stops at one fault, and at keys that earlier versions wrote or passed over.
"""

import difflib
import math
import statistics
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from jaxisrs.errors import InputError
from jaxisrs.io.text import shown
from jaxisrs.link.ranges import RANGES

_LONGEST_KEY = 60


@dataclass(frozen=True)
class Inspection:
    """What is wrong in one element or library entry, and what only needs a note. `key` is the place being read."""

    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    key: str = ""

    def inside(self, key: str | int) -> "Inspection":
        step = f"[{key}]" if isinstance(key, int) else f".{key[:_LONGEST_KEY]}"
        return replace(self, key=(self.key + step).removeprefix("."))

    def read(self, kind: "Kind", value: Any) -> Any:
        """The value as `kind` returns it, or `None` with its fault recorded."""
        try:
            return kind(value, self)
        except InputError as error:
            self.faults.append(f"{self.key or 'the entry'} = {shown(value)}: {error}")
            return None


Kind: TypeAlias = Callable[[Any, Inspection], Any]


def is_blank(value: Any) -> bool:
    """GNPy's YANG layout writes null as [null]."""
    return value in (None, "", [None])


@dataclass(frozen=True)
class Keys:
    """A JSON object. Any key that is not listed is skipped with a note.

    Attributes:
        required: Keys that bear on the SNR, and must be there.
        optional: Keys that bear on it, and may be left out.
        harmless: Keys that do not bear on it. One with a bad value is skipped with a note.
        defaults: What stands for a key that was left out or skipped.
        renamed: The present name of each key that has another in some version.
    """

    required: Mapping[str, Kind] = field(default_factory=dict)
    optional: Mapping[str, Kind] = field(default_factory=dict)
    harmless: Mapping[str, Kind] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, value: Any, inspection: Inspection) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError("expected an object in braces")
        given = {key: each for key, each in value.items() if not is_blank(each)}
        bearing = {**self.required, **self.optional}
        result = {}
        unknown = []
        for written, each in given.items():
            key = written if self.renamed.get(written) in given else self.renamed.get(written, written)
            if key in bearing:
                result[key] = inspection.inside(written).read(bearing[key], each)
            elif key in self.harmless:
                result[key] = _if_sound(self.harmless[key], each, inspection.inside(written))
            else:
                unknown.append(written)

        absent = [key for key in bearing if key not in result]
        meant = {key: found[0] for key in unknown if (found := _nearest(key, absent))}
        for key in unknown:
            hint = f" (did you mean {meant[key]}?)" if key in meant else ""
            inspection.notes.append(
                f"{inspection.inside(key).key} is skipped, since GNPy does not use it for the SNR{hint}"
            )
        for key in self.required:
            if key in absent:
                hint = "".join(f": is {shown(written)} meant?" for written in meant if meant[written] == key)
                inspection.faults.append(f"{inspection.inside(key).key} is missing{hint}")
        return {**self.defaults, **{key: each for key, each in result.items() if each is not None}}


def _nearest(key: str, known: list[str]) -> list[str]:
    key = key[:_LONGEST_KEY].strip().lower()
    same_start = [each for each in known if each[0].lower() == key[:1]]  # nf_max is no slip for f_max
    return difflib.get_close_matches(key, same_start, n=1, cutoff=0.8)


def _if_sound(kind: Kind, value: Any, inspection: Inspection) -> Any:
    trial = replace(inspection, faults=[])
    result = trial.read(kind, value)
    if not trial.faults:
        return result
    inspection.notes.append(
        f"{inspection.key} has a value that GNPy refuses, and is skipped: it does not bear on the SNR"
    )
    return None


def anything(value: Any, inspection: Inspection) -> Any:
    return value


def name(value: Any, inspection: Inspection) -> str:
    if not isinstance(value, str):
        raise InputError("expected a name in quotes")
    return value


def uid(value: Any, inspection: Inspection) -> str:
    """GNPy 2 let a number name an element."""
    return name(str(value) if type(value) is int else value, inspection)


def flag(value: Any, inspection: Inspection) -> bool:
    if value not in (True, False):
        raise InputError("expected true or false")
    return bool(value)


def without_namespace(text: Any) -> str:
    """The YANG layout writes `Fiber` as `gnpy-network-topology:Fiber`."""
    return str(text).rpartition(":")[2]


def one_of(*choices: str) -> Kind:
    def check(value: Any, inspection: Inspection) -> str:
        for choice in choices:
            if without_namespace(value).strip().lower() == choice.lower():
                return choice
        raise InputError(f"expected one of {', '.join(choices)}")

    return check


def _as_float(value: Any) -> float:
    """The YANG layout writes numbers in quotes."""
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    raise InputError("expected a number")


def number(low: float = -math.inf, high: float = math.inf, unit: str = "") -> Kind:
    def check(value: Any, inspection: Inspection) -> float:
        if not low <= _as_float(value) <= high:
            raise InputError(f"must lie between {low:g} and {high:g} {unit}".rstrip())
        return _as_float(value)

    return check


def whole_number(value: Any, inspection: Inspection) -> int:
    if not _as_float(value).is_integer():
        raise InputError("expected a whole number")
    return int(_as_float(value))


def quantity(our_key: str, unit: str, to_our_unit: float = 1.0) -> Kind:
    """A number in GNPy's `unit`, held to the range that it will have in the scenario."""

    def check(value: Any, inspection: Inspection) -> float:
        rule = RANGES[our_key]
        ours = _as_float(value) * to_our_unit
        if not rule.holds(ours):  # type: ignore[arg-type]
            raise InputError(f"no real link has such a value in {unit}, which is GNPy's unit")
        if not rule.is_usual(ours):
            inspection.notes.append(f"{inspection.key} = {shown(value)} is unusual in {unit}, which is GNPy's unit")
        return _as_float(value)

    return check


def list_of(kind: Kind) -> Kind:
    def check(value: Any, inspection: Inspection) -> list[Any]:
        if not isinstance(value, list):
            raise InputError("expected a list in brackets")
        return [inspection.inside(index).read(kind, each) for index, each in enumerate(value)]

    return check


def by_name(kind: Kind) -> Kind:
    """An object whose keys are the user's own, such as the uids of a ROADM's neighbors."""

    def check(value: Any, inspection: Inspection) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError("expected an object in braces")
        return {key: inspection.inside(key).read(kind, each) for key, each in value.items() if not is_blank(each)}

    return check


@dataclass(frozen=True)
class AlongAxis:
    """Values along an axis, as an object of two lists or as a list of points. It is returned in rising order.

    Attributes:
        axis: The key of the axis.
        axis_kind: What its highest point must be.
        keys: The key of the values, and then its names in other layouts and versions.
        value_kind: What their `typical` one must be.
    """

    axis: str
    axis_kind: Kind
    keys: tuple[str, ...]
    value_kind: Kind
    typical: Callable[[list[float]], float] = statistics.median

    def __call__(self, value: Any, inspection: Inspection) -> dict[str, list[float]]:
        if isinstance(value, list) and all(isinstance(point, dict) for point in value):
            value = {key: [point.get(key) for point in value] for key in (value[0] if value else ())}
        lists = value if isinstance(value, dict) else {}
        points = lists.get(self.axis)
        values = next((lists[key] for key in self.keys if key in lists), None)
        if not (isinstance(points, list) and isinstance(values, list) and len(points) == len(values) > 0):
            raise InputError(f"expected the lists {self.axis} and {self.keys[0]}, of one length")
        value_at = dict(sorted(zip(map(_as_float, points), map(_as_float, values), strict=True)))
        if len(value_at) < len(set(zip(points, values, strict=True))):
            raise InputError(f"it has two values at one {self.axis}")
        inspection.inside(self.axis).read(self.axis_kind, max(value_at))
        inspection.read(self.value_kind, self.typical(list(value_at.values())))
        return {self.axis: list(value_at), self.keys[0]: list(value_at.values())}


def polynomial(value: Any, inspection: Inspection) -> list[float]:
    """Its coefficients. The YANG layout numbers them."""
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        value = [each.get("nf_coef") for each in sorted(value, key=lambda each: _as_float(each.get("coef_order")))]
    return numbers(value, inspection)


def numbers(value: Any, inspection: Inspection) -> list[float]:
    """One number counts as a list of one."""
    if value == []:
        raise InputError("expected a list of numbers")
    return [_as_float(each) for each in (value if isinstance(value, list) else [value])]


def stepped_range(value: Any, inspection: Inspection) -> list[float]:
    if isinstance(value, dict):
        value = [value.get(key) for key in ("min_value", "max_value", "step")]
    if not isinstance(value, list) or len(value) < 3:
        raise InputError("expected [lowest, highest, step]")
    return numbers(value[:3], inspection)
