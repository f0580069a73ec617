"""A `Link` in, a `Result` out."""

import reprlib
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError, OwnModelError, SolveError, ValidityWarning, as_flag, expect
from jaxisrs.line.packing import PackedLink, pack, with_idle_stages
from jaxisrs.line.profile import Profile, stack_measured
from jaxisrs.line.propagation import SolvedStage, propagate
from jaxisrs.line.status import NODE_COUNTS, Status, is_possible, known, refine, status_of, within_ranges
from jaxisrs.link import Link
from jaxisrs.link.link import own_amplifiers
from jaxisrs.link.numbers import Leaf, as_leaf, is_traced
from jaxisrs.link.ranges import RANGES, Range
from jaxisrs.link.record import Record, number, unchecked
from jaxisrs.nli.closed_form import ClosedForm, Published
from jaxisrs.nli.egn.model import Egn
from jaxisrs.nli.formats import bits_per_symbol
from jaxisrs.nli.integral import Integral
from jaxisrs.nli.model import AbstractNli, LineModel, OwnModel
from jaxisrs.numerics.arrays import fresh, from_db, standard_promotion, to_db
from jaxisrs.numerics.compiling import is_staging, optimization_level, quick_jit
from jaxisrs.numerics.failures import nan_unless
from jaxisrs.snr.result import Result, without_filler
from jaxisrs.snr.validity import SpanFlags, find_warnings, span_flags, warning_sentences

OSNR_BANDWIDTH_THZ = 0.0125
NLI_MODELS = {"closed-form": ClosedForm, "published": Published, "integral": Integral, "egn": Egn}


class Model(Record):
    """The `[model]` table of a scenario: the options of `evaluate`.

    Args:
        nli: `"closed-form"`, `"published"`, `"integral"` or `"egn"`. It may be an `AbstractNli`, though not in a file.
        coherent: Whether SPM adds coherently from span to span.
        gap_db: How far the coding falls short of capacity, in dB of SNR.
        droop: Whether noise takes a share of each amplifier's power, as it does on a long line.

    Examples:
        >>> ji.example("c-band").replace(model=ji.Model(nli="integral", gap_db=1.5)).model
        Model(nli='integral', coherent=True, gap_db=1.5, droop=False)
    """

    nli: Any = "closed-form"
    coherent: bool = True
    gap_db: float = number(Range((0, 30)), 0.0)
    droop: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.nli, AbstractNli) and not (isinstance(self.nli, str) and self.nli in NLI_MODELS):
            classes = ", ".join(f"{model.__name__}()" for model in NLI_MODELS.values())
            raise InputError(
                f"nli = {reprlib.repr(self.nli)}: expected one of {', '.join(NLI_MODELS)}, "
                f"or in Python {classes} or an AbstractNli"
            )
        self._convert_numbers()
        as_flag("coherent", self.coherent)
        as_flag("droop", self.droop)
        for key, value in vars(self).items():
            if isinstance(value, Leaf | np.generic) and not is_traced(value):
                setattr(self, key, value.item())

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


def runnable(model: Model) -> Model:
    """The model as a program takes it: with a `LineModel` for `nli`, and arrays, whose values compile nothing."""
    nli = NLI_MODELS[model.nli]() if isinstance(model.nli, str) else model.nli
    if not isinstance(nli, LineModel) or not type(nli).__call__.__module__.startswith("jaxisrs."):
        nli = OwnModel(nli)
    options = {
        key: value if is_traced(value) else np.asarray(value) for key, value in vars(model).items() if key != "nli"
    }
    return unchecked(model, nli=fresh(nli), **options)


def evaluate(
    link: Link,
    *,
    nli: AbstractNli | str = ClosedForm(),  # noqa: B008 (immutable)
    coherent: bool = True,
    gap_db: float = 0.0,
    throw: bool = True,
    profile: Profile | Sequence[Profile] | None = None,
    nodes: int | None = None,
    droop: bool = False,
) -> Result:
    """Compute each channel's SNR, and the throughput. It is pure, and works under `jit`, `vmap`, `grad` and `jacfwd`.

        1/SNR = SPM + XPM + ASE + double Rayleigh + transceiver,      throughput = 2 Σ B log2(1 + SNR/gap)

    Args:
        link: The `Link`.
        nli: `ClosedForm()`, `Published()`, `Integral()`, `Egn()` or an `AbstractNli` of your own, or the name
            `"closed-form"`, `"published"`, `"integral"` or `"egn"`.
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

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, repeat=10, amplifier=ji.Amplifier(5)))
        >>> print(f"{ji.evaluate(link).snr_db.min():.1f} dB")
        18.9 dB
    """
    model = Model(nli, coherent, gap_db, droop)
    result = evaluate_with(expect("link", link, Link), model, throw, nodes, profile, may_be_masked=True)
    if throw and not is_traced(result.warnings) and (frequency_thz := known(result.frequency_thz)) is not None:
        for message in warning_sentences(result.warnings, frequency_thz):
            warnings.warn(message, ValidityWarning, stacklevel=2)
    return result


@standard_promotion()
def evaluate_with(
    link: Link,
    model: Model,
    throw: bool = False,
    nodes: int | None = None,
    profile: Profile | Sequence[Profile] | None = None,
    may_be_masked: bool = False,
) -> Result:
    """`evaluate` with its options as one value, and with no warning issued.

    `may_be_masked` keeps impossible input from spreading NaN in a gradient, which takes longer to compile.
    """
    model = runnable(model)
    rounds = model.nli._takes_filler and not is_staging(jax.tree.leaves((link, model, profile)))
    packed = pack(link, rounds=rounds, by_repeat=isinstance(profile, list | tuple) and len(profile) > len(link.spans))
    measured, covers = (None, True) if profile is None else stack_measured(fresh(profile), packed)
    valid = (
        is_possible(packed)
        & model.nli._fits(packed, throw)
        & covers
        & RANGES["gap_db"].holds(as_leaf("gap_db", model.gap_db))
    )
    # Samples may hold detail that a solved profile lacks.
    node_counts = NODE_COUNTS if profile is None else NODE_COUNTS[2:]
    if rounds and profile is None:
        packed = with_idle_stages(packed)
    computed = within_ranges(packed) if may_be_masked and not rounds else packed
    compute = partial(_evaluate, computed, model, measured, valid)
    with nullcontext() if model.nli._is_span_by_span else optimization_level(1):
        result = refine(packed, compute, nodes, throw, node_counts, model.nli._name)
    return without_filler(result, link.channels.count, len(link.spans)) if rounds else result


def check_own_classes(link: Link, model: Model) -> None:
    """Raise, with its name, if a user's class fails on this link. A search or a batch would show only NaN."""
    if own_amplifiers(link) or runnable(model).nli._is_own:
        try:
            evaluate_with(link, model, throw=True)
        except SolveError as error:
            if isinstance(error, OwnModelError):
                raise


class _Kept(NamedTuple):
    """Of each stage."""

    nli: object
    span_gain_db: Float[Array, " channels"]
    output_mw: Float[Array, " channels"]
    flags: SpanFlags


@quick_jit
def _evaluate(
    link: PackedLink, model: Model, measured: Profile | None, valid: Bool[Leaf, ""], node_count: int
) -> tuple[Result, Array]:
    nli_model: LineModel = model.nli._for_link(link)

    def visit(sums: object, solved: SolvedStage) -> tuple[object, _Kept]:
        sums, kept = nli_model._add_stage(sums, link, solved.stage, solved.fiber)
        return sums, _Kept(kept, solved.fiber.gain_db, solved.amplified.output_mw, span_flags(link, solved))

    state, checks, sums, kept = propagate(link, node_count, visit, nli_model._empty_sums(link), measured)
    nli = nli_model._interference(link, sums, kept.nli, jnp.asarray(model.coherent))

    channels = link.channels
    lit = state.lit
    bandwidth_thz = channels.symbol_rate_gbd / 1e3
    transceiver = from_db(-jnp.asarray(channels.transceiver_snr_db))
    optical = _drooped(nli.total + state.ase + state.rayleigh, jnp.sum(link.stages.repeat), model.droop & lit)
    noises = {
        "snr_spm_db": nli.spm,
        "snr_xpm_db": nli.xpm,
        "snr_fwm_db": nli.fwm,
        "snr_nli_db": nli.total,
        "snr_ase_db": state.ase,
        "snr_drb_db": state.rayleigh,
        "snr_trx_db": transceiver,
        "osnr_db": state.ase * OSNR_BANDWIDTH_THZ / bandwidth_thz,
        "gsnr_db": optical,
        "snr_db": optical + transceiver,
    }
    snrs_db = jnp.where(lit, -to_db(jnp.stack(list(noises.values()))), -jnp.inf)
    bits = bits_per_symbol(from_db(-jnp.asarray(model.gap_db)) / (optical + transceiver), channels.modulation)
    values = dict(zip(noises, snrs_db, strict=True)) | {
        "margin_db": jnp.where(lit, snrs_db[-1] - channels.required_snr_db, -jnp.inf),
        "span_gain_db": kept.span_gain_db[0],
        "throughput_tbps": 2 * jnp.sum(jnp.where(lit, bandwidth_thz * bits, 0)),
        "amplifier_output_dbm": _amplifier_output_dbm(link, kept.output_mw),
    }
    status = status_of(valid, checks, jnp.all(jnp.isfinite(optical) | ~lit), nli.is_valid)
    converged = status == Status.SOLVED
    return Result(
        frequency_thz=jnp.asarray(channels.frequency_thz),
        wavelength_nm=jnp.asarray(LIGHT_SPEED_NM_THZ / channels.frequency_thz),
        launch_dbm=jnp.where(lit, link.launch_dbm[0], -jnp.inf),
        solver_error_db=checks.error_db,
        converged=converged,
        warnings=find_warnings(kept.flags, nli, optical + transceiver, lit & converged),
        **nan_unless(converged, values),
    ), status


def _drooped(noise: Float[Array, " channels"], span_count: Array, applies: Array) -> Float[Array, " channels"]:
    """(1 + n/N)^N − 1 where it applies. Elsewhere it could overflow, and spoil the gradient."""
    drooped = jnp.expm1(span_count * jnp.log1p(jnp.where(applies, noise, 0) / span_count))
    return jnp.where(applies, drooped, noise)


def _amplifier_output_dbm(
    link: PackedLink, output_mw: Float[Array, "stages channels"]
) -> Float[Array, "spans amplifiers"]:
    """The highest over each span's repeats."""
    span_count = len(link.carried)
    if len(output_mw) == span_count and link.stage_count is None:
        return to_db(jnp.sum(link.carried * output_mw[:, None], axis=-1))
    by_stage_mw = jnp.sum(jnp.asarray(link.carried)[link.stages.span] * output_mw[:, None], axis=-1)
    highest_mw = jax.ops.segment_max(by_stage_mw, link.stages.span, span_count, indices_are_sorted=True)
    return to_db(jnp.maximum(highest_mw, 0))  # an idle span has no stage, and would be NaN
