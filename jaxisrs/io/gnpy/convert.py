"""From a path as GNPy runs it to a `Link`: a span for each fiber."""

import numpy as np
from gnpy.core.elements import Multiband_amplifier
from jaxtyping import Bool

from jaxisrs.errors import located, muted
from jaxisrs.io.gnpy import amplifiers
from jaxisrs.io.gnpy.curves import one_or_each, rounded
from jaxisrs.io.gnpy.fibers import input_loss_db
from jaxisrs.io.gnpy.guard import in_plain_words
from jaxisrs.io.gnpy.modes import Mode
from jaxisrs.io.gnpy.notes import Notes, wrapped
from jaxisrs.io.gnpy.propagate import GnpyPath, Hop, Passage
from jaxisrs.io.text import shown
from jaxisrs.link import Amplifier, Channels, Link, Span


def link(line: GnpyPath, mode: Mode | None, compensate_tilt: bool, notes: Notes) -> Link:
    bands = _bands(line)
    with located("the channels"), in_plain_words():
        channels = [_channels(line, band, mode) for band in bands]
    if mode:
        mode.note(line.symbol_rate_gbd, line.tx_osnr_db, notes)
    own_dbm = np.concatenate([band.power_dbm for band in channels])
    spans: list[Span] = []
    for hop in line.hops:
        with located(f"after {shown(hop.strand.fibers[-1].uid)}"), in_plain_words(), muted():
            amplifier = _amplifier(hop, line, bands, hop is line.hops[-1] or not compensate_tilt, notes)
        launch_dbm = one_or_each(hop.launch_dbm)
        is_set_anew = spans and not spans[-1].has_fixed_gain and np.any(launch_dbm != own_dbm)
        with located(shown(hop.strand.uid)), in_plain_words(), muted():
            spans.append(hop.span.replace(amplifier=amplifier, power_dbm=launch_dbm if is_set_anew else None))
    notes.add(_standing_note(compensate_tilt, has_margins=mode is not None))
    with in_plain_words(), muted():
        return Link(channels, spans)


def _standing_note(compensate_tilt: bool, has_margins: bool) -> str:
    """What holds for every import, as one note."""
    clauses = (
        "gains and noise figures stay as at GNPy's operating point",
        "amplifiers undo the Raman tilt"
        if compensate_tilt
        else "the Raman tilt builds up, as with raman_params.flag (--compensate-tilt gives GNPy's default)",
        "tx_osnr is in transceiver_snr_db",
        "double Rayleigh scattering is added",
        f"roll-off, PMD, PDL{' and penalties' if has_margins else ', penalties and sys_margins'} are left out",
    )
    return f"as in every import: {'; '.join(clauses)}"


def span_comments(hop: Hop) -> list[str]:
    """The GNPy elements that a span stands for."""
    elements = [*hop.strand.elements, *(passage.element for passage in hop.passages)]
    varieties = (getattr(each, "type_variety", "default") for each in elements)
    names = [
        f"{type(each).__name__} {each.uid!r}" + ("" if variety == "default" else f" ({variety})")
        for each, variety in zip(elements, varieties, strict=True)
    ]
    comments = wrapped(", then ".join(names))
    if attenuator_db := hop.strand.fibers[0].params.att_in:
        holder = (
            "connector_in_db includes" if input_loss_db(hop.strand.fibers[0]) >= 0 else "The losses at 0 km include"
        )
        comments.append(f"{holder} {attenuator_db:.4g} dB of att_in and padding.")
    return comments


def _bands(line: GnpyPath) -> list[Bool[np.ndarray, " channels"]]:
    """The amplifiers' bands. A single band is cut where the symbol rate changes, so that each part can be a grid."""
    key = line.amplifier_band if np.ptp(line.amplifier_band) else line.symbol_rate_gbd
    index = np.cumsum(np.diff(key, prepend=key[0]) != 0)
    return [index == each for each in range(index[-1] + 1)]


def _channels(line: GnpyPath, band: Bool[np.ndarray, " channels"], mode: Mode | None) -> Channels:
    return Channels(
        np.round(line.frequency_thz[band], 9),
        rounded(line.symbol_rate_gbd[band]),
        one_or_each(line.hops[0].launch_dbm[band]),
        one_or_each(-10 * np.log10(line.terminal_noise[band])),
        required_snr_db=np.round(mode.required_snr_db(line.symbol_rate_gbd[band]), 4) if mode else None,
    )


def _amplifier(
    hop: Hop, line: GnpyPath, bands: list[Bool[np.ndarray, " channels"]], keeps_gain: bool, notes: Notes
) -> Amplifier | list[Amplifier]:
    passages = _up_to_last_amplifier(hop.passages) if hop is line.hops[-1] else hop.passages
    if roadms := [passage.element.uid for passage in passages if passage.equalizes]:
        notes.add(
            "a ROADM and the amplifiers around it are one amplifier, which restores the next launch; "
            "its noise figure holds for the present input power",
            *roadms,
        )
    if np.ptp(line.amplifier_band) and any(isinstance(passage.element, Multiband_amplifier) for passage in passages):
        return [amplifiers.fold(passages, line.frequency_thz, band, keeps_gain, notes) for band in bands]
    return amplifiers.fold(passages, line.frequency_thz, np.full(len(line.frequency_thz), True), keeps_gain, notes)


def _up_to_last_amplifier(passages: list[Passage]) -> list[Passage]:
    """Before the receiver, a loss that no amplifier follows changes no SNR."""
    return passages[: max((index + 1 for index, passage in enumerate(passages) if passage.amplifies), default=0)]
