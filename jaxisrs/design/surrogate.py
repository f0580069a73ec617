"""The search's NLI model: a prepared `Integral`, raised to the level of the model that the user chose.

Where that model has four-wave mixing, a trend says how it follows the powers, cheaply enough for every step:

    FWM_i ∝ Σ_spans γ² Σ_abc w_iabc q_a q_b q_c / q_i,        q = P √(∫ρ² dz),        w = ⟨1/(α² + Δβ²)⟩

Channel c is the nearest to f_a + f_b − f_i, and Δβ = 4π² (f_a − f_i)(f_b − f_i) β2((f_a + f_b)/2). Only each channel's
strongest triples are kept.
"""

from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxisrs.line.packing import pack
from jaxisrs.line.propagation import Crossing
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf, array_module
from jaxisrs.link.stacking import Line
from jaxisrs.nli.dispersion import FOUR_PI2, Geometry, section_geometries
from jaxisrs.nli.integral import Integral, prepared_within
from jaxisrs.nli.model import Interference, NliModel, SpanModel
from jaxisrs.nli.span_view import SpanView
from jaxisrs.numerics.arrays import divide, from_db, pick
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.snr.result import Result

_MOST_WEIGHTS_BYTES = 720e6
_OFF_DB = -300.0
_KEPT = 512  # triples, for each channel and span
_LOSS_PER_KM = 0.06  # α only sets the width of the phase matching, so one value serves
_OWN_WEIGHT_KM2 = 1e-6  # of the triple (i, i, i), so that a channel with no other still has a trend

# The dB by which each cause of NLI is raised: SPM, XPM and four-wave mixing.
NliLevel: TypeAlias = Float[np.ndarray, "conditions causes channels"]


class Triples(NamedTuple):
    sources: Int[Any, "*spans 3 channels kept"]  # a, b and c
    weights_km2: Float[Any, "*spans channels kept"]


class Leveled(NliModel):
    """It stands in for another model, whose values it takes at one design. The slopes are its own."""

    integral: Integral
    triples: Triples | None  # where the other model has four-wave mixing
    raised_db: Float[Any, "causes channels"]

    def _interference(self, line: Line, crossings: Crossing, coherent: Array) -> Interference:
        own = self.integral._interference(line, crossings, coherent)
        fwm = own.fwm if self.triples is None else _mixing_trend(line, crossings, self.triples)
        spm_factor, xpm_factor, fwm_factor = from_db(self.raised_db)
        return own._replace(spm=spm_factor * own.spm, xpm=xpm_factor * own.xpm, fwm=fwm_factor * fwm)


def stand_in_for(nli: NliModel, link: Link) -> Leveled:
    """The search's model. Until it is raised, it equals the integral."""
    integral = Integral(nli.lags if isinstance(nli, Integral) else None)
    return Leveled(
        integral=prepared_within(integral, link, _MOST_WEIGHTS_BYTES),
        triples=None if isinstance(nli, SpanModel) else _list_triples(link),
        raised_db=np.outer([0, 0, _OFF_DB], np.ones(link.channels.count)),
    )


def nli_snrs_db(result: Result) -> Float[Leaf, "causes channels"]:
    return array_module(result).stack([result.snr_spm_db, result.snr_xpm_db, result.snr_fwm_db])


def _mixing_trend(line: Line, crossings: Crossing, triples: Triples) -> Float[Array, " channels"]:
    def of_stage(index: Array) -> Array:
        stage = pick(line.stages, index)
        crossing = pick(crossings, index)
        view = SpanView.of(line, stage.span, crossing)
        own = pick(triples, stage.span)
        q = crossing.entering_w[: line.channels.count] * jnp.sqrt(view.square_integral_km)
        q_a, q_b, q_c = q[own.sources]
        return stage.repeat * view.gamma_per_w_km**2 * divide(jnp.sum(own.weights_km2 * q_a * q_b * q_c, axis=1), q)

    return jnp.sum(jax.lax.map(of_stage, jnp.arange(len(line.stages.repeat))), axis=0)


def _list_triples(link: Link) -> Triples:
    line = pack(link)
    geometries = jax.device_get(_all_geometries(line))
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
def _all_geometries(line: Line) -> Geometry:
    return jax.vmap(section_geometries, (None, 0))(line, line.spans)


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
