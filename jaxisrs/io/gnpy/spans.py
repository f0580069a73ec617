"""GNPy's fibers as spans: which of them make up one, with its pumps, connectors and lumped losses."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import jax
import numpy as np
from gnpy.core import elements
from gnpy.core.elements import _Node as Element
from gnpy.core.parameters import FiberParams
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import muted
from jaxisrs.io.gnpy.messages import Notes
from jaxisrs.link import Amplifier, Channels, Curve, Fiber, Link, Pumps, Section, Span
from jaxisrs.link.ranges import RANGES
from jaxisrs.snr.stages import raman_profile

PerChannel: TypeAlias = Float[np.ndarray, " channels"]

_PATCH_CORD_M = 100.0  # a shorter fiber adds about a hundredth of a span's NLI at most
_DIRECTIONS = {"coprop": "forward", "counterprop": "backward"}
_USUAL_THZ = (160.0, 240.0)  # curves reach at least this far, so that pumps and bands can be added
_NEGLIGIBLE_GAIN = 0.005  # of the peak


@dataclass(frozen=True)
class Cable:
    """The fiber of one span, or its several fibers with the joints between them. Pumps enter only at its two ends."""

    elements: tuple[Element, ...]

    @property
    def fibers(self) -> list[Element]:
        return [element for element in self.elements if not is_joint(element)] or list(self.elements)

    @property
    def pumped(self) -> list[Element]:
        return [fiber for fiber in self.fibers if getattr(fiber, "raman_pumps", ())]

    @property
    def uid(self) -> str:
        return self.elements[0].uid

    @property
    def loss_db(self) -> float:
        return sum(element.loss for element in self.elements)


def is_joint(element: Element) -> bool:
    """Whether it is only a loss: a `Fused` element, or a patch cord."""
    is_patch_cord = type(element) is elements.Fiber and element.params.length < _PATCH_CORD_M
    return is_patch_cord or isinstance(element, elements.Fused)


def joints_between(row: Sequence[Element], first: Element, second: Element) -> Sequence[Element]:
    """The joints that fuse two fibers of a row. There are none if anything else lies between the two."""
    between = row[row.index(first) + 1 : row.index(second)]
    return between if all(map(is_joint, between)) and not is_joint(first) else ()


def cables_in(row: Sequence[Element], join_fused: bool) -> list[Cable]:
    """The cables among elements in a row. Fused fibers stay apart wherever a pump enters between them."""
    fibers = [element for element in row if isinstance(element, elements.Fiber)]
    fibers = [fiber for fiber in fibers if not is_joint(fiber)] or fibers  # back to back, patch cords are the spans
    groups = [fibers[:1]]
    for first, second in pairwise(fibers):
        pump_enters = _is_pumped(first, "counterprop") or _is_pumped(second, "coprop")
        if join_fused and not pump_enters and (joints := joints_between(row, first, second)):
            groups[-1] += [*joints, second]
        else:
            groups.append([second])
    return [Cable(tuple(group)) for group in groups]


def _is_pumped(fiber: elements.Fiber, direction: str) -> bool:
    return any(pump.propagation_direction == direction for pump in getattr(fiber, "raman_pumps", ()))


def to_span(cable: Cable, channel_thz: PerChannel, notes: Notes) -> Span:
    """The fibers alone: the amplifier does nothing yet."""
    fibers = cable.fibers
    connector_db = {"forward": input_loss_db(fibers[0]), "backward": fibers[-1].params.con_out}
    with muted():  # unusual values have had their notes, in GNPy's terms
        pumps = _pumps(cable.pumped, connector_db, notes)
        flat = [each.uid for each in fibers if each.params.loss_coef.any() and not np.ptp(each.params.loss_coef)]
        if pumps and flat:
            notes.add(
                "a span has pumps, but its loss_coef is flat. Real fiber loses more at the pumps' wavelengths, so the "
                "Raman gain may be overstated by decibels, here as in GNPy. Give loss_coef by frequency for",
                *flat,
            )
        wave_thz = np.append(channel_thz, pumps.frequency_thz if pumps else [])
        sections = [Section(_fiber(each, cable, wave_thz, notes), _length_km(each)) for each in fibers]
        single = {"fiber": sections[0].fiber, "length_km": _length_km(fibers[0])}
        return Span(
            **({"sections": sections} if len(sections) > 1 else single),
            amplifier=Amplifier(0, gain_db=0),
            pumps=pumps,
            connector_in_db=rounded(max(connector_db["forward"], 0)),
            connector_out_db=rounded(max(connector_db["backward"], 0)),
            losses=_losses(cable, notes),
        )


def input_loss_db(fiber: elements.Fiber) -> float:
    return fiber.params.con_in + fiber.params.att_in


def _length_km(fiber: elements.Fiber) -> float:
    return max(float(np.round(fiber.params.length / 1e3, 6)), RANGES["length_km"].possible[0])


def _losses(cable: Cable, notes: Notes) -> list[dict[str, float]]:
    """Each fiber's lumped losses, one for each joint with the connectors beside it, and any negative connector."""
    losses = []
    start_km = 0.0
    joint_db = 0.0
    for element in cable.elements:
        if element not in cable.fibers:
            joint_db += element.loss
            continue
        joint_db += input_loss_db(element)
        if joint_db < 0 or (start_km and joint_db):
            losses.append((start_km, joint_db))
        losses += [(round(start_km + loss["position"], 9), loss["loss"]) for loss in element.params.lumped_losses]
        start_km = round(start_km + _length_km(element), 6)
        joint_db = element.params.con_out
    if joint_db < 0:
        losses.append((start_km, joint_db))
    lowest_db = RANGES["db"].possible[0]
    note = f"a negative loss is kept as a gain, as in GNPy, in point losses of no less than {lowest_db:g} dB each"
    steps = []
    for at_km, db in losses:
        if db < 0:
            notes.add(note, f"{cable.uid} ({db:.4g} dB at {at_km:g} km)")
        count = max(1, int(np.ceil(rounded(db / lowest_db))))
        steps += count * [{"at_km": at_km, "db": float(rounded(db / count))}]
    return steps


def _fiber(element: elements.Fiber, cable: Cable, wave_thz: Float[np.ndarray, " waves"], notes: Notes) -> Fiber:
    params = element.params
    raman = params.asdict()["raman_coefficient"]
    offset_thz = np.array(raman["frequency_offset"]) / 1e12
    reference_thz = raman["reference_frequency"] / 1e12
    if np.ptp(wave_thz) > offset_thz[-1] and raman["g0"][-1] > _NEGLIGIBLE_GAIN * max(raman["g0"]):
        notes.add(
            f"the Raman gain's table ends at {offset_thz[-1]:.4g} THz, and waves lie up to {np.ptp(wave_thz):.4g} THz "
            "apart. Past its end GNPy holds the last value and jaxisrs takes zero, so powers and SNRs may differ by "
            "several dB; extend the table of",
            element.uid,
        )
    # A plain fiber has no temperature in GNPy, and takes that of a pumped one that it is spliced to.
    temperatures_k = [each.temperature for each in (element, *cable.fibers) if hasattr(each, "temperature")]
    needed_thz = [*_USUAL_THZ, *wave_thz, reference_thz, reference_thz - offset_thz.max()]
    grid_thz = np.arange(np.floor(min(needed_thz)), np.ceil(max(needed_thz)) + 1)
    area_um2 = params.effective_area_scaling(grid_thz * 1e12) * 1e12
    guided = np.isfinite(area_um2)  # GNPy's law for the area fails at low frequencies in a very large core
    grid_thz = grid_thz[guided]
    if abs(params.gamma / element.gamma() - 1) > 0.01:
        notes.add("gamma is left out where effective_area is given too, as GNPy leaves it out", element.uid)
    return Fiber(
        loss_db_km=_tabulated(params.f_loss_ref, params.loss_coef * 1e3),
        gamma_per_w_km=_smooth_curve(grid_thz, element.gamma(grid_thz * 1e12) * 1e3),
        effective_area_um2=_smooth_curve(grid_thz, area_um2[guided]),
        raman_gain_per_w_km=Curve(offset_thz=rounded(offset_thz), value=rounded(np.array(raman["g0"]) * 1e3)),
        raman_reference_nm=rounded(LIGHT_SPEED_NM_THZ / reference_thz),
        **_dispersion(params, grid_thz),
        **({"temperature_k": temperatures_k[0]} if temperatures_k else {}),
    )


def _pumps(fibers: Sequence[elements.RamanFiber], connector_db: dict[str, float], notes: Notes) -> Pumps | None:
    """Pumps that put the same power into the fiber as GNPy's."""
    frequency_thz = []
    power_w = []
    direction = []
    for fiber in fibers:
        for pump, written in zip(fiber.raman_pumps, fiber.operational["raman_pumps"], strict=True):
            frequency_thz.append(pump.frequency / 1e12)
            direction.append(_DIRECTIONS[pump.propagation_direction])
            power_w.append(pump.power * 10 ** (connector_db[direction[-1]] / 10))
            if not np.isclose(power_w[-1], written["power"]):
                notes.add(
                    "GNPy sends forward pumps too through con_out, and none through EOL, so power_mw is rescaled to "
                    "put the same power into the fiber",
                    fiber.uid,
                )
    if not direction:
        return None
    return Pumps(frequency_thz=frequency_thz, power_mw=rounded(1e3 * np.array(power_w)), direction=direction)


def _dispersion(params: FiberParams, grid_thz: Float[np.ndarray, " points"]) -> dict[str, Any]:
    dispersion_ps_nm_km = params.dispersion * 1e6
    reference_nm = params.ref_wavelength * 1e9
    if dispersion_ps_nm_km.size > 1:
        return {"dispersion_ps_nm_km": _tabulated(params.f_dispersion_ref, dispersion_ps_nm_km)}
    if params.dispersion_slope is None:
        # GNPy then holds β2 constant, which is this slope.
        reference_nm = LIGHT_SPEED_NM_THZ * 1e12 / params.f_dispersion_ref.item()
        return {
            "dispersion_ps_nm_km": rounded(dispersion_ps_nm_km.item()),
            "slope_ps_nm2_km": rounded(-2 * dispersion_ps_nm_km.item() / reference_nm),
            "reference_nm": rounded(reference_nm),
        }
    # GNPy's slope makes D a straight line, where a slope of ours would make β2 one.
    ends_nm = np.array([np.floor(LIGHT_SPEED_NM_THZ / grid_thz[-1]), np.ceil(LIGHT_SPEED_NM_THZ / grid_thz[0])])
    value = dispersion_ps_nm_km + params.dispersion_slope / 1e3 * (ends_nm - reference_nm)
    return {"dispersion_ps_nm_km": Curve(wavelength_nm=ends_nm, value=rounded(value))}


def _tabulated(
    frequency_hz: Float[np.ndarray, "*points"], value: Float[np.ndarray, "*points"]
) -> Curve | Float[np.ndarray, ""]:
    if value.size == 1:
        return rounded(value.item())
    return Curve(frequency_thz=np.round(frequency_hz / 1e12, 6), value=rounded(value))


def _smooth_curve(frequency_thz: Float[np.ndarray, " points"], value: Float[np.ndarray, " points"]) -> Curve:
    """A short curve within 0.05 % of a positive, smooth quantity."""
    kept = knots(frequency_thz, value, 5e-4 * value.min())
    return Curve(frequency_thz=frequency_thz[kept], value=rounded(value[kept]))


def knots(x: Float[np.ndarray, " points"], y: Float[np.ndarray, " points"], tolerance: float) -> list[int]:
    """The points to keep: the ends, and then the worst-fitting one until all fit."""
    kept = [0, len(x) - 1]
    while (miss := abs(np.interp(x, x[kept], y[kept]) - y)).max() > tolerance:
        kept = sorted([*kept, int(miss.argmax())])
    return kept


def rounded(value: Float[np.ndarray, "*shape"] | float) -> Float[np.ndarray, "*shape"]:
    """To six digits, which drops the noise of a change of unit."""
    return np.vectorize(lambda number: float(f"{number:.6g}"), otypes=[float])(value)


def span_gain_db(span: Span, channels: Channels) -> PerChannel:
    """From end to end, connectors included. With strong pumps GNPy's solver runs for minutes, and then is wrong."""
    with muted(), jax.enable_x64():
        (profile,) = raman_profile(Link(channels, span))
        return np.asarray(profile.gain_db)[: channels.count, -1] - span.connector_in_db - span.connector_out_db


def mean_db(gain_db: PerChannel) -> float:
    return float(10 * np.log10(np.mean(10 ** (gain_db / 10))))
