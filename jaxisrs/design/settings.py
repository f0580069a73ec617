"""What `optimize` may change, within which limits, and toward what."""

import math
import reprlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxisrs.errors import InputError, expect
from jaxisrs.link import Parameter
from jaxisrs.link.numbers import as_count, as_scalar
from jaxisrs.link.ranges import Interval, as_interval

Objective: TypeAlias = str | Callable[..., ArrayLike]
Score = TypeVar("Score", float, np.ndarray)

# What each objective's value is called, and its unit.
OBJECTIVES = {
    "throughput": ("throughput", "Tb/s"),
    "min-snr": ("worst SNR", "dB"),
    "flat-gain": ("rms gain error", "dB"),
    "min-margin": ("worst margin", "dB"),
    "least-pump-power": ("pump power", "mW"),
}
LAUNCHES = ("fixed", "flat", "tilt", "per-channel")
_RANGES = {"power_dbm": "power_dbm", "pump_power_mw": "power_mw", "pump_wavelength_nm": "wavelength_nm"}
_LEAST = {
    "target_gain_db": 0.0,
    "total_launch_dbm": -math.inf,
    "total_pump_mw": 0.0,
    "total_forward_pump_mw": 0.0,
    "pump_guard_thz": 0.0,
    "min_margin_db": -math.inf,
}


@dataclass(frozen=True, kw_only=True)
class Design:
    """The `[optimize]` table of a scenario.

    Args:
        objective: `"throughput"`, `"min-snr"`, `"flat-gain"`, `"min-margin"`, `"least-pump-power"`, or a function
            that returns the number to raise. It gets the `Result`, and also the `Link` if it takes two arguments, so
            that it can call `span_budget` or `raman_profile`.
        target_gain_db: The on-off gain that `"flat-gain"` aims for.
        launch: How the launch may vary: `"fixed"`, `"flat"`, `"tilt"` (a level and a slope for each band) or
            `"per-channel"`.
        power_dbm: `(low, high)` for each channel's launch.
        pump_power_mw: `(low, high)` for each pump's power. Without a range, here or on the pump, it stays fixed.
        pump_wavelength_nm: Likewise for each pump's wavelength.
        total_launch_dbm: A ceiling on the channels' total launch, in each span.
        total_pump_mw: A ceiling on the total pump power, in each span.
        total_forward_pump_mw: A ceiling on the forward pumps' total, in each span.
        pump_guard_thz: The least distance of a moving pump from any channel.
        starts: How many starting points to search from; `None` chooses by the variables.
        seed: Seeds the starting points.
        min_margin_db: A floor for the worst margin, over the lit channels and the conditions.
        variables: A `Parameter` for anything else that may move. A file cannot hold these.

    Examples:
        >>> design = ji.Design(objective="min-snr", launch="tilt", pump_power_mw=(0, 500), total_pump_mw=1200)
        >>> design.pump_power_mw
        (0.0, 500.0)
    """

    objective: str | Callable[..., ArrayLike] = "throughput"
    target_gain_db: float | None = None
    launch: str = "fixed"
    power_dbm: Interval | None = None
    pump_power_mw: Interval | None = None
    pump_wavelength_nm: Interval | None = None
    total_launch_dbm: float | None = None
    total_pump_mw: float | None = None
    total_forward_pump_mw: float | None = None
    pump_guard_thz: float = 1.0
    starts: int | None = None
    seed: int = 0
    min_margin_db: float | None = None
    variables: Sequence[Parameter] = ()

    def __post_init__(self) -> None:
        if not callable(self.objective) and self.objective not in list(OBJECTIVES):
            raise InputError(f"objective = {reprlib.repr(self.objective)}: expected one of {', '.join(OBJECTIVES)}")
        if self.launch not in LAUNCHES:
            raise InputError(f"launch = {reprlib.repr(self.launch)}: expected one of {', '.join(LAUNCHES)}")
        if (self.objective == "flat-gain") != (self.target_gain_db is not None):
            raise InputError(
                f"objective = {self.objective!r} with target_gain_db = {self.target_gain_db}: "
                "'flat-gain' needs a target, and no other objective takes one"
            )
        if self.objective == "least-pump-power" and self.min_margin_db is None:
            raise InputError("objective = 'least-pump-power' needs min_margin_db, the margin that the pumps must give")
        for key, quantity in _RANGES.items():
            object.__setattr__(self, key, as_interval(key, getattr(self, key), quantity))
        for key, least in _LEAST.items():
            if getattr(self, key) is not None:
                value = float(as_scalar(key, getattr(self, key)))
                if not math.isfinite(value) or value < least:
                    raise InputError(f"{key} = {value:g}: expected a finite number{' from 0 up' if least == 0 else ''}")
                object.__setattr__(self, key, value)
        listed = self.variables if isinstance(self.variables, list | tuple) else [self.variables]
        object.__setattr__(self, "variables", tuple(expect("variables", each, Parameter) for each in listed))
        if self.starts is not None:
            as_count("starts", self.starts, 1000)
        if isinstance(self.seed, bool) or not isinstance(self.seed, int) or self.seed < 0:
            raise InputError(f"seed = {reprlib.repr(self.seed)}: expected a whole number from 0 up")


def uses_margins(design: Design) -> bool:
    return design.objective == "min-margin" or design.min_margin_db is not None


def value_of(objective: Objective, score: Score) -> Score:
    """A score in the objective's unit. The search raises scores, so what is to be lowered scores as its negative."""
    if objective == "flat-gain":
        return np.sqrt(np.abs(score))
    return np.abs(score) if objective == "least-pump-power" else score
