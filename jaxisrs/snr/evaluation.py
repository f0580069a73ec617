"""A `Link` in, a `Result` out."""

import reprlib
import warnings
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, ValidityWarning, as_flag, expect
from jaxisrs.line.packing import pack, with_round_shapes
from jaxisrs.line.profile import Profile, stack_measured
from jaxisrs.line.propagation import Propagation, propagate
from jaxisrs.line.status import NODE_COUNTS, Status, is_possible, known, refine, status_of, within_ranges
from jaxisrs.link import Link
from jaxisrs.link.numbers import is_traced
from jaxisrs.link.ranges import RANGES, checked_scalar
from jaxisrs.link.stacking import Line
from jaxisrs.nli.closed_form import ClosedForm, Published
from jaxisrs.nli.egn.model import Egn
from jaxisrs.nli.formats import bits_per_symbol
from jaxisrs.nli.integral import Integral, check_prepared
from jaxisrs.nli.model import NliModel, SpanModel
from jaxisrs.numerics.arrays import fresh, from_db, to_db
from jaxisrs.numerics.compiling import is_staging, quick_jit
from jaxisrs.numerics.failures import nan_unless
from jaxisrs.snr.result import CHANNEL_KEYS, OCCASIONAL_KEYS, Result
from jaxisrs.snr.validity import find_warnings, warning_sentences

# Cutting on the host takes 2 ms. A program is far quicker, but must be compiled for each count of channels.
_CUTS_ON_THE_HOST = 20

_cuts_by_count: Counter[int] = Counter()

MODELS = {"closed-form": ClosedForm, "published": Published, "integral": Integral, "egn": Egn}

OSNR_BANDWIDTH_THZ = 0.0125


def first_channels(result: Result, count: int) -> Result:
    _cuts_by_count[count] += 1
    if _cuts_by_count[count] > _CUTS_ON_THE_HOST:
        return _compiled_cut(result, count)
    return jax.device_put(_cut(jax.device_get(result), count))


def _cut(result: Result, count: int) -> Result:
    columns = [*(getattr(result, key) for key in CHANNEL_KEYS + OCCASIONAL_KEYS), *result.warnings.as_dict().values()]
    cut = {id(column): column[:count] for column in columns}
    return jax.tree.map(lambda leaf: cut.get(id(leaf), leaf), result)


_compiled_cut = jax.jit(_cut, static_argnums=1)


def as_model(nli: Any) -> NliModel:
    if isinstance(nli, str) and nli in MODELS:
        return MODELS[nli]()
    if not isinstance(nli, NliModel):
        classes = ", ".join(f"{model.__name__}()" for model in MODELS.values())
        raise InputError(f"nli = {reprlib.repr(nli)}: expected {classes}, or one of {', '.join(MODELS)}")
    return nli


class _Options(NamedTuple):
    coherent: Any
    gap_db: Any
    droop: Any


def evaluate(
    link: Link,
    *,
    nli: NliModel | str = ClosedForm(),  # noqa: B008 (immutable)
    coherent: bool = True,
    gap_db: Any = 0.0,
    throw: bool = True,
    profile: Profile | Sequence[Profile] | None = None,
    nodes: int | None = None,
    droop: bool = False,
) -> Result:
    """Compute each channel's SNR, and the throughput. It is pure, and works under `jit`, `vmap`, `grad` and `jacfwd`.

        1/SNR = SPM + XPM + ASE + double Rayleigh + transceiver,      throughput = 2 Σ B log2(1 + SNR/gap)

    Args:
        link: The `Link`.
        nli: `ClosedForm()`, `Published()`, `Integral()` or `Egn()`, or the name `"closed-form"`, `"published"`,
            `"integral"` or `"egn"`.
        coherent: Whether SPM adds coherently from span to span.
        gap_db: Lowers each SNR in the throughput, for codes that fall short of capacity.
        throw: Whether a failed solve raises, and warnings are issued. Nothing can raise under `jit` or `vmap`. There,
            as with `throw=False`, a failure gives NaN and `converged == False`.
        profile: A measured `Profile` in place of the channels' solved one: one for all spans, one for each entry of
            `link.spans`, or one for each span with its repeats, as `raman_profile` returns them.
        nodes: The number of solver nodes along a span. `None` starts with 33 and, outside `jit` and `vmap`, refines
            until the error is below 0.005 dB. Inside them, give 65 for watts of pump power on a long span.
        droop: Whether noise takes a share of each amplifier's power. Over N spans the sum n of the optical noises then
            counts as (1 + n/N)^N − 1 in the GSNR and the SNR.

    Raises:
        InputError: A `ValueError`, for bad input.
        SolveError: If the Raman equations found no solution that passed its checks.
    """
    by_repeat = isinstance(profile, list | tuple) and len(profile) > len(expect("link", link, Link).spans)
    line = pack(expect("link", link, Link), by_repeat)
    gap_db = checked_scalar("gap_db", gap_db)
    model, profile = fresh((as_model(nli), profile))
    options = _Options(as_flag("coherent", coherent), gap_db, as_flag("droop", droop))
    measured, covers = (None, True) if profile is None else stack_measured(profile, line, by_repeat)
    valid = is_possible(line) & check_prepared(model, line, throw) & covers & RANGES["gap_db"].holds(gap_db)

    # Samples may hold detail that a solved profile lacks.
    node_counts = NODE_COUNTS if profile is None else NODE_COUNTS[2:]
    arguments = (model, options, measured, valid)
    if is_staging(jax.tree.leaves((line, arguments))) or not _takes_any_shape(model):
        result = refine(line, partial(_evaluate, within_ranges(line), *arguments), nodes, throw, node_counts)
    else:
        padded = refine(line, partial(_evaluate, with_round_shapes(line), *arguments), nodes, throw, node_counts)
        result = first_channels(padded, line.channels.count)
    if throw and not is_traced(result.warnings) and (frequency_thz := known(result.frequency_thz)) is not None:
        for message in warning_sentences(result.warnings, frequency_thz):
            warnings.warn(message, ValidityWarning, stacklevel=2)
    return result


def _takes_any_shape(model: NliModel) -> bool:
    """Whether dark channels leave the model's numbers exactly as they are, and it holds nothing of the line's shape."""
    return isinstance(model, SpanModel) and not jax.tree.leaves(model)


@partial(quick_jit, static_argnums=5)
def _evaluate(
    line: Line, model: NliModel, options: _Options, measured: Profile | None, valid: Array, node_count: int
) -> tuple[Result, Array]:
    channels = line.channels
    propagation = propagate(line, node_count, measured)
    crossing, inner, last = propagation
    nli = model._interference(line, crossing, options.coherent)
    counts = line.stages.repeat[:, None]
    ase = jnp.sum(counts * crossing.raman_ase + (counts - 1) * inner.noise + last.noise, axis=0)
    rayleigh = jnp.sum(counts * crossing.double_rayleigh, axis=0)
    transceiver = from_db(-jnp.asarray(channels.transceiver_snr_db))
    optical = _drooped(nli.total + ase + rayleigh, jnp.sum(line.stages.repeat), options.droop & line.lit)
    noises = {
        "snr_spm_db": nli.spm,
        "snr_xpm_db": nli.xpm,
        "snr_fwm_db": nli.fwm,
        "snr_nli_db": nli.total,
        "snr_ase_db": ase,
        "snr_drb_db": rayleigh,
        "snr_trx_db": transceiver,
        "osnr_db": ase * OSNR_BANDWIDTH_THZ / line.bandwidth_thz,
        "gsnr_db": optical,
        "snr_db": optical + transceiver,
    }
    snrs_db = jnp.where(line.lit, -to_db(jnp.stack(list(noises.values()))), -jnp.inf)
    bits = bits_per_symbol(from_db(-options.gap_db) / (optical + transceiver), channels.modulation)
    values = dict(zip(noises, snrs_db, strict=True)) | {
        "margin_db": jnp.where(line.lit, snrs_db[-1] - channels.required_snr_db, -jnp.inf),
        "span_gain_db": crossing.gain_db[0],
        "throughput_tbps": 2 * jnp.sum(jnp.where(line.lit, line.bandwidth_thz * bits, 0)),
        "amplifier_output_dbm": _amplifier_output_dbm(line, propagation),
    }

    finite = jnp.all(jnp.isfinite(optical) | ~line.lit)
    status = status_of(valid, crossing.solution.error_db, finite)
    converged = status == Status.SOLVED
    cautions = find_warnings(line, propagation, nli, optical + transceiver)
    return Result(
        frequency_thz=jnp.asarray(channels.frequency_thz),
        wavelength_nm=jnp.asarray(LIGHT_SPEED_NM_THZ / channels.frequency_thz),
        launch_dbm=jnp.where(line.lit, crossing.launch_dbm[0], -jnp.inf),
        solver_error_db=jnp.max(crossing.solution.error_db),
        converged=converged,
        warnings=jax.tree.map(lambda flag: flag & converged, cautions),
        **nan_unless(converged, values),
    ), status


def _drooped(noise: Float[Array, " channels"], span_count: Array, applies: Array) -> Float[Array, " channels"]:
    """(1 + n/N)^N − 1 where it applies. Elsewhere it could overflow, and spoil the gradient."""
    drooped = jnp.expm1(span_count * jnp.log1p(jnp.where(applies, noise, 0) / span_count))
    return jnp.where(applies, drooped, noise)


def _amplifier_output_dbm(line: Line, propagation: Propagation) -> Float[Array, "spans amplifiers"]:
    inner_dbm = propagation.inner.output_dbm
    last_dbm = propagation.last.output_dbm
    by_stage = jnp.where((line.stages.repeat[:, None] > 1) & (inner_dbm > last_dbm), inner_dbm, last_dbm)
    return jax.ops.segment_max(by_stage, line.stages.span, len(line.spans.length_km), indices_are_sorted=True)
