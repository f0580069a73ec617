"""A span: its fiber, its point losses, its pumps and its amplifier."""

import math
import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxisrs.constants import (
    LENGTH_SLACK,
    LIGHT_SPEED_NM_THZ,
    MAX_LENGTH_KM,
    MAX_LOSSES_PER_SPAN,
    MAX_PUMPS_PER_SPAN,
    MAX_SECTIONS_PER_SPAN,
    MAX_SPAN_POWER_W,
    MAX_SPANS,
)
from jaxisrs.errors import InputError, expect, located, warn_input
from jaxisrs.link.amplifier import AbstractAmplifier
from jaxisrs.link.channels import LAUNCH
from jaxisrs.link.curve import Quantity, quantity, values_of
from jaxisrs.link.fiber import Fiber
from jaxisrs.link.numbers import Leaf, Numbers, as_count, as_leaf, as_scalar, as_vector, is_traced, one_each
from jaxisrs.link.ranges import (
    LUMPED_LOSS,
    WAVELENGTH,
    Interval,
    MistakenUnit,
    Range,
    as_interval,
    check_possible,
    checked,
)
from jaxisrs.link.record import Record, new_unchecked, number, with_finite_leaves

DARK_IN_A_SPAN = "power_dbm = -inf in a span: a channel is dark on the whole line, by its own power_dbm"

_METERS = (MistakenUnit("m", 1e-3, plausible=(10, math.inf)),)
_LENGTH = Range((1e-3, MAX_LENGTH_KM), (0.5, MAX_LENGTH_KM), _METERS)
_MOST_MW = 1e3 * MAX_SPAN_POWER_W


class Pumps(Record):
    """The Raman pumps of one span. Each argument after the first is one value for all pumps, or one for each.

    Args:
        wavelength_nm: Vacuum wavelengths, shape (pumps,). Or give `frequency_thz`.
        power_mw: Power before the connector.
        direction: `"forward"` or `"backward"`.
        power_range_mw: `(low, high)` or `None`: the pump's own range in `optimize`, in place of the design's.
        wavelength_range_nm: Likewise for its wavelength.

    Examples:
        >>> pumps = ji.Pumps(wavelength_nm=[1425, 1455], power_mw=250, direction="backward")
        >>> pumps.count, pumps.power_mw.tolist()
        (2, [250.0, 250.0])
    """

    wavelength_nm: Float[Leaf, " pumps"] = number(WAVELENGTH, padding=1450.0)
    power_mw: Float[Leaf, " pumps"] = number(Range((0, _MOST_MW), (5, _MOST_MW), (MistakenUnit("W", 1e3),), off=0))
    direction: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    power_range_mw: tuple[Interval | None, ...] = eqx.field(static=True, kw_only=True)
    wavelength_range_nm: tuple[Interval | None, ...] = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        wavelength_nm: Numbers | None = None,
        power_mw: Numbers | None = None,
        direction: str | Sequence[str] | None = None,
        *,
        frequency_thz: Numbers | None = None,
        power_range_mw: Interval | Sequence[Interval | None] | None = None,
        wavelength_range_nm: Interval | Sequence[Interval | None] | None = None,
    ) -> None:
        if (wavelength_nm is None) == (frequency_thz is None):
            raise InputError("pumps need either wavelength_nm or frequency_thz")
        if wavelength_nm is None:
            wavelength_nm = LIGHT_SPEED_NM_THZ / checked("frequency_thz", as_vector("frequency_thz", frequency_thz))
        self.wavelength_nm = checked("wavelength_nm", as_vector("wavelength_nm", wavelength_nm))
        count = len(self.wavelength_nm)
        if count > MAX_PUMPS_PER_SPAN:
            raise InputError(f"pumps has {count:,} entries: a span takes at most {MAX_PUMPS_PER_SPAN}")
        self.power_mw = checked("power_mw", as_vector("power_mw", power_mw, count, "pumps"), np.max)
        ways = one_each("direction", direction, count, "pumps")
        for way in ways:
            if way not in ("forward", "backward"):
                raise InputError(f"direction = {reprlib.repr(way)}: expected 'forward' or 'backward'")
        self.direction = tuple(map(str, ways))  # NumPy's strings count as arrays, which cannot be static
        self.power_range_mw = _intervals("power_range_mw", power_range_mw, count, "power_mw")
        self.wavelength_range_nm = _intervals("wavelength_range_nm", wavelength_range_nm, count, "wavelength_nm")

    @property
    def count(self) -> int:
        """The number of pumps."""
        return len(self.direction)

    @property
    def frequency_thz(self) -> Float[Leaf, " pumps"]:
        """The pumps' frequencies."""
        return LIGHT_SPEED_NM_THZ / self.wavelength_nm


def _intervals(key: str, value: object, count: int, quantity: str) -> tuple[Interval | None, ...]:
    listed = np.iterable(value) and all(
        entry is None or isinstance(entry, list | tuple | np.ndarray) for entry in value
    )
    entries = one_each(key, value, count, "pumps") if listed else (value,) * count
    return tuple(as_interval(key, entry, quantity) for entry in entries)


class Losses(Record):
    """Point losses inside a span, such as splices: `db` at `at_km` from its start, each of shape (losses,).

    Examples:
        >>> ji.Losses(at_km=[12, 47.5], db=0.1).db.tolist()
        [0.1, 0.1]
    """

    at_km: Float[Leaf, " losses"] = number(
        Range((0, MAX_LENGTH_KM), (0, MAX_LENGTH_KM), _METERS), padding=MAX_LENGTH_KM
    )
    db: Float[Leaf, " losses"] = number(Range((-0.5, 60)))  # an OTDR reads a splice between unlike fibers as a gain

    def __init__(self, at_km: Numbers, db: Numbers) -> None:
        self.at_km = checked("at_km", as_vector("at_km", at_km))
        if len(self.at_km) > MAX_LOSSES_PER_SPAN:
            raise InputError(f"losses has {len(self.at_km):,} entries: a span takes at most {MAX_LOSSES_PER_SPAN}")
        self.db = checked("db", as_vector("db", db, len(self.at_km), "losses"))


class Section(Record):
    """One of the fibers that a span is spliced from: a `Fiber` or the name of a preset, and its length.

    Examples:
        >>> sections = [ji.Section("pscf", 40), ji.Section("ssmf", 55)]
        >>> print(ji.Span(sections=sections, amplifier=ji.Amplifier(5)).total_length_km)
        95.0
    """

    fiber: Fiber
    length_km: Float[Leaf, ""] = number(_LENGTH)

    def __init__(self, fiber: Fiber | str, length_km: Numbers) -> None:
        self.fiber = _as_fiber(fiber)
        # A short piece is usual, and the span judges their sum.
        self.length_km = check_possible("length_km", as_scalar("length_km", length_km))


def _as_launch(key: str, value: object) -> Float[Leaf, "*channels"]:
    power_dbm = checked(key, as_leaf(key, value))
    if not is_traced(power_dbm) and np.isinf(power_dbm).all():
        raise InputError(DARK_IN_A_SPAN)
    return power_dbm


@with_finite_leaves
class Span(Record):
    """A fiber and the amplifier that follows it, `repeat` times over.

    Args:
        fiber: A `Fiber`, or the name of a preset.
        length_km: The fiber's length.
        amplifier: One `Amplifier` or `AbstractAmplifier` for all channels, or a list with one for each band.
        pumps: The span's `Pumps`, if any.
        repeat: How many such spans follow each other.
        connector_in_db: Loss at the input, which channels and forward pumps pass.
        connector_out_db: Loss at the output, which channels and backward pumps pass.
        losses: `Losses`, or a list of `{"at_km": …, "db": …}`.
        power_dbm: This span's launch in place of the channels' own: one value, or one for each channel in rising
            frequency. Dark channels stay dark, so a list has `-inf` for them.
        sections: In place of `fiber` and `length_km`, which are then `None`: a `Section` for each fiber, from the
            span's start. A splice's loss is one of `losses`.
        pump_loss_db: Loss that only the pumps pass, before the connector: a number or a `Curve`.

    Examples:
        >>> pumps = ji.Pumps(wavelength_nm=[1425, 1455], power_mw=250, direction="backward")
        >>> span = ji.Span("ssmf", 100, repeat=6, pumps=pumps, amplifier=ji.Amplifier(noise_figure_db=5))
        >>> span.repeat, span.pumps.count
        (6, 2)
    """

    fiber: Fiber | None = None
    length_km: Float[Leaf, ""] | None = number(_LENGTH, None)
    _: KW_ONLY
    amplifier: AbstractAmplifier | tuple[AbstractAmplifier, ...]
    pumps: Pumps = None  # type: ignore[assignment]
    repeat: int = eqx.field(static=True, default=1)
    connector_in_db: Float[Leaf, ""] = number(LUMPED_LOSS, 0.0)
    connector_out_db: Float[Leaf, ""] = number(LUMPED_LOSS, 0.0)
    losses: Losses = None  # type: ignore[assignment]
    power_dbm: Float[Leaf, "*channels"] | None = number(LAUNCH, None, convert=_as_launch)
    sections: tuple[Section, ...] | None = None
    pump_loss_db: Quantity = quantity(LUMPED_LOSS, 0.0, read_at="pumps")

    if TYPE_CHECKING:  # the constructor takes more kinds of argument than the fields hold
        __init__: ClassVar[Callable[..., None]]

    def __post_init__(self) -> None:
        _check_one_form(self.fiber, self.length_km, self.sections)
        self.fiber = None if self.fiber is None else _as_fiber(self.fiber)
        self.sections = None if self.sections is None else _as_sections(self.sections)
        self._convert_numbers()
        if isinstance(self.amplifier, list):
            self.amplifier = tuple(self.amplifier)
        for amplifier in self.amplifiers:
            if not isinstance(amplifier, AbstractAmplifier):
                raise InputError(f"amplifier = {reprlib.repr(amplifier)}: expected Amplifier, or an AbstractAmplifier")
        self.pumps = Pumps([], [], []) if self.pumps is None else expect("pumps", self.pumps, Pumps)
        self.repeat = as_count("repeat", self.repeat, MAX_SPANS)
        self.losses = self.losses if isinstance(self.losses, Losses) else _listed_losses(self.losses or ())
        _check_inside(self.losses.at_km, self.total_length_km)
        if self.pumps.count and any(_has_flat_loss(each.fiber) for each in self.all_sections):
            warn_input(
                "the span has pumps, but its fiber's loss_db_km is flat. Real fiber loses more at the pumps' "
                "wavelengths, so the Raman gain may be overstated by decibels. Give the loss as a curve, or take a "
                "preset and add the difference as extra_loss_db_km"
            )

    @property
    def amplifiers(self) -> tuple[AbstractAmplifier, ...]:
        """The amplifiers as a tuple, whether there is one or one for each band."""
        return self.amplifier if isinstance(self.amplifier, tuple) else (self.amplifier,)

    @property
    def has_fixed_gain(self) -> bool:
        """Whether an amplifier has a `gain_db` or an `output_dbm`, so that this span's tilt carries into the next."""
        return any(amplifier.has_fixed_gain for amplifier in self.amplifiers)

    @property
    def all_sections(self) -> tuple[Section, ...]:
        """The sections as a tuple, whether the span is one fiber or several."""
        return self.sections or (new_unchecked(Section, fiber=self.fiber, length_km=self.length_km),)

    @property
    def total_length_km(self) -> Float[Leaf, ""]:
        """The length, whether the span is one fiber or several."""
        return self.length_km if self.sections is None else _sum_km(self.sections)  # type: ignore[return-value]

    def with_fibers(self, fibers: Sequence[Fiber]) -> "Span":
        """Return a copy with these fibers, one for each of `all_sections`.

        Examples:
            >>> span = ji.Span("ssmf", 80, amplifier=ji.Amplifier(5))
            >>> span.with_fibers([ji.Fiber.preset("pscf")]) == span.replace(fiber="pscf")
            True
        """
        fibers = one_each("fibers", fibers, len(self.all_sections), "sections")
        if self.sections is None:
            return self.replace(fiber=fibers[0])
        pairs = zip(self.sections, fibers, strict=True)
        return self.replace(sections=[section.replace(fiber=fiber) for section, fiber in pairs])


def _has_flat_loss(fiber: Fiber) -> bool:
    """A lossless fiber is an idealization, and is meant."""
    losses = [values_of(fiber.loss_db_km), values_of(fiber.extra_loss_db_km)]
    return not is_traced(losses) and bool(np.any(losses[0])) and not any(np.ptp(each) for each in losses)


def _as_fiber(fiber: object) -> Fiber:
    return expect("fiber", Fiber.preset(fiber) if isinstance(fiber, str) else fiber, Fiber)


def _check_one_form(fiber: object, length_km: object, sections: object) -> None:
    for key, value in (("fiber", fiber), ("length_km", length_km)):
        if sections is None and value is None:
            raise InputError(f"the key {key} is missing: give fiber and length_km, or sections")
        if sections is not None and value is not None:
            raise InputError(f"{key} contradicts sections, each of which has its own: drop one of the two")


def _as_sections(sections: object) -> tuple[Section, ...]:
    listed = sections if isinstance(sections, list | tuple) else [sections]
    if not 1 <= len(listed) <= MAX_SECTIONS_PER_SPAN:
        raise InputError(f"sections has {len(listed):,} entries: a span takes from 1 to {MAX_SECTIONS_PER_SPAN}")
    sections = tuple(expect("sections", section, Section) for section in listed)
    with located("sections, added up"):
        checked("length_km", _sum_km(sections))
    return sections


def _sum_km(sections: Sequence[Section]) -> Float[Leaf, ""]:
    return sum((section.length_km for section in sections[1:]), sections[0].length_km)


def _check_inside(at_km: Float[Leaf, " losses"], length_km: Float[Leaf, ""]) -> None:
    if not is_traced(at_km, length_km) and np.any(at_km > length_km * (1 + LENGTH_SLACK)):
        raise InputError(f"at_km = {at_km.max():g} lies past the span's length_km = {length_km:g}")


def _listed_losses(losses: Sequence[Mapping[str, float]]) -> Losses:
    for loss in losses:
        if not isinstance(loss, Mapping) or set(loss) != {"at_km", "db"}:
            raise InputError(f"losses holds {reprlib.repr(loss)}: each entry needs the keys at_km and db")
    return Losses([loss["at_km"] for loss in losses], [loss["db"] for loss in losses])
