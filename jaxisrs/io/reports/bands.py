"""The bands of a scenario, as reports list them."""

import numpy as np
from jaxtyping import Float, Int

from jaxisrs.constants import LIGHT_SPEED_NM_THZ
from jaxisrs.link import Channels

# The ITU's bands, except that C takes in the usual grid of 191.0 to 196.2 THz, where the ITU has 1530 to 1565 nm.
_BANDS_NM = {
    "O": (1260, 1360),
    "E": (1360, 1460),
    "S": (1460, 1527.9),
    "C": (1527.9, 1569.7),
    "L": (1569.7, 1625),
    "U": (1625, 1675),
}
_EXTENDED_C_NM = (1523.5, 1573.5)  # what the widest C-band amplifiers carry
_LEAST_SHARE = 0.2  # of the channels, so that a band's edges do not count


def members_by_band(channels: Channels) -> dict[str, Int[np.ndarray, " members"]]:
    """Each band's channels, by a name such as "1 (C+L)", in the scenario's order."""
    wavelength_nm = LIGHT_SPEED_NM_THZ / np.asarray(channels.frequency_thz)
    bands = {}
    for band in range(channels.band_count):
        members = np.flatnonzero(np.equal(channels.band, band))
        bands[f"{band + 1} {_band_name(wavelength_nm[members])}".strip()] = members
    return bands


def _band_name(wavelength_nm: Float[np.ndarray, " channels"]) -> str:
    names = [
        name
        for name, (low_nm, high_nm) in _BANDS_NM.items()
        if np.mean((wavelength_nm >= low_nm) & (wavelength_nm < high_nm)) >= _LEAST_SHARE
    ]
    if "C" in names and _EXTENDED_C_NM[0] < wavelength_nm.min() and wavelength_nm.max() < _EXTENDED_C_NM[1]:
        return "(C)"
    return f"({'+'.join(names)})" if names else ""
