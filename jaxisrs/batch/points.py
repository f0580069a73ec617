"""The points of a batch: what differs from one link to the next."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxisrs.errors import InputError, expect, muted
from jaxisrs.link import Link, Span
from jaxisrs.link.curve import Curve
from jaxisrs.link.numbers import Leaf, is_traced
from jaxisrs.numerics.arrays import pick

Vary: TypeAlias = Callable[[Link, Any], Link]

_FIBER_KEYS = ("extra_loss_db_km", "raman_gain_scale")  # these are set in each fiber of a span
KEYS_BY_PART = {
    "amplifier": ("gain_db", "output_dbm", "tilt_db"),
    "span": ("length_km", "pump_loss_db", *_FIBER_KEYS),
    "section": ("length_km",),
}


class Points(NamedTuple):
    """Every leaf has a row for each point. A quantity that does not vary is a broadcast view, and takes no memory."""

    pump_powers_mw: Float[np.ndarray, "points pumps"]
    pump_wavelengths_nm: Float[np.ndarray, "points pumps"]
    launch_powers_dbm: Float[np.ndarray, "points channels"]
    values: Any = None

    @property
    def size(self) -> int:
        return len(self.launch_powers_dbm)

    def take(self, rows: Any) -> "Points":
        return pick(self, rows)


def own_points(link: Link, count: int) -> Points:
    """The link as it is, `count` times."""
    pumps = [np.concatenate([getattr(span.pumps, key) for span in link.spans]) for key in ("power_mw", "wavelength_nm")]
    return Points(*(np.broadcast_to(row, (count, len(row))) for row in (*pumps, link.channels.power_dbm)))


def without_own_wavelengths(link: Link, points: Points) -> Points:
    """With `None` for wavelengths that are all the link's own. Such points can share their Raman coupling."""
    are_own = np.array_equal(points.pump_wavelengths_nm, own_points(link, points.size).pump_wavelengths_nm)
    return points._replace(pump_wavelengths_nm=None) if are_own else points  # type: ignore[arg-type]


def link_at(link: Link, point: Points, vary: Vary | None = None) -> Link:
    """The link of one point."""
    link = link.with_pump_powers(point.pump_powers_mw).with_launch_powers(point.launch_powers_dbm)
    if point.pump_wavelengths_nm is not None:
        link = link.with_pump_wavelengths(point.pump_wavelengths_nm)
    return link if vary is None else expect("the result of vary", vary(link, point.values), Link)


def as_points(link: Link, arrays: dict[str, Any], values: Any = None) -> Points:
    """Check the arguments of `evaluate_batch`. `arrays` holds fields of `Points`, and `None` for the link's own."""
    own = own_points(link, 1)._asdict()
    given = {key: _as_rows(key, rows, own[key].shape[1]) for key, rows in arrays.items() if rows is not None}
    values = jax.tree.map(lambda leaf: _as_array("values", leaf), values, is_leaf=_is_array_like)
    counts = [(key, len(leaf)) for key, rows in (given | {"values": values}).items() for leaf in jax.tree.leaves(rows)]
    if not counts:
        raise InputError(f"a batch needs points: give {', '.join(arrays)}, or vary with values")
    (first, count), *others = counts
    for key, other in others:
        if other != count:
            raise InputError(f"{first} has {count:,} points and {key} has {other:,}: give each a row for every point")
    return own_points(link, count)._replace(**given, values=values)


def _is_array_like(value: Any) -> bool:
    return isinstance(value, list) or hasattr(value, "__array__")


def _as_array(key: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key} has rows of unlike lengths") from None
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"{key}: expected an array of numbers, with a row for each point")
    return array


def _as_rows(key: str, value: Any, width: int) -> Float[np.ndarray, "points width"]:
    array = _as_array(key, value)
    things = "channels" if key == "launch_powers_dbm" else "pumps"
    if not width:
        raise InputError(f"{key} is given, but the link has no pumps")
    if array.dtype == bool:
        raise InputError(f"{key}: expected numbers, not True and False")
    if array.shape == (width,) and width > 1:
        raise InputError(
            f"{key} has shape {array.shape}, and the link has {width} {things}: "
            f"give shape (1, {width}) for one point, or ({width}, 1) for {width} points"
        )
    if array.shape[1:] not in ((), (1,), (width,)):
        raise InputError(f"{key} has shape {array.shape}: expected (points, {width}), for the link's {width} {things}")
    rows = array.astype(float, copy=False)
    return np.broadcast_to(rows if rows.ndim == 2 else rows[:, None], (len(rows), width))


def refuse_traced(*arguments: Any) -> None:
    if is_traced(arguments):
        raise InputError("evaluate_batch does not work under jit, vmap or grad: there, use jax.vmap over evaluate")


class Knob(NamedTuple):
    """One number of the hardware."""

    part: str
    place: int  # in `list_parts`
    key: str


@dataclass(frozen=True)
class TurnKnobs:
    """A `vary` that takes a value for each knob. Two with the same knobs are equal, and share a compiled program."""

    knobs: tuple[Knob, ...]

    @property
    def changes_lengths(self) -> bool:
        return any(knob.key == "length_km" for knob in self.knobs)

    def __call__(self, link: Link, values: Float[Leaf, " knobs"]) -> Link:
        spans = list(link.spans)
        with muted():
            for column, knob in enumerate(self.knobs):
                index, number = list_parts(link, knob.part)[knob.place]
                spans[index] = _turned(spans[index], number, knob, values[column])
            return link.replace(spans=spans)


def list_parts(link: Link, part: str) -> list[tuple[int, int]]:
    """For each part of a kind, in file order, its entry of `link.spans` and its number there."""
    return [(index, number) for index, span in enumerate(link.spans) for number in range(len(_parts_of(span, part)))]


def check_knob(link: Link, knob: Knob) -> None:
    """A point may replace a number of the link, but may not change what kind of hardware it is."""
    index, number = list_parts(link, knob.part)[knob.place]
    part = _parts_of(link.spans[index], knob.part)[number]
    name = f"{knob.part} {knob.place + 1}"
    owners = [section.fiber for section in part.all_sections] if knob.key in _FIBER_KEYS else [part]
    own_values = [getattr(owner, knob.key) for owner in owners]
    if knob.part == "span" and knob.key == "length_km" and part.sections:
        raise InputError(f"{name} has sections: vary their lengths, with a column such as section_1_length_km")
    if knob.key == "tilt_db" and not part.has_fixed_gain:
        raise InputError(f"{name} levels every channel, and so has no tilt: give it gain_db or output_dbm")
    if any(isinstance(value, Curve | None) for value in own_values):
        raise InputError(f"{name} has no number for {knob.key} in the scenario: give it one to replace")


def _parts_of(span: Span, part: str) -> tuple[Any, ...]:
    return {"amplifier": span.amplifiers, "span": (span,), "section": span.sections or ()}[part]


def _turned(span: Span, number: int, knob: Knob, value: Float[Leaf, ""]) -> Span:
    change = {knob.key: value}
    if knob.key in _FIBER_KEYS:
        return span.with_fibers([section.fiber.replace(**change) for section in span.all_sections])
    parts = list(_parts_of(span, knob.part))
    parts[number] = parts[number].replace(**change)
    if knob.part == "section":
        return span.replace(sections=parts)
    if knob.part == "amplifier":
        return span.replace(amplifier=parts if isinstance(span.amplifier, tuple) else parts[0])
    return parts[0]
