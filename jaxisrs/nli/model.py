"""What an NLI model must do, and how a line adds up the interference of its spans."""

from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.line.packing import PackedLink, Stage
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.nli.dispersion import FOUR_PI2
from jaxisrs.nli.error_estimates import ErrorEstimates, coherent_excess, estimate_errors, format_error
from jaxisrs.nli.formats import FIRST_SPAN_SHARE, many_span_integral
from jaxisrs.nli.span_view import Integrals, SpanView, UniformSpan
from jaxisrs.numerics.arrays import divide, matmul, standard_promotion
from jaxisrs.numerics.failures import finite_or_zero, pair_by_channel
from jaxisrs.raman.solver import SolvedSpan


class AbstractNli(eqx.Module):
    """The base of every model of nonlinear interference. A subclass of yours goes wherever `ClosedForm()` does.

    It describes one span, and Gaussian symbols. The line adds the spans up, with the coherence of their SPM, and
    corrects the XPM for the modulation formats.

    Examples:
        >>> class Pessimistic(ji.AbstractNli):
        ...     factor: float
        ...
        ...     def __call__(self, span):
        ...         spm, xpm = ji.ClosedForm()(span)
        ...         return self.factor * spm, self.factor * xpm
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> penalty_db = ji.evaluate(link).snr_nli_db - ji.evaluate(link, nli=Pessimistic(2.0)).snr_nli_db
        >>> print(f"{penalty_db.max():.2f} dB")
        3.01 dB
    """

    @abstractmethod
    def __call__(self, span: SpanView) -> tuple[Float[ArrayLike, " channels"], Float[ArrayLike, " channels"]]:
        """Return the span's SPM and XPM, each as noise over signal for each channel."""


class Interference(NamedTuple):
    """A whole line's, as ratios to each channel's power."""

    spm: Float[Array, " channels"]
    xpm: Float[Array, " channels"]
    fwm: Float[Array, " channels"]
    errors: ErrorEstimates
    coherence_shortfall: Float[Array, " channels"] | float = 0.0  # how much more than n^ε the spans' beats may add
    format_excess: Float[Array, " channels"] | float = 0.0  # how much of the format correction its bound took away
    format_error: Float[Array, " channels"] | float = 0.0  # how far the formats may put the paper's model off
    numerical_error: Float[Array, " channels"] | float = 0.0  # the model's own estimate, where it has one
    is_valid: Bool[Array, ""] | bool = True  # what a user's class returned

    @property
    def total(self) -> Float[Array, " channels"]:
        return self.spm + self.xpm + self.fwm


class LineModel(AbstractNli):
    """A model as the pass down the line uses it, with the traits that the rest of the package asks about."""

    _is_span_by_span: ClassVar[bool] = False  # then it is cheap, and each span has a share of its own
    _is_own: ClassVar[bool] = False  # a user's, of which nothing may be assumed

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _takes_filler(self) -> bool:
        """Whether dark channels leave its numbers exactly as they are, and it holds nothing of the link's shape."""
        return False

    def _prepared_within(self, link: Link, most_bytes: float) -> Self:
        """The model with as much work done ahead for this link as fits in that memory."""
        return self

    def _fits(self, link: PackedLink, throw: bool) -> Bool[Leaf, ""]:
        """Whether it was prepared for this link. A known misfit raises at once, and a traced one when it runs."""
        return np.array(True)

    def _relative_memory(self, link: PackedLink) -> float:
        """What it holds for a pair of channels, over what the closed form does."""
        return 1.0

    def _for_link(self, link: PackedLink) -> Self:
        """The model to use inside the loop over this link's spans."""
        return self

    def _empty_sums(self, link: PackedLink) -> Any:
        return None

    @abstractmethod
    def _add_stage(self, sums: Any, link: PackedLink, stage: Stage, solved: SolvedSpan) -> tuple[Any, Any]:
        """The sums with one more stage, and what is to be kept of that stage."""

    @abstractmethod
    def _interference(self, link: PackedLink, sums: Any, kept: Any, coherent: Bool[Array, ""]) -> Interference:
        """The whole line's. `kept` has a leading axis for the stages."""


class SpanNli(NamedTuple):
    """One span's interference for Gaussian symbols."""

    spm: Float[Array, " channels"]
    pairs: Float[Array, "channels channels"]  # the XPM on channel i from channel k
    errors: ErrorEstimates
    is_valid: Bool[Array, ""] | bool = True


class _Sums(NamedTuple):
    """Over the spans so far."""

    span_count: Float[Array, ""]
    length_km: Float[Array, ""]
    loss_per_km: Float[Array, " channels"]
    beta2_ps2_km: Float[Array, " channels"]
    spm: Float[Array, " channels"]
    xpm: Float[Array, "channels *interferers"]  # for Gaussian symbols, and pair by pair where there are formats
    correction: Float[Array, "channels channels"] | None  # to XPM, for each unit of excess kurtosis
    errors: ErrorEstimates
    invalid_count: Float[Array, ""]


class SpanModel(LineModel):
    """A model that takes each span on its own. Of each it keeps the SPM and the XPM, for Gaussian symbols."""

    _is_span_by_span: ClassVar[bool] = True

    @abstractmethod
    def _of_span(self, span: UniformSpan, index: Int[Array, ""]) -> SpanNli:
        """`index` is the span's entry of `link.spans`."""

    @standard_promotion()
    def __call__(self, span: SpanView) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
        """Return one span's SPM and XPM for Gaussian symbols, each as noise over signal for each channel."""
        nli = self._of_span(UniformSpan.of(span._solved), jnp.zeros((), int))
        return nli.spm, jnp.sum(nli.pairs, axis=1)

    def _empty_sums(self, link: PackedLink) -> _Sums:
        zero = jnp.zeros(())
        zeros = jnp.zeros(link.channels.count)
        pairs = None if set(link.channels.modulation) == {"gaussian"} else jnp.zeros((len(zeros), len(zeros)))
        xpm = zeros if pairs is None else pairs
        return _Sums(zero, zero, zeros, zeros, zeros, xpm, pairs, ErrorEstimates.none(zeros), zero)

    def _add_stage(self, sums: _Sums, link: PackedLink, stage: Stage, solved: SolvedSpan) -> tuple[_Sums, Array]:
        span = UniformSpan.of(solved)
        nli = self._of_span(span, jnp.asarray(stage.span))
        xpm = matmul(nli.pairs, jnp.ones_like(nli.spm))
        correction = None
        if sums.correction is not None:
            first_share = jnp.where(sums.span_count == 0, FIRST_SPAN_SHARE / stage.repeat, 0)
            asymptotic = span.pair_strength * many_span_integral(
                span.geometry, span.grid.integral(jnp.exp(span.log_rho))
            )
            correction = first_share * nli.pairs + (jnp.sum(link.stages.repeat) > 1) * asymptotic
        one = _Sums(
            span_count=jnp.ones(()),
            length_km=span.grid.length_km,
            loss_per_km=matmul(jnp.diff(span.grid.edges), span.loss_per_km),
            beta2_ps2_km=span.mean_beta2_ps2_km,
            spm=nli.spm,
            xpm=xpm if correction is None else nli.pairs,
            correction=correction,
            errors=nli.errors,
            invalid_count=jnp.where(nli.is_valid, 0.0, 1.0),
        )
        return jax.tree.map(lambda total, own: total + stage.repeat * own, sums, one), jnp.stack([nli.spm, xpm])

    def _interference(self, link: PackedLink, sums: _Sums, kept: Array, coherent: Bool[Array, ""]) -> Interference:
        count = sums.span_count
        length_km = sums.length_km / count
        beta2_ps2_km = sums.beta2_ps2_km / count
        bandwidth_thz = jnp.asarray(link.channels.symbol_rate_gbd / 1e3)
        epsilon = coherence_exponent(sums.loss_per_km / count, length_km, beta2_ps2_km, bandwidth_thz)
        spm = sums.spm * jnp.where(coherent, count**epsilon, 1)
        shortfall = jnp.where(coherent, coherent_excess(sums.errors, count) - (spm - sums.spm), 0)
        gaussian = Interference(
            spm, sums.xpm, jnp.zeros_like(spm), sums.errors, shortfall, is_valid=sums.invalid_count == 0
        )
        if sums.correction is None:
            return gaussian

        # At most, every span is corrected as the first is. The asymptotic term can overshoot that.
        correction = jnp.minimum(sums.correction, FIRST_SPAN_SHARE * sums.xpm)
        kurtosis = jnp.asarray(link.channels.excess_kurtosis)
        xpm = jnp.sum(sums.xpm + kurtosis * correction, axis=1)
        span_phase = FOUR_PI2 * jnp.abs(beta2_ps2_km) * length_km * bandwidth_thz**2
        error = format_error(kurtosis, spm, jnp.sum(sums.xpm, axis=1) - xpm, shortfall, span_phase, count)
        excess = jnp.sum(jnp.abs(kurtosis) * (sums.correction - correction), axis=1)
        return gaussian._replace(xpm=xpm, format_excess=excess, format_error=jax.lax.stop_gradient(error))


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


class PaperModel(SpanModel):
    """A model that computes the paper's integrals I."""

    @property
    def _takes_filler(self) -> bool:
        return not jax.tree.leaves(self)

    @abstractmethod
    def _integrals(self, span: UniformSpan, index: Int[Array, ""]) -> Integrals: ...

    def _of_span(self, span: UniformSpan, index: Int[Array, ""]) -> SpanNli:
        """SPM_i = (16/27) γ² (P_i/B_i)² I_ii and XPM_i = Σ_k (32/27) γ² (P_k/B_k)² I_ik."""
        integrals = self._integrals(span, index)
        spm = span.strength * span.density_w_thz**2 * integrals.own
        pairs = span.pair_strength * integrals.cross
        if span.spliced:
            pairs *= span.spliced.pair_factor(span.geometry, span.grid, jnp.exp(span.log_rho))
        return SpanNli(spm, pairs, estimate_errors(*jax.lax.stop_gradient((span, integrals, pairs))))


class OwnModel(SpanModel):
    """A user's model, with checks on what it returns."""

    model: AbstractNli
    _is_own: ClassVar[bool] = True

    @property
    def _name(self) -> str:
        return type(self.model).__name__

    def _of_span(self, span: UniformSpan, index: Int[Array, ""]) -> SpanNli:
        returned = self.model(SpanView(span.solved))
        both = pair_by_channel(self._name, ("SPM", "XPM"), returned, span.solved.channels.count)
        (spm, xpm), is_finite = finite_or_zero(both, span.density_w_thz > 0)
        is_valid = is_finite & jnp.all((spm >= 0) & (xpm >= 0))
        return SpanNli(spm, xpm[:, None] * _interferer_shares(span), ErrorEstimates.none(spm), is_valid)


def _interferer_shares(span: UniformSpan) -> Float[Array, "channels channels"]:
    """How a channel's XPM divides among its interferers, as for much walk-off. The formats' correction needs it."""
    geometry = span.geometry
    least_mismatch = 4 / (geometry.bandwidth_thz[:, None] * geometry.length_km)
    strengths = span.density_w_thz**2 * geometry.bandwidth_thz * span.square_integral_km
    own = jnp.eye(len(strengths))
    weights = (1 - own) * divide(strengths, jnp.max(strengths)) / jnp.hypot(geometry.mismatch, least_mismatch)
    totals = jnp.sum(weights, axis=1, keepdims=True)
    return jnp.where(totals > 0, divide(weights, totals), own)
