"""The search's NLI model: a prepared `Integral`, with offsets that bring it to the model that the user chose.

Where that model has four-wave mixing, a trend says how it follows the powers, cheaply enough for every step:

    FWM_i ∝ Σ_spans γ² Σ_abc w_iabc q_a q_b q_c / q_i,        q = P √(∫ρ² dz),        w = ⟨1/(α² + Δβ²)⟩

Channel c is the nearest to f_a + f_b − f_i, and Δβ = 4π² (f_a − f_i)(f_b − f_i) β2((f_a + f_b)/2). Only each channel's
strongest triples are kept.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxisrs.design.variables import Controls
from jaxisrs.line.packing import PackedLink, Stage, pack
from jaxisrs.link import Channels, Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.record import unchecked
from jaxisrs.link.stacking import PackedSpan
from jaxisrs.nli.dispersion import FOUR_PI2, Geometry, section_geometries
from jaxisrs.nli.integral import GEOMETRY_KEYS, Integral
from jaxisrs.nli.model import Interference, LineModel
from jaxisrs.nli.span_view import SpanView, UniformSpan
from jaxisrs.numerics.arrays import divide, from_db, pick
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.raman.solver import SolvedSpan

_MOST_WEIGHTS_BYTES = 720e6
_OFF_DB = -300.0
_KEPT = 512  # triples, for each channel and span
_LOSS_PER_KM = 0.06  # α only sets the width of the phase matching, so one value serves
_OWN_WEIGHT_KM2 = 1e-6  # of the triple (i, i, i), so that a channel with no other still has a trend

# The dB that are added to each cause of NLI: SPM, XPM and four-wave mixing.
NliOffsets: TypeAlias = Float[np.ndarray, "conditions causes channels"]


class Triples(NamedTuple):
    sources: Int[Leaf, "*spans 3 channels kept"]  # a, b and c
    weights_km2: Float[Leaf, "*spans channels kept"]


class SurrogateNli(LineModel):
    """It stands in for another model, whose values it takes at one design. The slopes are its own."""

    base: LineModel
    triples: Triples | None  # where the other model has four-wave mixing
    offsets_db: Float[Leaf, "causes channels"]

    def __call__(self, span: SpanView) -> tuple:
        return self.base(span)

    def _fits(self, link: PackedLink, throw: bool) -> Bool[Leaf, ""]:
        return self.base._fits(link, throw)

    def _for_link(self, link: PackedLink) -> "SurrogateNli":
        return unchecked(self, base=self.base._for_link(link))

    def _empty_sums(self, link: PackedLink) -> tuple[object, Array]:
        return self.base._empty_sums(link), jnp.zeros(link.channels.count)

    def _add_stage(self, sums: tuple, link: PackedLink, stage: Stage, solved: SolvedSpan) -> tuple[tuple, object]:
        base_sums, kept = self.base._add_stage(sums[0], link, stage, solved)
        trend = 0 if self.triples is None else _mixing_trend(UniformSpan.of(solved), pick(self.triples, stage.span))
        return (base_sums, sums[1] + stage.repeat * trend), kept

    def _interference(self, link: PackedLink, sums: tuple, kept: object, coherent: Array) -> Interference:
        own = self.base._interference(link, sums[0], kept, coherent)
        spm_factor, xpm_factor, fwm_factor = from_db(jnp.asarray(self.offsets_db))
        return own._replace(spm=spm_factor * own.spm, xpm=xpm_factor * own.xpm, fwm=fwm_factor * sums[1])


def surrogate_for(nli: LineModel, controls: Controls) -> SurrogateNli:
    """The search's model. With no offsets it equals the integral, or a user's model, which nothing can stand in for."""
    link = controls.link
    base = nli if nli._is_own else Integral(getattr(nli, "lags", None))
    if not any(GEOMETRY_KEYS.intersection(address.steps) for address in controls.parameter_leaves):
        base = base._prepared_within(link, _MOST_WEIGHTS_BYTES)
    triples = None if nli._is_span_by_span else _list_triples(link)
    return SurrogateNli(base, triples, np.outer([0, 0, _OFF_DB], np.ones(link.channels.count)))


def _mixing_trend(span: UniformSpan, triples: Triples) -> Float[Array, " channels"]:
    q = span.density_w_thz * span.geometry.bandwidth_thz * jnp.sqrt(span.square_integral_km)
    q_a, q_b, q_c = q[triples.sources]
    return span.gamma_per_w_km**2 * divide(jnp.sum(triples.weights_km2 * q_a * q_b * q_c, axis=1), q)


def _list_triples(link: Link) -> Triples:
    packed = pack(link)
    geometries = jax.device_get(_all_geometries(packed.channels, packed.spans))
    by_dispersion: dict[bytes, Triples] = {}
    every = []
    for index, span in enumerate(link.spans):
        sections = [pick(geometries, (index, number)) for number in range(len(span.all_sections))]
        key = b"".join(section.beta2_ps2_km.tobytes() for section in sections)
        if key not in by_dispersion:
            by_dispersion[key] = _strongest(sections)
        every.append(by_dispersion[key])
    return jax.device_put(Triples(*map(np.stack, zip(*every, strict=True))))


@quick_jit
def _all_geometries(channels: Channels, spans: PackedSpan) -> Geometry:
    return jax.vmap(section_geometries, (None, 0))(channels, spans)


def _strongest(sections: list[Geometry]) -> Triples:
    frequency_thz = np.asarray(sections[0].frequency_thz)
    bandwidth_thz = np.asarray(sections[0].bandwidth_thz)
    a, b = np.triu_indices(len(frequency_thz))
    sources = []
    weights_km2 = []
    for i, own_thz in enumerate(frequency_thz):
        third_thz = frequency_thz[a] + frequency_thz[b] - own_thz
        c = np.searchsorted((frequency_thz[1:] + frequency_thz[:-1]) / 2, third_thz)
        # The four spectra overlap roughly as a Gaussian of the miss in frequency.
        variance_thz2 = sum(bandwidth_thz[each] ** 2 for each in (i, a, b, c)) / 12
        overlap = np.exp(-((third_thz - frequency_thz[c]) ** 2) / (2 * variance_thz2))
        weight_km2 = np.where(a == b, 1, 2) * overlap * sum(_efficiency_km2(each, i, a, b) for each in sections)
        weight_km2[(a == i) | (b == i)] = 0  # SPM and XPM
        weight_km2[(a == i) & (b == i)] = _OWN_WEIGHT_KM2
        kept = np.argsort(-weight_km2, kind="stable")[:_KEPT]
        sources.append([a[kept], b[kept], c[kept]])
        weights_km2.append(weight_km2[kept])
    return Triples(np.stack(sources, axis=1).astype(np.int32), np.array(weights_km2))


def _efficiency_km2(
    fiber: Geometry, i: int, a: Int[np.ndarray, " pairs"], b: Int[np.ndarray, " pairs"]
) -> Float[np.ndarray, " pairs"]:
    """1/(α² + Δβ²), averaged over the change of β2 across the channels' widths."""
    frequency_thz = np.asarray(fiber.frequency_thz)
    middle_thz = (frequency_thz[a] + frequency_thz[b]) / 2
    offsets_thz2 = FOUR_PI2 * (frequency_thz[a] - frequency_thz[i]) * (frequency_thz[b] - frequency_thz[i])
    mismatch = offsets_thz2 * np.interp(middle_thz, frequency_thz, fiber.beta2_ps2_km)
    beta2_spread = np.interp(middle_thz, frequency_thz, fiber.beta2_slope_ps3_km * fiber.bandwidth_thz / 2)
    spread = np.maximum(np.abs(offsets_thz2 * beta2_spread), 1e-3 * _LOSS_PER_KM)
    angle = np.arctan((mismatch + spread) / _LOSS_PER_KM) - np.arctan((mismatch - spread) / _LOSS_PER_KM)
    return angle / (2 * spread * _LOSS_PER_KM)
