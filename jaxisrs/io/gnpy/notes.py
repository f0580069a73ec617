"""What an import approximated or left out: one note for each kind, with the elements that it concerns."""

import re
import textwrap
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from jaxisrs.errors import warn_input
from jaxisrs.io.text import listed, printable

_MOST_NAMED_IN_A_WARNING = 3
_MOST_NAMED_IN_A_COMMENT = 100
_DEFAULT_TAKEN = re.compile(r"missing (\S+) attribute in \S+\[(\w+)\] default value is \S+ = (.*)")


class Notes:
    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, text: str, *subjects: str) -> None:
        self._subjects.setdefault(text, {}).update(dict.fromkeys(subjects))

    def add_logged(self, messages: Sequence[str], path: Iterable[Any], network: Iterable[Any]) -> None:
        """Pass on GNPy's own warnings, except those about elements off the path."""
        on_path = {element.uid for element in path}
        uids = sorted((element.uid for element in network), key=len, reverse=True)  # one uid may hold another
        for message in messages:
            subject = next((uid for uid in uids if f" {uid}" in message), None)
            if subject is None or subject in on_path:
                self._add_warning(" ".join(message.split()).removeprefix("WARNING").lstrip(": "))

    def _add_warning(self, message: str) -> None:
        if found := _DEFAULT_TAKEN.match(message):  # GNPy calls every library eqpt_config.json
            key, section, value = found.groups()
            self.add(f"the library's {section} has no {key}, so GNPy takes {value}")
        else:
            self.add(f"GNPy warns: {message}")

    def warn(self) -> None:
        for text, subjects in self._subjects.items():
            warn_input(_sentence(text, subjects, _MOST_NAMED_IN_A_WARNING))

    def as_comments(self) -> list[str]:
        sentences = (_sentence(text, subjects, _MOST_NAMED_IN_A_COMMENT) for text, subjects in self._subjects.items())
        return [line for each in sentences for line in wrapped(f"- {each}")]


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 116, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)


def _sentence(text: str, subjects: Collection[str], most: int) -> str:
    return printable(f"{text}: {listed(list(subjects), most)}" if subjects else text)
