"""GNPy's fibers as a `Span`, with its pumps, connectors and lumped losses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import muted
from jaxisrs.io.gnpy.curves import over_band, rounded
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.strands import Strand
from jaxisrs.link import Amplifier, Curve, Fiber, Pumps, Section, Span
from jaxisrs.link.ranges import RANGES

_DIRECTIONS = {"coprop": "forward", "counterprop": "backward"}
_USUAL_THZ = (160.0, 240.0)  # curves reach at least this far, so that pumps and bands can be added
_NEGLIGIBLE_GAIN = 0.005  # of the peak


def span(strand: Strand, channel_thz: Float[np.ndarray, " channels"], notes: Notes) -> Span:
    """The fibers alone: the amplifier does nothing yet."""
    fibers = strand.fibers
    connector_db = {"forward": input_loss_db(fibers[0]), "backward": fibers[-1].params.con_out}
    with muted():  # unusual values have had their notes, in GNPy's terms
        pumps = _pumps(strand.pumped, connector_db, notes)
        if pumps and (
            flat := [each.uid for each in fibers if each.params.loss_coef.any() and not np.ptp(each.params.loss_coef)]
        ):
            notes.add(
                "a span has pumps, but its loss_coef is flat. Real fiber loses more at the pumps' wavelengths, so the "
                "Raman gain may be overstated by decibels, here as in GNPy. Give loss_coef by frequency for",
                *flat,
            )
        wave_thz = np.append(channel_thz, pumps.frequency_thz if pumps else [])
        sections = [Section(_fiber(each, strand, wave_thz, notes), _length_km(each)) for each in fibers]
        form = (
            {"sections": sections} if sections[1:] else {"fiber": sections[0].fiber, "length_km": _length_km(fibers[0])}
        )
        return Span(
            **form,
            amplifier=Amplifier(0, gain_db=0),
            pumps=pumps,
            connector_in_db=rounded(max(connector_db["forward"], 0)),
            connector_out_db=rounded(max(connector_db["backward"], 0)),
            losses=_losses(strand, notes),
        )


def input_loss_db(fiber: Any) -> float:
    return fiber.params.con_in + fiber.params.att_in


def _length_km(fiber: Any) -> float:
    return max(float(np.round(fiber.params.length / 1e3, 6)), RANGES["length_km"].possible[0])


def _losses(strand: Strand, notes: Notes) -> list[dict[str, float]]:
    """Each fiber's lumped losses, one for each joint with the connectors beside it, and any negative connector."""
    losses = []
    start_km = 0.0
    joint_db = 0.0
    for element in strand.elements:
        if element not in strand.fibers:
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
    steps = []
    for at_km, db in losses:
        if db < 0:
            notes.add(
                f"a negative loss is kept as a gain, as in GNPy, in point losses of no less than {lowest_db:g} dB each",
                f"{strand.uid} ({db:.4g} dB at {at_km:g} km)",
            )
        count = max(1, int(np.ceil(rounded(db / lowest_db))))
        steps += count * [{"at_km": at_km, "db": float(rounded(db / count))}]
    return steps


def _fiber(element: Any, strand: Strand, wave_thz: Float[np.ndarray, " waves"], notes: Notes) -> Fiber:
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
    temperatures_k = [each.temperature for each in (element, *strand.fibers) if hasattr(each, "temperature")]
    needed_thz = [*_USUAL_THZ, *wave_thz, reference_thz, reference_thz - offset_thz.max()]
    grid_thz = np.arange(np.floor(min(needed_thz)), np.ceil(max(needed_thz)) + 1)
    area_um2 = params.effective_area_scaling(grid_thz * 1e12) * 1e12
    guided = np.isfinite(area_um2)  # GNPy's law for the area fails at low frequencies in a very large core
    grid_thz = grid_thz[guided]
    if abs(params.gamma / element.gamma() - 1) > 0.01:
        notes.add("gamma is left out where effective_area is given too, as GNPy leaves it out", element.uid)
    return Fiber(
        loss_db_km=_tabulated(params.f_loss_ref, params.loss_coef * 1e3),
        gamma_per_w_km=over_band(grid_thz, element.gamma(grid_thz * 1e12) * 1e3),
        effective_area_um2=over_band(grid_thz, area_um2[guided]),
        raman_gain_per_w_km=Curve(offset_thz=rounded(offset_thz), value=rounded(np.array(raman["g0"]) * 1e3)),
        raman_reference_nm=rounded(LIGHT_SPEED_NM_THZ / reference_thz),
        **_dispersion(params, grid_thz),
        **({"temperature_k": temperatures_k[0]} if temperatures_k else {}),
    )


def _pumps(fibers: Sequence[Any], connector_db: dict[str, float], notes: Notes) -> Pumps | None:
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


def _dispersion(params: Any, grid_thz: Float[np.ndarray, " points"]) -> dict[str, Any]:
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
