"""Warnings that a result lies near or past the edge of a model's validity."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import MAX_USUAL_GAIN_DB
from jaxisrs.line.packing import PackedLink
from jaxisrs.line.propagation import SolvedStage
from jaxisrs.link import Amplifier, Fiber, Span
from jaxisrs.link.curve import is_past_end
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.record import curve_keys, number_fields
from jaxisrs.link.stacking import is_given
from jaxisrs.nli.model import Interference
from jaxisrs.raman.medium import raman_reference_thz
from jaxisrs.raman.neglected import ase_depletion_db, matched_to_a_pump
from jaxisrs.raman.solver import SolvedSpan

CURVES = (*curve_keys(Fiber), *curve_keys(Span), *curve_keys(Amplifier))
# Each is the share of a channel's NLI that may be in error without a warning.
_CLOSED_FORM_SHARE = 0.095
_MIXING_SHARE = 0.12
_COHERENCE_SHARE = 0.1
_FORMAT_SHARE = 0.07
_SECTIONS_SHARE = 0.03
_NUMERICAL_SHARE = 0.0233  # 0.1 dB

_FORMAT_SHARE_OF_NOISE = 0.05  # 0.22 dB of SNR
_MOST_DEPLETION_DB = 0.05
_STRONGEST_NLI = 0.1
_FAINTEST_NLI = 1e-8  # below this, no error in it can matter
_MOST_MEASURED_GAP_DB = 1.0
_LISTED_RUNS = 6
_UNSET: Any = None  # for a later cause, in a `Warnings` that a program builds without it

_SENTENCES = {
    "poor_fit": "the five-parameter profile fits poorly, so the closed form's NLI may be off. Use the integral model.",
    "low_dispersion": "the dispersion is too low, or the span too short, for the closed form, so its NLI may be "
    "overstated. Use the integral model.",
    "four_wave_mixing": "the dispersion is too low, or the span too short, to leave out four-wave mixing, so the NLI "
    "is understated. Use --nli egn.",
    "span_coherence": "the spans' NLI adds more coherently than the model's exponent, which is made for long lumped "
    "spans, so for Gaussian symbols it may be understated by 0.5 to 1 dB. Use --nli egn.",
    "ase_depletion": "the Raman gain is so high that ASE would deplete the pumps, which the model leaves out, so the "
    "gain is off. Lower the pump power.",
    "strong_nli": "the NLI is within 10 dB of the signal, too strong for a first-order model. Lower the launch power "
    "or the forward pumping.",
    "curve_past_end": "{curves} read past an end, where the end value is held. Extend the curve over every channel, "
    "pump and gain in use.",
    "pump_in_channel": "a pump lies inside the channel, and the model leaves out its crosstalk. Move the pump or "
    "darken the channel.",
    "amplifier_overload": "an amplifier's total output is above its max_output_dbm. Lower the launch power or the "
    "gain.",
    "format_bound": "the spans are too short, or the dispersion too low, for the modulation format's correction, which "
    "was bounded, so the NLI may be understated. Use --nli egn.",
    "published_spm": "the paper's SPM formula fails for this profile or bandwidth. Use the closed-form or the integral "
    "model.",
    "profile_mismatch": "the measured gain is over 1 dB from the one that the link's description gives, and the Raman "
    "ASE still comes from that description. Describe the span as it was when it was measured.",
    "unlike_sections": "a span's sections have dispersions of opposite sign, or one has almost none, so the NLI may be "
    "off by decibels. Use --nli egn.",
    "pump_mixing": "a forward pump on the other side of the fiber's zero of dispersion is nearly phase-matched, so it "
    "mixes with the channel and passes on its noise, which the model leaves out. Move the pump, or pump backward.",
    "modulation_format": "the model leaves out part of the modulation format's effect, which may put the SNR off by "
    "0.25 dB or more, most often too low. Use --nli egn.",
    "egn_error": "the EGN model's numerical error may be above 0.1 dB of NLI. Raise Egn(effort=...) in Python.",
    "high_gain": f"an amplifier between two spans gives over {MAX_USUAL_GAIN_DB:g} dB of gain, which few real ones "
    "can. Shorten the span, or add pumps.",
}


class Warnings(eqx.Module):
    """For each cause, the channels that it affects: boolean arrays of shape (channels,).

    `Result.warning_messages()` says them in words. `docs/accuracy.md` gives each one's threshold.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5, max_output_dbm=7)))
        >>> flags = ji.evaluate(link, throw=False).warnings
        >>> [cause for cause, channels in flags.as_dict().items() if channels.any()]
        ['amplifier_overload']
    """

    poor_fit: Bool[Array, " channels"]
    low_dispersion: Bool[Array, " channels"]
    four_wave_mixing: Bool[Array, " channels"]
    span_coherence: Bool[Array, " channels"]
    ase_depletion: Bool[Array, " channels"]
    strong_nli: Bool[Array, " channels"]
    curve_past_end: Bool[Array, " channels"]
    pump_in_channel: Bool[Array, " channels"]
    amplifier_overload: Bool[Array, " channels"]
    format_bound: Bool[Array, " channels"]
    published_spm: Bool[Array, " channels"]
    profile_mismatch: Bool[Array, " channels"]
    _curves: Bool[Array, " curves"] = eqx.field(repr=False)  # which ones, in the order of CURVES
    unlike_sections: Bool[Array, " channels"] = _UNSET
    pump_mixing: Bool[Array, " channels"] = _UNSET
    modulation_format: Bool[Array, " channels"] = _UNSET
    egn_error: Bool[Array, " channels"] = _UNSET
    high_gain: Bool[Array, " channels"] = _UNSET

    def as_dict(self) -> dict[str, Bool[Array, " channels"]]:
        """Return each cause's array by its name."""
        return {name: getattr(self, name) for name in _SENTENCES if getattr(self, name) is not None}

    def any(self) -> Bool[Array, ""]:
        """Return whether there is any warning. For a batch, that is one answer for each point."""
        return jnp.any(jnp.stack(list(self.as_dict().values())), axis=(0, -1))


class SpanFlags(NamedTuple):
    """The warnings that arise in one span."""

    by_cause: Mapping[str, Bool[Leaf, " channels"]]
    past_end: Bool[Array, "curves channels"]  # in the order of CURVES


def span_flags(link: PackedLink, solved: SolvedStage) -> SpanFlags:
    fiber, amplified = jax.lax.stop_gradient((solved.fiber, solved.amplified))
    channels = fiber.channels
    pump_gap_thz = jnp.abs(fiber.waves.frequency_thz[channels.count :, None] - channels.frequency_thz)
    is_pump_inside = (pump_gap_thz < channels.symbol_rate_gbd / 2e3) & (fiber.span.pumps.power_mw[:, None] > 0)
    # The last amplifier only feeds the receiver, which needs far less than the launch.
    feeds_a_span = (solved.stage.repeat > 1) | (solved.stage.next_span < link.stages.next_span[-1])
    by_cause: dict[str, Leaf] = {
        "ase_depletion": ~(ase_depletion_db(fiber) <= _MOST_DEPLETION_DB),
        "pump_in_channel": jnp.any(is_pump_inside, axis=0),
        "pump_mixing": matched_to_a_pump(fiber),
        "profile_mismatch": jnp.broadcast_to(fiber.measured_gap_db > _MOST_MEASURED_GAP_DB, channels.count),
        "amplifier_overload": amplified.overload_db > 1e-4,
        "high_gain": feeds_a_span & (amplified.total_gain_db > MAX_USUAL_GAIN_DB),
    }
    in_fibers = jnp.any(jax.vmap(lambda each: _past_end(fiber, each))(fiber.span.fibers), axis=0)
    return SpanFlags(by_cause, jnp.concatenate([in_fibers, _past_end(fiber, fiber.span), amplified.past_end > 0]))


def _past_end(solved: SolvedSpan, record: Fiber | Span) -> Bool[Array, "curves channels"]:
    """A curve that ends before a pump bears on every channel."""
    count = solved.channels.count
    rows = []
    for key in curve_keys(type(record)):
        curve = getattr(record, key)
        read_at = number_fields(type(record))[key].read_at
        is_past = is_past_end(None if read_at == "offsets" else curve, solved.waves.frequency_thz)
        row = np.zeros(count, bool) if read_at == "pumps" else is_past[:count]
        if read_at != "channels" and isinstance(is_past, jax.Array):
            row = row | jnp.any(is_past[count:] & (solved.span.pumps.power_mw > 0))
        if isinstance(record, Fiber) and key == "effective_area_um2":  # it only scales the Raman gain from a reference
            row = (row | is_past_end(curve, raman_reference_thz(record))) & is_given(record.raman_reference_nm)
        rows.append(row)
    return jnp.stack(rows)


def find_warnings(
    spans: SpanFlags, nli: Interference, noise: Float[Array, " channels"], counted: Bool[Array, " channels"]
) -> Warnings:
    """`spans` has a leading axis for the stages, and `noise` is every noise together, as a ratio to the signal."""
    matters = nli.total + nli.errors.four_wave_mixing > _FAINTEST_NLI
    errors = jax.tree.map(lambda error: error * matters, nli.errors)
    curves = jnp.any(spans.past_end, axis=0) & counted
    # A fitted model's errors can add up. The blame goes to each that makes a good part of the sum.
    fit_errors = errors.poor_fit + errors.low_dispersion
    is_off = fit_errors > _CLOSED_FORM_SHARE * errors.total
    flags = {cause: jnp.any(flags, axis=0) for cause, flags in spans.by_cause.items()} | {
        "poor_fit": is_off & (2 * errors.poor_fit > errors.low_dispersion),
        "low_dispersion": is_off & (2 * errors.low_dispersion > errors.poor_fit),
        "four_wave_mixing": errors.four_wave_mixing > _MIXING_SHARE * errors.total,
        "span_coherence": matters & (nli.coherence_shortfall > _COHERENCE_SHARE * (nli.spm + nli.xpm)),
        "strong_nli": nli.total > _STRONGEST_NLI,
        "curve_past_end": jnp.any(curves, axis=0),
        "format_bound": matters & (nli.format_excess > _FORMAT_SHARE * (nli.spm + nli.xpm)),
        "published_spm": (fit_errors + errors.published_spm > _CLOSED_FORM_SHARE * errors.total)
        & (3 * errors.published_spm > fit_errors),
        "unlike_sections": errors.unlike_sections > _SECTIONS_SHARE * errors.total,
        "modulation_format": nli.format_error > _FORMAT_SHARE_OF_NOISE * noise,
        "egn_error": nli.numerical_error > _NUMERICAL_SHARE * nli.total,
    }
    return Warnings(**{cause: flag & counted for cause, flag in flags.items()}, _curves=jnp.any(curves, axis=1))


def warning_sentences(warnings: Warnings, frequency_thz: Float[Array | np.ndarray, " channels"]) -> list[str]:
    """A sentence for each cause. Over a batch it names the channels that any point flags."""
    count = frequency_thz.shape[-1]
    keys = np.compress(np.reshape(np.asarray(warnings._curves), (-1, len(CURVES))).any(0), CURVES)
    curves = f"the curve of {keys[0]} is" if len(keys) == 1 else f"the curves of {' and '.join(keys)} are"
    flagged = {
        name: np.flatnonzero(np.asarray(flag).reshape(-1, count).any(0)) for name, flag in warnings.as_dict().items()
    }
    frequencies = np.asarray(frequency_thz).reshape(-1, count)[0]
    return [
        f"{_name_channels(indices, frequencies)}: {_SENTENCES[name].format(curves=curves)}"
        for name, indices in flagged.items()
        if len(indices)
    ]


def _name_channels(indices: np.ndarray, frequency_thz: np.ndarray) -> str:
    """Such as "channels 1-3, 7 (191.350 to 191.650 THz)", counted from 1 in rising frequency."""
    if len(indices) == 1:
        return f"channel {indices[0] + 1} ({frequency_thz[indices[0]]:.3f} THz)"
    runs = np.split(indices + 1, np.flatnonzero(np.diff(indices) > 1) + 1)
    listed = ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_LISTED_RUNS])
    if more := sum(map(len, runs[_LISTED_RUNS:])):
        listed += f" and {more} more"
    return f"channels {listed} ({frequency_thz[indices[0]]:.3f} to {frequency_thz[indices[-1]]:.3f} THz)"
