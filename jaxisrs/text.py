"""Text from users: decoding it, keeping it plain wherever it is written, and listing its faults."""

import codecs
import re
import reprlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from jaxisrs.errors import InputError

_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_short = reprlib.Repr()
_short.maxstring = _short.maxother = 80

_UNIT = re.compile(r"db[mw]?|[mu]?w|[kmun]?m2?|[tgmk]?hz|g?(?:bd|baud|bps)|ps2?|per|[kc]")
_TERMS = re.compile(r"[eglor]?snr|modes?$|\d+")  # one letter apart, and not the same thing

_MOST_LINES = 50
_MOST_SUBJECTS = 5


def decode(data: bytes) -> str:
    """Text with plain newlines, from a file in any usual encoding."""
    text = data.decode(_encoding_of(data), errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def shown(value: object) -> str:
    """A value as a message quotes it: escaped, and cut short if it is long."""
    return _short.repr(value)


def listed(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def spelling_hint(name: str, known: Collection[str]) -> str:
    """A sentence that corrects a misspelling or a wrong unit, or else lists the known names. It guesses no meaning."""
    stem, unit = _stem_and_unit(name[:100])
    parts = {each: _stem_and_unit(each) for each in known}
    for each, (own_stem, own_unit) in parts.items():
        if stem == own_stem and unit in ("", own_unit):
            return f"Did you mean {each!r}?"
    for each, (own_stem, own_unit) in parts.items():
        if stem == own_stem and own_unit:
            return f"The key {each!r} has another unit: convert the value for it."
    for each, (own_stem, own_unit) in parts.items():
        if (unit in ("", own_unit) and _is_typo(stem, own_stem)) or (not unit and _is_typo(stem, own_stem + own_unit)):
            return f"Did you mean {each!r}?"
    return f"Expected one of {listed(list(known), 30)}."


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


def _encoding_of(start: bytes) -> str:
    """The encoding of a file that begins with these bytes.

    Text that is not Unicode is taken as Windows-1252. Numbers and keys are ASCII, which all code pages share.
    """
    for encoding, marks in _BYTE_ORDER_MARKS.items():
        if start.startswith(marks):
            return encoding
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def _stem_and_unit(name: str) -> tuple[str, str]:
    """Both in lower case, and without separators."""
    words = re.split(r"[\s_-]+", name.strip().lower())
    count = len(words)
    while count > 1 and _UNIT.fullmatch(words[count - 1]):
        count -= 1
    return "".join(words[:count]), "".join(words[count:])


def _is_typo(typed: str, meant: str) -> bool:
    """Whether at most one letter is added, dropped, changed or swapped, without making another known term."""
    if _TERMS.findall(typed) != _TERMS.findall(meant) and _TERMS.search(typed):
        return False
    if len(typed) == len(meant) <= 3:  # abbreviations, such as dcf and dsf
        return sorted(typed) == sorted(meant)
    while typed and meant and typed[0] == meant[0]:
        typed, meant = typed[1:], meant[1:]
    while typed and meant and typed[-1] == meant[-1]:
        typed, meant = typed[:-1], meant[:-1]
    return max(len(typed), len(meant)) <= 1 or (len(typed) == 2 and typed == meant[::-1])
