"""The designs that the limits allow: the ceilings on totals, contradictions, and moving a point inside."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Bool

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ
from jaxisrs.design.optimum import name_amplifier, numbered
from jaxisrs.design.settings import Design
from jaxisrs.design.variables import AMPLIFIER_KINDS, Controls, Indices, Kind, Variables, Vector
from jaxisrs.errors import InputError
from jaxisrs.link import Condition, Link
from jaxisrs.link.amplifier import is_built_in
from jaxisrs.link.condition import AS_WRITTEN
from jaxisrs.link.curve import Curve, at_wavelength
from jaxisrs.link.link import amplifier_addresses
from jaxisrs.link.parameter import address_of, scalars_of

_ROUNDOFF = 1e-10  # in mW or dB: a total this far below its ceiling stays below it in any order of summing
_SHAPE_DB = 2e-3  # how far a rounded launch may lie from a straight line


@dataclass(frozen=True)
class Ceiling:
    key: str
    limit: float
    span: int
    amplifier: int | None

    @property
    def in_mw(self) -> bool:
        return self.key.endswith("_mw")

    @property
    def stated(self) -> str:
        return f"{self.key} = {self.limit:g}"


@dataclass(frozen=True)
class Sum(Ceiling):
    """A ceiling on a sum of controls, which needs no solve."""

    controls: Indices
    offset_db: Vector | float = 0.0  # for controls in dBm
    scale: Vector | float = 1.0  # for those in mW

    def total(self, values: Vector) -> float:
        if self.in_mw:
            return float(np.sum(self.scale * values[self.controls]))
        return float(10 * np.log10(np.sum(10 ** ((values[self.controls] + self.offset_db) / 10))))

    def gradient(self, values: Vector) -> Vector:
        gradient = np.zeros(len(values))
        if self.in_mw:
            gradient[self.controls] = self.scale
        else:
            shares_db = values[self.controls] + self.offset_db - self.total(values)
            gradient[self.controls] = np.exp(shares_db / DB_PER_NEPER)
        return gradient


class Region:
    def __init__(self, link: Link, design: Design, conditions: Sequence[Condition] = ()) -> None:
        self.design = design
        self.conditions = conditions
        self.condition_names = [AS_WRITTEN, *(condition.name for condition in conditions)]
        parameters = [scalar for parameter in design.variables for scalar in scalars_of(parameter, link)]
        leaves = dict.fromkeys(address_of(each.where, link).leaf_in(link)[0] for each in parameters)
        self.controls = Controls(link, tuple(leaves))
        if not self.controls.lit.any():
            raise InputError("every channel is dark, so there is nothing to optimize")
        self.variables = Variables(self.controls, design, parameters)
        every = list[Ceiling]()
        for index in range(len(link.spans)):
            every += _on_pumps(self.controls, design, conditions, index)
            every += _on_launch(self.controls, design, index)
            every += _on_amplifiers(self.controls, index)
        self.sums = [each for each in every if isinstance(each, Sum)]
        self.solved = [each for each in every if not isinstance(each, Sum)]  # they follow a fixed gain
        self.ceilings = [*self.sums, *self.solved]
        self._refuse_contradictions()

    def breaches(self, values: Vector) -> list[str]:
        """The limits that these controls break, as far as that is known without a solve."""
        broken = []
        for each in self.variables.every:
            if not _within(values[each.controls], each.range).all():
                broken.append(each.stated)
            elif not any(_within(values[each.controls], window).all() for window in each.windows):
                broken.append(f"pump_guard_thz = {self.design.pump_guard_thz:g}")
        if self.design.launch in ("flat", "tilt"):
            misfit_db = (values - self.variables.controls_at(self.variables.fit(values)))[self.controls.launched]
            if np.abs(misfit_db).max() > _SHAPE_DB:
                broken.append(f"launch = {self.design.launch!r}")
        broken += [each.stated for each in self.sums if each.total(values) > each.limit + _ROUNDOFF]
        return list(dict.fromkeys(broken))

    def inside(self, point: Vector) -> Vector:
        """A point nearby that keeps to every range and sum."""
        point = np.clip(point, *self.variables.bounds(point))
        for ceiling in self.sums:
            point = self._lowered(point, ceiling)
        return point

    def rounded(self, point: Vector, more_decimals: int = 0) -> Vector:
        """The controls of a point that is inside, in short numbers that keep to every range and sum exactly."""
        scale = 10.0 ** np.array([each.decimals + more_decimals for each in self.variables.each])
        low, high = self.variables.bounds(point)
        tilted = [each for each in self.variables.every if each.kind == Kind.LAUNCH and self.design.launch == "tilt"]
        moving = np.ones(len(point), bool)
        steps = 0
        while True:
            point = np.where(moving, np.clip((np.round(point * scale) - steps) / scale, low, high), point)
            values = self.variables.controls_at(point)
            for each in tilted:  # the channels between the ends need rounding too
                values[each.controls] = np.round(values[each.controls], each.decimals + more_decimals).clip(*each.range)
            moving = np.zeros(len(point), bool)
            steps = 1
            for ceiling in self.sums:
                if ceiling.total(values) > ceiling.limit - _ROUNDOFF:
                    # What sits at the top of its range stays there, if it can.
                    free = self.variables_in(ceiling) & (point > low)
                    moving |= free & (point < high) if np.any(free & (point < high)) else free
            if not moving.any():
                return values + 0.0  # no negative zero

    def contradiction(self, ceiling: Ceiling, least: float) -> InputError:
        """The error for a ceiling that lies below the `least` total that the other limits allow."""
        link = self.controls.link
        unit = "mW" if ceiling.in_mw else "dBm"
        where = name_amplifier(link, ceiling.span, ceiling.amplifier) + f"spans[{ceiling.span}]"
        return InputError(
            f"{ceiling.stated} contradicts {' and '.join(dict.fromkeys(self._lower_bounds(ceiling)))}: "
            f"the total for {where} cannot go below {least:.6g} {unit}"
        )

    def _refuse_contradictions(self) -> None:
        values = self.variables.controls_at(self.variables.at_lowest(np.zeros(len(self.variables.each))))
        for ceiling in self.sums:
            if ceiling.total(values) > ceiling.limit + _ROUNDOFF:
                raise self.contradiction(ceiling, ceiling.total(values))
        if self.design.launch == "fixed" and (interval := self.design.power_dbm):
            launch_dbm = values[self.controls.launched]
            outside = self.controls.lit & ~np.all(_within(launch_dbm, interval), axis=0)
            if outside.any():
                raise InputError(
                    f"power_dbm = {list(interval)} contradicts launch = 'fixed': "
                    f"the launch of {numbered('channel', np.flatnonzero(outside))} lies outside that range"
                )

    def _lower_bounds(self, ceiling: Ceiling) -> Iterator[str]:
        """What holds up a total."""
        launch = next((each.stated for each in self.variables.every if each.kind == Kind.LAUNCH), "launch = 'fixed'")
        ranged = {int(each.controls[0]): each for each in self.variables.every}
        if not isinstance(ceiling, Sum):
            yield launch
            levels = [each for each in ranged.values() if each.kind in AMPLIFIER_KINDS.values()]
            yield from (each.stated for each in levels if each.spans[0] <= ceiling.span)
            if not levels:
                amplifiers = [each for span in self.controls.link.spans for each in span.amplifiers]
                has_gain = any(getattr(each, "output_dbm", None) is None and each.has_fixed_gain for each in amplifiers)
                yield f"the amplifiers' fixed {'gain_db' if has_gain else 'output_dbm'}"
        elif ceiling.in_mw:
            yield from (ranged[pump].stated for pump in ceiling.controls if pump in ranged and ranged[pump].range[0])
            if fixed := [pump for pump in ceiling.controls if pump not in ranged]:
                yield f"the fixed power_mw of {numbered('pump', fixed)}"
            if np.any(ceiling.scale != 1):
                yield "a condition's pump_scale"
        else:
            for place in ceiling.controls:
                if place in self.controls.launches:
                    yield launch
                else:
                    yield ranged[place].stated if place in ranged else f"output_dbm = {self.variables.fixed[place]:g}"

    def variables_in(self, ceiling: Sum) -> Bool[np.ndarray, " variables"]:
        return self.variables.basis[ceiling.controls].sum(axis=0) > 0

    def _lowered(self, point: Vector, ceiling: Sum) -> Vector:
        """Scale the powers that make up a sum toward their lowest, until it meets its ceiling."""

        def excess(point: Vector) -> float:
            return ceiling.total(self.variables.controls_at(point)) - ceiling.limit

        if not excess(point) > _ROUNDOFF:
            return point
        lowest = np.where(self.variables_in(ceiling), self.variables.at_lowest(point), point)
        if excess(lowest) >= 0:
            return lowest
        share = scipy.optimize.brentq(lambda share: excess(lowest + share * (point - lowest)), 0, 1, xtol=1e-15)
        return lowest + share * (point - lowest)


def _within(value: Vector | float, interval: tuple[float, float]) -> Bool[np.ndarray, "..."]:
    return np.logical_and(interval[0] <= value, value <= interval[1])


def _on_pumps(controls: Controls, design: Design, conditions: Sequence[Condition], index: int) -> Iterator[Ceiling]:
    """A dark channel raises no sum, so only a condition's `pump_scale` bears on them."""
    own = controls.pump_span == index
    forward = own & np.array([way == "forward" for way in controls.of_pumps("direction")], bool)
    for key, pumps in (("total_pump_mw", own), ("total_forward_pump_mw", forward)):
        if getattr(design, key) is None or not pumps.any():
            continue
        as_written = Sum(key, getattr(design, key), span=index, amplifier=None, controls=controls.powers[pumps])
        yield as_written
        scales = [np.broadcast_to(condition.pump_scale, len(pumps))[pumps] for condition in conditions]
        yield from (replace(as_written, scale=scale) for scale in scales if scale.max() > 1)


def _on_launch(controls: Controls, design: Design, index: int) -> Iterator[Ceiling]:
    if design.total_launch_dbm is None:
        return
    spans = controls.link.spans
    ceiling = Ceiling(key="total_launch_dbm", limit=design.total_launch_dbm, span=index, amplifier=None)
    launch = controls.launches[controls.span_launch[index]]
    # The span before feeds the first repeat, and this one feeds the others.
    sources = [index - 1, index] if spans[index].repeat > 1 else [index - 1]
    fixed = [source for source in sources if source >= 0 and spans[source].has_fixed_gain]
    if fixed != sources:
        yield Sum(**vars(ceiling), controls=launch[controls.lit])
    sums = [_held_launch(controls, ceiling, source, launch) for source in fixed]
    yield from filter(None, sums)
    if not all(sums):
        yield ceiling


def _held_launch(controls: Controls, ceiling: Ceiling, source: int, launch: Indices) -> Sum | None:
    """The launch after amplifiers that hold their output or level their channels. None if it needs a solve."""
    places: list[int] = []
    offsets_db: list[float] = []
    for number, address in enumerate(amplifier_addresses(controls.link, source)):
        amplifier = address(controls.link)
        carried = controls.carried_by(source, number)
        if not amplifier.has_fixed_gain:
            places += launch[carried].tolist()
            offsets_db += [0.0] * int(carried.sum())
        elif not is_built_in(amplifier) or amplifier.output_dbm is None or isinstance(amplifier.output_loss_db, Curve):
            return None
        elif carried.any():
            places += controls.places[address / "output_dbm"].tolist()
            offsets_db.append(-float(amplifier.output_loss_db))
    return Sum(**vars(ceiling), controls=np.array(places), offset_db=np.array(offsets_db))


def _on_amplifiers(controls: Controls, index: int) -> Iterator[Ceiling]:
    wavelength_nm = LIGHT_SPEED_NM_THZ / controls.link.channels.frequency_thz
    span = controls.link.spans[index]
    # An amplifier restores the next span's launch, or between repeats its own span's.
    aims = {np.append(controls.span_launch, 0)[index + 1], *[controls.span_launch[index]] * (span.repeat > 1)}
    for number, address in enumerate(amplifier_addresses(controls.link, index)):
        amplifier = address(controls.link)
        carried = controls.carried_by(index, number)
        ceiling_dbm = getattr(amplifier, "max_output_dbm", None)
        if ceiling_dbm is None or np.isinf(ceiling_dbm) or not carried.any():
            continue
        ceiling = Ceiling(key="max_output_dbm", limit=float(ceiling_dbm), span=index, amplifier=number)
        if not is_built_in(amplifier) or amplifier.gain_db is not None:
            yield ceiling
        elif amplifier.output_dbm is not None:
            yield Sum(**vars(ceiling), controls=controls.places[address / "output_dbm"])
        else:
            loss_db = at_wavelength(amplifier.output_loss_db, wavelength_nm[carried])
            for aim in sorted(aims):
                yield Sum(**vars(ceiling), controls=controls.launches[aim, carried], offset_db=np.asarray(loss_db))
