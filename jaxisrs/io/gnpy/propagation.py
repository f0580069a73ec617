"""GNPy's operating point: the channels sent down the path, and each element's gain and noise on the way."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from gnpy.core.elements import Fiber, Multiband_amplifier, RamanFiber, Roadm
from gnpy.core.info import SpectralInformation, carriers_to_spectral_information, create_input_spectral_information
from gnpy.topology.request import PathRequest, filter_si, find_elements_common_range

from jaxisrs.errors import InputError, located, muted
from jaxisrs.io.gnpy import spans
from jaxisrs.io.gnpy.equipment import DEFAULT, Equipment, Setup
from jaxisrs.io.gnpy.messages import Notes, gnpy_errors, in_plain_words
from jaxisrs.io.gnpy.spans import Cable, Element, PerChannel, is_joint
from jaxisrs.link import Channels, Span
from jaxisrs.text import shown

OSNR_BANDWIDTH_GHZ = 12.5  # GNPy states every OSNR in 0.1 nm


@dataclass(frozen=True)
class LumpedElement:
    """An element between two fibers: a fixed loss, then a gain with its noise, then a fixed loss.

    `noise_factor` is GNPy's: the noise at the gain's input, over hfB. A joint has only `loss_before_db`.
    """

    element: Element
    loss_before_db: PerChannel
    gain_db: PerChannel
    noise_factor: PerChannel
    loss_after_db: PerChannel
    max_output_dbm: PerChannel | None = None

    @property
    def equalizes(self) -> bool:
        return isinstance(self.element, Roadm)

    @property
    def amplifies(self) -> bool:
        return self.max_output_dbm is not None


@dataclass(frozen=True)
class PropagatedSpan:
    """A cable with the `Span` made of it, the power launched into it, and the elements up to the next cable."""

    cable: Cable
    span: Span
    launch_dbm: PerChannel
    lumped: list[LumpedElement] = field(default_factory=list)


class PropagatedPath:
    """A path as GNPy runs it. `terminal_noise` is the noise over the signal that belongs to no span."""

    def __init__(self, launched: SpectralInformation, band_starts_hz: list[float]) -> None:
        self.frequency_thz: PerChannel = launched.frequency / 1e12
        self.symbol_rate_gbd: PerChannel = launched.baud_rate / 1e9
        self.amplifier_band = np.searchsorted(band_starts_hz, np.asarray(launched.frequency))
        self.tx_osnr_db: PerChannel = launched.tx_osnr
        self.terminal_noise = _noise_over_signal(launched.tx_osnr, launched)
        self.spans: list[PropagatedSpan] = []


def propagate(path: list[Element], request: PathRequest, setup: Setup) -> PropagatedPath:
    """Propagate through GNPy's elements, except for pumped fibers, which are solved here."""
    notes = setup.notes
    with gnpy_errors("GNPy cannot launch the channels"):
        signal = _launch(path, request, setup.equipment, notes)
        band_starts_hz = sorted(band["f_min"] for band in find_elements_common_range(path, setup.equipment))
        point = PropagatedPath(signal, band_starts_hz)
    cables = {cable.elements[0]: cable for cable in spans.cables_in(path, setup.join_fused)}
    inside = {element for cable in cables.values() for element in cable.elements[1:]}
    noise_sources = []
    for previous, element, following in zip(path, path[1:], path[2:], strict=False):
        if isinstance(element, Fiber) and is_joint(element) and element not in cables:
            notes.add("patch cords count only as a loss", f"{element.uid} ({element.params.length:g} m)")
        if element in inside:
            continue
        with located(shown(element.uid)), in_plain_words(), gnpy_errors("GNPy cannot propagate the channels"):
            if element in cables:
                if not point.spans:
                    point.terminal_noise += 1 / signal.snr_lin
                span = spans.to_span(cables[element], point.frequency_thz, notes)
                point.spans.append(PropagatedSpan(cables[element], span, signal.pch_dbm))
                signal = _through_cable(point.spans[-1], signal, setup)
            else:
                signal, lumped = _through_lumped(element, signal, previous.uid, following.uid, notes)
                if point.spans:
                    point.spans[-1].lumped.append(lumped)
                elif lumped.amplifies:
                    noise_sources.append(f"the ASE of {element.uid}")
            if isinstance(element, Roadm):
                osnr_db = element.get_impairment("roadm-osnr", signal.frequency, previous.uid, following.uid)
                if osnr_db is not None:
                    point.terminal_noise += _noise_over_signal(osnr_db, signal)
                    noise_sources.append(f"the OSNR of {element.uid}")
            if not np.all(np.isfinite(signal.pch_dbm)):
                raise InputError("GNPy finds no finite power after it: check its losses and gains")
    if noise_sources:
        notes.add("transceiver_snr_db also holds noise that belongs to no span, fixed at these powers", *noise_sources)
    _note_fused_joints(path, list(cables.values()), setup.join_fused, notes)
    return point


def _note_fused_joints(path: list[Element], cables: list[Cable], join_fused: bool, notes: Notes) -> None:
    """Name those that pumps do not cross."""
    for first, second in pairwise(cables):
        if not spans.joints_between(path, first.elements[-1], second.elements[0]):
            continue
        if join_fused:
            notes.add("a pump enters at a fused joint, so a new span begins at", second.uid)
        elif pumped_uids := [cable.uid for cable in (first, second) if cable.pumped]:
            notes.add("pumps stop at a Fused element, as in GNPy; with --join-fused they cross it", *pumped_uids)


def _launch(path: list[Element], request: PathRequest, equipment: Equipment, notes: Notes) -> SpectralInformation:
    if request.initial_spectrum is not None:
        offered = carriers_to_spectral_information(request.initial_spectrum, request.power)
    else:
        keys = ("f_min", "f_max", "roll_off", "baud_rate", "spacing", "tx_osnr", "tx_power")
        offered = create_input_spectral_information(**{key: getattr(request, key) for key in keys})
    try:
        signal = filter_si(path, equipment, offered)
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
    if equipment["Span"][DEFAULT].power_mode and any(equipment["SI"][DEFAULT].power_range_db[:2]):
        notes.add("the sweep power_range_db is left out: the line is designed for power_dbm itself")
    return signal


def _noise_over_signal(osnr_db: PerChannel, signal: SpectralInformation) -> PerChannel:
    """From an OSNR in 12.5 GHz to noise over signal in the channel's own band."""
    return 10 ** (-osnr_db / 10) * signal.baud_rate / (1e9 * OSNR_BANDWIDTH_GHZ)


def _through_cable(propagated: PropagatedSpan, signal: SpectralInformation, setup: Setup) -> SpectralInformation:
    if not propagated.cable.pumped:
        for element in propagated.cable.elements:
            if is_joint(element):  # GNPy's Raman solver fails on a length of 0
                signal.apply_attenuation_db(element.loss)
            else:
                signal = element(signal)
        return signal
    frequency_thz = signal.frequency / 1e12
    with muted():
        channels = Channels(frequency_thz, signal.baud_rate / 1e9, propagated.launch_dbm)
    if not setup.compensate_tilt:
        signal.apply_gain_db(spans.span_gain_db(propagated.span, channels))
        return signal
    # The pumps' gain counts as flat, so that the launch which the next amplifier restores has none of its shape.
    loss_db = np.full(len(frequency_thz), propagated.cable.loss_db)
    for fiber in propagated.cable.fibers:
        at_reference = fiber.loss_coef_func(fiber.params.ref_frequency)
        loss_db += (fiber.loss_coef_func(1e12 * frequency_thz) - at_reference) * fiber.params.length
    if setup.equipment["Span"][DEFAULT].power_mode:  # the gain that the design assumed, to meet its target power
        flat_gain_db = sum(fiber.estimated_gain for fiber in propagated.cable.fibers if isinstance(fiber, RamanFiber))
    else:
        flat_gain_db = spans.mean_db(spans.span_gain_db(propagated.span, channels) + loss_db)
    signal.apply_gain_db(flat_gain_db - loss_db)
    return signal


def _through_lumped(
    element: Element, signal: SpectralInformation, previous: str, following: str, notes: Notes
) -> tuple[SpectralInformation, LumpedElement]:
    zero = np.zeros(signal.number_of_channels)
    if is_joint(element):
        signal.apply_attenuation_db(element.loss)
        return signal, LumpedElement(element, zero + element.loss, zero, zero, zero)
    if isinstance(element, Roadm):
        signal = element(signal, degree=following, from_degree=previous)
        return signal, LumpedElement(element, zero, -element.loss_pch_db, zero, zero)
    amplifiers = list(element.amplifiers.values()) if isinstance(element, Multiband_amplifier) else [element]
    targets_db = [amplifier.effective_gain for amplifier in amplifiers]
    signal = element(signal)
    before_db, gain_db, figure_db, after_db, p_max_dbm = np.full((5, len(zero)), np.nan)
    for amplifier, target_db in zip(amplifiers, targets_db, strict=True):
        if amplifier.channel_freq is None:  # a band that carries nothing
            continue
        own = np.isin(signal.frequency, amplifier.channel_freq)
        before_db[own] = amplifier.in_voa or 0
        after_db[own] = amplifier.out_voa
        gain_db[own] = amplifier.gprofile
        figure_db[own] = amplifier.nf
        p_max_dbm[own] = amplifier.params.p_max
        if amplifier.effective_gain < target_db - 0.01:
            notes.add("amplifiers that reach p_max keep the lower gain that GNPy gives them", element.uid)
        if amplifier.params.raman:
            notes.add("Raman amplifiers that GNPy describes as an Edfa stay lumped, with no pumps", element.uid)
    return signal, LumpedElement(element, before_db, gain_db, 10 ** (figure_db / 10), after_db, p_max_dbm)
