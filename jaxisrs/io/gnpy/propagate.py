"""GNPy's operating point: the channels sent down the path, and each element's gain and noise on the way."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gnpy.core.elements import Fiber, Multiband_amplifier, RamanFiber, Roadm
from gnpy.core.info import carriers_to_spectral_information, create_input_spectral_information
from gnpy.topology.request import filter_si, find_elements_common_range
from jaxtyping import Float, Int

from jaxisrs.errors import InputError, located, muted
from jaxisrs.io.gnpy import fibers, pumped
from jaxisrs.io.gnpy.guard import in_plain_words, refusal
from jaxisrs.io.gnpy.modes import OSNR_BANDWIDTH_GHZ
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.strands import Strand, fused_runs, is_joint, strands_in
from jaxisrs.io.text import shown
from jaxisrs.link import Channels, Span


@dataclass(frozen=True)
class Passage:
    """An element between two fibers: a fixed loss, then a gain with its noise, then a fixed loss.

    `noise_factor` is GNPy's: the noise at the gain's input, over hfB. A joint has only `loss_before_db`.
    """

    element: Any
    loss_before_db: Float[np.ndarray, " channels"]
    gain_db: Float[np.ndarray, " channels"]
    noise_factor: Float[np.ndarray, " channels"]
    loss_after_db: Float[np.ndarray, " channels"]
    max_output_dbm: Float[np.ndarray, " channels"] | None = None

    @property
    def equalizes(self) -> bool:
        return isinstance(self.element, Roadm)

    @property
    def amplifies(self) -> bool:
        return self.max_output_dbm is not None


@dataclass(frozen=True)
class Hop:
    """A strand of fiber, and everything up to the next one."""

    strand: Strand
    span: Span
    launch_dbm: Float[np.ndarray, " channels"]
    passages: list[Passage] = field(default_factory=list)


@dataclass
class GnpyPath:
    """A path as GNPy runs it. `terminal_noise` is the noise over the signal that belongs to no span."""

    frequency_thz: Float[np.ndarray, " channels"]
    symbol_rate_gbd: Float[np.ndarray, " channels"]
    amplifier_band: Int[np.ndarray, " channels"]
    tx_osnr_db: Float[np.ndarray, " channels"]
    terminal_noise: Float[np.ndarray, " channels"]
    hops: list[Hop] = field(default_factory=list)


def trace(
    path: list[Any], request: Any, library: dict[str, Any], notes: Notes, *, join_fused: bool, compensate_tilt: bool
) -> GnpyPath:
    """Propagate through GNPy's elements, except for pumped fibers."""
    with refusal("GNPy cannot launch the channels"):
        signal = _launched(path, request, library, notes)
        band_starts_hz = sorted(band["f_min"] for band in find_elements_common_range(path, library))
        line = GnpyPath(
            frequency_thz=signal.frequency / 1e12,
            symbol_rate_gbd=signal.baud_rate / 1e9,
            amplifier_band=np.searchsorted(band_starts_hz, signal.frequency),
            tx_osnr_db=signal.tx_osnr,
            terminal_noise=_noise_of(signal.tx_osnr, signal),
        )
    strands = {strand.elements[0]: strand for strand in strands_in(path, join_fused)}
    inside = {element for strand in strands.values() for element in strand.elements[1:]}
    terminal_sources = []
    for previous, element, following in zip(path, path[1:], path[2:], strict=False):
        if isinstance(element, Fiber) and is_joint(element) and element not in strands:
            notes.add("patch cords count only as a loss", f"{element.uid} ({element.params.length:g} m)")
        if element in inside:
            continue
        with located(shown(element.uid)), in_plain_words(), refusal("GNPy cannot propagate the channels"):
            if element in strands:
                if not line.hops:
                    line.terminal_noise += 1 / signal.snr_lin
                span = fibers.span(strands[element], line.frequency_thz, notes)
                line.hops.append(Hop(strands[element], span, signal.pch_dbm))
                signal = _along(line.hops[-1], line, signal, library, compensate_tilt)
            else:
                signal, passage = _through(element, signal, previous.uid, following.uid, notes)
                if line.hops:
                    line.hops[-1].passages.append(passage)
                elif passage.amplifies:
                    terminal_sources.append(f"the ASE of {element.uid}")
            if isinstance(element, Roadm):
                osnr_db = element.get_impairment("roadm-osnr", signal.frequency, previous.uid, following.uid)
                if osnr_db is not None:
                    line.terminal_noise += _noise_of(osnr_db, signal)
                    terminal_sources.append(f"the OSNR of {element.uid}")
            if not np.all(np.isfinite(signal.pch_dbm)):
                raise InputError("GNPy finds no finite power after it: check its losses and gains")
    if terminal_sources:
        notes.add(
            "transceiver_snr_db also holds noise that belongs to no span, fixed at these powers", *terminal_sources
        )
    _note_cuts(path, strands, join_fused, notes)
    return line


def _note_cuts(path: list[Any], strands: dict[Any, Strand], join_fused: bool, notes: Notes) -> None:
    """Name the fused joints that pumps do not cross."""
    for run in fused_runs(path):
        starts = [strands[element] for element in run if element in strands]
        if len(starts) > 1 and join_fused:
            notes.add("a pump enters at a fused joint, so a new span begins at", *(each.uid for each in starts[1:]))
        elif len(starts) > 1 and (pumped_uids := [each.uid for each in starts if each.pumped]):
            notes.add("pumps stop at a Fused element, as in GNPy; with --join-fused they cross it", *pumped_uids)


def _launched(path: list[Any], request: Any, library: dict[str, Any], notes: Notes) -> Any:
    if request.initial_spectrum is not None:
        offered = carriers_to_spectral_information(request.initial_spectrum, request.power)
    else:
        keys = ("f_min", "f_max", "roll_off", "baud_rate", "spacing", "tx_osnr", "tx_power")
        offered = create_input_spectral_information(**{key: getattr(request, key) for key in keys})
    try:
        signal = filter_si(path, library, offered)
    except ValueError:
        raise InputError(
            f"no channel from {offered.frequency[0] / 1e12:g} to {offered.frequency[-1] / 1e12:g} THz lies in the band "
            "of every amplifier on the path: check f_min and f_max, theirs and the channels'"
        ) from None
    if dropped := offered.number_of_channels - signal.number_of_channels:
        notes.add(
            f"{dropped} of the {offered.number_of_channels} channels lie outside an amplifier's band, "
            "and are left out as GNPy leaves them out"
        )
    if library["Span"]["default"].power_mode and any(library["SI"]["default"].power_range_db[:2]):
        notes.add("the sweep power_range_db is left out: the line is designed for power_dbm itself")
    return signal


def _noise_of(osnr_db: Float[np.ndarray, " channels"], signal: Any) -> Float[np.ndarray, " channels"]:
    """From an OSNR in 12.5 GHz to noise over signal in the channel's own band."""
    return 10 ** (-osnr_db / 10) * signal.baud_rate / (1e9 * OSNR_BANDWIDTH_GHZ)


def _along(hop: Hop, line: GnpyPath, signal: Any, library: dict[str, Any], compensate_tilt: bool) -> Any:
    if not hop.strand.pumped:
        for element in hop.strand.elements:
            if is_joint(element):  # GNPy's Raman solver fails on a length of 0
                signal.apply_attenuation_db(element.loss)
            else:
                signal = element(signal)
        return signal
    with muted():
        channels = Channels(line.frequency_thz, line.symbol_rate_gbd, hop.launch_dbm)
    if not compensate_tilt:
        signal.apply_gain_db(pumped.span_gain_db(hop.span, channels))
        return signal
    # The pumps' gain counts as flat, so that the launch which the next amplifier restores has none of its shape.
    loss_db = pumped.passive_loss_db(hop.strand, line.frequency_thz)
    if library["Span"]["default"].power_mode:  # the gain that the design assumed, so that it meets its target power
        flat_gain_db = sum(fiber.estimated_gain for fiber in hop.strand.fibers if isinstance(fiber, RamanFiber))
    else:
        flat_gain_db = pumped.mean_db(pumped.span_gain_db(hop.span, channels) + loss_db)
    signal.apply_gain_db(flat_gain_db - loss_db)
    return signal


def _through(element: Any, signal: Any, previous: str, following: str, notes: Notes) -> tuple[Any, Passage]:
    zero = np.zeros(signal.number_of_channels)
    if is_joint(element):
        signal.apply_attenuation_db(element.loss)
        return signal, Passage(element, zero + element.loss, zero, zero, zero)
    if isinstance(element, Roadm):
        signal = element(signal, degree=following, from_degree=previous)
        return signal, Passage(element, zero, -element.loss_pch_db, zero, zero)
    amplifiers = list(element.amplifiers.values()) if isinstance(element, Multiband_amplifier) else [element]
    targets_db = [amplifier.effective_gain for amplifier in amplifiers]
    signal = element(signal)
    before_db, gain_db, figure_db, after_db, ceiling_dbm = np.full((5, len(zero)), np.nan)
    for amplifier, target_db in zip(amplifiers, targets_db, strict=True):
        if amplifier.channel_freq is None:  # a band that carries nothing
            continue
        own = np.isin(signal.frequency, amplifier.channel_freq)
        before_db[own] = amplifier.in_voa or 0
        after_db[own] = amplifier.out_voa
        gain_db[own] = amplifier.gprofile
        figure_db[own] = amplifier.nf
        ceiling_dbm[own] = amplifier.params.p_max
        if amplifier.effective_gain < target_db - 0.01:
            notes.add("amplifiers that reach p_max keep the lower gain that GNPy gives them", element.uid)
        if amplifier.params.raman:
            notes.add("Raman amplifiers that GNPy describes as an Edfa stay lumped, with no pumps", element.uid)
    return signal, Passage(element, before_db, gain_db, 10 ** (figure_db / 10), after_db, ceiling_dbm)
