"""What a Raman table's titles, headings and comments say of its measurement: the polarization, and the pump.

A plain statement is acted on, with a warning that says so. One that leaves doubt gets a warning with the key to set.
"""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, warn_input
from jaxisrs.io.tables.headings import Heading, heading
from jaxisrs.io.tables.table import text_lines
from jaxisrs.link.ranges import RANGES
from jaxisrs.text import shown

_LONGEST = 500

# These are matched against `_plain` text.
_PARALLEL = re.compile(
    r"""\b[ck]o\W{0,3}pol\w*                            # co-polarized, copol
      | (?<!\bin\ )\bparall[eè]l\w* | ∥                 # but not "in parallel with"
      | \b(?:same|aligned|identical(?:ly)?|matched)\ (?:linear\ |states?\ of\ )?polari\w*
      | \bpolari\w*\W+(?:is\ |are\ )?(?:aligned|matched)""",
    re.VERBOSE,
)
_CROSSED = re.compile(r"\b(?:cross\W?pol|orthogonal|perpendicular)\w*|⊥")
_AVERAGED = re.compile(
    r"""\b(?:un|de|non)\W?pol\w*                        # unpolarized
      | \b(?:averaged?|scrambled|random(?:ly)?)\W+(?:over\ )?(?:all\ |both\ |the\ )?pol\w*
      | \bpol\w*\W+(?:averag|scrambl|random|independent)\w*""",
    re.VERBOSE,
)
_ANY_POLARIZATION = re.compile(
    r"polari[sz](?!ation.mode)|\bpol\b|\b(?:same|slow|fast) axis|\w ?\|\||偏[振光波]|поляриз"
)
_NEGATED = re.compile(r"\b(?:not|non|no)\b|=\s*(?:false|0)\b")
_RESCALED = re.compile(r"\b(?:half|halved|(?:divided|multiplied|scaled) by|converted (?:from|to))\b")

_PUMP = re.compile(r"pump|\b(?:lambda|λ) ?(?:p|ref)\b|\bref(?:erence)?\.? (?:wavelength|frequency)|excitation")
_NUMBER = r"(?<![\w.])(?P<number>\d+(?:\.\d+|,\d{1,3}(?= ?[nu]m| ?thz))?(?:e[-+]?\d+)?)"
_UNIT = r"(?P<unit>nm|um|microns?|m|thz|ghz|hz)\b"
_NUMBER_THEN_UNIT = re.compile(rf"{_NUMBER}[-\s,;\[(]*{_UNIT}")  # 1450 nm
_UNIT_THEN_NUMBER = re.compile(rf"\b{_UNIT}[\s\])\",;:=]+{_NUMBER}")  # [nm] 1450
_NUMBER_ALONE = re.compile(
    rf"(?:pump|wavelength|frequency|lambda|λ|wl)(?: ?p| at)?[\s\",;:=@]+{_NUMBER}(?!\.?\d| ?[a-z]*w\b)"
)
_THOUSANDS_MARK = re.compile(r"(?<=\b1)[, ](?=\d{3} ?nm)")  # 1,450 nm
_NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "micron": 1e3, "microns": 1e3, "m": 1e9}
_THZ_PER_UNIT = {"thz": 1.0, "ghz": 1e-3, "hz": 1e-12}


class _Statement(NamedTuple):
    place: str
    text: str
    plain: str

    def __str__(self) -> str:
        return f"{self.place} says {shown(self.text)}"


def without_conditions(found: Heading) -> Heading:
    """`Gain at 1450 nm (co-polarized)` as `Gain`, so that neither is taken for its unit."""
    text = plain = _plain(found.text)
    for pattern in (_PARALLEL, _CROSSED, _AVERAGED):
        text = pattern.sub("", text)
    text = re.sub(rf"(?:\bat |@ ?)?{_NUMBER} ?(?:nm|um|thz)\b", "", text)
    if text == plain:
        return found
    text = re.sub(r"\bpolari\w*|\bpump\w*", "", text)
    return heading(re.sub(r"[(\[][\s,;=]*[)\]]", "", text))


def polarization_factor(path: Path, column: Heading, others: Sequence[Heading]) -> float:
    """What brings the gain in `column` to the average over polarization.

    Its own heading counts before any other text, and the headings of the `others` do not speak for it.
    """
    own = [_Statement("the heading", column.text, _plain(column.text))]
    has_own = any(_saying(pattern, own) for pattern in (_PARALLEL, _CROSSED, _AVERAGED))
    statements = own if has_own else _statements(path)
    parallel = _saying(_PARALLEL, statements)
    crossed = _saying(_CROSSED, statements)
    averaged = _saying(_AVERAGED, statements)

    if crossed and has_own and not parallel and not averaged:
        raise InputError(f"{crossed[0]}: the gain between crossed polarizations does not give the average over both")
    is_hedged = crossed or averaged or _saying(_NEGATED, parallel) or _saying(_RESCALED, statements)
    is_of_another_column = not has_own and any(_PARALLEL.search(_plain(each.text)) for each in others)
    if parallel and not is_hedged and not is_of_another_column:
        warn_input(
            f"{parallel[0]}: a gain for parallel polarizations is halved, to give the average over polarization. "
            "If it is that average already, add 'unpolarized' to the gain's heading"
        )
        return 0.5
    if doubtful := parallel or crossed or (not averaged and _saying(_ANY_POLARIZATION, statements)):
        warn_input(
            f"{doubtful[0]}, which leaves the polarization in doubt. The gain is read as the average over "
            "polarization: if it is for parallel ones, set raman_gain_scale = 0.5, and if not, add 'unpolarized' to "
            "the gain's heading"
        )
    return 1.0


def reference_nm(path: Path, given_nm: float | None) -> float | None:
    """The fiber's `raman_reference_nm`: the one given, or else the pump that the table plainly names."""
    statements = _statements(path)
    about_pump = _saying(_PUMP, statements)
    named = {nm: each for each in about_pump for nm in _wavelengths_nm(each.plain)}
    if given_nm is not None:
        if named and not any(abs(nm - given_nm) < 1 for nm in named):
            warn_input(f"{next(iter(named.values()))}, but raman_reference_nm = {given_nm:g} is used")
        return given_nm
    lowest_nm, highest_nm = RANGES["raman_reference_nm"].possible
    if named and max(named) - min(named) < 1 and lowest_nm <= min(named) <= highest_nm:
        pump_nm, statement = next(iter(named.items()))
        warn_input(
            f"{statement}, so the gain is scaled from that pump: set raman_reference_nm = {pump_nm:g} to confirm"
        )
        return pump_nm
    doubtful = [
        *named.values(),
        *(each for each in about_pump if re.search(r"pump wavelength|\bnm\b", each.plain)),
        *(each for each in statements if _wavelengths_nm(each.plain)),
    ]
    if doubtful:
        warn_input(f"{doubtful[0]}: set raman_reference_nm to the pump wavelength at which the gain was measured")
    return None


def _statements(path: Path) -> list[_Statement]:
    """Each line that holds words."""
    worded = ((place, text[:_LONGEST]) for place, text in text_lines(path) if re.search(r"[^\W\deE]|[∥⊥]", text))
    return [_Statement(place, " ".join(text.split()).lstrip("#%!/ "), _plain(text)) for place, text in worded]


def _plain(text: str) -> str:
    """Lower-case words: `PumpWavelength` and `pump_wavelength` are both `pump wavelength`."""
    text = unicodedata.normalize("NFKC", text).replace("μ", "u").replace("_", " ")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return " ".join(text.lower().split())


def _saying(pattern: re.Pattern[str], statements: list[_Statement]) -> list[_Statement]:
    return [each for each in statements if pattern.search(each.plain)]


def _wavelengths_nm(text: str) -> list[float]:
    """The optical wavelengths in a line. Where no number has a unit, its size shows the unit."""
    text = _THOUSANDS_MARK.sub("", text)
    for pattern in (_NUMBER_THEN_UNIT, _UNIT_THEN_NUMBER, _NUMBER_ALONE):
        found = [
            _in_nm(float(each["number"].replace(",", ".")), unit)
            for each in pattern.finditer(text)
            for unit in ([each["unit"]] if "unit" in pattern.groupindex else _likely_units(text))
        ]
        if optical := [round(nm, 3) for nm in found if 400 <= nm <= 3000]:
            return optical
    return []


def _likely_units(text: str) -> list[str]:
    if "frequency" in text:
        return ["thz", "hz"]
    return ["nm", "um", "m"] if re.search("wavelength|lambda|λ", text) else ["nm"]


def _in_nm(number: float, unit: str) -> float:
    if unit in _NM_PER_UNIT:
        return number * _NM_PER_UNIT[unit]
    return LIGHT_SPEED_NM_THZ / (number * _THZ_PER_UNIT[unit]) if number > 1e-6 else 0.0
