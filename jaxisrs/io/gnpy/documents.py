"""GNPy's JSON files, decoded, and the entries in them, each with what is wrong with it."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxisrs.errors import InputError
from jaxisrs.io.files import MAX_FILE_BYTES, read_bytes
from jaxisrs.io.gnpy.kinds import Inspection, Kind
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.text import Faults, decode, shown


@dataclass(frozen=True)
class Entry:
    """An element of a network, an entry of a library, or the like.

    Attributes:
        subject: How a message calls it, as in `Fiber 'east'`.
        keys: Those that were read, in GNPy's plain layout. They are complete only if there are no faults.
    """

    file: Path
    subject: str
    keys: dict[str, Any]
    faults: list[str]

    def report(self, faults: Faults) -> None:
        for fault in self.faults:
            faults.add(self.file, fault, self.subject)


def read_entry(file: Path, subject: str, kind: Kind, value: Any, notes: Notes) -> Entry:
    inspection = Inspection()
    keys = inspection.read(kind, value)
    for note in inspection.notes:
        notes.add(f"{file.name}: {note}", *filter(None, [subject]))
    return Entry(file, subject, keys or {}, inspection.faults)


def read_json(path: Path, most_bytes: int = MAX_FILE_BYTES) -> dict[str, Any]:
    """The object in a file, without the one key that the YANG layout puts around it. Errors do not name the path."""
    text = decode(read_bytes(path, most_bytes))
    try:
        document = json.loads(text, object_pairs_hook=_as_object)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 30, 0) : error.pos + 30].strip()
        raise InputError(
            f"not valid JSON: {error}, near {shown(near)}" if text.strip() else "the file is empty"
        ) from None
    except RecursionError:
        raise InputError("lists or objects are nested too deeply") from None
    except ValueError:  # Python's limit on an integer's digits
        raise InputError("a number has too many digits") from None
    if not isinstance(document, dict):
        raise InputError(f"expected a JSON object, not {shown(document)}")
    for key, content in document.items():
        if key.startswith("gnpy-") and ":" in key:
            return content if isinstance(content, dict) else {key.rpartition(":")[2]: content}
    return document


class _TwoValues:
    """Stands for a key that comes twice. It fits no kind of value, so it is a fault only where the key is read."""

    def __init__(self, first: Any, second: Any) -> None:
        self._text = f"{shown(first)} and again {shown(second)}"

    def __repr__(self) -> str:
        return self._text


def _as_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        table[key] = _TwoValues(table[key], value) if key in table and table[key] != value else value
    return table
