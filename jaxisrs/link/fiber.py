"""A type of fiber."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.link.curve import Curve, Quantity, as_quantity, at_wavelength, values_of
from jaxisrs.link.numbers import Leaf, Record, is_traced
from jaxisrs.link.presets import PRESETS, RAMAN_REFERENCE_NM, Preset
from jaxisrs.link.ranges import checked_scalar


class Fiber(Record):
    """The properties of a fiber. Those marked * are a number or a `Curve`.

    Args:
        loss_db_km: * Attenuation.
        dispersion_ps_nm_km: * D. A number holds at `reference_nm`, and with the slope gives a straight line in β2.
        gamma_per_w_km: * The nonlinear coefficient γ.
        raman_gain_per_w_km: * Raman gain, averaged over polarization: a curve along `offset_thz`, or the peak of the
            built-in silica spectrum.
        slope_ps_nm2_km: dD/dλ, beside a number for D. It is 0 when left out.
        reference_nm: Where a number for D holds.
        effective_area_um2: * Used only to scale the Raman gain away from `raman_reference_nm`.
        raman_reference_nm: The pump wavelength at which the Raman gain was measured; `None` for no scaling.
        rayleigh_per_km: * The share of power that is scattered back into the guided mode, per km.
        temperature_k: Sets the thermal part of the Raman noise.
        raman_gain_scale: Multiplies the Raman gain: how this fiber differs from its preset or its table.
        extra_loss_db_km: * Added to the loss, likewise. It may be negative.
    """

    loss_db_km: Quantity
    dispersion_ps_nm_km: Quantity
    gamma_per_w_km: Quantity
    raman_gain_per_w_km: Quantity
    slope_ps_nm2_km: Float[Leaf, ""] | None
    reference_nm: Float[Leaf, ""]
    effective_area_um2: Quantity
    raman_reference_nm: Float[Leaf, ""] | None
    rayleigh_per_km: Quantity
    temperature_k: Float[Leaf, ""]
    raman_gain_scale: Float[Leaf, ""]
    extra_loss_db_km: Quantity

    def __init__(
        self,
        *,
        loss_db_km: Any,
        dispersion_ps_nm_km: Any,
        gamma_per_w_km: Any,
        raman_gain_per_w_km: Any,
        slope_ps_nm2_km: Any = None,
        reference_nm: Any = 1550.0,
        effective_area_um2: Any = 80.0,
        raman_reference_nm: Any = None,
        rayleigh_per_km: Any = 7e-5,
        temperature_k: Any = 300.0,
        raman_gain_scale: Any = 1.0,
        extra_loss_db_km: Any = 0.0,
    ) -> None:
        self.loss_db_km = as_quantity("loss_db_km", loss_db_km)
        self.dispersion_ps_nm_km = as_quantity("dispersion_ps_nm_km", dispersion_ps_nm_km)
        self.gamma_per_w_km = as_quantity("gamma_per_w_km", gamma_per_w_km)
        self.raman_gain_per_w_km = as_quantity("raman_gain_per_w_km", raman_gain_per_w_km, ("offset_thz",))
        if not isinstance(dispersion_ps_nm_km, Curve):
            self.slope_ps_nm2_km = checked_scalar("slope_ps_nm2_km", 0 if slope_ps_nm2_km is None else slope_ps_nm2_km)
        elif slope_ps_nm2_km is None:
            self.slope_ps_nm2_km = None
        else:
            raise InputError(
                f"slope_ps_nm2_km = {slope_ps_nm2_km} contradicts the curve of dispersion_ps_nm_km, which has its own "
                "slope: drop the slope, or give the dispersion as a number"
            )
        self.reference_nm = checked_scalar("reference_nm", reference_nm)
        self.effective_area_um2 = as_quantity("effective_area_um2", effective_area_um2)
        self.raman_reference_nm = (
            None if raman_reference_nm is None else checked_scalar("raman_reference_nm", raman_reference_nm)
        )
        self.rayleigh_per_km = as_quantity("rayleigh_per_km", rayleigh_per_km)
        self.temperature_k = checked_scalar("temperature_k", temperature_k)
        self.raman_gain_scale = checked_scalar("raman_gain_scale", raman_gain_scale)
        self.extra_loss_db_km = as_quantity("extra_loss_db_km", extra_loss_db_km)
        refuse_negative_loss(self.loss_db_km, self.extra_loss_db_km)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "Fiber":
        """Return `"ssmf"`, `"pscf"`, `"nzdsf"` or `"dsf"`, with any of `Fiber`'s arguments overridden.

        The fiber stays consistent. A number for the dispersion takes the preset's slope at `reference_nm`. An
        effective area scales the preset's γ and Raman gain by 1/A, unless those are given too.
        """
        if name not in PRESETS:
            raise InputError(f"there is no fiber preset {name!r}: the presets are {', '.join(PRESETS)}")
        preset = PRESETS[name]
        fields: dict[str, Any] = {
            "loss_db_km": preset.loss(),
            "dispersion_ps_nm_km": preset.dispersion(),
            "gamma_per_w_km": preset.gamma(),
            "raman_gain_per_w_km": preset.raman_gain(),
            "effective_area_um2": preset.area(),
            "raman_reference_nm": RAMAN_REFERENCE_NM,
            "rayleigh_per_km": preset.rayleigh_per_km,
        }
        if not isinstance(overrides.get("dispersion_ps_nm_km", preset.dispersion()), Curve):
            reference_nm = checked_scalar("reference_nm", overrides.get("reference_nm", 1550.0))
            fields["slope_ps_nm2_km"] = _slope_ps_nm2_km(preset.dispersion(), reference_nm)
        if "effective_area_um2" in overrides:
            fields |= _for_area(preset, as_quantity("effective_area_um2", overrides["effective_area_um2"]))
        return cls(**fields | overrides)


def refuse_negative_loss(loss: Quantity, extra: Quantity) -> None:
    if is_traced(loss, extra) or np.min(values_of(extra)) >= 0:
        return
    corners_nm = np.array([1550.0])
    for curve in (each for each in (loss, extra) if isinstance(each, Curve)):
        own_nm = curve.points if curve.axis == "wavelength_nm" else LIGHT_SPEED_NM_THZ / curve.points
        corners_nm = np.append(corners_nm, own_nm)
    total_db_km = at_wavelength(loss, corners_nm) + at_wavelength(extra, corners_nm)
    if total_db_km.min() < 0:
        raise InputError(
            f"extra_loss_db_km and loss_db_km add up to {total_db_km.min():.4g} at "
            f"{corners_nm[total_db_km.argmin()]:.0f} nm: a fiber's loss cannot be negative"
        )


def _slope_ps_nm2_km(dispersion: Curve, wavelength_nm: Float[Leaf, ""]) -> Float[Leaf, ""]:
    slope = Curve(wavelength_nm=dispersion.points, value=np.gradient(dispersion.value, dispersion.points))
    return at_wavelength(slope, wavelength_nm)


def _for_area(preset: Preset, area: Quantity) -> dict[str, Curve]:
    """The preset's γ and Raman gain in a core of another area."""
    gamma = preset.gamma()
    raman_gain = preset.raman_gain()
    own_area = preset.area()
    pump_nm = np.array(RAMAN_REFERENCE_NM)
    stokes_nm = LIGHT_SPEED_NM_THZ / (LIGHT_SPEED_NM_THZ / pump_nm - raman_gain.points)
    own_overlap, overlap = (at_wavelength(a, pump_nm) + at_wavelength(a, stokes_nm) for a in (own_area, area))
    return {
        "gamma_per_w_km": gamma.replace(value=gamma.value * own_area.value / at_wavelength(area, gamma.points)),
        "raman_gain_per_w_km": raman_gain.replace(value=raman_gain.value * own_overlap / overlap),
    }
