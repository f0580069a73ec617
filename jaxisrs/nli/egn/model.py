"""All of the first-order interference that a receiver sees."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxisrs.errors import InputError
from jaxisrs.line.packing import PackedLink, Stage
from jaxisrs.link.numbers import as_count
from jaxisrs.nli.egn.fwm import sample_mixing
from jaxisrs.nli.egn.link_function import make_table
from jaxisrs.nli.egn.medium import FiberPieces, LineMedium, Moments, format_moments, line_medium, pieces_of
from jaxisrs.nli.egn.spm_xpm import cross_interference, self_interference
from jaxisrs.nli.error_estimates import ErrorEstimates
from jaxisrs.nli.model import Interference, LineModel
from jaxisrs.nli.span_view import SpanView
from jaxisrs.numerics.arrays import standard_promotion
from jaxisrs.raman.solver import SolvedSpan

_EFFORTS = (1, 2, 4, 8, 16)
_UNRESOLVED_WEIGHT = 0.05


class _Parts(NamedTuple):
    spm: Float[Array, " channels"]
    xpm: Float[Array, " channels"]
    fwm: Float[Array, " channels"]
    error: Float[Array, " channels"]


class Egn(LineModel):
    """The enhanced Gaussian noise model: the NLI that a receiver sees through a matched filter.

    The modulation format acts on every term, every span beats with every other, and any three channels mix. It holds
    at any dispersion, and warns where its own numerical error may pass 0.1 dB.

    Args:
        effort: 1, 2, 4, 8 or 16. The number of points, and with it the time, grows in proportion.

    Examples:
        >>> channels = ji.Channels.grid(193, 50, 3, symbol_rate_gbd=32, power_dbm=0, modulation="qpsk")
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
        >>> print(ji.evaluate(link, nli=ji.Egn()).snr_nli_db[1].round())
        41.0
    """

    effort: int = eqx.field(static=True)

    def __init__(self, effort: int = 1) -> None:
        if as_count("effort", effort, _EFFORTS[-1]) not in _EFFORTS:
            raise InputError(f"effort = {effort}: expected one of {', '.join(map(str, _EFFORTS))}")
        self.effort = int(effort)

    @standard_promotion()
    def __call__(self, span: SpanView) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
        """Return the SPM and the XPM of one span alone, for Gaussian symbols. The XPM includes four-wave mixing."""
        solved = span._solved
        pieces = jax.tree.map(lambda leaf: leaf[None], pieces_of(solved))
        medium = line_medium(solved.channels, span.power_w[:, 0] > 0, jnp.ones(1, int), pieces)
        parts = self._coherent_parts(medium, None, solved.span.has_joints)
        return parts.spm, parts.xpm + parts.fwm

    def _add_stage(self, sums: None, link: PackedLink, stage: Stage, solved: SolvedSpan) -> tuple[None, FiberPieces]:
        return None, pieces_of(solved)

    def _interference(self, link: PackedLink, sums: None, kept: FiberPieces, coherent: Array) -> Interference:
        medium = line_medium(link.channels, link.lit, link.stages.repeat, kept)
        moments = format_moments(link.channels)
        may_mix = len(link.carried) > 1 or link.spans.has_joints
        stage_count = len(medium.repeat)
        nothing = jnp.zeros_like(medium.center_thz)

        def group(index: Array) -> _Parts:
            """The whole line, or with no coherence the spans of one stage, each on its own."""
            repeat = jnp.where(coherent, medium.repeat, jnp.arange(stage_count) == index)
            parts = self._coherent_parts(medium._replace(repeat=repeat), moments, may_mix)
            return _Parts(*(jnp.where(coherent, 1, medium.repeat[index]) * part for part in parts))

        def group_if_any(index: Array) -> _Parts:
            is_needed = (index == 0) | jnp.logical_not(coherent)
            return jax.lax.cond(is_needed, group, lambda _: _Parts(*[nothing] * len(_Parts._fields)), index)

        if stage_count == 1:
            parts = group(jnp.zeros((), int))
        else:
            groups = jax.lax.map(jax.checkpoint(group_if_any, prevent_cse=False), jnp.arange(stage_count))
            parts = _Parts(*(jnp.sum(part, axis=0) for part in groups))
        error = jax.lax.stop_gradient(parts.error)
        return Interference(parts.spm, parts.xpm, parts.fwm, ErrorEstimates.none(nothing), numerical_error=error)

    def _coherent_parts(self, medium: LineMedium, moments: Moments | None, may_mix: bool) -> _Parts:
        # Few channels can afford more points, and have fewer interferers over which errors cancel.
        count = len(medium.lit)
        factor = self.effort * (4 if count <= 16 else 2 if count <= 48 else 1)
        table = make_table(medium, cell_count=1024 * factor, may_mix=may_mix)
        spm = self_interference(medium, table, moments, node_count=4 * round(6 * factor**0.5))
        xpm = cross_interference(medium, table, moments, step_count=128 * factor)
        sampled = sample_mixing(medium, table, moments, batch_size=256 * factor, may_mix=may_mix)
        error = xpm.error + jnp.hypot(sampled.fwm_error, sampled.xpm_factor_error * xpm.value)
        if moments is not None:
            error += _UNRESOLVED_WEIGHT * table.unresolved * (spm + xpm.value)
        return _Parts(spm, xpm.value * sampled.xpm_factor, sampled.fwm, error)
