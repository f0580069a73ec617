"""The lumped amplifier at the end of a span."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxisrs.errors import InputError, warn_input
from jaxisrs.link.curve import SPECTRAL_AXES, Curve, Quantity, as_quantity, values_of
from jaxisrs.link.numbers import InfiniteField, Leaf, Record, is_traced
from jaxisrs.link.ranges import Interval, as_interval, checked_scalar

# Each setting that a design may move, with the key of its range.
RANGE_KEYS = {"gain_db": "gain_range_db", "output_dbm": "output_range_dbm", "tilt_db": "tilt_range_db"}


class Amplifier(Record):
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
    """

    noise_figure_db: Quantity
    gain_db: Quantity | None
    input_loss_db: Quantity
    output_loss_db: Quantity
    max_output_dbm: Float[Leaf, ""] | None
    output_dbm: Float[Leaf, ""] | None
    tilt_db: Float[Leaf, ""]
    ripple_db: Quantity
    gain_range_db: Interval | None = eqx.field(static=True)
    output_range_dbm: Interval | None = eqx.field(static=True)
    tilt_range_db: Interval | None = eqx.field(static=True)

    def __init__(
        self,
        noise_figure_db: Any,
        gain_db: Any = None,
        input_loss_db: Any = 0.0,
        output_loss_db: Any = 0.0,
        max_output_dbm: Any = None,
        output_dbm: Any = None,
        tilt_db: Any = 0.0,
        ripple_db: Any = 0.0,
        *,
        gain_range_db: Any = None,
        output_range_dbm: Any = None,
        tilt_range_db: Any = None,
    ) -> None:
        self.noise_figure_db = as_quantity("noise_figure_db", noise_figure_db, (*SPECTRAL_AXES, "gain_db"))
        self.gain_db = None if gain_db is None else as_quantity("gain_db", gain_db)
        self.input_loss_db = as_quantity("input_loss_db", input_loss_db)
        self.output_loss_db = as_quantity("output_loss_db", output_loss_db)
        self.max_output_dbm = None if max_output_dbm is None else checked_scalar("max_output_dbm", max_output_dbm)
        self.output_dbm = None if output_dbm is None else checked_scalar("output_dbm", output_dbm)
        self.tilt_db = checked_scalar("tilt_db", tilt_db)
        self.ripple_db = as_quantity("ripple_db", ripple_db)
        self.gain_range_db = as_interval("gain_range_db", gain_range_db, "gain_db")
        self.output_range_dbm = as_interval("output_range_dbm", output_range_dbm, "output_dbm")
        self.tilt_range_db = as_interval("tilt_range_db", tilt_range_db, "tilt_db")
        _check_settings(self)
        _check_ranges(self)
        _warn_if_negative(values_of(self.noise_figure_db))

    @property
    def has_fixed_gain(self) -> bool:
        """Whether `gain_db` or `output_dbm` sets the gain, so that the span's tilt carries into the next."""
        return self.gain_db is not None or self.output_dbm is not None


Amplifier.max_output_dbm = InfiniteField("max_output_dbm")  # type: ignore[assignment]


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
