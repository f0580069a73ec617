"""Models of four classes of fiber from 1200 to 1750 nm, and silica's Raman spectrum. `docs/fibers.md` has sources."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.link.curve import Curve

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


PRESETS = {
    "ssmf": Preset(
        loss_db_km=0.2,
        scattering_db_km_um4=0.93,
        water_peak_db_km=0.03,
        dispersion_ps_nm_km=16.7,
        slope_ps_nm2_km=0.058,
        effective_area_um2=80.0,
        area_exponent=1.46,
        nonlinear_index_m2_w=2.6e-20,
        raman_peak_per_w_km=0.39,
        rayleigh_per_km=7e-5,
    ),
    "pscf": Preset(
        loss_db_km=0.16,
        scattering_db_km_um4=0.78,
        water_peak_db_km=0.08,
        dispersion_ps_nm_km=20.5,
        slope_ps_nm2_km=0.06,
        effective_area_um2=125.0,
        area_exponent=1.1,
        nonlinear_index_m2_w=2.2e-20,
        raman_peak_per_w_km=0.22,
        rayleigh_per_km=4e-5,
    ),
    "nzdsf": Preset(
        loss_db_km=0.21,
        scattering_db_km_um4=1.02,
        water_peak_db_km=0.05,
        dispersion_ps_nm_km=4.3,
        slope_ps_nm2_km=0.085,
        effective_area_um2=72.0,
        area_exponent=2.8,
        nonlinear_index_m2_w=2.7e-20,
        raman_peak_per_w_km=0.5,
        rayleigh_per_km=9e-5,
    ),
    "dsf": Preset(
        loss_db_km=0.22,
        scattering_db_km_um4=1.08,
        water_peak_db_km=0.3,
        dispersion_ps_nm_km=0.0,
        slope_ps_nm2_km=0.075,
        effective_area_um2=50.0,
        area_exponent=2.6,
        nonlinear_index_m2_w=2.7e-20,
        raman_peak_per_w_km=0.72,
        rayleigh_per_km=1.3e-4,
    ),
}
