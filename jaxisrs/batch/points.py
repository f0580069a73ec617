"""The points of a batch: what differs from one link to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from jaxisrs.errors import InputError, expect, muted
from jaxisrs.link import Link
from jaxisrs.link.curve import Curve
from jaxisrs.link.link import amplifier_addresses, section_addresses, span_address
from jaxisrs.link.numbers import Leaf, Numbers, is_traced
from jaxisrs.link.parameter import Address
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

    def take(self, rows: int | slice | np.ndarray) -> "Points":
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


def as_points(link: Link, arrays: dict[str, Numbers | None], values: object = None) -> Points:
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


def _is_array_like(value: object) -> bool:
    return isinstance(value, list) or hasattr(value, "__array__")


def _as_array(key: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key} has rows of unlike lengths") from None
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"{key}: expected an array of numbers, with a row for each point")
    return array


def _as_rows(key: str, value: object, width: int) -> Float[np.ndarray, "points width"]:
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


def refuse_traced(*arguments: object) -> None:
    if is_traced(arguments):
        raise InputError("evaluate_batch does not work under jit, vmap or grad: there, use jax.vmap over evaluate")


@dataclass(frozen=True)
class SetHardware:
    """A `vary` that takes a value for each group of addresses. Equal ones share a compiled program."""

    columns: tuple[tuple[Address, ...], ...]

    @property
    def changes_lengths(self) -> bool:
        return any(addresses[0].key == "length_km" for addresses in self.columns)

    def __call__(self, link: Link, values: Float[Leaf, " columns"]) -> Link:
        with muted():
            for column, addresses in enumerate(self.columns):
                for address in addresses:
                    link = address.replaced(link, values[column], check=True)
        return link


def list_parts(link: Link, part: str) -> Sequence[Address]:
    """Each amplifier, span or section, in the file's order."""
    indices = range(len(link.spans))
    if part == "amplifier":
        return [address for index in indices for address in amplifier_addresses(link, index)]
    if part == "section":
        return [each for index in indices if link.spans[index].sections for each in section_addresses(link, index)]
    return [span_address(index) for index in indices]


def hardware_addresses(link: Link, part: str, place: int, key: str) -> tuple[Address, ...]:
    """What a column sets. It may replace a number of the link, but may not change what kind of hardware it is."""
    owner = list_parts(link, part)[place]
    name = f"{part} {place + 1}"
    addresses = [owner / key]
    if key in _FIBER_KEYS:
        addresses = [each / "fiber" / key for each in section_addresses(link, place)]
    if part == "span" and key == "length_km" and owner(link).sections:
        raise InputError(f"{name} has sections: vary their lengths, with a column such as section_1_length_km")
    if key == "tilt_db" and not owner(link).has_fixed_gain:
        raise InputError(f"{name} levels every channel, and so has no tilt: give it gain_db or output_dbm")
    if any(isinstance(address(link), Curve | None) for address in addresses):
        raise InputError(f"{name} has no number for {key} in the scenario: give it one to replace")
    return tuple(addresses)
