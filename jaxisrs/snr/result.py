"""What `evaluate` returns."""

import dataclasses
from html import escape
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.link.numbers import is_traced
from jaxisrs.link.record import unchecked
from jaxisrs.snr.validity import Warnings, warning_sentences

if TYPE_CHECKING:
    import pandas as pd

# Most results have no finite value for these, so tables give them a column only where there is one.
OCCASIONAL_KEYS = ("snr_fwm_db", "margin_db")
_ROUNDING_DB = 0.005  # a margin that prints as 0.00 is met
_UNSET: Any = None  # for a later field, in a `Result` that a program builds without it


class Result(eqx.Module):
    """The SNR of each channel at the receiver, split by cause. Arrays have shape (channels,), in rising frequency.

    An SNR is `inf` where that noise is absent, `-inf` for a dark channel, and NaN where `converged` is false.

    Attributes:
        frequency_thz: The channels' frequencies.
        wavelength_nm: Their vacuum wavelengths.
        launch_dbm: The launch into the first span.
        span_gain_db: The first span from end to end, with its connectors and without its amplifier.
        snr_spm_db: From self-phase modulation alone.
        snr_xpm_db: From cross-phase modulation alone.
        snr_nli_db: From those two and four-wave mixing together.
        snr_ase_db: From Raman and amplifier ASE.
        snr_drb_db: From double Rayleigh scattering.
        snr_trx_db: From the transceiver.
        osnr_db: From ASE, in 12.5 GHz.
        gsnr_db: From everything but the transceiver.
        snr_db: From everything.
        throughput_tbps: The sum over channels and both polarizations, a scalar.
        amplifier_output_dbm: Each amplifier's total output, the highest over a span's repeats, shape
            (spans, amplifiers). It is `-inf` where a span has fewer amplifiers than another.
        solver_error_db: The Raman solver's estimate of its largest error in any power, a scalar.
        converged: Whether the input was possible and every solve passed its checks, a scalar.
        warnings: The channels that each `Warnings` cause affects.
        snr_fwm_db: From four-wave mixing alone, which only `Egn` computes.
        margin_db: `snr_db` less the channel's `required_snr_db`. It is `inf` where nothing is required.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> result = ji.evaluate(ji.Link(channels, ji.Span("ssmf", 80, repeat=10, amplifier=ji.Amplifier(5))))
        >>> result
        Result(8 channels, throughput 6.47 Tb/s, SNR 18.90 to 19.06 dB)
        >>> result.to_pandas().shape
        (8, 13)
    """

    frequency_thz: Float[Array, " channels"]
    wavelength_nm: Float[Array, " channels"]
    launch_dbm: Float[Array, " channels"]
    span_gain_db: Float[Array, " channels"]
    snr_spm_db: Float[Array, " channels"]
    snr_xpm_db: Float[Array, " channels"]
    snr_nli_db: Float[Array, " channels"]
    snr_ase_db: Float[Array, " channels"]
    snr_drb_db: Float[Array, " channels"]
    snr_trx_db: Float[Array, " channels"]
    osnr_db: Float[Array, " channels"]
    gsnr_db: Float[Array, " channels"]
    snr_db: Float[Array, " channels"]
    throughput_tbps: Float[Array, ""]
    amplifier_output_dbm: Float[Array, "spans amplifiers"]
    solver_error_db: Float[Array, ""]
    converged: Bool[Array, ""]
    warnings: Warnings
    snr_fwm_db: Float[Array, " channels"] = _UNSET
    margin_db: Float[Array, " channels"] = _UNSET

    def warning_messages(self) -> list[str]:
        """Return each warning as a sentence that names the channels, the cause and what to do. Not under `jit`."""
        return warning_sentences(self.warnings, self.frequency_thz)

    def to_pandas(self) -> "pd.DataFrame":
        """Return a row for each channel, numbered from 1. A batch has a row for each point and channel."""
        import pandas as pd

        *batch, count = self.snr_db.shape
        index = pd.RangeIndex(1, count + 1, name="channel")
        if batch:
            index = pd.MultiIndex.from_product([pd.RangeIndex(int(np.prod(batch)), name="point"), index])
        return pd.DataFrame({key: np.asarray(getattr(self, key)).ravel() for key in keys_in(self)}, index)

    def __repr__(self) -> str:
        if not self._is_known():
            return super().__repr__()
        return "\n".join([f"Result({self._headline()})", *(f"  warning: {line}" for line in self.warning_messages())])

    def _repr_html_(self) -> str | None:
        if not self._is_known():
            return None
        warnings = "".join(f"<li>Warning: {escape(line)}</li>" for line in self.warning_messages())
        table = self.to_pandas().to_html(max_rows=8, float_format="{:.2f}".format)
        return f"<p><b>Result:</b> {self._headline()}</p><ul>{warnings}</ul>{table}"

    def _is_known(self) -> bool:
        return not is_traced(self) and getattr(self.converged, "dtype", None) == "bool" and hasattr(self.snr_db, "mean")

    def _headline(self) -> str:
        converged = np.asarray(self.converged)
        snr_db = np.asarray(self.snr_db)
        parts = [f"{snr_db.shape[-1]} channel{'s' * (snr_db.shape[-1] != 1)}"]
        if converged.ndim:
            parts.insert(0, f"{converged.sum():,} of {converged.size:,} points converged")
        elif not converged:
            parts.append("not converged")
        for label, values, unit in (("throughput", np.asarray(self.throughput_tbps), "Tb/s"), ("SNR", snr_db, "dB")):
            if (finite := values[np.isfinite(values)]).size:
                ends = dict.fromkeys(f"{end:.2f}" for end in (finite.min(), finite.max()))
                parts.append(f"{label} {' to '.join(ends)} {unit}")
        if not converged.ndim and (missed := shortfall(self)):
            parts.append(f"but {missed}")
        return ", ".join(parts)


_FIELDS = [field.name for field in dataclasses.fields(Result)]
CHANNEL_KEYS = tuple(_FIELDS[: _FIELDS.index("throughput_tbps")])


def shortfall(result: Result) -> str:
    """What must be said beside the throughput, which counts channels that miss their required SNR too."""
    lit = np.isfinite(np.asarray(result.launch_dbm))
    missed = 0 if result.margin_db is None else np.sum(np.asarray(result.margin_db)[lit] < -_ROUNDING_DB)
    return f"the required SNR is missed in {missed} of {lit.sum()} lit channels" if missed else ""


def without_filler(result: Result, count: int, span_count: int) -> Result:
    """The first `count` channels and `span_count` spans. A program would compile for each, so the host cuts them."""
    if (count, span_count) == (len(result.snr_db), len(result.amplifier_output_dbm)):
        return result
    columns = {key: np.asarray(getattr(result, key))[:count] for key in CHANNEL_KEYS + OCCASIONAL_KEYS}
    columns["amplifier_output_dbm"] = np.asarray(result.amplifier_output_dbm)[:span_count]
    flags = {cause: np.asarray(flag)[:count] for cause, flag in result.warnings.as_dict().items()}
    raised = {cause: flag for cause, flag in flags.items() if flag.any()}
    # Each array takes long to hand to JAX, so the causes that flag nothing share one.
    columns, raised, clear = jax.device_put((columns, raised, np.zeros(count, bool)))
    warnings = unchecked(result.warnings, **dict.fromkeys(flags, clear) | raised)
    return unchecked(result, warnings=warnings, **columns)


def messages_by_cause(result: Result) -> dict[str, str]:
    causes = [cause for cause, flags in result.warnings.as_dict().items() if np.any(np.asarray(flags))]
    return dict(zip(causes, result.warning_messages(), strict=True)) if causes else {}


def keys_in(result: Result) -> tuple[str, ...]:
    """The keys by channel that a table of this result shows."""
    columns = {key: getattr(result, key) for key in OCCASIONAL_KEYS}
    return (
        *CHANNEL_KEYS,
        *(key for key, column in columns.items() if column is not None and np.isfinite(np.asarray(column)).any()),
    )
