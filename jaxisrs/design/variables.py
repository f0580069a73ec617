"""What the search moves. The controls are a linear function of the variables, and every range is a plain bound."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import chain, islice

import numpy as np
import scipy
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.controls import Controls, Indices, Vector
from jaxisrs.design.settings import Design
from jaxisrs.errors import InputError
from jaxisrs.link import Channels
from jaxisrs.link.amplifier import RANGE_KEYS
from jaxisrs.link.parameter import Address, Parameter, address_of
from jaxisrs.link.ranges import RANGES, Interval


class Kind(StrEnum):
    POWER = "pump power"
    WAVELENGTH = "pump wavelength"
    LAUNCH = "launch"
    GAIN = "amplifier gain"
    OUTPUT = "amplifier output"
    TILT = "amplifier tilt"
    OWN = "parameter"


AMPLIFIER_KINDS = {"gain_db": Kind.GAIN, "output_dbm": Kind.OUTPUT, "tilt_db": Kind.TILT}
UNITS = dict.fromkeys(Kind, "dB") | {Kind.POWER: "mW", Kind.WAVELENGTH: "nm", Kind.OWN: "unit"}  # in which each changes
DECIMALS = dict.fromkeys(Kind, 3) | {Kind.POWER: 2, Kind.WAVELENGTH: 2}
MAX_VARIABLES = 2_500  # the time of an SLSQP step grows as their cube
# A move of this size from an optimum costs about half a dB of mean SNR, which is what SLSQP assumes at first.
_NATURAL_STEP = dict.fromkeys(Kind, 1.6) | {Kind.POWER: 300.0, Kind.WAVELENGTH: 30.0, Kind.TILT: 5.0}


@dataclass(frozen=True)
class Variable:
    kind: Kind
    key: str  # the setting that gave its range
    range: Interval
    windows: tuple[Interval, ...]  # the parts of the range that the guard band leaves
    controls: Indices  # those that it moves
    weights: Vector  # and by how much
    member: int  # its pump, its amplifier, or the channel whose launch it equals
    spans: tuple[int, ...]  # those that it acts on

    @property
    def decimals(self) -> int:
        """To which a design rounds it."""
        return 5 - int(np.log10(self.range[1] - self.range[0])) if self.kind == Kind.OWN else DECIMALS[self.kind]


class Variables:
    """controls = fixed + basis @ point, with a non-negative basis. So lowering any variable raises no sum."""

    def __init__(self, controls: Controls, design: Design, parameters: list[Parameter]) -> None:
        listed = chain(
            _pump_variables(controls, design),
            _launch_variables(controls, design),
            _amplifier_variables(controls),
            (_own_variable(controls, design, each) for each in parameters),
        )
        every = list(islice(listed, MAX_VARIABLES + 1))
        if len(every) > MAX_VARIABLES:
            raise InputError(
                f"a design takes at most {MAX_VARIABLES:,} variables: use launch = 'tilt', "
                "join like spans with repeat, or optimize the line in parts"
            )
        _refuse_two_ranges(every, len(parameters), controls.size)
        self.fixed = controls.read()
        for variable in every:
            self.fixed[variable.controls] = 0
        for variable in every:
            if variable.range[0] == variable.range[1]:
                self.fixed[variable.controls] += variable.weights * variable.range[0]
        self.every = every  # those whose range is one value included
        self.each = [each for each in every if each.range[0] < each.range[1]]
        if not self.each:
            raise InputError(
                "there is nothing to optimize or to vary: in [optimize], "
                "give pumps a range with pump_power_mw or pump_wavelength_nm, "
                "or set launch to 'flat', 'tilt' or 'per-channel'. An amplifier's range serves too"
            )
        weights = np.concatenate([each.weights for each in self.each])
        rows = np.concatenate([each.controls for each in self.each])
        columns = np.repeat(np.arange(len(self.each)), [len(each.controls) for each in self.each])
        self.basis = scipy.sparse.csr_array((weights, (rows, columns)), (controls.size, len(self.each)))
        # The channels' own launch may reach only the receiver. Then it follows the last span's, and is not fitted.
        follows = np.setdiff1d(controls.launches, controls.launches if design.launch == "fixed" else controls.launched)
        self._acting = np.setdiff1d(np.arange(controls.size), follows)
        self.kinds = np.array([each.kind for each in self.each])
        self.steps = np.array([_natural_step(each, controls) for each in self.each])

    def __len__(self) -> int:
        return len(self.each)

    def controls_at(self, point: Vector) -> Vector:
        return self.fixed + self.basis @ point

    def fit(self, values: Vector) -> Vector:
        """The point whose controls are nearest to `values`, bounds aside."""
        basis = self.basis[self._acting]
        change = (values - self.fixed)[self._acting]
        return np.atleast_1d(scipy.sparse.linalg.spsolve((basis.T @ basis).tocsc(), basis.T @ change))

    def bounds(self, point: Vector) -> Float[np.ndarray, "2 n"]:
        """The ends of the window nearest to each variable."""
        nearest = [
            min(each.windows, key=lambda window: max(window[0] - value, value - window[1]))
            for each, value in zip(self.each, point, strict=True)
        ]
        return np.array(nearest).T

    def clip(self, point: Vector) -> Vector:
        return np.clip(point, *self.bounds(point))

    def at_lowest(self, point: Vector) -> Vector:
        """The point with the same wavelengths and tilts, and every power and gain at its lowest."""
        return np.where(np.isin(self.kinds, [Kind.WAVELENGTH, Kind.TILT]), point, self.bounds(point)[0])


def _natural_step(variable: Variable, controls: Controls) -> float:
    """A variable that acts on a small share of the spans or the channels must move further for the same effect."""
    if variable.kind == Kind.OWN:
        return (variable.range[1] - variable.range[0]) / 4
    share = max(sum(controls.link.spans[index].repeat for index in variable.spans), 1) / controls.link.span_count
    if variable.kind == Kind.LAUNCH:
        share *= min(np.sum(variable.weights**2) / np.sum(controls.lit), 1)
    if variable.kind in AMPLIFIER_KINDS.values():
        share *= max(np.sum(controls.carried_by(variable.spans[0], variable.member)), 1) / np.sum(controls.lit)
    if variable.kind in (Kind.GAIN, Kind.TILT):  # these add up from one repeat to the next
        share *= np.mean(np.arange(1, controls.link.spans[variable.spans[0]].repeat + 1) ** 2)
    return _NATURAL_STEP[variable.kind] / np.sqrt(share)


def _refuse_two_ranges(every: list[Variable], parameter_count: int, size: int) -> None:
    counts = np.bincount(np.concatenate([np.zeros(0, int), *(each.controls for each in every)]), minlength=size)
    for variable in every[len(every) - parameter_count :]:
        if counts[variable.controls].max() > 1:
            raise InputError(f"{variable.key} has a Parameter, and another range too: give it one")


def _pump_variables(controls: Controls, design: Design) -> Iterator[Variable]:
    for kind, own_key, shared_key in (
        (Kind.POWER, "power_range_mw", "pump_power_mw"),
        (Kind.WAVELENGTH, "wavelength_range_nm", "pump_wavelength_nm"),
    ):
        for pump, own in enumerate(controls.of_pumps(own_key)):
            if interval := own or getattr(design, shared_key):
                yield _pump_variable(controls, design, kind, pump, own_key if own else shared_key, interval)


def _pump_variable(controls: Controls, design: Design, kind: Kind, pump: int, key: str, interval: Interval) -> Variable:
    windows: tuple[Interval, ...] = (interval,)
    if kind == Kind.WAVELENGTH and interval[0] < interval[1]:
        windows = _clear_windows(interval, controls.link.channels, design.pump_guard_thz)
    if not windows:
        raise InputError(
            f"{key} = {list(interval)} contradicts pump_guard_thz = {design.pump_guard_thz:g}: "
            f"no wavelength in that range keeps pump {pump + 1} so far from every channel"
        )
    places = (controls.powers if kind == Kind.POWER else controls.wavelengths)[[pump]]
    return Variable(kind, key, interval, windows, places, np.ones(1), pump, (int(controls.pump_span[pump]),))


def _clear_windows(interval: Interval, channels: Channels, guard_thz: float) -> tuple[Interval, ...]:
    """The parts of a range of wavelengths that lie `guard_thz` or more from the edge of every channel."""
    reach_thz = np.asarray(channels.symbol_rate_gbd) / 2e3 + guard_thz
    above_thz = channels.frequency_thz + reach_thz
    below_thz = np.maximum(channels.frequency_thz - reach_thz, 1)
    # Rounded inward, so that rounding a wavelength later cannot carry it into the guard band.
    grid = 10 ** DECIMALS[Kind.WAVELENGTH]
    lows = np.maximum(np.ceil(np.append(grid * LIGHT_SPEED_NM_THZ / below_thz, 0)) / grid, interval[0])
    highs = np.minimum(np.floor(np.append(np.inf, grid * LIGHT_SPEED_NM_THZ / above_thz)) / grid, interval[1])
    return tuple((float(low), float(high)) for low, high in zip(lows, highs, strict=True) if low <= high)[::-1]


def _launch_variables(controls: Controls, design: Design) -> Iterator[Variable]:
    if design.launch == "fixed":
        return
    interval = design.power_dbm or RANGES["power_dbm"].usual
    for launch in np.unique(controls.span_launch):
        spans = tuple(np.flatnonzero(controls.span_launch == launch).tolist())
        for member, channels, weights in _launch_shapes(controls, design.launch):
            places = controls.launches[launch, channels]
            variable = Variable(
                kind=Kind.LAUNCH,
                key="power_dbm",
                range=interval,
                windows=(interval,),
                controls=places,
                weights=weights,
                member=member,
                spans=spans,
            )
            if 0 not in controls.span_launch and spans[-1] == len(controls.span_launch) - 1:
                # The channels' own power is then only what the receiver gets, so it follows the last span's.
                both = np.append(places, controls.launches[0, channels])
                variable = replace(variable, controls=both, weights=np.tile(weights, 2))
            yield variable


def _launch_shapes(controls: Controls, launch: str) -> Iterator[tuple[int, Indices, Vector]]:
    """For each variable, the channel that equals it, and the channels that it moves with their weights."""
    channels = controls.link.channels
    lit = np.flatnonzero(controls.lit)
    bands = np.array(channels.band)[lit]
    groups: dict[str, Iterable[Indices]] = {
        "flat": [lit],
        "tilt": [lit[bands == band] for band in np.unique(bands)],
        "per-channel": lit[:, None],
    }
    for group in groups[launch]:
        if launch == "tilt" and len(group) > 1:
            # A line is set by its two ends, and lies within a range whenever they do.
            frequency_thz = np.asarray(channels.frequency_thz)[group]
            rise = (frequency_thz - frequency_thz[0]) / np.ptp(frequency_thz)
            yield from ((group[0], group, 1 - rise), (group[-1], group, rise))
        else:
            yield group[0], group, np.ones(len(group))


def _amplifier_variables(controls: Controls) -> Iterator[Variable]:
    for address in controls.settings:
        key = RANGE_KEYS[address.key]
        if interval := (address.parent / key)(controls.link):
            yield _variable_at(controls, address, AMPLIFIER_KINDS[address.key], key, interval, address.amplifier or 0)


def _own_variable(controls: Controls, design: Design, parameter: Parameter) -> Variable:
    """One that picks a number which a design knows is of that number's kind, so that the limits on totals hold."""
    address = address_of(parameter.where, controls.link)
    key = str(address)
    interval = (float(np.asarray(parameter.low)), float(np.asarray(parameter.high)))
    if not np.isfinite(interval).all():
        raise InputError(f"the Parameter for {key} needs a finite low and high")
    place = int(controls.places_of(address)[0])
    for kind, places in ((Kind.POWER, controls.powers), (Kind.WAVELENGTH, controls.wavelengths)):
        if place in places:
            return _pump_variable(controls, design, kind, place - int(places[0]), key, interval)
    if place in controls.launches:
        channel = (place - int(controls.launches[0, 0])) % controls.link.channels.count
        return _variable_at(controls, address, Kind.LAUNCH, key, interval, channel)
    kind = AMPLIFIER_KINDS[address.key] if address in controls.settings else Kind.OWN
    return _variable_at(controls, address, kind, key, interval, address.amplifier or 0)


def _variable_at(
    controls: Controls, address: Address, kind: Kind, key: str, interval: Interval, member: int
) -> Variable:
    places = controls.places_of(address)
    spans = tuple(range(len(controls.link.spans))) if address.span is None else (address.span,)
    return Variable(kind, key, interval, (interval,), places, np.ones(len(places)), member, spans)
