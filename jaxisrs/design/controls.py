"""The numbers that a design may set, as one vector: pumps, launches, amplifier settings, and a user's parameters."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxisrs.link import Amplifier, Condition, Link
from jaxisrs.link.amplifier import RANGE_KEYS
from jaxisrs.link.curve import Curve
from jaxisrs.link.link import amplifier_addresses, span_address
from jaxisrs.link.numbers import Leaf, array_module, as_leaf
from jaxisrs.link.parameter import Address

Vector: TypeAlias = Float[np.ndarray, " n"]
Indices: TypeAlias = Int[np.ndarray, " n"]


class Controls:
    """Where each number of a link lies in the vector.

    Launch 0 is the channels' own `power_dbm`. Each span with a `power_dbm` of its own adds another.
    """

    def __init__(self, link: Link, own: tuple[Address, ...] = ()) -> None:
        """`own` holds the leaves that a user's parameters lie in."""
        self.link = link
        self.own = own
        self.places: dict[Address, Indices] = {}  # of each leaf's numbers
        self.size = 0
        spans = [span_address(index) for index in range(len(link.spans))]
        self.powers = np.concatenate([self._add(span / "pumps" / "power_mw") for span in spans])
        self.wavelengths = np.concatenate([self._add(span / "pumps" / "wavelength_nm") for span in spans])
        self.pump_span: Indices = np.repeat(np.arange(len(spans)), [span.pumps.count for span in link.spans])

        has_own = np.array([span.power_dbm is not None for span in link.spans])
        owners = [Address(("channels",)), *(span for span in spans if span(link).power_dbm is not None)]
        self._launch_leaves = [owner / "power_dbm" for owner in owners]
        self.launches = np.array([self._add(leaf, link.channels.count) for leaf in self._launch_leaves])
        self.span_launch: Indices = np.cumsum(has_own) * has_own
        self.launched = self.launches[np.unique(self.span_launch)]  # the launches that some span gets

        self.settings = {address: int(self._add(address)[0]) for address in list_settings(link)}
        for address in own:
            if address not in self.places:
                self._add(address)

    def _add(self, address: Address, count: int | None = None) -> Indices:
        places = self.size + np.arange(count or np.size(address(self.link)))
        if len(places):
            self.places[address] = places
        self.size += len(places)
        return places

    def places_of(self, address: Address) -> Indices:
        """Of one number. A span's one launch for all channels has a place for each."""
        leaf, index = address.leaf_in(self.link)
        return self.places[leaf].reshape(np.shape(leaf(self.link)))[index][None] if index else self.places[leaf]

    def setting(self, index: int, number: int, key: str) -> int:
        """The place of one setting of an amplifier."""
        return self.settings[amplifier_addresses(self.link, index)[number] / key]

    @property
    def lit(self) -> Bool[Leaf, " channels"]:
        return self.link.channels.power_dbm != -np.inf

    @property
    def line_pump_weights(self) -> Vector:
        """Their product with the controls is the pump power in the whole line, repeats counted."""
        weights = np.zeros(self.size)
        weights[self.powers] = [self.link.spans[index].repeat for index in self.pump_span]
        return weights

    def scales_in(self, condition: Condition | None) -> Vector:
        """The factor by which a condition changes each control."""
        scales = np.ones(self.size)
        if condition is not None:
            scales[self.powers] = condition.pump_scale
        return scales

    def carried_by(self, index: int, number: int) -> Bool[np.ndarray, " channels"]:
        """The lit channels that pass an amplifier of a span."""
        last = len(self.link.spans[index].amplifiers) - 1
        return self.lit & (np.minimum(self.link.channels.band, last) == number)

    def of_pumps(self, key: str) -> list:
        return [value for span in self.link.spans for value in getattr(span.pumps, key)]

    def read(self) -> Vector:
        """The link's own numbers, with 0 for a dark channel."""
        values = np.zeros(self.size)
        for address, places in self.places.items():
            values[places] = np.ravel(address(self.link))
        values[self.launches] = np.nan_to_num(values[self.launches], neginf=0)
        return values

    def write(self, values: Float[Leaf, " n"]) -> Link:
        """The link with these numbers, and without the checks on usual ones: an optimum may hold a pump of 0.5 mW."""
        link = self.link
        for address, places in self.places.items():
            own = values[places[0] : places[-1] + 1]
            shape = np.shape(address(link))
            leaf = self._launch_dbm(own, shape) if address in self._launch_leaves else own.reshape(shape)
            link = address.replaced(link, as_leaf(address.key, leaf))
        return link

    def _launch_dbm(self, values: Float[Leaf, " channels"], shape: tuple[int, ...]) -> Float[Leaf, "*channels"]:
        xp = array_module(self.lit, values)
        stays_flat = shape == () and xp is np and np.ptp(values[self.lit]) == 0
        return values[self.lit][0] if stays_flat else xp.where(self.lit, values, -np.inf)


def list_settings(link: Link) -> list[Address]:
    """Each number of a built-in amplifier that holds its gain or its output."""
    return [
        address / key
        for address in _built_in_amplifiers(link)
        for key in RANGE_KEYS
        if address(link).has_fixed_gain and not isinstance((address / key)(link), Curve | None)
    ]


def without_ranges(link: Link) -> Link:
    """Ranges are part of the pytree's structure, so each new one would be traced afresh."""
    ranges = [address / key for address in _built_in_amplifiers(link) for key in RANGE_KEYS.values()]
    for index in range(len(link.spans)):
        ranges += [span_address(index) / "pumps" / key for key in ("power_range_mw", "wavelength_range_nm")]
    for address in ranges:
        own = address(link)
        link = address.replaced(link, None if address.amplifier is not None else (None,) * len(own))
    return link


def _built_in_amplifiers(link: Link) -> list[Address]:
    every = (address for index in range(len(link.spans)) for address in amplifier_addresses(link, index))
    return [address for address in every if isinstance(address(link), Amplifier)]


def repeats_of(link: Link, index: int) -> range:
    """The places along the line that an entry of `link.spans` takes up."""
    first = sum(span.repeat for span in link.spans[:index])
    return range(first, first + link.spans[index].repeat)


def name_amplifier(link: Link, index: int, number: int | None) -> str:
    """What goes before the span's name, where it has several amplifiers."""
    return "" if number is None or len(link.spans[index].amplifiers) == 1 else f"amplifier {number + 1} of "


def numbered(noun: str, indices: Iterable[int]) -> str:
    """Such as "pumps 1-3, 7", counted from 1."""
    numbers = np.unique(list(indices)) + 1
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"{noun}{'s' * (len(numbers) > 1)} {listed}"
