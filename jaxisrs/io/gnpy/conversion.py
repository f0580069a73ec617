"""From GNPy's operating point to a `Link`. Whatever lies between two cables becomes one amplifier."""

import numpy as np
from gnpy.core.elements import Multiband_amplifier
from jaxtyping import Bool, Float

from jaxisrs.errors import located, muted
from jaxisrs.io.gnpy.equipment import RequiredOsnr, Setup
from jaxisrs.io.gnpy.messages import Notes, in_plain_words, wrapped
from jaxisrs.io.gnpy.propagation import OSNR_BANDWIDTH_GHZ, LumpedElement, PropagatedPath, PropagatedSpan
from jaxisrs.io.gnpy.spans import PerChannel, input_loss_db, knots, rounded
from jaxisrs.link import Amplifier, Channels, Curve, Link, Span
from jaxisrs.link.ranges import RANGES
from jaxisrs.text import shown

_TOLERANCE_DB = 0.005


def to_link(point: PropagatedPath, required: RequiredOsnr | None, setup: Setup) -> Link:
    bands = _bands(point)
    with located("the channels"), in_plain_words():
        channels = [_channels(point, band, required) for band in bands]
    if required:
        _note_required_osnr(point, required, setup.notes)
    own_dbm = np.concatenate([band.power_dbm for band in channels])
    spans: list[Span] = []
    for propagated in point.spans:
        with located(f"after {shown(propagated.cable.fibers[-1].uid)}"), in_plain_words(), muted():
            amplifier = _amplifier(propagated, point, setup)
        launch_dbm = _one_or_each(propagated.launch_dbm)
        is_set_anew = spans and not spans[-1].has_fixed_gain and np.any(launch_dbm != own_dbm)
        with located(shown(propagated.cable.uid)), in_plain_words(), muted():
            spans.append(propagated.span.replace(amplifier=amplifier, power_dbm=launch_dbm if is_set_anew else None))
    setup.notes.add(_general_note(setup.compensate_tilt, has_margins=required is not None))
    with in_plain_words(), muted():
        return Link(channels, spans)


def _general_note(compensate_tilt: bool, has_margins: bool) -> str:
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


def span_comments(span: PropagatedSpan) -> list[str]:
    """The GNPy elements that a span stands for."""
    names = []
    for element in (*span.cable.elements, *(each.element for each in span.lumped)):
        variety = getattr(element, "type_variety", "default")
        names.append(f"{type(element).__name__} {element.uid!r}" + ("" if variety == "default" else f" ({variety})"))
    comments = wrapped(", then ".join(names))
    first = span.cable.fibers[0]
    if first.params.att_in:
        holder = "connector_in_db includes" if input_loss_db(first) >= 0 else "The losses at 0 km include"
        comments.append(f"{holder} {first.params.att_in:.4g} dB of att_in and padding.")
    return comments


def _bands(point: PropagatedPath) -> list[Bool[np.ndarray, " channels"]]:
    """The amplifiers' bands. A single band is cut where the symbol rate changes, so that each part can be a grid."""
    key = point.amplifier_band if np.ptp(point.amplifier_band) else point.symbol_rate_gbd
    index = np.cumsum(np.diff(key, prepend=key[0]) != 0)
    return [index == each for each in range(index[-1] + 1)]


def _channels(point: PropagatedPath, band: Bool[np.ndarray, " channels"], required: RequiredOsnr | None) -> Channels:
    required_snr_db = None
    if required:  # in each channel's own bandwidth, so that the margin is GNPy's
        bandwidth_db = 10 * np.log10(point.symbol_rate_gbd[band] / OSNR_BANDWIDTH_GHZ)
        required_snr_db = np.round(required.mode["OSNR"] + required.sys_margins_db - bandwidth_db, 4)
    return Channels(
        np.round(point.frequency_thz[band], 9),
        rounded(point.symbol_rate_gbd[band]),
        _one_or_each(point.spans[0].launch_dbm[band]),
        _one_or_each(-10 * np.log10(point.terminal_noise[band])),
        required_snr_db=required_snr_db,
    )


def _note_required_osnr(point: PropagatedPath, required: RequiredOsnr, notes: Notes) -> None:
    """Say what the requirement holds, and where the channels are not those of this mode."""
    notes.add(
        f"required_snr_db is the OSNR of {required.title}, {required.mode['OSNR']:g} dB in 0.1 nm, with "
        f"{required.sys_margins_db:g} dB of sys_margins, in each channel's own bandwidth"
    )
    for key, own in (("baud_rate", 1e9 * point.symbol_rate_gbd), ("tx_osnr", point.tx_osnr_db)):
        if key in required.mode and not np.allclose(own, required.mode[key], rtol=1e-3):
            notes.add(
                f"{required.title} has {key} = {required.mode[key]:g}, but the channels keep their own: "
                "for the mode's, change SI or the spectrum file"
            )
    if required.mode.get("penalties") or required.mode.get("detailed_rx"):
        notes.add(f"the penalties and the receiver model of {required.title} are not in required_snr_db")


def _amplifier(span: PropagatedSpan, point: PropagatedPath, setup: Setup) -> Amplifier | list[Amplifier]:
    lumped = list(span.lumped)
    is_last = span is point.spans[-1]
    while is_last and lumped and not lumped[-1].amplifies:  # a loss just before the receiver changes no SNR
        lumped.pop()
    if roadms := [each.element.uid for each in lumped if each.equalizes]:
        setup.notes.add(
            "a ROADM and the amplifiers around it are one amplifier, which restores the next launch; "
            "its noise figure holds for the present input power",
            *roadms,
        )
    keeps_gain = is_last or not setup.compensate_tilt
    if np.ptp(point.amplifier_band) and any(isinstance(each.element, Multiband_amplifier) for each in lumped):
        return [_cascade(lumped, point.frequency_thz, band, keeps_gain, setup.notes) for band in _bands(point)]
    return _cascade(lumped, point.frequency_thz, np.full(len(point.frequency_thz), True), keeps_gain, setup.notes)


def _cascade(
    lumped: list[LumpedElement],
    frequency_thz: PerChannel,
    carried: Bool[np.ndarray, " channels"],
    keeps_gain: bool,
    notes: Notes,
) -> Amplifier:
    """The amplifier for the `carried` channels.

    Fixed losses at either end stay losses. The amplifiers and ROADMs between them cascade by Friis's formula. With a
    ROADM the gain is left free, since a ROADM sets each channel's power and so ends the tilt. So it is
    without `keeps_gain`, unless there is only loss.
    """
    active = [each for each in lumped if each.amplifies or each.equalizes]
    first_loss_db, gain_db, noise_factor, pending_loss_db = np.zeros((4, len(frequency_thz)))
    for each in lumped:
        pending_loss_db = pending_loss_db + each.loss_before_db
        if each.amplifies or each.equalizes:
            if each is active[0]:
                first_loss_db = pending_loss_db
            else:
                gain_db = gain_db - pending_loss_db
            noise_factor = noise_factor + each.noise_factor * 10 ** (-gain_db / 10)
            gain_db = gain_db + each.gain_db
            pending_loss_db = each.loss_after_db
    # A negative loss at either end becomes gain.
    gain_before_db = np.maximum(-first_loss_db, 0)
    gain_after_db = np.maximum(-pending_loss_db, 0)
    gain_db = gain_db + gain_before_db + gain_after_db
    noise_factor = noise_factor * 10 ** (-gain_before_db / 10)
    if np.any((gain_before_db + gain_after_db)[carried]):
        notes.add("a negative loss between two fibers is kept as gain, in the amplifier at", lumped[0].element.uid)
    # GNPy's noise is hfB F, and a data sheet's is hfB (F − 1/G).
    noise_figure_db = 10 * np.log10(noise_factor + 10 ** (-np.maximum(gain_db, 0) / 10))
    if noise_figure_db[carried].min() < -_TOLERANCE_DB:
        notes.add(
            "a negative noise figure is kept, as the effective one of a Raman or hybrid amplifier",
            f"{(active or lumped)[0].element.uid} ({noise_figure_db[carried].min():.2f} dB)",
        )
    else:
        noise_figure_db = np.maximum(noise_figure_db, 0)
    values_db = {
        "noise_figure_db": np.maximum(noise_figure_db, RANGES["noise_figure_db"].possible[0]),
        "input_loss_db": first_loss_db + gain_before_db,
        "output_loss_db": pending_loss_db + gain_after_db,
    }
    if not active or (keeps_gain and not any(each.equalizes for each in lumped)):
        values_db["gain_db"] = gain_db
    p_max_dbm = active[-1].max_output_dbm if active else None
    return Amplifier(
        **{key: _number_or_curve(frequency_thz[carried], value[carried]) for key, value in values_db.items()},
        max_output_dbm=None if p_max_dbm is None else (p_max_dbm + gain_after_db)[carried][0],
    )


def _one_or_each(value_db: PerChannel) -> Float[np.ndarray, "*channels"]:
    """One number where the channels agree, to a thousandth of a dB."""
    middle_db = (value_db.min() + value_db.max()) / 2
    return np.round(middle_db if np.ptp(value_db) <= 2 * _TOLERANCE_DB else value_db, 3) + 0.0  # no -0.0


def _number_or_curve(frequency_thz: PerChannel, value_db: PerChannel) -> Curve | Float[np.ndarray, ""]:
    """A number or a short curve that meets every channel's value within `_TOLERANCE_DB`."""
    if (short := _one_or_each(value_db)).ndim == 0:
        return short
    kept = knots(frequency_thz, value_db, _TOLERANCE_DB)
    points = frequency_thz[kept]
    points[[0, -1]] += (-1e-4, 1e-4)  # so that no rounding puts a channel past the end
    return Curve(frequency_thz=np.round(points, 6), value=short[kept])
