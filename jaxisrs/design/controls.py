"""The numbers that a design may set, as one vector: pump powers, pump wavelengths, launches, amplifier settings."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxisrs.errors import muted
from jaxisrs.link import Amplifier, Condition, Link, Span
from jaxisrs.link.amplifier import RANGE_KEYS
from jaxisrs.link.curve import Curve
from jaxisrs.link.numbers import Leaf, array_module, as_leaf, unchecked

Vector: TypeAlias = Float[np.ndarray, " n"]
Indices: TypeAlias = Int[np.ndarray, " n"]


class Setting(NamedTuple):
    """One number of an amplifier that holds its gain or its output."""

    span: int
    amplifier: int
    key: str


class Controls:
    """Where each number of a link lies in the vector.

    Launch 0 is the channels' own `power_dbm`. Each span with a `power_dbm` of its own adds another.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.pump_span: Indices = np.repeat(np.arange(len(link.spans)), [span.pumps.count for span in link.spans])
        has_own = np.array([span.power_dbm is not None for span in link.spans])
        self.span_launch: Indices = np.cumsum(has_own) * has_own
        self.powers, self.wavelengths = np.arange(2 * len(self.pump_span)).reshape(2, -1)
        launch_count = 1 + has_own.sum()
        first = 2 * len(self.pump_span)
        self.launches = first + np.arange(launch_count * link.channels.count).reshape(launch_count, -1)
        self.launched = self.launches[np.unique(self.span_launch)]  # the launches that some span gets
        first += self.launches.size
        self.settings = {setting: first + offset for offset, setting in enumerate(list_settings(link))}
        self.size = first + len(self.settings)

    @property
    def lit(self) -> Bool[Any, " channels"]:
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

    def of_pumps(self, key: str) -> list[Any]:
        return [value for span in self.link.spans for value in getattr(span.pumps, key)]

    def read(self) -> Vector:
        """The link's own numbers, with 0 for a dark channel."""
        channels = self.link.channels
        launches = [np.where(self.lit, channels.power_dbm, 0)]
        for span in self.link.spans:
            if span.power_dbm is not None:
                launches.append(np.nan_to_num(np.broadcast_to(span.power_dbm, channels.count), neginf=0))
        settings = [getattr(amplifier_of(self.link, setting), setting.key) for setting in self.settings]
        pumps = [self.of_pumps("power_mw"), self.of_pumps("wavelength_nm")]
        return np.concatenate([*pumps, *launches, settings], dtype=float)

    def write(self, values: Float[Leaf, " n"]) -> Link:
        """The link with these numbers."""
        launch_dbm = array_module(self.link, values).where(self.lit, values[self.launches[0]], -np.inf)
        with muted():
            spans = [self._written_span(index, values) for index in range(len(self.link.spans))]
            return Link(_with(self.link.channels, power_dbm=launch_dbm), spans)

    def _written_span(self, index: int, values: Float[Leaf, " n"]) -> Span:
        span = self.link.spans[index]
        own = self.pump_span == index
        pumps = _with(span.pumps, power_mw=values[self.powers[own]], wavelength_nm=values[self.wavelengths[own]])

        launch_dbm = None
        if span.power_dbm is not None:
            own_dbm = values[self.launches[self.span_launch[index]]]
            launch_dbm = array_module(self.link, values).where(self.lit, own_dbm, -np.inf)
            was_flat = np.ndim(span.power_dbm) == 0
            if array_module(self.link, values) is np and was_flat and np.ptp(launch_dbm[self.lit]) == 0:
                launch_dbm = launch_dbm[self.lit][0]

        amplifiers = []
        for number, amplifier in enumerate(span.amplifiers):
            places = {key: self.settings[Setting(index, number, key)] for key in _keys_to_set(amplifier)}
            amplifiers.append(_with(amplifier, **{key: values[place] for key, place in places.items()}))
        return _with_amplifiers(span, amplifiers).replace(pumps=pumps, power_dbm=launch_dbm)


def list_settings(link: Link) -> list[Setting]:
    return [
        Setting(index, number, key)
        for index, span in enumerate(link.spans)
        for number, amplifier in enumerate(span.amplifiers)
        for key in _keys_to_set(amplifier)
    ]


def amplifier_of(link: Link, setting: Setting) -> Amplifier:
    return link.spans[setting.span].amplifiers[setting.amplifier]


def without_ranges(link: Link) -> Link:
    """Ranges are part of the pytree's structure, so each new one would be traced afresh."""

    def plain(span: Span) -> Span:
        amplifiers = [each.replace(**dict.fromkeys(RANGE_KEYS.values())) for each in span.amplifiers]
        pumps = span.pumps.replace(power_range_mw=None, wavelength_range_nm=None)
        return _with_amplifiers(span, amplifiers).replace(pumps=pumps)

    with muted():
        return link.replace(spans=[plain(span) for span in link.spans])


def _keys_to_set(amplifier: Amplifier) -> list[str]:
    if not amplifier.has_fixed_gain:
        return []
    return [key for key in RANGE_KEYS if not isinstance(getattr(amplifier, key), Curve | None)]


def _with_amplifiers(span: Span, amplifiers: list[Amplifier]) -> Span:
    return span.replace(amplifier=amplifiers if isinstance(span.amplifier, tuple) else amplifiers[0])


def _with(record: Any, **leaves: Any) -> Any:
    """Like `replace`, without the checks on usual values: an optimum may well hold a pump of 0.5 mW."""
    if not leaves:
        return record
    return unchecked(record, **{key: as_leaf(key, leaf) for key, leaf in leaves.items()})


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
