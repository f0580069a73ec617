"""The WDM channels."""

import math
import reprlib
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.constants import LIGHT_SPEED_NM_THZ, MAX_CHANNELS
from jaxisrs.errors import InputError, muted
from jaxisrs.link.numbers import (
    Leaf,
    Numbers,
    array_module,
    as_count,
    as_leaf,
    as_scalar,
    as_vector,
    is_traced,
    one_each,
)
from jaxisrs.link.ranges import FREQUENCY, NOT_GHZ, Range, checked, checked_scalar
from jaxisrs.link.record import Record, number, number_fields, with_finite_leaves

Modulation: TypeAlias = str | Numbers | Sequence[str | float]

LAUNCH = Range((-150, 40), (-50, 23), off=-math.inf)
EXCESS_KURTOSIS = {"gaussian": 0.0, "qpsk": -1.0, "16qam": -17 / 25, "64qam": -13 / 21}
CUSTOM_FORMAT = "custom"  # the name of a format that was given as a number


@with_finite_leaves
class Channels(Record):
    """Channels with rectangular spectra. They are held in rising frequency, whatever order they come in.

    Every argument after the first is one value for all channels, or one for each.

    Args:
        frequency_thz: Center frequencies, shape (channels,). Traced ones must already rise. Or give `wavelength_nm`.
        symbol_rate_gbd: Symbol rate, which is also the bandwidth in GHz.
        power_dbm: Launch power in both polarizations; `-inf` is a dark channel.
        transceiver_snr_db: Back-to-back SNR; `None` or `inf` for an ideal transceiver.
        modulation: `"gaussian"`, `"qpsk"`, `"16qam"`, `"64qam"`, or a number for the excess kurtosis. The field holds
            `"custom"` for a number, and `excess_kurtosis` holds its value.
        required_snr_db: What the receiver needs, which `Result.margin_db` is reckoned from; `None` or `-inf` for none.
        excess_kurtosis: Read only for channels whose `modulation` is `"custom"`.
        band: Which of a span's amplifiers carries the channel, from 0. `Link` sets it when given a list of bands.

    Examples:
        >>> channels = ji.Channels([193.2, 193.1], symbol_rate_gbd=64, power_dbm=[1, 0], modulation="16qam")
        >>> channels.power_dbm.tolist()
        [0.0, 1.0]
    """

    frequency_thz: Float[Leaf, " channels"] = number(FREQUENCY)
    symbol_rate_gbd: Float[Leaf, " channels"] = number(Range((0.1, 2000), (1, 500), NOT_GHZ))
    power_dbm: Float[Leaf, " channels"] = number(LAUNCH)
    transceiver_snr_db: Float[Leaf, " channels"] = number(Range((-20, 200), (5, 100), off=math.inf), None)
    excess_kurtosis: Float[Leaf, " channels"] = number(Range((-1, 10)))
    modulation: tuple[str, ...] = eqx.field(static=True, kw_only=True)
    band: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    required_snr_db: Float[Leaf, " channels"] = number(Range((-20, 100), (-5, 40), off=-math.inf), None)

    def __init__(
        self,
        frequency_thz: Numbers | None = None,
        symbol_rate_gbd: Numbers | None = None,
        power_dbm: Numbers | None = None,
        transceiver_snr_db: Numbers | None = None,
        modulation: Modulation = "gaussian",
        required_snr_db: Numbers | None = None,
        *,
        wavelength_nm: Numbers | None = None,
        excess_kurtosis: Numbers = 0.0,
        band: int | Sequence[int] = 0,
    ) -> None:
        frequency_thz = centers_thz(frequency_thz, wavelength_nm)
        count = as_count("the number of channels", len(frequency_thz), MAX_CHANNELS)
        names, excess_kurtosis = _formats(modulation, as_vector("excess_kurtosis", excess_kurtosis, count, "channels"))
        order = np.arange(count) if is_traced(frequency_thz) else np.argsort(frequency_thz, kind="stable")
        arguments = locals()
        for key, field in number_fields(Channels).items():
            value = field.range.off if arguments[key] is None and field.is_optional else arguments[key]
            setattr(self, key, checked(key, as_leaf(key, as_vector(key, value, count, "channels")[order])))
        bands = one_each("band", band, count, "channels")
        if set(bands) != set(range(len(set(bands)))):
            raise InputError(f"band holds {sorted(set(bands))}: bands are numbered from 0, with none left out")
        self.modulation = tuple(names[index] for index in order)
        self.band = tuple(int(bands[index]) for index in order)
        _refuse_overlap(self.frequency_thz, self.symbol_rate_gbd)

    @classmethod
    def grid(
        cls,
        first_thz: Numbers,
        spacing_ghz: Numbers,
        count: int,
        symbol_rate_gbd: Numbers,
        power_dbm: Numbers,
        transceiver_snr_db: Numbers | None = None,
        modulation: Modulation = "gaussian",
        required_snr_db: Numbers | None = None,
    ) -> "Channels":
        """Return `count` channels, `spacing_ghz` apart, upward from `first_thz`. The rest is as in `Channels`.

        Examples:
            >>> ji.Channels.grid(191.4, spacing_ghz=100, count=3, symbol_rate_gbd=64, power_dbm=0).frequency_thz
            array([191.4, 191.5, 191.6])
        """
        steps = np.arange(as_count("count", count, MAX_CHANNELS))
        frequency_thz = (
            checked_scalar("first_thz", first_thz) + checked_scalar("spacing_ghz", spacing_ghz) / 1e3 * steps
        )
        if not is_traced(frequency_thz):
            frequency_thz = np.round(frequency_thz, 12)  # so that 186.9 + 3 × 0.1 is 187.2
        return cls(frequency_thz, symbol_rate_gbd, power_dbm, transceiver_snr_db, modulation, required_snr_db)

    @property
    def wavelength_nm(self) -> Float[Leaf, " channels"]:
        """The channels' vacuum wavelengths."""
        return LIGHT_SPEED_NM_THZ / self.frequency_thz

    @property
    def count(self) -> int:
        """The number of channels."""
        return len(self.band)

    @property
    def band_count(self) -> int:
        """The number of bands."""
        return max(self.band) + 1


def centers_thz(frequency_thz: object, wavelength_nm: object) -> Float[Leaf, " channels"]:
    """The channels' frequencies in the order given, from whichever of the two lists there is."""
    if frequency_thz is not None and wavelength_nm is not None:
        raise InputError("wavelength_nm contradicts frequency_thz: drop one")
    if wavelength_nm is None:
        return as_vector("frequency_thz", frequency_thz)
    return LIGHT_SPEED_NM_THZ / checked("wavelength_nm", as_vector("wavelength_nm", wavelength_nm))


def join_bands(bands: Sequence[Channels]) -> Channels:
    """Merge bands into one `Channels`, numbering them in the order given."""
    as_count("the number of channels", sum(band.count for band in bands), MAX_CHANNELS)
    xp = array_module(bands)
    firsts = np.cumsum([0, *(band.band_count for band in bands[:-1])])
    with muted():  # each band has had its warnings
        return Channels(
            **{key: xp.concatenate([getattr(band, key) for band in bands]) for key in number_fields(Channels)},
            modulation=[name for band in bands for name in band.modulation],
            band=[first + index for first, band in zip(firsts, bands, strict=True) for index in band.band],
        )


def overlaps_next(
    frequency_thz: Float[Leaf, " channels"], symbol_rate_gbd: Float[Leaf, " channels"]
) -> Bool[Leaf, " channels-1"]:
    slack_ghz = 0.05  # float32 holds an optical frequency to 0.015 GHz
    gap_ghz = 1e3 * (frequency_thz[1:] - frequency_thz[:-1])
    return gap_ghz + slack_ghz < (symbol_rate_gbd[1:] + symbol_rate_gbd[:-1]) / 2


def _refuse_overlap(frequency_thz: Leaf, symbol_rate_gbd: Leaf) -> None:
    if is_traced(frequency_thz, symbol_rate_gbd):
        return
    for i in np.flatnonzero(overlaps_next(frequency_thz, symbol_rate_gbd))[:1]:
        raise InputError(
            f"the channels at frequency_thz = {frequency_thz[i]:.10g} and {frequency_thz[i + 1]:.10g} overlap: "
            f"they are {1e3 * (frequency_thz[i + 1] - frequency_thz[i]):.6g} GHz apart, with symbol_rate_gbd = "
            f"{symbol_rate_gbd[i]:g} and {symbol_rate_gbd[i + 1]:g}"
        )


def _formats(modulation: Modulation, custom_kurtosis: Leaf) -> tuple[list[str], Leaf]:
    """Each channel's format name and excess kurtosis."""
    names = []
    kurtosis = []
    for index, given in enumerate(one_each("modulation", modulation, len(custom_kurtosis), "channels")):
        name = given.lower().replace("-", "") if isinstance(given, str) else CUSTOM_FORMAT
        if name in EXCESS_KURTOSIS:
            kurtosis.append(as_leaf("modulation", EXCESS_KURTOSIS[name]))
        elif name == CUSTOM_FORMAT:
            kurtosis.append(custom_kurtosis[index] if isinstance(given, str) else as_scalar("modulation", given))
        else:
            raise InputError(
                f"modulation = {reprlib.repr(given)}: expected {', '.join(EXCESS_KURTOSIS)} or an excess kurtosis"
            )
        names.append(name)
    return names, as_leaf("modulation", kurtosis)
