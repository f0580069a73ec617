"""The TOML of a scenario file: parsing it within limits, and checking the shape of its tables."""

import re
import tomllib
from collections.abc import Collection
from typing import Any, TypeAlias

from jaxisrs.errors import InputError
from jaxisrs.text import shown, spelling_hint

TomlTable: TypeAlias = dict[str, Any]

MAX_DEPTH = 16
# A string or a comment, closed or not, so that no text is scanned twice.
_QUOTED = re.compile(r'''"""(?:[^"\\]|\\.?|"(?!""))*+"{0,5}|\'\'\'(?:[^']|'(?!''))*+'{0,5}'''
                     r'''|"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|\#[^\n]*+''', re.DOTALL)  # fmt: skip
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[\w \t-]++){{{MAX_DEPTH}}}")
# Figures that operators keep, for which the nearest key is another quantity.
_NOT_KEYS = {
    "span_loss_db": "This release has no key for a span's total loss. A scenario gives its parts: the fiber's "
    "loss_db_km, the connectors and the losses.",
    "required_osnr_db": "This release takes no required OSNR. Convert one in 12.5 GHz to the signal's bandwidth: "
    "required_snr_db = OSNR - 10 log10(symbol_rate_gbd / 12.5), without transceiver_snr_db, which the OSNR includes.",
}


def parse(text: str) -> TomlTable:
    """The tables of a TOML document."""
    _refuse_deep_nesting(text)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        place = f" in {shown(line)}" if line else ""
        raise InputError(f"not valid TOML: {str(error)[:200]}{place}{_syntax_hint(line)}") from None


def comments(text: str) -> list[str]:
    """The text of each comment in a TOML document."""
    return [found[1:].strip() for found in _QUOTED.findall(text) if found.startswith("#")]


def grouped(text: str, without: Collection[str] = ()) -> str:
    """The same document with all the tables of one top-level key together, each below its own comments.

    The tables of the keys in `without` are left out, with their comments.
    """
    bare = _QUOTED.sub(lambda found: ("#" if found[0][0] == "#" else "_") * len(found[0]), text)
    groups: dict[str | None, list[str]] = {None: []}
    group = groups[None]
    waiting = []
    depth = 0
    for found in re.finditer(r"[^\n]*\n", bare):
        line = text[found.start() : found.end()]
        code = found[0].strip()
        if not depth and code.startswith("["):
            group = groups.setdefault(next(iter(tomllib.loads(line))), [])
        depth += code.count("[") - code.count("]")
        waiting.append(line)
        if code.strip("#"):
            group += waiting
            waiting = []
    kept = [lines for key, lines in groups.items() if key not in without]
    return "".join(line for lines in (*kept, waiting) for line in lines)


def as_table(value: object, known: Collection[str], required: Collection[str] = ()) -> TomlTable:
    """A copy of a table that has all the `required` keys and only `known` ones."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table of keys, not {shown(value)}")
    for key in value:
        if key not in known:
            hint = _NOT_KEYS.get(key) or spelling_hint(key, known)
            raise InputError(f"unknown key {shown(key)} = {shown(value[key])}. {hint}")
    for key in required:
        if key not in value:
            raise InputError(f"the key {key} is missing")
    return dict(value)


def as_entries(key: str, value: object, most: int) -> list[tuple[str, object]]:
    """Each entry of a list of tables, after its place. A single table stands for a list of one."""
    if isinstance(value, dict):
        return [(key, value)]
    if not isinstance(value, list):
        raise InputError(f"{key} = {shown(value)}: expected a table or a list of tables")
    if len(value) > most:
        raise InputError(f"{key} has {len(value):,} entries: the limit is {most:,}")
    return [(f"{key}[{index}]", entry) for index, entry in enumerate(value)]


def _syntax_hint(line: str) -> str:
    if line.startswith("```"):
        return ". Remove the lines of ``` that were copied with the text."
    if re.search(r'"[^"]*\\', line):
        return ". Write a path with / or in 'single quotes'."
    if re.search(r"=\s*-?\d+,\d", line):
        return ". Write decimals with a point."
    if re.search("[“”‘’−–\xa0]", line):
        return ". Retype its quotes, dashes and spaces as plain ones."
    return ""


def _refuse_deep_nesting(text: str) -> None:
    """The parser recurses on brackets, and its memory grows with the square of a dotted key's length."""
    bare = _QUOTED.sub("_", text)
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth = depth + 1 if bracket[0] in "[{" else max(depth - 1, 0)
        if depth > MAX_DEPTH:
            break
    if depth > MAX_DEPTH or _LONG_DOTTED_KEY.search(bare):
        raise InputError(f"lists or tables are nested deeper than the limit of {MAX_DEPTH} levels")
