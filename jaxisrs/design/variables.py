"""What a design may change.

The controls are the numbers of a link, as one vector: pump powers, pump wavelengths, launches, amplifier settings and
parameters. They are a linear function of the variables that the search moves, and every range is a plain bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from itertools import chain, islice
from typing import TypeAlias

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.design.settings import Design
from jaxisrs.errors import InputError
from jaxisrs.link import Amplifier, Channels, Link
from jaxisrs.link.amplifier import RANGE_KEYS
from jaxisrs.link.curve import Curve
from jaxisrs.link.link import amplifier_addresses, span_address
from jaxisrs.link.numbers import Leaf, array_module, as_leaf
from jaxisrs.link.parameter import Address, Parameter, address_of
from jaxisrs.link.ranges import RANGES, Interval

Vector: TypeAlias = Float[np.ndarray, " n"]
Indices: TypeAlias = Int[np.ndarray, " n"]


class Kind(StrEnum):
    POWER = "pump power"
    WAVELENGTH = "pump wavelength"
    LAUNCH = "launch"
    GAIN = "amplifier gain"
    OUTPUT = "amplifier output"
    TILT = "amplifier tilt"
    PARAMETER = "parameter"


AMPLIFIER_KINDS = {"gain_db": Kind.GAIN, "output_dbm": Kind.OUTPUT, "tilt_db": Kind.TILT}
UNITS = dict.fromkeys(Kind, "dB") | {Kind.POWER: "mW", Kind.WAVELENGTH: "nm", Kind.PARAMETER: "unit"}  # of a change
DECIMALS = dict.fromkeys(Kind, 3) | {Kind.POWER: 2, Kind.WAVELENGTH: 2}
MAX_VARIABLES = 2_500  # the time of an SLSQP step grows as their cube
# A move of this size from an optimum costs about half a dB of mean SNR, which is what SLSQP assumes at first.
_NATURAL_STEP = dict.fromkeys(Kind, 1.6) | {Kind.POWER: 300.0, Kind.WAVELENGTH: 30.0, Kind.TILT: 5.0}


class Controls:
    """Where each number of a link lies in the vector.

    Launch 0 is the channels' own `power_dbm`. Each span with a `power_dbm` of its own adds another.
    """

    def __init__(self, link: Link, parameter_leaves: tuple[Address, ...] = ()) -> None:
        self.link = link
        self.parameter_leaves = parameter_leaves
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

        self.settings = list_settings(link)
        for address in (*self.settings, *parameter_leaves):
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

    @property
    def lit(self) -> Bool[Leaf, " channels"]:
        return self.link.channels.power_dbm != -np.inf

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
    holding = [address for address in _built_in_amplifiers(link) if address(link).has_fixed_gain]
    settings = [address / key for address in holding for key in RANGE_KEYS]
    return [setting for setting in settings if not isinstance(setting(link), Curve | None)]


def without_ranges(link: Link) -> Link:
    """Ranges are part of the pytree's structure, so each new one would be traced afresh."""
    ranges = [address / key for address in _built_in_amplifiers(link) for key in RANGE_KEYS.values()]
    for index in range(len(link.spans)):
        ranges += [span_address(index) / "pumps" / key for key in ("power_range_mw", "wavelength_range_nm")]
    for address in ranges:
        link = address.replaced(link, None if address.amplifier is not None else (None,) * len(address(link)))
    return link


def _built_in_amplifiers(link: Link) -> list[Address]:
    every = (address for index in range(len(link.spans)) for address in amplifier_addresses(link, index))
    return [address for address in every if isinstance(address(link), Amplifier)]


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
        return 5 - int(np.log10(self.range[1] - self.range[0])) if self.kind == Kind.PARAMETER else DECIMALS[self.kind]

    @property
    def stated(self) -> str:
        return f"{self.key} = [{self.range[0]:g}, {self.range[1]:g}]"

    def along_windows(self, shares: Vector) -> Vector:
        """The values at these shares of the windows' joint width."""
        low, high = np.array(self.windows).T
        ends = np.cumsum(high - low)
        index = np.searchsorted(ends, shares * ends[-1])
        return np.maximum(high[index] - (ends[index] - shares * ends[-1]), low[index])


class Variables:
    """controls = fixed + basis @ point, with a non-negative basis. So lowering any variable raises no sum."""

    def __init__(self, controls: Controls, design: Design, parameters: list[Parameter]) -> None:
        listed = chain(
            _pump_variables(controls, design),
            _launch_variables(controls, design),
            _amplifier_variables(controls),
            (_parameter_variable(controls, design, each) for each in parameters),
        )
        every = list(islice(listed, MAX_VARIABLES + 1))
        if len(every) > MAX_VARIABLES:
            raise InputError(
                f"a design takes at most {MAX_VARIABLES:,} variables: use launch = 'tilt', "
                "join like spans with repeat, or optimize the line in parts"
            )
        self.ranged = np.concatenate([np.zeros(0, int), *(each.controls for each in every)])
        counts = np.bincount(self.ranged)
        for variable in every[len(every) - len(parameters) :]:
            if counts[variable.controls].max() > 1:
                raise InputError(f"{variable.key} has a Parameter, and another range too: give it one")
        self.fixed = controls.read()
        self.fixed[self.ranged] = 0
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

    def at_lowest(self, point: Vector) -> Vector:
        """The point with the same wavelengths and tilts, and every power and gain at its lowest."""
        return np.where(np.isin(self.kinds, [Kind.WAVELENGTH, Kind.TILT]), point, self.bounds(point)[0])


def _natural_step(variable: Variable, controls: Controls) -> float:
    """A variable that acts on a small share of the spans or the channels must move further for the same effect."""
    if variable.kind == Kind.PARAMETER:
        return (variable.range[1] - variable.range[0]) / 4
    share = max(sum(controls.link.spans[index].repeat for index in variable.spans), 1) / controls.link.span_count
    if variable.kind == Kind.LAUNCH:
        share *= min(np.sum(variable.weights**2) / np.sum(controls.lit), 1)
    if variable.kind in AMPLIFIER_KINDS.values():
        share *= max(np.sum(controls.carried_by(variable.spans[0], variable.member)), 1) / np.sum(controls.lit)
    if variable.kind in (Kind.GAIN, Kind.TILT):  # these add up from one repeat to the next
        share *= np.mean(np.arange(1, controls.link.spans[variable.spans[0]].repeat + 1) ** 2)
    return _NATURAL_STEP[variable.kind] / np.sqrt(share)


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
            if 0 not in controls.span_launch and spans[-1] == len(controls.span_launch) - 1:
                # The channels' own power is then only what the receiver gets, so it follows the last span's.
                places = np.append(places, controls.launches[0, channels])
            tiled = np.resize(weights, len(places))
            yield Variable(Kind.LAUNCH, "power_dbm", interval, (interval,), places, tiled, member, spans)


def _launch_shapes(controls: Controls, launch: str) -> Iterator[tuple[int, Indices, Vector]]:
    """For each variable, the channel that equals it, and the channels that it moves with their weights."""
    channels = controls.link.channels
    lit = np.flatnonzero(controls.lit)
    # The channels that move together share a label.
    labels = {"flat": np.zeros(len(lit)), "tilt": np.array(channels.band)[lit], "per-channel": lit}[launch]
    for group in (lit[labels == label] for label in np.unique(labels)):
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
            yield _variable_at(controls, address, key, interval)


def _parameter_variable(controls: Controls, design: Design, parameter: Parameter) -> Variable:
    address = address_of(parameter.where, controls.link)
    key = str(address)
    interval = (float(np.asarray(parameter.low)), float(np.asarray(parameter.high)))
    if not np.isfinite(interval).all():
        raise InputError(f"the Parameter for {key} needs a finite low and high")
    place = int(controls.places_of(address)[0])
    for kind, places in ((Kind.POWER, controls.powers), (Kind.WAVELENGTH, controls.wavelengths)):
        if place in places:
            return _pump_variable(controls, design, kind, place - int(places[0]), key, interval)
    return _variable_at(controls, address, key, interval)


def _variable_at(controls: Controls, address: Address, key: str, interval: Interval) -> Variable:
    """A launch or an amplifier's setting keeps its kind even as a `Parameter`, so that the limits on totals hold."""
    places = controls.places_of(address)
    kind = AMPLIFIER_KINDS[address.key] if address in controls.settings else Kind.PARAMETER
    member = address.amplifier or 0
    if places[0] in controls.launches:
        kind = Kind.LAUNCH
        member = int(places[0] - controls.launches[0, 0]) % controls.link.channels.count
    spans = tuple(range(len(controls.link.spans))) if address.span is None else (address.span,)
    return Variable(kind, key, interval, (interval,), places, np.ones(len(places)), member, spans)
