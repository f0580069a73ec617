"""Reading GNPy's JSON. A validator is a function that checks a value and returns it in GNPy's plain layout.

GNPy's own schema is not used: it stops at one fault, and at keys that earlier versions wrote or passed over.
"""

import difflib
import json
import math
import statistics
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from jaxisrs.errors import InputError
from jaxisrs.io.files import MAX_FILE_BYTES, read_bytes
from jaxisrs.io.gnpy.messages import Notes
from jaxisrs.link.ranges import RANGES
from jaxisrs.text import Faults, decode, shown

_LONGEST_KEY = 60

_T = TypeVar("_T")
Validator: TypeAlias = Callable[[object, "Context"], object]


def read_json(path: Path, most_bytes: int = MAX_FILE_BYTES) -> dict[str, object]:
    """The object in a file, without the one key that the YANG layout puts around it. Errors do not name the path."""
    text = decode(read_bytes(path, most_bytes))
    if not text.strip():
        raise InputError("the file is empty")
    try:
        document = json.loads(text, object_pairs_hook=_mark_duplicates)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 30, 0) : error.pos + 30].strip()
        raise InputError(f"not valid JSON: {error}, near {shown(near)}") from None
    except RecursionError:
        raise InputError("lists or objects are nested too deeply") from None
    except ValueError:  # Python's limit on an integer's digits
        raise InputError("a number has too many digits") from None
    if not isinstance(document, dict):
        raise InputError(f"expected a JSON object, not {shown(document)}")
    for key, content in document.items():
        if key.startswith("gnpy-") and ":" in key:
            return content if isinstance(content, dict) else {without_namespace(key): content}
    return document


class _TwoValues:
    """Stands for a key that comes twice. No validator accepts it, so it is a fault only where the key is read."""

    def __init__(self, first: object, second: object) -> None:
        self._text = f"{shown(first)} and again {shown(second)}"

    def __repr__(self) -> str:
        return self._text


def _mark_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    result: dict[str, object] = {}
    for key, value in pairs:
        result[key] = _TwoValues(result[key], value) if key in result and result[key] != value else value
    return result


@dataclass(frozen=True)
class Entry:
    """An element of a network, an entry of a library, or the like.

    Attributes:
        subject: How a message calls it, as in `Fiber 'east'`.
        data: What was read, in GNPy's plain layout. It is complete only if there are no faults.
    """

    file: Path
    subject: str
    data: dict[str, Any]
    faults: list[str]

    def report(self, faults: Faults) -> None:
        for fault in self.faults:
            faults.add(self.file, fault, self.subject)

    def check(self, rule: Callable[["Entry"], object]) -> None:
        """Record the error that a rule over several keys raises, unless a single key is faulty already."""
        try:
            if not self.faults:
                rule(self)
        except InputError as error:
            self.faults.append(str(error))


def read_entry(file: Path, subject: str, validator: Validator, value: object, notes: Notes) -> Entry:
    context = Context()
    data = context.read(validator, value)
    for note in context.notes:
        notes.add(f"{file.name}: {note}", *filter(None, [subject]))
    return Entry(file, subject, as_dict(data or {}), context.faults)


@dataclass(frozen=True)
class Context:
    """The key that is being read, with the faults and the notes of its entry so far."""

    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    key: str = ""

    def inside(self, key: str | int) -> "Context":
        step = f"[{key}]" if isinstance(key, int) else f".{key[:_LONGEST_KEY]}"
        return replace(self, key=(self.key + step).removeprefix("."))

    def read(self, validator: Callable[[object, "Context"], _T], value: object) -> _T | None:
        """The value as the validator returns it, or `None` with its fault recorded."""
        try:
            return validator(value, self)
        except InputError as error:
            self.faults.append(f"{self.key or 'the entry'} = {shown(value)}: {error}")
            return None

    def read_or_skip(self, validator: Validator, value: object) -> object:
        """Likewise, but a fault gets only a note."""
        trial = replace(self, faults=[])
        result = trial.read(validator, value)
        if trial.faults:
            self.notes.append(f"{self.key} has a value that GNPy refuses, and is skipped: it does not bear on the SNR")
        return None if trial.faults else result


@dataclass(frozen=True)
class JsonObject:
    """The validator of an object. Any key that is not listed is skipped with a note.

    Attributes:
        required: Keys that bear on the SNR, and must be there.
        optional: Keys that bear on it, and may be left out.
        harmless: Keys that do not bear on it. One with a bad value is skipped with a note.
        defaults: What stands for a key that was left out or skipped.
        renamed: The present name of each key that has another in some version.
    """

    required: Mapping[str, Validator] = field(default_factory=dict)
    optional: Mapping[str, Validator] = field(default_factory=dict)
    harmless: Mapping[str, Validator] = field(default_factory=dict)
    defaults: Mapping[str, object] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)

    def __call__(self, value: object, context: Context) -> dict[str, object]:
        given = _without_blanks(value)
        bearing = {**self.required, **self.optional}
        result = {}
        unknown = []
        for written, each in given.items():
            key = written if self.renamed.get(written) in given else self.renamed.get(written, written)
            if key in bearing:
                result[key] = context.inside(written).read(bearing[key], each)
            elif key in self.harmless:
                result[key] = context.inside(written).read_or_skip(self.harmless[key], each)
            else:
                unknown.append(written)

        absent = [key for key in bearing if key not in result]
        meant = {key: found[0] for key in unknown if (found := _nearest(key, absent))}
        for key in unknown:
            hint = f" (did you mean {meant[key]}?)" if key in meant else ""
            context.notes.append(f"{context.inside(key).key} is skipped, since GNPy does not use it for the SNR{hint}")
        for key in self.required:
            if key in absent:
                hint = "".join(f": is {shown(written)} meant?" for written in meant if meant[written] == key)
                context.faults.append(f"{context.inside(key).key} is missing{hint}")
        return {**self.defaults, **{key: each for key, each in result.items() if each is not None}}


def _nearest(key: str, known: list[str]) -> list[str]:
    key = key[:_LONGEST_KEY].strip().lower()
    same_start = [each for each in known if each[0].lower() == key[:1]]  # nf_max is no misspelling of f_max
    return difflib.get_close_matches(key, same_start, n=1, cutoff=0.8)


def as_dict(value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise InputError("expected an object in braces")
    return value


def _without_blanks(value: object) -> dict[str, object]:
    """GNPy's YANG layout writes null as [null]."""
    return {key: each for key, each in as_dict(value).items() if each not in (None, "", [None])}


def _as_float(value: object) -> float:
    """The YANG layout writes numbers in quotes."""
    with suppress(ValueError, OverflowError):
        if isinstance(value, int | float | str) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    raise InputError("expected a number")


def without_namespace(text: object) -> str:
    """The YANG layout writes `Fiber` as `gnpy-network-topology:Fiber`."""
    return str(text).rpartition(":")[2]


def anything(value: object, context: Context) -> object:
    return value


def name(value: object, context: Context) -> str:
    if not isinstance(value, str):
        raise InputError("expected a name in quotes")
    return value


def uid(value: object, context: Context) -> str:
    """GNPy 2 let a number name an element."""
    return name(str(value) if type(value) is int else value, context)


def flag(value: object, context: Context) -> bool:
    if value not in (True, False):
        raise InputError("expected true or false")
    return bool(value)


def one_of(*choices: str) -> Callable[[object, Context], str]:
    def check(value: object, context: Context) -> str:
        for choice in choices:
            if without_namespace(value).strip().lower() == choice.lower():
                return choice
        raise InputError(f"expected one of {', '.join(choices)}")

    return check


def number(low: float = -math.inf, high: float = math.inf, unit: str = "") -> Validator:
    def check(value: object, context: Context) -> float:
        if not low <= _as_float(value) <= high:
            raise InputError(f"must lie between {low:g} and {high:g} {unit}".rstrip())
        return _as_float(value)

    return check


def whole_number(value: object, context: Context) -> int:
    if not _as_float(value).is_integer():
        raise InputError("expected a whole number")
    return int(_as_float(value))


def quantity(our_key: str, unit: str, to_our_unit: float = 1.0) -> Validator:
    """A number in GNPy's `unit`, held to the range that it will have in the scenario."""

    def check(value: object, context: Context) -> float:
        rule = RANGES[our_key]
        ours = _as_float(value) * to_our_unit
        if not rule.holds(ours):  # type: ignore[arg-type]
            raise InputError(f"no real link has such a value in {unit}, which is GNPy's unit")
        if not rule.is_usual(ours):
            context.notes.append(f"{context.key} = {shown(value)} is unusual in {unit}, which is GNPy's unit")
        return _as_float(value)

    return check


def list_of(validator: Validator) -> Validator:
    def check(value: object, context: Context) -> list[object]:
        if not isinstance(value, list):
            raise InputError("expected a list in brackets")
        return [context.inside(index).read(validator, each) for index, each in enumerate(value)]

    return check


def by_name(validator: Validator) -> Validator:
    """An object whose keys are the user's own, such as the uids of a ROADM's neighbors."""

    def check(value: object, context: Context) -> dict[str, object]:
        return {key: context.inside(key).read(validator, each) for key, each in _without_blanks(value).items()}

    return check


def table(
    axis: str,
    highest_point: Validator,
    keys: tuple[str, ...],
    typical_value: Validator,
    typical: Callable[[list[float]], float] = statistics.median,
) -> Callable[[object, Context], dict[str, list[float]]]:
    """Values along an axis, as an object of two lists or as a list of points. It is returned in rising order.

    Args:
        axis: The key of the axis.
        highest_point: What the axis must reach.
        keys: The key of the values, and then its names in other layouts and versions.
        typical_value: What the typical one of the values must be.
        typical: Picks that one.
    """

    def check(value: object, context: Context) -> dict[str, list[float]]:
        if isinstance(value, list) and all(isinstance(point, dict) for point in value):
            value = {key: [point.get(key) for point in value] for key in (value[0] if value else ())}
        lists = value if isinstance(value, dict) else {}
        points = lists.get(axis)
        values = next((lists[key] for key in keys if key in lists), None)
        if not (isinstance(points, list) and isinstance(values, list) and len(points) == len(values) > 0):
            raise InputError(f"expected the lists {axis} and {keys[0]}, of one length")
        value_at = dict(sorted(zip(map(_as_float, points), map(_as_float, values), strict=True)))
        if len(value_at) < len(set(zip(points, values, strict=True))):
            raise InputError(f"it has two values at one {axis}")
        context.inside(axis).read(highest_point, max(value_at))
        context.read(typical_value, typical(list(value_at.values())))
        return {axis: list(value_at), keys[0]: list(value_at.values())}

    return check


def polynomial(value: object, context: Context) -> list[float]:
    """Its coefficients. The YANG layout numbers them."""
    if isinstance(value, list) and all(isinstance(each, dict) for each in value):
        value = [each.get("nf_coef") for each in sorted(value, key=lambda each: _as_float(each.get("coef_order")))]
    return numbers(value, context)


def numbers(value: object, context: Context) -> list[float]:
    """One number counts as a list of one."""
    if value == []:
        raise InputError("expected a list of numbers")
    return [_as_float(each) for each in (value if isinstance(value, list) else [value])]


def stepped_range(value: object, context: Context) -> list[float]:
    if isinstance(value, dict):
        value = [value.get(key) for key in ("min_value", "max_value", "step")]
    if not isinstance(value, list) or len(value) < 3:
        raise InputError("expected [lowest, highest, step]")
    return numbers(value[:3], context)
