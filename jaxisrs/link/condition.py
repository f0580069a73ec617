"""A state that a line may come into, with the same settings."""

import reprlib
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.constants import MAX_CONDITIONS
from jaxisrs.errors import InputError, expect, located, muted, warn_input
from jaxisrs.link.curve import Curve, values_of
from jaxisrs.link.fiber import Fiber, refuse_negative_loss
from jaxisrs.link.link import Link
from jaxisrs.link.numbers import Leaf, array_module, as_leaf, as_vector, is_traced
from jaxisrs.link.ranges import PERCENT, RANGES, Range, check_possible, checked
from jaxisrs.link.record import Record, number, unchecked
from jaxisrs.link.span import Span

AS_WRITTEN = "as written"  # what reports call the line under no condition
_CONNECTORS = ("connector_in_db", "connector_out_db")
_EDGE_SLACK_THZ = 5e-5  # a channel on an end of `dark_thz` is inside it, in float32 too


def _as_frequency_range(key: str, value: object) -> Float[Leaf, " 2"]:
    ends = as_vector(key, value)
    with located(key):
        check_possible("axis frequency_thz", ends)
    if len(ends) != 2 or (not is_traced(ends) and ends[0] > ends[1]):
        raise InputError(f"{key} = {reprlib.repr(value)}: expected [low, high]")
    return ends


class Condition(Record):
    """The same line after aging or a failure. It changes only numbers, so evaluating it compiles nothing more.

    Args:
        name: What reports call it.
        extra_loss_db_km: Added to every fiber's loss.
        raman_gain_scale: Multiplies every fiber's Raman gain.
        extra_connector_db: Added to both connectors of every span.
        dark_thz: `(low, high)`: the channels whose centers lie in this range are dark.
        pump_scale: Multiplies the pumps' powers: one factor, or one for each of `link.pump_powers_mw`. 0 is a failure.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> aged = ji.Condition("end of life", extra_connector_db=0.3).apply(link)
        >>> print(aged.spans[0].connector_in_db)
        0.3
    """

    name: str = eqx.field(static=True)
    _: KW_ONLY
    extra_loss_db_km: Float[Leaf, ""] = number(RANGES["extra_loss_db_km"], 0.0)
    raman_gain_scale: Float[Leaf, ""] = number(RANGES["raman_gain_scale"], 1.0)
    extra_connector_db: Float[Leaf, ""] = number(Range((-60, 60), (-2, 10)), 0.0)
    dark_thz: Float[Leaf, " 2"] | None = number(RANGES["axis frequency_thz"], None, convert=_as_frequency_range)
    pump_scale: Float[Leaf, "*pumps"] = number(
        Range((0, 10), (0, 2), PERCENT), 1.0, convert=lambda key, value: checked(key, as_leaf(key, value))
    )

    if TYPE_CHECKING:  # the constructor takes more kinds of argument than the fields hold
        __init__: ClassVar[Callable[..., None]]

    def __post_init__(self) -> None:
        name = self.name
        if not isinstance(name, str) or not name.strip() or not name.isprintable() or len(name) > 80:
            raise InputError(f"name = {reprlib.repr(name)}: expected one line of text, of up to 80 characters")
        self._convert_numbers()

    def apply(self, link: Link) -> Link:
        """Return `link` in this condition. It works under `jit` and `grad`."""
        link = expect("link", link, Link)
        with located(f"condition {self.name!r}"), muted():
            link = unchecked(link, spans=tuple(self._aged_span(span) for span in link.spans))
            own_mw = [span.pumps.power_mw for span in link.spans]
            power_mw = array_module(own_mw).concatenate(own_mw)
            scale = as_vector("pump_scale", self.pump_scale, len(power_mw), "pumps")
            dark = self._darkens(link.channels.frequency_thz)
            launch_dbm = array_module(dark, link.channels.power_dbm).where(dark, -np.inf, link.channels.power_dbm)
            return link.with_launch_powers(launch_dbm).with_pump_powers(scale * power_mw)

    def _aged_span(self, span: Span) -> Span:
        """Only the numbers that change are checked: the constructors would take seconds on a long line."""
        changes = {key: _possible(key, getattr(span, key) + self.extra_connector_db) for key in _CONNECTORS}
        if span.fiber is not None:
            return unchecked(span, fiber=self._aged_fiber(span.fiber), **changes)
        sections = tuple(unchecked(each, fiber=self._aged_fiber(each.fiber)) for each in span.all_sections)
        return unchecked(span, sections=sections, **changes)

    def _aged_fiber(self, fiber: Fiber) -> Fiber:
        own = fiber.extra_loss_db_km
        values = _possible("extra_loss_db_km", values_of(own) + self.extra_loss_db_km)
        extra = unchecked(own, value=values) if isinstance(own, Curve) else values
        refuse_negative_loss(fiber.loss_db_km, extra)
        scale = _possible("raman_gain_scale", fiber.raman_gain_scale * self.raman_gain_scale)
        return unchecked(fiber, extra_loss_db_km=extra, raman_gain_scale=scale)

    def _darkens(self, frequency_thz: Float[Leaf, " channels"]) -> Bool[Leaf, " channels"]:
        if self.dark_thz is None:
            return np.zeros(len(frequency_thz), bool)
        low_thz, high_thz = self.dark_thz
        return (frequency_thz >= low_thz - _EDGE_SLACK_THZ) & (frequency_thz <= high_thz + _EDGE_SLACK_THZ)


def _possible(key: str, value: Leaf) -> Leaf:
    return check_possible(key, as_leaf(key, value))


def as_conditions(conditions: Condition | Sequence[Condition], link: Link) -> tuple[Condition, ...]:
    """Conditions that have distinct names, and that `link` can take."""
    listed: Sequence = conditions if isinstance(conditions, list | tuple) else [conditions]
    if len(listed) > MAX_CONDITIONS:
        raise InputError(f"conditions has {len(listed):,} entries: the limit is {MAX_CONDITIONS}")
    taken = {AS_WRITTEN}
    for condition in listed:
        if expect("conditions", condition, Condition).name in taken:
            raise InputError(f"name = {condition.name!r} is taken: give each condition a name of its own")
        taken.add(condition.name)
        condition.apply(link)
        dark = condition._darkens(link.channels.frequency_thz)
        if condition.dark_thz is not None and not is_traced(dark) and not dark.any():
            warn_input(f"condition {condition.name!r}: dark_thz = {condition.dark_thz.tolist()} holds no channel")
    return tuple(listed)
