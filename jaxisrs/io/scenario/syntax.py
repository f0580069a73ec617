"""The TOML of a scenario file: parsing it within limits, checking the shape of its tables, and writing it.

A document is written afresh, or as the least edit of the text that it came from.
"""

import re
import textwrap
import tomllib
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias, TypeVar

import tomlkit
from tomlkit import items
from tomlkit.exceptions import TOMLKitError

from jaxisrs.errors import InputError, located
from jaxisrs.text import printable, shown, spelling_hint

T = TypeVar("T")
TomlTable: TypeAlias = dict[str, Any]
_Item: TypeAlias = Any  # tomlkit's tables, lists and values share no typed interface
_Lines: TypeAlias = list[tuple[items.Key | None, items.Item]]

_WIDTH = 100
_LONGEST_IN_LINE = 70  # characters of a list that follows its key
_INDENT = "  "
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


def read_each(table: TomlTable, key: str, most: int, read: Callable[[object], T]) -> Iterator[T]:
    """What `read` makes of each table in a list. An error names the entry. A single table stands for a list of one."""
    value = table.get(key, [])
    if not isinstance(value, dict | list):
        raise InputError(f"{key} = {shown(value)}: expected a table or a list of tables")
    entries = {key: value} if isinstance(value, dict) else {f"{key}[{i}]": entry for i, entry in enumerate(value)}
    if len(entries) > most:
        raise InputError(f"{key} has {len(entries):,} entries: the limit is {most:,}")
    for place, entry in entries.items():
        with located(place):
            part = read(entry)
        yield part


def laid_out(document: TomlTable, header: Sequence[str] = (), span_comments: Sequence[Sequence[str]] = ()) -> str:
    """A tidy file, with lines of comment at its top and above each span."""
    values = {key: value for key, value in document.items() if not _is_section(value)}
    blocks = [_comment(header) + _pairs(values)]
    for key, value in document.items():
        if key == "spans" and span_comments:
            blocks += [
                _comment(lines) + _section(key, [span]) for lines, span in zip(span_comments, value, strict=True)
            ]
        elif key not in values:
            blocks.append(_section(key, value))
    return "\n".join(filter(None, blocks))


def edited(text: str, old: TomlTable, new: TomlTable) -> str | None:
    """The `text` of the document `old`, changed to say `new`, or `None` if its layout cannot take the change."""
    if old == new:
        return text
    added = [key for key in new if key not in old]
    try:
        # tomlkit would group the tables too, but part them from the comments above them.
        document = tomlkit.parse(_grouped(text.removesuffix("\n") + "\n", without=old.keys() - new.keys()))
        _edit_table(document, old, {key: value for key, value in new.items() if key not in added})
        text = "\n".join([document.as_string(), *(_section(key, new[key]) for key in added)])
        return text if parse(text) == new else None
    except (ValueError, TOMLKitError):
        return None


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


def _grouped(text: str, without: Collection[str]) -> str:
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


def _is_section(value: object) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and bool(value) and isinstance(value[0], dict))


def _comment(lines: Sequence[str]) -> str:
    wrapped = (textwrap.wrap(printable(line), 118, break_on_hyphens=False) or [""] for line in lines)
    return "".join(f"# {part}".rstrip() + "\n" for parts in wrapped for part in parts)


def _section(key: str, value: TomlTable | list[TomlTable]) -> str:
    if isinstance(value, list):
        return "\n".join(f"[[{key}]]\n{_pairs(entry)}" for entry in value)
    if key == "fibers":
        return "\n".join(f"[fibers.{_key(name)}]\n{_pairs(table)}" for name, table in value.items())
    return f"[{key}]\n{_pairs(value)}"


def _pairs(table: TomlTable) -> str:
    return "".join(f"{_key(key)} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: object, indent: str = "") -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        escaped = re.sub(r'["\\]', r"\\\g<0>", value)
        return '"' + "".join(char if char.isprintable() else f"\\U{ord(char):08X}" for char in escaped) + '"'
    if isinstance(value, dict):
        return _inline_table(value, indent)
    if not isinstance(value, list):
        return repr(value).removesuffix(".0")  # the shortest text that reads as the same number
    line = ", ".join(map(_value, value))
    return _list_on_lines(value, indent) if _is_section(value) or len(line) > _LONGEST_IN_LINE else f"[{line}]"


def _inline_table(table: TomlTable, indent: str) -> str:
    """A curve's two lists are both in line, or both on lines of their own."""
    is_long_curve = "value" in table and sum(len(_value(each)) for each in table.values()) > _LONGEST_IN_LINE
    written = _list_on_lines if is_long_curve else _value
    return "{ " + ", ".join(f"{_key(key)} = {written(each, indent)}" for key, each in table.items()) + " }"


def _list_on_lines(values: Sequence[object], indent: str) -> str:
    inner = indent + _INDENT
    lines = [f"{_value(each, inner)}," for each in values]
    if not _is_section(values):
        lines = textwrap.wrap(" ".join(lines), _WIDTH - len(inner), break_on_hyphens=False)
    return "[\n" + "".join(f"{inner}{each}\n" for each in lines) + f"{indent}]"


def _edit_table(table: _Item, old: TomlTable, new: TomlTable) -> None:
    for key, value in new.items():
        if key not in old:
            is_fibers = isinstance(value, dict) and all(isinstance(each, items.Table) for each in table.values())
            with _keeping_closing_comments(table):
                table[key] = _block(value) if is_fibers else tomlkit.value(_value(value))
        elif not _edit(table[key], old[key], value):
            table[key] = tomlkit.value(_value(value))
    for key in old.keys() - new.keys():
        with _keeping_closing_comments(table):
            table.pop(key, None)


def _edit(item: _Item, old: object, new: object) -> bool:
    """Change an item in place. False if it must be replaced instead."""
    if old == new:
        return True
    if isinstance(old, dict) and isinstance(new, dict):
        if isinstance(item, items.InlineTable) and old.keys() != new.keys():
            return False
        _edit_table(item, old, new)
        return True
    if not (isinstance(old, list) and isinstance(new, list) and old and new):
        return False
    if len(old) != len(new) and not _is_section(new):
        return False
    for index, (before, after) in enumerate(zip(old, new, strict=False)):
        if not _edit(item[index], before, after):
            item[index] = tomlkit.value(_value(after))
    for _ in old[len(new) :]:
        with _keeping_closing_comments(item):
            del item[-1]
            _take_closing_comments(item)  # they led into that entry
    for entry in new[len(old) :]:
        with _keeping_closing_comments(item):
            item.append(_block(entry) if isinstance(item, items.AoT) else tomlkit.value(_value(entry)))
    return True


def _block(entry: TomlTable) -> items.Table:
    table = tomlkit.table()
    table.trivia.indent = "\n"
    for key, value in entry.items():
        table[key] = tomlkit.value(_value(value))
    return table


@contextmanager
def _keeping_closing_comments(item: _Item) -> Iterator[None]:
    """The comments and blank lines that end a table lead into the next one, so they stay last whatever changes."""
    closing = _take_closing_comments(item)
    yield
    _last_lines(item).extend(closing)


def _take_closing_comments(item: _Item) -> _Lines:
    lines = _last_lines(item)
    closing: _Lines = []
    while lines and isinstance(lines[-1][1], items.Comment | items.Whitespace):
        closing.insert(0, lines.pop())
    return closing


def _last_lines(item: _Item) -> _Lines:
    """tomlkit's own list of the lines under the last heading in `item`. An inline item has none."""
    if isinstance(item, items.AoT) and item:
        return _last_lines(item[-1])
    if not isinstance(item, items.Table):
        return []
    lines = item.value.body
    last = next((each for _, each in reversed(lines) if not isinstance(each, items.Null)), None)
    return _last_lines(last) if isinstance(last, items.Table | items.AoT) else lines
