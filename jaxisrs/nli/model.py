"""What every NLI model gives `evaluate`."""

from abc import abstractmethod
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxisrs.line.propagation import Crossing
from jaxisrs.link.stacking import Line, Stage
from jaxisrs.nli.dispersion import FOUR_PI2
from jaxisrs.nli.error_estimates import Doubts, coherent_excess, format_error, span_doubts
from jaxisrs.nli.formats import FIRST_SPAN_SHARE, many_span_integral
from jaxisrs.nli.span_view import Overlaps, SpanView
from jaxisrs.numerics.arrays import matmul, pick, thrifty


class Interference(NamedTuple):
    """Ratios to each channel's power."""

    spm: Float[Array, " channels"]
    xpm: Float[Array, " channels"]
    fwm: Float[Array, " channels"]
    doubts: Doubts
    coherence_shortfall: Float[Array, " channels"]  # how much more than n^ε the spans' beats may add
    format_excess: Float[Array, " channels"]  # how much of the format correction its bound took away
    format_error: Float[Array, " channels"] | float = 0.0  # how far the formats may put the paper's model off
    numerical_error: Float[Array, " channels"] | float = 0.0  # the model's own estimate, where it has one

    @property
    def total(self) -> Float[Array, " channels"]:
        return self.spm + self.xpm + self.fwm


class NliModel(eqx.Module):
    @abstractmethod
    def _interference(self, line: Line, crossings: Crossing, coherent: Array) -> Interference:
        """The whole line's interference. `crossings` has a leading axis for the stages."""


class SpanModel(NliModel):
    """A model that computes the paper's integrals for each span on its own."""

    def _interference(self, line: Line, crossings: Crossing, coherent: Array) -> Interference:
        return _sum_over_spans(line, crossings, self._for_line(line), coherent)

    def _for_line(self, line: Line) -> "SpanModel":
        """The model to use on each span of this line."""
        return self

    @abstractmethod
    def _overlaps(self, span: SpanView) -> Overlaps: ...


class _Sums(NamedTuple):
    spm: Float[Array, " channels"]
    xpm: Float[Array, "channels *interferers"]  # for Gaussian symbols, and pair by pair where there are formats
    correction: Float[Array, "channels channels"] | None  # to XPM, for each unit of excess kurtosis
    doubts: Doubts
    beta2_ps2_km: Float[Array, " channels"]


def _sum_over_spans(line: Line, crossings: Crossing, model: SpanModel, coherent: Array) -> Interference:
    span_count = jnp.sum(line.stages.repeat)

    def stage_sums(index: Array) -> _Sums:
        stage: Stage = pick(line.stages, index)
        first_share = jnp.where(index == 0, FIRST_SPAN_SHARE / stage.repeat, 0)
        one = _one_span(line, stage.span, pick(crossings, index), model, first_share, span_count > 1)
        return jax.tree.map(lambda leaf: stage.repeat * leaf, one)

    stage_sums = jax.jit(stage_sums)  # so that finding its shapes and looping over it trace it once
    step = thrifty(lambda sums, index: (jax.tree.map(jnp.add, sums, stage_sums(index)), None), line.pair_count)
    zeros = jax.tree.map(jnp.zeros_like, stage_sums.eval_shape(jnp.zeros((), int)))
    sums, _ = jax.lax.scan(step, zeros, jnp.arange(len(line.stages.repeat)))

    shares = line.stages.repeat / span_count
    loss_per_km = matmul(shares, crossings.loss_per_km)
    length_km = matmul(shares, crossings.solution.grid.length_km)
    epsilon = coherence_exponent(loss_per_km, length_km, sums.beta2_ps2_km / span_count, line.bandwidth_thz)
    spm = sums.spm * jnp.where(coherent, span_count**epsilon, 1)
    shortfall = jnp.where(coherent, coherent_excess(sums.doubts, span_count) - (spm - sums.spm), 0)
    none = jnp.zeros_like(spm)
    if sums.correction is None:
        return Interference(spm, sums.xpm, none, sums.doubts, shortfall, none)
    # At most, every span is corrected as the first is. The asymptotic term can overshoot that.
    correction = jnp.minimum(sums.correction, FIRST_SPAN_SHARE * sums.xpm)
    kurtosis = jnp.asarray(line.channels.excess_kurtosis)
    xpm = jnp.sum(sums.xpm + kurtosis * correction, axis=1)
    excess = jnp.sum(jnp.abs(kurtosis) * (sums.correction - correction), axis=1)
    span_phase = FOUR_PI2 * jnp.abs(sums.beta2_ps2_km) / span_count * length_km * line.bandwidth_thz**2
    xpm_correction = jnp.sum(sums.xpm, axis=1) - xpm
    error = format_error(kurtosis, spm, xpm_correction, shortfall, span_phase, span_count)
    return Interference(spm, xpm, none, sums.doubts, shortfall, excess, jax.lax.stop_gradient(error))


def _one_span(
    line: Line, index: Array, crossing: Crossing, model: SpanModel, first_share: Array, is_one_of_many: Array
) -> _Sums:
    """SPM_i = (16/27) γ² (P_i/B_i)² I_ii and XPM_i = Σ_k (32/27) γ² (P_k/B_k)² I_ik."""
    view = SpanView.of(line, index, crossing)
    geometry = view.geometry
    overlaps = model._overlaps(view)
    count = line.channels.count

    strength = 16 / 27 * view.gamma_per_w_km**2
    density_w_thz = crossing.entering_w[:count] / geometry.bandwidth_thz
    pair_strength = jnp.where(jnp.eye(count, dtype=bool), 0, 2 * strength[:, None] * density_w_thz**2)
    spm = strength * density_w_thz**2 * overlaps.own
    pairs = pair_strength * overlaps.cross
    beta2_ps2_km = geometry.beta2_ps2_km
    if spliced := view.spliced:
        pairs *= spliced.pair_factor(geometry, view.grid, jnp.exp(view.log_rho))
        beta2_ps2_km = matmul(spliced.share, spliced.geometries.beta2_ps2_km)
    doubts = span_doubts(*jax.lax.stop_gradient((view, overlaps, strength, density_w_thz, pairs)))
    if set(line.channels.modulation) == {"gaussian"}:
        return _Sums(spm, matmul(pairs, jnp.ones(count)), None, doubts, beta2_ps2_km)
    asymptotic = pair_strength * many_span_integral(geometry, view.grid.integral(jnp.exp(view.log_rho)))
    return _Sums(spm, pairs, first_share * pairs + is_one_of_many * asymptotic, doubts, beta2_ps2_km)


def coherence_exponent(
    loss_per_km: Float[Array, " channels"],
    length_km: Float[Array, ""],
    beta2_ps2_km: Float[Array, " channels"],
    bandwidth_thz: Float[Array, " channels"],
) -> Float[Array, " channels"]:
    """ε = min(1, 0.3 ln[1 + 6/(αL asinh(π²/2 |β2| B²/α))]). It is 1 without loss or without dispersion."""
    alpha = jnp.maximum(loss_per_km, 1e-8)
    spread = alpha * length_km * jnp.arcsinh(jnp.pi**2 / 2 * jnp.abs(beta2_ps2_km) * bandwidth_thz**2 / alpha)
    return jnp.minimum(1, 0.3 * jnp.log1p(6 / jnp.maximum(spread, 0.1)))
