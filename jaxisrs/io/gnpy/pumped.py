"""Pumped fibers, solved here. With strong pumps GNPy's own solver runs for minutes, and then is wrong or gives NaN."""

from typing import Any

import jax
import numpy as np
from gnpy.core.elements import RamanFiber
from jaxtyping import Float

from jaxisrs.errors import located, muted
from jaxisrs.io.gnpy import fibers
from jaxisrs.io.gnpy.guard import in_plain_words
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.strands import Strand
from jaxisrs.io.text import shown
from jaxisrs.link import Channels, Link, Span
from jaxisrs.snr.stages import raman_profile

STRONG_PUMPS_W = 1.0


def is_beyond_gnpy(strand: Strand) -> bool:
    """Whether its pumps are too strong for GNPy's estimate of their gain, or cross a joint."""
    power_w = sum(pump.power for fiber in strand.pumped for pump in fiber.raman_pumps)
    return power_w > STRONG_PUMPS_W or (power_w > 0 and len(strand.fibers) > 1)


def span_gain_db(span: Span, channels: Channels) -> Float[np.ndarray, " channels"]:
    """From end to end, connectors included."""
    with muted(), jax.enable_x64():
        (profile,) = raman_profile(Link(channels, span))
        return np.asarray(profile.gain_db)[: channels.count, -1] - span.connector_in_db - span.connector_out_db


def preset_gain(strand: Strand, library: dict[str, Any]) -> None:
    """Give GNPy's design the Raman gain that it would otherwise estimate, for the library's reference channels."""
    comb = library["SI"]["default"]
    for fiber in strand.fibers:
        for key in ("con_in", "con_out"):
            if getattr(fiber.params, key) is None:
                setattr(fiber.params, key, getattr(library["Span"]["default"], key))
    with located(shown(strand.uid)), in_plain_words(), muted():
        frequency_thz = np.arange(comb.f_min, comb.f_max + 1, comb.spacing) / 1e12
        channels = Channels(frequency_thz, comb.baud_rate / 1e9, comb.power_dbm)
        gain_db = span_gain_db(fibers.span(strand, frequency_thz, Notes()), channels)
    # GNPy adds up the gains of fused fibers, so the first can hold that of them all.
    first, *others = (fiber for fiber in strand.fibers if isinstance(fiber, RamanFiber))
    first.estimated_gain = float(sum(element.loss for element in strand.elements) + mean_db(gain_db))
    for fiber in others:
        fiber.estimated_gain = 0.0


def mean_db(gain_db: Float[np.ndarray, " channels"]) -> float:
    return float(10 * np.log10(np.mean(10 ** (gain_db / 10))))


def passive_loss_db(strand: Strand, frequency_thz: Float[np.ndarray, " channels"]) -> Float[np.ndarray, " channels"]:
    """The loss with no Raman scattering at all."""
    loss_db = np.full(len(frequency_thz), sum(element.loss for element in strand.elements))
    for fiber in strand.fibers:
        at_reference = fiber.loss_coef_func(fiber.params.ref_frequency)
        loss_db += (fiber.loss_coef_func(1e12 * frequency_thz) - at_reference) * fiber.params.length
    return loss_db
