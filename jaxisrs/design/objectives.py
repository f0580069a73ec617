"""What a design is judged by. Every objective is a list of scores, and the search raises the least of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from jax.typing import ArrayLike

from jaxisrs.design.controls import Vector
from jaxisrs.link import Link

Objective: TypeAlias = str | Callable[..., ArrayLike]
Score = TypeVar("Score", float, np.ndarray)

# What each objective's value is called, and its unit.
LABELS = {
    "throughput": ("throughput", "Tb/s"),
    "min-snr": ("worst SNR", "dB"),
    "flat-gain": ("rms gain error", "dB"),
    "min-margin": ("worst margin", "dB"),
    "least-pump-power": ("pump power", "mW"),
    "custom": ("objective", ""),
}
_PUMP_MW_PER_DB = 300.0  # in each span


class SoftMinimum(NamedTuple):
    """F = −(1/p) ln Σ_j μ_j exp(−p s_j), a smooth stand-in for the least of the scores s."""

    shares: Vector | float = 1.0  # μ
    sharpness: float = 0.0  # p, in 1/dB

    def value(self, scores: Vector) -> float:
        """F. A lone score needs no sharpness, and is its own minimum."""
        least = float(np.min(scores))
        if len(scores) == 1:
            return least
        return least - float(np.log(np.sum(self._terms(scores)))) / self.sharpness

    def next_shares(self, scores: Vector) -> Vector:
        """Each term's part of the sum, which is also ∂F/∂s_j."""
        terms = self._terms(scores)
        return terms / np.sum(terms)

    def _terms(self, scores: Vector) -> Vector:
        return self.shares * np.exp(-self.sharpness * (scores - np.min(scores)))


def name_of(objective: Objective) -> str:
    return "custom" if callable(objective) else objective


def value_of(objective: Objective, score: Score) -> Score:
    """A score in the unit of `LABELS`. What is to be lowered scores as its negative."""
    if objective == "flat-gain":
        return np.sqrt(np.abs(score))
    return np.abs(score) if objective == "least-pump-power" else score


def natural_score(objective: Objective, link: Link) -> float | None:
    """The change of score that is worth about 1 dB of mean SNR, where that is known."""
    if objective == "throughput":
        bandwidth_thz = np.sum(np.asarray(link.channels.symbol_rate_gbd)[np.isfinite(link.channels.power_dbm)]) / 1e3
        return float(2 * bandwidth_thz * np.log2(10) / 10)
    if objective == "least-pump-power":
        return _PUMP_MW_PER_DB * link.span_count
    return {"min-snr": 1.0, "min-margin": 1.0, "flat-gain": 20.0}.get(name_of(objective))
