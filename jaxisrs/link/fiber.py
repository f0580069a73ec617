"""A fiber, and models of four classes of it from 1200 to 1750 nm. `docs/fibers.md` has their sources."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import DB_PER_NEPER, LIGHT_SPEED_NM_THZ
from jaxisrs.errors import InputError
from jaxisrs.link.curve import Curve, Quantity, as_quantity, at_wavelength, corners_nm, quantity, values_of
from jaxisrs.link.numbers import Leaf, is_traced
from jaxisrs.link.ranges import PERCENT, WAVELENGTH, MistakenUnit, Range, checked_scalar
from jaxisrs.link.record import Record, number

# Position, amplitude, Gaussian width and Lorentzian width; all but the amplitude in 1/cm.
_MODES = (
    (56.25, 1.0, 52.1, 17.37),
    (100.0, 11.4, 110.42, 38.81),
    (231.25, 36.67, 175.0, 58.33),
    (362.5, 67.67, 162.5, 54.17),
    (463.0, 74.0, 135.33, 45.11),
    (497.0, 4.5, 24.5, 8.17),
    (611.5, 6.8, 41.5, 13.83),
    (691.67, 4.6, 155.0, 51.67),
    (793.67, 4.2, 59.5, 19.83),
    (835.5, 4.5, 64.3, 21.43),
    (930.0, 2.7, 150.0, 50.0),
    (1080.0, 3.1, 91.0, 30.33),
    (1215.0, 3.0, 160.0, 53.33),
)

RAMAN_REFERENCE_NM = 1454.0
_WAVELENGTH_NM = np.arange(1200.0, 1751.0, 5.0)

_NOT_DB_KM = (MistakenUnit("dB/m", 1e3), MistakenUnit("1/m", 1e3 * DB_PER_NEPER), MistakenUnit("1/km", DB_PER_NEPER))
_NOT_PS_NM_KM = (MistakenUnit("s/m²", 1e6), MistakenUnit("ps/nm/m", 1e3))
_NOT_PER_W_KM = (MistakenUnit("1/(W m)", 1e3), MistakenUnit("m/W, for an area of 80 µm²", 1e3 / 80e-12))
# Hollow-core fiber really has γ near 5e-4 /W/km, so only larger values get this hint.
_GAMMA_IN_SI = (MistakenUnit("1/(W m)", 1e3, plausible=(0.55, 10)),)
_CELSIUS = (MistakenUnit("°C", lambda value: value + 273.15),)


@cache
def raman_spectrum() -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Offsets in THz, and the gain there as a fraction of its peak."""
    from scipy.special import voigt_profile

    offset_thz = np.concatenate([np.arange(0, 20, 0.125), np.arange(20, 43.75, 0.25)])
    wavenumber = offset_thz[:, None] / (LIGHT_SPEED_NM_THZ * 1e-7)
    position, amplitude, gaussian, lorentzian = np.transpose(_MODES)
    # The Fourier transform of each damped sine is a pair of Voigt lines, one of them negative.
    widths = gaussian / np.sqrt(8), lorentzian / 2
    gain = (voigt_profile(wavenumber - position, *widths) - voigt_profile(wavenumber + position, *widths)) @ amplitude
    gain[-1] = 0
    return offset_thz, gain / gain.max()


@dataclass(frozen=True)
class Preset:
    """A fiber's figures at 1550 nm, and the laws that carry them to other wavelengths."""

    loss_db_km: float
    scattering_db_km_um4: float
    water_peak_db_km: float
    dispersion_ps_nm_km: float
    slope_ps_nm2_km: float
    effective_area_um2: float
    area_exponent: float
    nonlinear_index_m2_w: float
    raman_peak_per_w_km: float
    rayleigh_per_km: float

    def loss(self) -> Curve:
        """Rayleigh scattering, the infrared edge, the water peak, and a floor that meets the loss at 1550 nm."""

        def varying_db_km(nm: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
            scattering = self.scattering_db_km_um4 * (1e3 / nm) ** 4
            infrared = 4.5e11 * np.exp(-48e3 / nm)
            return scattering + infrared + self.water_peak_db_km * np.exp(-(((nm - 1383) / 15) ** 2))

        return _curve(varying_db_km(_WAVELENGTH_NM) - varying_db_km(np.array(1550.0)) + self.loss_db_km)

    def dispersion(self) -> Curve:
        """The three-term Sellmeier law D = aλ − b/λ³, through the dispersion and slope at 1550 nm."""
        rising = (3 * self.dispersion_ps_nm_km + 1550 * self.slope_ps_nm2_km) / 4
        falling = rising - self.dispersion_ps_nm_km
        return _curve(rising * (_WAVELENGTH_NM / 1550) - falling * (1550 / _WAVELENGTH_NM) ** 3)

    def area(self) -> Curve:
        return _curve(self.effective_area_um2 * (_WAVELENGTH_NM / 1550) ** self.area_exponent)

    def gamma(self) -> Curve:
        """γ = 2π n₂ / (λ A)."""
        return _curve(2 * np.pi * self.nonlinear_index_m2_w * 1e24 / (_WAVELENGTH_NM * self.area().value))

    def raman_gain(self) -> Curve:
        offset_thz, shape = raman_spectrum()
        return Curve(offset_thz=offset_thz, value=self.raman_peak_per_w_km * shape)


def _curve(value: Float[np.ndarray, " points"]) -> Curve:
    return Curve(wavelength_nm=_WAVELENGTH_NM, value=np.round(value, 6))


_PRESET_NAMES = ("ssmf", "pscf", "nzdsf", "dsf")
_FIGURES = {
    "loss_db_km": (0.2, 0.16, 0.21, 0.22),
    "scattering_db_km_um4": (0.93, 0.78, 1.02, 1.08),
    "water_peak_db_km": (0.03, 0.08, 0.05, 0.3),
    "dispersion_ps_nm_km": (16.7, 20.5, 4.3, 0.0),
    "slope_ps_nm2_km": (0.058, 0.06, 0.085, 0.075),
    "effective_area_um2": (80.0, 125.0, 72.0, 50.0),
    "area_exponent": (1.46, 1.1, 2.8, 2.6),
    "nonlinear_index_m2_w": (2.6e-20, 2.2e-20, 2.7e-20, 2.7e-20),
    "raman_peak_per_w_km": (0.39, 0.22, 0.5, 0.72),
    "rayleigh_per_km": (7e-5, 4e-5, 9e-5, 1.3e-4),
}
PRESETS = {
    name: Preset(**{key: row[column] for key, row in _FIGURES.items()}) for column, name in enumerate(_PRESET_NAMES)
}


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

    Examples:
        >>> fiber = ji.Fiber(loss_db_km=0.2, dispersion_ps_nm_km=17, gamma_per_w_km=1.3, raman_gain_per_w_km=0.39)
        >>> print(fiber.temperature_k)
        300.0
    """

    _: KW_ONLY
    loss_db_km: Quantity = quantity(Range((0, 100), (0.1, 1), _NOT_DB_KM, off=0), read_at="waves")
    dispersion_ps_nm_km: Quantity = quantity(Range((-500, 500), (0.05, 150), _NOT_PS_NM_KM, off=0, signed=True))
    gamma_per_w_km: Quantity = quantity(Range((0, 100), (0.3, 10), _GAMMA_IN_SI, off=0))
    raman_gain_per_w_km: Quantity = quantity(
        Range((0, 50), (0.05, 5), _NOT_PER_W_KM, off=0), axes=("offset_thz",), read_at="offsets"
    )
    slope_ps_nm2_km: Float[Leaf, ""] | None = number(
        Range((-5, 5), (1e-3, 0.5), (MistakenUnit("s/m³", 1e-3),), off=0, signed=True), None
    )
    reference_nm: Float[Leaf, ""] = number(WAVELENGTH, 1550.0)
    effective_area_um2: Quantity = quantity(
        Range((1, 5000), (10, 300), (MistakenUnit("m²", 1e12),)), 80.0, read_at="waves"
    )
    raman_reference_nm: Float[Leaf, ""] | None = number(WAVELENGTH, None, padding=RAMAN_REFERENCE_NM)
    rayleigh_per_km: Quantity = quantity(Range((0, 1e-2), (1e-5, 1e-3), (MistakenUnit("1/m", 1e3),), off=0), 7e-5)
    temperature_k: Float[Leaf, ""] = number(Range((1, 1000), (200, 400), _CELSIUS), 300.0)
    raman_gain_scale: Float[Leaf, ""] = number(Range((0, 10), (0.2, 4), PERCENT, off=0), 1.0)
    extra_loss_db_km: Quantity = quantity(Range((-1, 100), (-0.2, 1)), 0.0, read_at="waves")

    if TYPE_CHECKING:  # the constructor takes more kinds of argument than the fields hold
        __init__: ClassVar[Callable[..., None]]

    def __post_init__(self) -> None:
        has_own_slope = isinstance(self.dispersion_ps_nm_km, Curve)
        if has_own_slope and self.slope_ps_nm2_km is not None:
            raise InputError(
                f"slope_ps_nm2_km = {self.slope_ps_nm2_km} contradicts the curve of dispersion_ps_nm_km, which has its "
                "own slope: drop the slope, or give the dispersion as a number"
            )
        if not has_own_slope and self.slope_ps_nm2_km is None:
            self.slope_ps_nm2_km = np.array(0.0)
        self._convert_numbers()
        refuse_negative_loss(self.loss_db_km, self.extra_loss_db_km)

    @classmethod
    def preset(cls, name: str, **overrides: Any) -> "Fiber":
        """Return `"ssmf"`, `"pscf"`, `"nzdsf"` or `"dsf"`, with any of `Fiber`'s arguments overridden.

        The fiber stays consistent. A number for the dispersion takes the preset's slope at `reference_nm`. An
        effective area scales the preset's γ and Raman gain by 1/A, unless those are given too.

        Examples:
            >>> aged = ji.Fiber.preset("ssmf", extra_loss_db_km=0.015)
            >>> aged.loss_db_km == ji.Fiber.preset("ssmf").loss_db_km
            True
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
    at_nm = np.array([1550.0, *corners_nm(loss), *corners_nm(extra)])
    total_db_km = at_wavelength(loss, at_nm) + at_wavelength(extra, at_nm)
    if total_db_km.min() < 0:
        raise InputError(
            f"extra_loss_db_km and loss_db_km add up to {total_db_km.min():.4g} at "
            f"{at_nm[total_db_km.argmin()]:.0f} nm: a fiber's loss cannot be negative"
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
