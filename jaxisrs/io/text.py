"""Text from users: decoding it, keeping it plain wherever it is written, and listing its faults."""

import codecs
import difflib
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from jaxisrs.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80

_MOST_LINES = 50
_MOST_SUBJECTS = 5


def encoding_of(start: bytes) -> str:
    """The encoding of a file that begins with these bytes.

    Text that is not Unicode is taken as Windows-1252. Numbers and keys are ASCII, which all code pages share.
    """
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(data: bytes) -> str:
    """Text with plain newlines, from a file in any usual encoding."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def shown(value: object) -> str:
    """A value as a message quotes it: escaped, and cut short if it is long."""
    return _short.repr(value)


def listed(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistaken one, or else lists them all."""
    known = list(known)
    name = name[:100].strip().lower()
    same_start = [each for each in known if each.startswith(f"{name}_")]
    nearest = same_start or difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Expected one of {', '.join(known[:30])}."


def printable(text: str) -> str:
    """One line that is safe on a terminal and in a TOML comment: control characters are written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


class ManyFaultsError(InputError):
    """An `InputError` whose message has a line for each fault, and no other line break."""


class Faults:
    """Gathers faults. Those that differ only in their subject, such as an element, share a line."""

    def __init__(self) -> None:
        self._subjects: dict[tuple[str, str], list[str]] = {}

    def add(self, file: object, text: str, subject: str = "") -> None:
        self._subjects.setdefault((str(file), text), []).extend(filter(None, [subject]))

    @contextmanager
    def gathering(self, file: object) -> Iterator[None]:
        """Record an `InputError` from the block, and go on after it."""
        try:
            yield
        except InputError as error:
            self.add(file, str(error))

    def raise_any(self) -> None:
        lines = [
            printable(": ".join(filter(None, (file, listed(list(dict.fromkeys(subjects)), _MOST_SUBJECTS), text))))
            for (file, text), subjects in self._subjects.items()
        ]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"and {len(lines) - _MOST_LINES:,} more faults"]
        if lines:
            raise ManyFaultsError("\n".join(lines))
