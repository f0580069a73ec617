"""Warnings that a result lies near or past the edge of a model's validity."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ, MAX_USUAL_GAIN_DB
from jaxisrs.line.propagation import CURVES, Propagation
from jaxisrs.link.stacking import Line
from jaxisrs.nli.model import Interference

# Each is the share of a channel's NLI that may be in doubt without a warning.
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


def find_warnings(
    line: Line, propagation: Propagation, nli: Interference, noise: Float[Array, " channels"]
) -> Warnings:
    """`noise` is every noise together, as a ratio to the channel's power."""
    crossing, inner, last = propagation
    repeats = line.stages.repeat[:, None] > 1
    matters = nli.total + nli.doubts.four_wave_mixing > _FAINTEST_NLI
    doubts = jax.tree.map(lambda doubt: doubt * matters, nli.doubts)
    amplifier_curves = last.past_end | (inner.past_end & repeats[:, None])
    curves = jnp.any(jnp.concatenate([crossing.past_end, amplifier_curves], axis=1), axis=0) & line.lit
    pump_gap_thz = jnp.abs(LIGHT_SPEED_NM_THZ / line.spans.wavelength_nm[..., None] - line.channels.frequency_thz)
    # A fitted model's errors can add up. The blame goes to each that makes a good part of the sum.
    errors = doubts.poor_fit + doubts.low_dispersion
    doubtful = errors > _CLOSED_FORM_SHARE * doubts.total
    flags = {
        "poor_fit": doubtful & (2 * doubts.poor_fit > doubts.low_dispersion),
        "low_dispersion": doubtful & (2 * doubts.low_dispersion > doubts.poor_fit),
        "four_wave_mixing": doubts.four_wave_mixing > _MIXING_SHARE * doubts.total,
        "span_coherence": matters & (nli.coherence_shortfall > _COHERENCE_SHARE * (nli.spm + nli.xpm)),
        "ase_depletion": ~jnp.all(crossing.depletion_db <= _MOST_DEPLETION_DB, axis=0),
        "strong_nli": nli.total > _STRONGEST_NLI,
        "curve_past_end": jnp.any(curves, axis=0),
        "pump_in_channel": jnp.any(
            (pump_gap_thz < line.bandwidth_thz / 2) & (line.spans.power_mw[..., None] > 0), (0, 1)
        ),
        "amplifier_overload": jnp.any(last.overloaded | (inner.overloaded & repeats), axis=0),
        "format_bound": matters & (nli.format_excess > _FORMAT_SHARE * (nli.spm + nli.xpm)),
        "published_spm": (errors + doubts.published_spm > _CLOSED_FORM_SHARE * doubts.total)
        & (3 * doubts.published_spm > errors),
        "profile_mismatch": jnp.any(crossing.measured_gap_db > _MOST_MEASURED_GAP_DB, axis=0),
        "unlike_sections": doubts.unlike_sections > _SECTIONS_SHARE * doubts.total,
        "pump_mixing": jnp.any(crossing.pump_mixing, axis=0),
        "modulation_format": nli.format_error > _FORMAT_SHARE_OF_NOISE * noise,
        "egn_error": nli.numerical_error > _NUMERICAL_SHARE * nli.total,
        # The last amplifier only feeds the receiver, which needs far less than the launch.
        "high_gain": jnp.any(last.total_gain_db[:-1] > MAX_USUAL_GAIN_DB, axis=0)
        | jnp.any((inner.total_gain_db > MAX_USUAL_GAIN_DB) & repeats, axis=0),
    }
    return Warnings(**{name: flag & line.lit for name, flag in flags.items()}, _curves=jnp.any(curves, axis=1))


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
