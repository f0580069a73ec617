"""What `optimize` returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Float, Int

from jaxisrs.design.settings import OBJECTIVES, Design
from jaxisrs.link import Link
from jaxisrs.link.condition import AS_WRITTEN
from jaxisrs.snr.result import Result

NEAR_WORST_DB = 0.01  # scores and margins this near the worst bind with it
_COST = "A decibel of margin costs {}, at the present slope."
_LIKE_STEPS = {"mW": 100, "nm": 10}  # changes of a limit that are about as hard to get as 1 dB


@dataclass(frozen=True, eq=False)
class History:
    """One entry for each design that the search tried, scored by `Integral`, in the objective's unit.

    With a floor, or for `Egn`, the integral's NLI is first brought to the chosen model's level at the start.

    Attributes:
        value: The objective. It is NaN where the solve failed, and the design may lie outside a limit.
        best: The best objective so far within the limits.
        start: Which start the design came from; 0 is the link that was given.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=-3)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> history = ji.optimize(link, ji.Design(launch="flat")).history
        >>> bool(history.best[-1] > history.best[0])
        True
    """

    value: Float[np.ndarray, " tried"]
    best: Float[np.ndarray, " tried"]
    start: Int[np.ndarray, " tried"]


@dataclass(frozen=True)
class BindingLimit:
    """A limit that the design touches.

    Attributes:
        key: Its name, such as `"total_pump_mw"`.
        limit: Its value. For a range, that is the end that binds.
        where: The pumps, channels, spans or conditions that touch it. A span is named as in the file, such as
            `spans[0]`, and the others are counted from 1.
        gain: How fast the objective improves as this limit alone is loosened, in the objective's unit for each `per`.
            It is a slope, and so holds for small changes. It is NaN unless the search converged.
        per: `"mW"`, `"nm"`, `"dB"` or `"THz"`, or `"unit"` for a `Parameter`'s own.

    Examples:
        >>> ji.BindingLimit("total_pump_mw", 1200, "spans[0]", gain=0.0052, per="mW").describe_gain("Tb/s")
        '0.520 Tb/s per 100 mW'
    """

    key: str
    limit: float
    where: str
    gain: float
    per: str

    def describe_gain(self, unit: str) -> str:
        """Return the gain in words, such as "0.52 Tb/s per 100 mW", given the objective's unit."""
        if np.isnan(self.gain):
            return "not known"
        step = {"mW": 100, "THz": 0.1}.get(self.per, 1)
        decimals = 1 if unit == "mW" else 3
        gain = f"{step * self.gain:.{decimals}f} {unit}" if unit else f"{step * self.gain:.3g}"
        return f"{gain} per {f'{step} ' * (step != 1)}{self.per}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Optimum:
    """The best design that `optimize` found. Results and values are by the NLI model that it was given.

    Attributes:
        link: The best `Link`. It keeps to every limit.
        result: Its `Result`.
        value: Its objective, in `unit`. For `"flat-gain"` that is the rms error of the gain, and for
            `"least-pump-power"` the power in the whole line. There lower is better.
        integral_value: The same by `Integral`.
        start_link: The link that was given, even if it lay outside the limits.
        start_result: Its `Result`.
        start_value: Its objective.
        start_integral_value: The same by `Integral`.
        design: The `Design` that was given.
        ended: Why the search ended: `"converged"`, `"iteration-limit"`, `"interrupted"` by Ctrl-C, `"blocked"` by
            designs that cannot be solved, or `"stalled"` where SLSQP failed.
        binding: Each `BindingLimit`.
        notes: Sentences on anything else that a designer should know.
        history: The search's `History`.
        condition_results: The best link's `Result` in each condition, by its name.
        start_condition_results: The same for the link that was given.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=-3)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> optimum = ji.optimize(link, ji.Design(launch="flat", power_dbm=(-5, 0)))
        >>> optimum.label, optimum.value > optimum.start_value, optimum.binding[0].key
        ('throughput', True, 'power_dbm')
    """

    link: Link
    result: Result
    value: float
    integral_value: float
    start_link: Link
    start_result: Result
    start_value: float
    start_integral_value: float
    design: Design
    ended: str
    binding: tuple[BindingLimit, ...]
    notes: tuple[str, ...]
    history: History
    condition_results: Mapping[str, Result] = field(default_factory=dict)
    start_condition_results: Mapping[str, Result] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # The search has margins of its own, by `Integral`. A report must list those of the results that it shows.
        binding = [replace(each, where=self._worst()) if each.key == "min_margin_db" else each for each in self.binding]
        object.__setattr__(self, "binding", tuple(binding))

    def _worst(self) -> str:
        return name_worst_channels({AS_WRITTEN: self.result, **self.condition_results})

    @property
    def margin_db(self) -> float:
        """The worst margin, over the line as written and every condition. It is NaN without a `required_snr_db`."""
        return worst_margin_db(self.result, *self.condition_results.values())

    def describe_margin(self) -> list[str]:
        """Return sentences on where the margin is worst and what a decibel of it costs; none if there is no margin."""
        if np.isnan(self.margin_db):
            return []
        worst = f"The worst margin is {self.margin_db:z.2f} dB ({self._worst()})."
        cost = self._cost_of_margin() if self.ended == "converged" else None
        return [worst, cost] if cost else [worst]

    def _cost_of_margin(self) -> str | None:
        if self.design.objective == "min-margin":
            cheapest = max(self.binding, key=lambda each: each.gain * _LIKE_STEPS.get(each.per, 1), default=None)
            if cheapest is None or cheapest.gain <= 1e-6:
                return "No one limit holds it back, so more margin needs more variables or a better line."
            return _COST.format(f"{_short(1 / cheapest.gain)} {cheapest.per} of {cheapest.key}")
        floor = next((each for each in self.binding if each.key == "min_margin_db"), None)
        if floor is None:
            return None if self.design.min_margin_db is None else "The floor does not bind, so it costs nothing."
        if np.isnan(floor.gain):
            return None
        amount = f"{_short(floor.gain)} {self.unit}".rstrip()
        in_line = " in the whole line" if self.design.objective == "least-pump-power" else ""
        return _COST.format(f"{amount} of {self.label}{in_line}")

    @property
    def label(self) -> str:
        """What the values are, such as "throughput" or "worst margin", or "objective" for a function."""
        return "objective" if callable(self.design.objective) else OBJECTIVES[self.design.objective][0]

    @property
    def unit(self) -> str:
        """Their unit: "Tb/s", "dB", "mW", or "" for a function."""
        return "" if callable(self.design.objective) else OBJECTIVES[self.design.objective][1]

    def __repr__(self) -> str:
        start, best, exact = (
            f"{value:.2f} {self.unit}" if self.unit else f"{value:.6g}"
            for value in (self.start_value, self.value, self.integral_value)
        )
        pairs = [zip(span.pumps.power_mw, span.pumps.wavelength_nm, strict=True) for span in self.link.spans]
        pumps = [f"{mw:.0f} mW at {nm:.1f} nm" for span in pairs for mw, nm in span]
        lines = [f"pumps: {', '.join(pumps)}"] if pumps else []
        for each in self.binding:
            gain = each.describe_gain(self.unit)
            lines.append(f"binds: {each.key} = {each.limit:g} ({each.where}); loosening gains {gain}")
        lines += self.describe_margin()
        lines += [f"note: {note}" for note in self.notes]
        lines += [f"warning: {message}" for message in self.result.warning_messages()]
        head = f"Optimum({self.label} from {start} to {best}, {exact} by Integral, {self.ended})"
        return "\n  ".join([head, *lines])


def worst_margin_db(*results: Result) -> float:
    """NaN where no lit channel has a `required_snr_db`, or a solve failed."""
    worst_db = np.min([counted_margins_db(result) for result in results])
    return float(worst_db) if np.isfinite(worst_db) else np.nan


def name_worst_channels(results: Mapping[str, Result]) -> str:
    """Such as "end of life, channels 1, 30", given the results by the names of their conditions."""
    worst_db = worst_margin_db(*results.values())
    places = []
    for name, result in results.items():
        if (own_db := worst_margin_db(result)) <= worst_db + NEAR_WORST_DB:
            channels = np.flatnonzero(counted_margins_db(result) <= own_db + NEAR_WORST_DB)
            places.append(f"{name}, " * (len(results) > 1) + numbered("channel", channels))
    return "; ".join(places)


def name_spans(link: Link, places: Iterable[int]) -> str:
    """Places along the line by their entries in the file, such as "spans[0] (repeats 2-4), spans[1] to spans[3]"."""
    chosen = set(places)
    names: list[list[str]] = []
    last_whole = None
    for index, span in enumerate(link.spans):
        own = [repeat for repeat, place in enumerate(repeats_of(link, index)) if place in chosen]
        if len(own) == span.repeat:
            if last_whole == index - 1:
                names[-1][1:] = [f"spans[{index}]"]
            else:
                names.append([f"spans[{index}]"])
            last_whole = index
        elif own:
            names.append([f"spans[{index}] ({numbered('repeat', own)})"])
    return ", ".join(map(" to ".join, names))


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


def counted_margins_db(result: Result) -> Float[np.ndarray, " channels"]:
    """Infinite for a channel that is dark or requires nothing."""
    margins_db = np.asarray(result.margin_db)
    if not result.converged:
        return np.full_like(margins_db, np.nan)
    return np.where(np.isfinite(margins_db), margins_db, np.inf)


def _short(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
