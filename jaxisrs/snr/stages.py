"""`span_budget` and `raman_profile`: the line span by span."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.constants import DB_PER_NEPER, LENGTH_SLACK, PLANCK_W_PER_THZ2
from jaxisrs.errors import InputError, expect
from jaxisrs.line.packing import PackedLink, list_stages, pack
from jaxisrs.line.profile import Profile
from jaxisrs.line.propagation import SolvedStage, propagate
from jaxisrs.line.status import NODE_COUNTS, Status, is_possible, refine, status_of, within_ranges
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf, Numbers, array_module, as_vector, is_traced
from jaxisrs.link.record import unchecked
from jaxisrs.link.stacking import stack_padded
from jaxisrs.nli.model import AbstractNli
from jaxisrs.numerics.arrays import divide, from_db, pick, standard_promotion, to_db
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.numerics.failures import nan_unless
from jaxisrs.raman.solver import SolvedSpan, solve
from jaxisrs.snr.evaluation import Model, runnable

_UNSET: Any = None  # for a later field, in a `SpanBudget` that a program builds without it


class SpanBudget(eqx.Module):
    """Each span's powers, gains and noises, with shape (spans, channels). Repeats are included.

    Each SNR is that from one span's share of a noise. As ratios, the spans' shares add up to the line's in `Result`.

    Attributes:
        frequency_thz: The channels' frequencies, shape (channels,).
        input_dbm: The launch, before the input connector.
        output_dbm: The power after the output connector, before the amplifier.
        on_off_gain_db: The output with the span's pumps on, over that with them off, at the same launch.
        effective_noise_figure_db: That of a lumped amplifier at the span's end with the same on-off gain and the same
            Raman ASE. It can be negative.
        snr_raman_ase_db: From the ASE that arises in the fiber.
        snr_amplifier_ase_db: From that of the amplifier after it.
        snr_ase_db: From both.
        snr_drb_db: From double Rayleigh scattering.
        residual_pump_mw: What is left of each pump at the far end of the fiber, before the connector, shape
            (spans, pumps). It is 0 where a span has fewer pumps than another.
        snr_spm_db: From self-phase modulation. What coherence adds is shared among the spans in proportion.
        snr_xpm_db: From cross-phase modulation, and likewise for what the modulation formats take away.
        snr_nli_db: From both. These three are `None` for `nli=None`.

    Examples:
        >>> budget = ji.span_budget(ji.example("c-band").link)
        >>> budget.output_dbm.shape == budget.snr_nli_db.shape
        True
    """

    frequency_thz: Float[Array, " channels"]
    input_dbm: Float[Array, "spans channels"]
    output_dbm: Float[Array, "spans channels"]
    on_off_gain_db: Float[Array, "spans channels"]
    effective_noise_figure_db: Float[Array, "spans channels"]
    snr_raman_ase_db: Float[Array, "spans channels"] = _UNSET
    snr_amplifier_ase_db: Float[Array, "spans channels"] = _UNSET
    snr_ase_db: Float[Array, "spans channels"] = _UNSET
    snr_drb_db: Float[Array, "spans channels"] = _UNSET
    residual_pump_mw: Float[Array, "spans pumps"] = _UNSET
    snr_spm_db: Float[Array, "spans channels"] = _UNSET
    snr_xpm_db: Float[Array, "spans channels"] = _UNSET
    snr_nli_db: Float[Array, "spans channels"] = _UNSET


@standard_promotion()
def span_budget(
    link: Link,
    *,
    throw: bool = True,
    nodes: int | None = None,
    nli: AbstractNli | str | None = "closed-form",
    coherent: bool = True,
) -> SpanBudget:
    """Compute each span's powers, its Raman gain, its share of every noise, and what is left of its pumps.

    The arguments are as in `evaluate`, and it works under the same transformations. `nli=None` leaves out the NLI,
    which is quicker. `Egn` gives no span a share of its own, since there every span beats with every other.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, pumps=ji.Pumps(1450, 300, "backward"), amplifier=ji.Amplifier(5))
        >>> budget = ji.span_budget(ji.Link(channels, span))
        >>> print(f"{budget.on_off_gain_db.mean():.1f} dB, with {budget.residual_pump_mw[0, 0]:.1f} mW left")
        9.2 dB, with 3.6 mW left
    """
    packed = pack(expect("link", link, Link))
    model = None if nli is None else runnable(Model(nli, coherent))
    if model and not model.nli._is_span_by_span:
        raise InputError(f"{model.nli._name} gives no span a share of its own: choose another nli, or nli=None")
    valid = is_possible(packed) & (model.nli._fits(packed, throw) if model else True)
    compute = partial(_budget, within_ranges(packed), model, valid, link.span_count)
    return refine(packed, compute, nodes, throw, nli_name=model.nli._name if model else "")


@quick_jit
def _budget(
    link: PackedLink, model: Model | None, valid: Bool[Leaf, ""], span_count: int, node_count: int
) -> tuple[SpanBudget, Array]:
    nli_model = model and model.nli._for_link(link)

    def visit(sums: object, solved: SolvedStage) -> tuple[object, tuple]:
        sums, nli = nli_model._add_stage(sums, link, solved.stage, solved.fiber) if nli_model else (None, None)
        unpumped = _without_pumps(solved.fiber, link.lit)
        noises = {"snr_raman_ase_db": solved.raman_ase, "snr_amplifier_ase_db": solved.amplified.noise}
        noises |= {"snr_ase_db": solved.raman_ase + solved.amplified.noise, "snr_drb_db": solved.rayleigh}
        return sums, (_powers(solved, unpumped, link.lit), noises, nli, unpumped.error_db)

    _, checks, sums, kept = propagate(link, node_count, visit, nli_model and nli_model._empty_sums(link))
    powers, noises, by_stage, unpumped_error_db = kept
    is_nli_valid = True
    if model and nli_model:
        nli = nli_model._interference(link, sums, by_stage, model.coherent)
        unscaled = jnp.sum(link.stages.repeat[:, None, None] * by_stage, axis=0)
        spm, xpm = jnp.unstack(by_stage * divide(jnp.stack([nli.spm, nli.xpm]), unscaled), axis=1)
        noises |= {"snr_spm_db": spm, "snr_xpm_db": xpm, "snr_nli_db": spm + xpm}
        is_nli_valid = nli.is_valid

    checks = checks._replace(error_db=jnp.maximum(checks.error_db, jnp.max(unpumped_error_db)))
    status = status_of(valid, checks, jnp.all(powers["effective_noise_figure_db"] < jnp.inf), is_nli_valid)
    values = powers | {key: jnp.where(link.lit, -to_db(noise), -jnp.inf) for key, noise in noises.items()}
    stage_of_span = jnp.searchsorted(
        jnp.cumsum(link.stages.repeat), jnp.arange(span_count), "right", method="compare_all"
    )
    by_span = nan_unless(status == Status.SOLVED, {key: value[stage_of_span] for key, value in values.items()})
    return SpanBudget(jnp.asarray(link.channels.frequency_thz), **by_span), status


def _without_pumps(solved: SolvedSpan, lit: Bool[Leaf, " channels"]) -> SolvedSpan:
    by_pump = {key: getattr(solved.span, key) for key in ("pumps", "has_pump", "forward")}
    span = unchecked(solved.span, **jax.tree.map(lambda leaf: leaf[:0], by_pump))
    return solve(span, solved.channels, solved.launch_dbm, lit, solved.grid.node_count)


def _powers(solved: SolvedStage, unpumped: SolvedSpan, lit: Bool[Leaf, " channels"]) -> dict[str, Array]:
    fiber = solved.fiber
    on_off_db = fiber.gain_db - unpumped.gain_db
    photon_w = PLANCK_W_PER_THZ2 * fiber.channels.frequency_thz * fiber.channels.symbol_rate_gbd / 1e3
    noise_figure = solved.raman_ase * from_db(fiber.launch_dbm + unpumped.gain_db - 30) / photon_w + from_db(-on_off_db)
    pump_w = fiber.power_w[..., fiber.channels.count :]
    return {
        "input_dbm": jnp.where(lit, fiber.launch_dbm, -jnp.inf),
        "output_dbm": jnp.where(lit, fiber.launch_dbm + fiber.gain_db, -jnp.inf),
        "on_off_gain_db": on_off_db,
        "effective_noise_figure_db": to_db(noise_figure),
        "residual_pump_mw": 1e3 * jnp.where(fiber.span.forward, pump_w[-1, -1], pump_w[0, 0]),
    }


@standard_promotion()
def raman_profile(
    link: Link, *, throw: bool = True, nodes: int | None = None, z_km: Numbers | Sequence[Numbers] | None = None
) -> tuple[Profile, ...]:
    """Solve the Raman equations: every wave's power along each span.

    Args:
        link: The `Link`.
        throw: As in `evaluate`. Without it, a failed solve gives NaN.
        nodes: The number of solver nodes between point losses and joints; 129 unless more are needed.
        z_km: The distances to sample at: one list for all spans, or a list for each entry of `link.spans`. At a point
            loss the power is that before it. `None` gives the solver's own nodes, which move with the pump powers, so
            give `z_km` to compare or to differentiate profiles.

    Returns:
        A `Profile` for each span, repeats included.

    Examples:
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> span = ji.Span("ssmf", 80, pumps=ji.Pumps(1450, 300, "backward"), amplifier=ji.Amplifier(5))
        >>> (profile,) = ji.raman_profile(ji.Link(channels, span), z_km=[40, 80])
        >>> print(profile.power_dbm[0].round(1))
        [-7.1 -7. ]
    """
    packed = pack(expect("link", link, Link))
    distances = None if z_km is None else _distances_km(z_km, link)
    compute = partial(
        _profiles, within_ranges(packed), stack_padded(distances) if distances else None, is_possible(packed)
    )
    stacked = refine(packed, compute, nodes, throw, NODE_COUNTS[2:])
    profiles: list[Profile] = []
    for stage, (index, count, _) in enumerate(list_stages(link)):
        span = link.spans[index]
        own_km, frequency_thz, input_dbm, gain_db = pick(stacked, stage)
        waves = link.channels.count + span.pumps.count
        own = len(distances[index]) if distances else len(span.losses.db) + len(span.all_sections)  # samples, or pieces
        fields = (
            own_km[:own].ravel(),
            frequency_thz[:waves],
            input_dbm[:waves],
            gain_db[:waves, :own].reshape(waves, -1),
        )
        profiles += [Profile(*fields, link.channels.count, span.pumps.direction)] * count
    return tuple(profiles)


def _distances_km(z_km: Numbers | Sequence[Numbers], link: Link) -> list[Float[Leaf, " samples"]]:
    """For each entry of `link.spans`."""
    listed: Sequence[object] = [z_km] * len(link.spans)
    if isinstance(z_km, list | tuple) and z_km and all(map(np.ndim, z_km)):
        listed = z_km
    if len(listed) != len(link.spans):
        raise InputError(f"z_km has {len(listed)} lists for {len(link.spans)} in spans: give one, or one for each")
    distances = [as_vector("z_km", each) for each in listed]
    for index, (own_km, span) in enumerate(zip(distances, link.spans, strict=True)):
        length_km = span.total_length_km
        if not len(own_km) or not (is_traced(own_km, length_km) or _are_inside(own_km, length_km)):
            raise InputError(f"z_km must hold distances inside spans[{index}], from 0 to its length_km = {length_km}")
    return distances


def _are_inside(z_km: Float[Leaf, "... samples"], length_km: Float[Leaf, "..."]) -> Bool[Leaf, ""]:
    return array_module(z_km, length_km).all((z_km >= 0) & (z_km <= length_km[..., None] * (1 + LENGTH_SLACK)))


@quick_jit
def _profiles(
    link: PackedLink, z_km: Float[Array, "spans samples"] | None, valid: Bool[Leaf, ""], node_count: int
) -> tuple[tuple[Array, ...], Array]:
    def visit(_: None, solved: SolvedStage) -> tuple[None, tuple[Array, ...]]:
        fiber = solved.fiber
        at_input = fiber.log_gain[0, 0]
        own_km = fiber.grid.z_km
        log_rho = fiber.log_gain - at_input
        if z_km is not None:
            own_km = pick(z_km, solved.stage.span)
            log_rho = fiber.grid.interpolate(log_rho, own_km / fiber.grid.length_km)
        input_dbm = to_db(fiber.waves.launch_w) + 30 + DB_PER_NEPER * at_input
        return None, (own_km, fiber.waves.frequency_thz, input_dbm, DB_PER_NEPER * jnp.moveaxis(log_rho, -1, 0))

    _, checks, _, kept = propagate(link, node_count, visit, None)
    own_km, frequency_thz, *powers = kept
    status = status_of(
        valid if z_km is None else valid & _are_inside(z_km, link.spans.length_km), checks, jnp.array(True)
    )
    return (own_km, frequency_thz, *nan_unless(status == Status.SOLVED, powers)), status
