"""What an import tells its user: notes on what it approximated or left out, and errors in the user's own terms."""

import difflib
import logging
import re
import sys
import textwrap
import traceback
import unicodedata
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from unittest.mock import patch

from jaxisrs.errors import InputError, SolveError, warn_input
from jaxisrs.text import listed, printable, shown

_MOST_NAMED_IN_A_WARNING = 3
_MOST_NAMED_IN_A_COMMENT = 100
_MOST_CHOICES = 20
_DEFAULT_TAKEN = re.compile(r"missing (\S+) attribute in \S+\[(\w+)\] default value is \S+ = (.*)")
_WORDS_FOR_KEYS = {
    "power_dbm": "a channel's power in dBm",
    "power_mw": "a pump's power in mW",
    "gain_db": "the gain in dB",
    "noise_figure_db": "the noise figure in dB",
    "input_loss_db": "the loss before the amplifier in dB",
    "output_loss_db": "the loss after the amplifier in dB",
    "connector_in_db": "con_in with att_in and padding",
    "connector_out_db": "con_out with EOL",
    "db": "the loss of a joint in dB",
    "length_km": "the length in km",
    "loss_db_km": "loss_coef",
    "gamma_per_w_km": "gamma in 1/(W km)",
    "effective_area_um2": "effective_area in µm²",
    "dispersion_ps_nm_km": "dispersion in ps/(nm km)",
    "raman_gain_per_w_km": "the Raman gain in 1/(W km)",
    "offset_thz": "frequency_offset in THz",
    "frequency_thz": "a frequency in THz",
    "symbol_rate_gbd": "baud_rate in GBd",
    "transceiver_snr_db": "the SNR in dB from tx_osnr and all else that belongs to no span",
}


class Notes:
    """One note for each kind of approximation, with the elements that it concerns."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, text: str, *subjects: str) -> None:
        self._subjects.setdefault(text, {}).update(dict.fromkeys(subjects))

    def add_logged(self, records: Iterable[logging.LogRecord], on_path: Collection[str], uids: Iterable[str]) -> None:
        """Pass on GNPy's own warnings, except those about elements off the path."""
        uids = sorted(uids, key=len, reverse=True)  # one uid may hold another
        for message in (record.getMessage() for record in records):
            subject = next((uid for uid in uids if f" {uid}" in message), None)
            if subject is not None and subject not in on_path:
                continue
            text = " ".join(message.split()).removeprefix("WARNING").lstrip(": ")
            if found := _DEFAULT_TAKEN.match(text):  # GNPy calls every library eqpt_config.json
                self.add(found.expand(r"the library's \2 has no \1, so GNPy takes \3"))
            else:
                self.add(f"GNPy warns: {text}")

    def warn(self) -> None:
        for sentence in self._sentences(_MOST_NAMED_IN_A_WARNING):
            warn_input(sentence)

    def as_comments(self) -> list[str]:
        return [line for sentence in self._sentences(_MOST_NAMED_IN_A_COMMENT) for line in wrapped(f"- {sentence}")]

    def _sentences(self, most_named: int) -> Iterator[str]:
        for text, subjects in self._subjects.items():
            yield printable(f"{text}: {listed(list(subjects), most_named)}" if subjects else text)


def wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 116, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)


@contextmanager
def gnpy_log() -> Iterator[list[logging.LogRecord]]:
    """Collect the warnings that GNPy logs in the block, and leave its logger as it was."""
    logger = logging.getLogger("gnpy")
    level = logger.level
    handler = BufferingHandler(capacity=sys.maxsize)
    handler.setLevel(logging.WARNING)
    try:
        logger.setLevel(logging.WARNING)
        with patch.multiple(logger, handlers=[handler], propagate=False):
            yield handler.buffer
    finally:
        logger.setLevel(level)


@contextmanager
def gnpy_errors(action: str) -> Iterator[None]:
    """GNPy meets bad input with any kind of exception. Turn each into an `InputError` that begins with `action`."""
    try:
        yield
    except (InputError, SolveError, Warning):  # a warning is raised only where the user asked for that
        raise
    except Exception as error:
        if type(error).__module__.startswith("gnpy"):
            words = " ".join(str(error).split()).replace("the eqpt_config json file", "the equipment library")
            reason = printable(words)[:800]
        else:  # Python's own words would mean nothing to the user
            reason = "look for a value that is missing or in the wrong unit"
        uid = _element_at_fault(error)
        place = f" at {shown(uid)}" if uid is not None and uid not in reason else ""
        raise InputError(f"{action}{place}: {reason}") from None


def _element_at_fault(error: Exception) -> str | None:
    """The uid of the element that GNPy was last working on."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        for variable in ("self", "node", "fiber", "roadm"):
            uid = getattr(frame.f_locals.get(variable), "uid", None)
            if isinstance(uid, str) and uid != "calc_NF":  # GNPy's name for an amplifier that it only tries out
                return uid
    return None


@contextmanager
def in_plain_words() -> Iterator[None]:
    """Put words in place of the scenario's keys in an `InputError`, since the user has not written those keys."""
    try:
        yield
    except InputError as error:
        stated_key = rf"(?<!')\b({'|'.join(_WORDS_FOR_KEYS)}) = "
        raise InputError(re.sub(stated_key, lambda found: f"{_WORDS_FOR_KEYS[found[1]]} is ", str(error))) from None


def match_name(key: str, name: object, known: Collection[str], noun: str) -> str:
    """The known name that is `name`, or else the only one that holds it, in any letter case."""
    if not isinstance(name, str):
        raise InputError(f"{key} = {shown(name)}: expected a {noun}'s name")
    if name in known:
        return name
    same = [each for each in known if _caseless(each) == _caseless(name)]
    fits = same or [each for each in known if _caseless(name) in _caseless(each)]
    if len(fits) == 1:
        return fits[0]
    if fits:
        raise InputError(f"{key} = {shown(name)} fits several {noun}s: {choices(fits)}")
    nearest = difflib.get_close_matches(name[:100], known, n=1)
    hint = f"Did you mean {shown(nearest[0])}? " if nearest else ""
    raise InputError(f"{key} = {shown(name)}: there is no such {noun}. {hint}The {noun}s are {choices(known)}")


def choices(names: Iterable[str]) -> str:
    return listed([shown(name) for name in names], _MOST_CHOICES) or "none"


def _caseless(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold().strip()
