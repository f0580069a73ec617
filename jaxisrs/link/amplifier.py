"""The lumped amplifier at the end of a span: what any amplifier must do, and the built-in one."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, TypeAlias, TypeGuard, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxisrs.constants import MAX_USUAL_GAIN_DB
from jaxisrs.errors import InputError, warn_input
from jaxisrs.link.curve import SPECTRAL_AXES, Curve, Quantity, at_frequency, quantity, values_of
from jaxisrs.link.numbers import Leaf, is_traced
from jaxisrs.link.ranges import LUMPED_LOSS, Interval, Range, as_interval
from jaxisrs.link.record import Record, number, with_finite_leaves
from jaxisrs.numerics.arrays import divide, from_db, to_db

GainAndNoiseFigure: TypeAlias = tuple[Float[ArrayLike, "*#channels"], Float[ArrayLike, "*#channels"]]

# Each setting that a design may move, with the key of its range.
RANGE_KEYS = {"gain_db": "gain_range_db", "output_dbm": "output_range_dbm", "tilt_db": "tilt_range_db"}


class Light(eqx.Module):
    """What enters an amplifier: the channels that it carries, in rising frequency, each of shape (channels,).

    Attributes:
        frequency_thz: The center frequencies.
        symbol_rate_gbd: The symbol rates.
        power_mw: Each channel's power, which is 0 where it is dark.
        target_mw: The output that would give each channel the next span's launch. A line always supplies it.

    Examples:
        >>> light = ji.Light(np.array([193.1, 193.2]), np.array([64.0, 64.0]), power_mw=np.array([0.01, 0.01]))
        >>> gain_db, noise_figure_db = ji.Amplifier(5, gain_db=20, tilt_db=1)(light)
        >>> print(gain_db.round(2))
        [19.5 20.5]
    """

    frequency_thz: Float[Array, " channels"]
    symbol_rate_gbd: Float[Array, " channels"]
    power_mw: Float[Array, " channels"]
    target_mw: Float[Array, " channels"] | None = None


class AbstractAmplifier(eqx.Module):
    """The base of every amplifier. Subclass it for a model of your own, which then goes wherever an `Amplifier` does.

    Its fields of floating point are leaves of the link, and so can be differentiated, designed and calibrated. The line
    adds its noise, h f B (F − 1/G), and carries its output into the next span. Fields named `input_loss_db`,
    `output_loss_db` and `max_output_dbm` mean what they do in `Amplifier`, and the line applies them too.

    Examples:
        >>> class Compressing(ji.AbstractAmplifier):
        ...     small_signal_db: float
        ...
        ...     def __call__(self, light):
        ...         return self.small_signal_db - 10 * jnp.log10(1 + light.power_mw.sum() / 2), 5.0
        >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
        >>> link = ji.Link(channels, ji.Span("ssmf", 80, repeat=3, amplifier=Compressing(16.5)))
        >>> print(f"{ji.evaluate(link).amplifier_output_dbm[0, 0]:.1f} dBm")
        9.3 dBm
    """

    @abstractmethod
    def __call__(self, light: Light) -> GainAndNoiseFigure:
        """Return `gain_db` and `noise_figure_db`, each one number or one for each channel of `light`."""

    @property
    def has_fixed_gain(self) -> bool:
        """Whether it sets its own gain, so that the span's tilt carries on. If not, it levels each channel."""
        return True


@with_finite_leaves
class Amplifier(Record, AbstractAmplifier):
    """An amplifier with its band splitter and combiner. Arguments marked * are a number or a `Curve`.

    With neither `gain_db` nor `output_dbm`, each channel gets the gain that brings it to the next span's launch.
    With one of them, in dB, G = level + tilt_db (f − f_mid)/(f_high − f_low) + ripple_db.

    Args:
        noise_figure_db: * As on data sheets (IEC). A curve along `gain_db` is read at the amplifier's total gain.
        gain_db: * A fixed gain.
        input_loss_db: * Loss before the amplifier.
        output_loss_db: * Loss after it.
        max_output_dbm: A ceiling on the total output. `evaluate` warns above it, and `optimize` keeps to it.
        output_dbm: The total output that the amplifier holds, before `output_loss_db`.
        tilt_db: The gain of its highest channel in frequency over that of its lowest.
        ripple_db: * Added to the gain.
        gain_range_db: `(low, high)`, within which `optimize` may set `gain_db`.
        output_range_dbm: Likewise for `output_dbm`.
        tilt_range_db: Likewise for `tilt_db`.

    Examples:
        >>> ji.Amplifier(noise_figure_db=5).has_fixed_gain
        False
        >>> ji.Amplifier(noise_figure_db=5, output_dbm=20, tilt_db=-1).has_fixed_gain
        True
    """

    noise_figure_db: Quantity = quantity(Range((-20, 60), (-20, 30)), axes=(*SPECTRAL_AXES, "gain_db"))
    gain_db: Quantity | None = quantity(Range((-60, 80), (-60, MAX_USUAL_GAIN_DB)), None)
    input_loss_db: Quantity = quantity(LUMPED_LOSS, 0.0)
    output_loss_db: Quantity = quantity(LUMPED_LOSS, 0.0)
    max_output_dbm: Float[Leaf, ""] | None = number(Range((-50, 50), off=math.inf), None)
    output_dbm: Float[Leaf, ""] | None = number(Range((-50, 40), (-20, 37)), None)
    tilt_db: Float[Leaf, ""] = number(Range((-40, 40), (-15, 15)), 0.0)
    ripple_db: Quantity = quantity(Range((-40, 40), (-10, 10)), 0.0)
    gain_range_db: Interval | None = eqx.field(static=True, default=None, kw_only=True)
    output_range_dbm: Interval | None = eqx.field(static=True, default=None, kw_only=True)
    tilt_range_db: Interval | None = eqx.field(static=True, default=None, kw_only=True)

    if TYPE_CHECKING:  # the constructor takes more kinds of argument than the fields hold
        __init__: ClassVar[Callable[..., None]]

    def __post_init__(self) -> None:
        self._convert_numbers()
        for key, range_key in RANGE_KEYS.items():
            setattr(self, range_key, as_interval(range_key, getattr(self, range_key), key))
        _check_settings(self)
        _check_ranges(self)
        _warn_if_negative(values_of(self.noise_figure_db))

    @property
    def has_fixed_gain(self) -> bool:
        """Whether `gain_db` or `output_dbm` sets the gain, so that the span's tilt carries into the next."""
        return self.gain_db is not None or self.output_dbm is not None

    def __call__(self, light: Light) -> tuple[Float[Array, " channels"], Float[Array, " channels"]]:
        """Return each channel's `gain_db` and `noise_figure_db`, for the light that has passed `input_loss_db`."""
        gain_db = self._set_gain_db(light) if self.has_fixed_gain else _leveling_gain_db(light)
        return gain_db, at_frequency(self.noise_figure_db, light.frequency_thz, total_gain_db(light, gain_db))

    def _set_gain_db(self, light: Light) -> Float[Array, " channels"]:
        low_thz = light.frequency_thz[0]
        high_thz = light.frequency_thz[-1]
        position = divide(light.frequency_thz - (low_thz + high_thz) / 2, high_thz - low_thz)
        shape_db = self.tilt_db * position + at_frequency(self.ripple_db, light.frequency_thz)
        if self.output_dbm is not None:
            return shape_db + self.output_dbm - _lit_dbm(jnp.sum(light.power_mw * from_db(shape_db)))
        return shape_db + at_frequency(cast(Quantity, self.gain_db), light.frequency_thz)


def is_built_in(amplifier: AbstractAmplifier) -> TypeGuard[Amplifier]:
    """A subclass may behave otherwise, and so counts as a user's own."""
    return type(amplifier) is Amplifier


def _leveling_gain_db(light: Light) -> Float[Array, " channels"]:
    if light.target_mw is None:
        raise InputError("an Amplifier with neither gain_db nor output_dbm needs the light's target_mw")
    return _lit_dbm(light.target_mw) - _lit_dbm(light.power_mw)


def total_gain_db(light: Light, gain_db: Float[Array, " channels"]) -> Float[Array, ""]:
    """ΣP G/ΣP, which is 0 dB where every channel is dark."""
    return _lit_dbm(jnp.sum(light.power_mw * from_db(gain_db))) - _lit_dbm(jnp.sum(light.power_mw))


def _lit_dbm(power_mw: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Darkness counts as 0 dBm, which keeps its gain finite."""
    return to_db(jnp.where(power_mw > 0, power_mw, 1))


def _check_settings(amplifier: Amplifier) -> None:
    if amplifier.gain_db is not None and amplifier.output_dbm is not None:
        raise InputError(
            "output_dbm contradicts gain_db: an amplifier holds either its output or its gain, so drop one"
        )
    if amplifier.has_fixed_gain:
        return
    for key in ("tilt_db", "ripple_db"):
        values = values_of(getattr(amplifier, key))
        if not is_traced(values) and np.any(values):
            raise InputError(f"{key} needs gain_db or output_dbm: without them, the amplifier levels every channel")


def _check_ranges(amplifier: Amplifier) -> None:
    if amplifier.gain_range_db and amplifier.output_dbm is not None:
        raise InputError("gain_range_db contradicts output_dbm: give output_range_dbm, or hold gain_db instead")
    if amplifier.output_range_dbm and amplifier.gain_db is not None:
        raise InputError("output_range_dbm contradicts gain_db: give gain_range_db, or hold output_dbm instead")
    if amplifier.gain_range_db and (amplifier.gain_db is None or isinstance(amplifier.gain_db, Curve)):
        raise InputError("gain_range_db needs a number for gain_db to start from. A curve goes in ripple_db")
    if amplifier.output_range_dbm and amplifier.output_dbm is None:
        raise InputError("output_range_dbm needs an output_dbm to start from")
    if amplifier.tilt_range_db and not amplifier.has_fixed_gain:
        raise InputError("tilt_range_db needs gain_db or output_dbm")
    for key, range_key in RANGE_KEYS.items():
        value = getattr(amplifier, key)
        ends = getattr(amplifier, range_key)
        if ends and not is_traced(value) and not ends[0] <= value <= ends[1]:
            warn_input(f"{key} = {value:g} lies outside its own {range_key} = [{ends[0]:g}, {ends[1]:g}]")


def _warn_if_negative(noise_figure_db: Leaf) -> None:
    if not is_traced(noise_figure_db) and np.min(noise_figure_db) < 0:
        warn_input(
            f"noise_figure_db = {np.min(noise_figure_db):.4g} is negative, so it is taken as the effective figure of a "
            "Raman or hybrid box. Do not list that box's pumps as well. The NLI that its gain adds is left out."
        )
