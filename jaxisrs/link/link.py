"""Channels and the spans that they cross."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.constants import MAX_SPAN_POWER_W, MAX_SPANS
from jaxisrs.errors import InputError, expect, located, warn_input
from jaxisrs.link.channels import Channels, join_bands
from jaxisrs.link.numbers import Leaf, Record, array_module, as_vector, is_traced, unchecked
from jaxisrs.link.ranges import check_possible
from jaxisrs.link.span import DARK_IN_A_SPAN, Span
from jaxisrs.numerics.arrays import fresh


class Link(Record):
    """A line of spans and the channels that it carries. Every physical number in it is a pytree leaf.

    Args:
        channels: `Channels`, or a list with one for each band. The field holds them merged, in rising frequency.
        spans: The `Span`s, from transmitter to receiver.
    """

    channels: Channels
    spans: tuple[Span, ...]

    def __init__(self, channels: Channels | Sequence[Channels], spans: Span | Sequence[Span]) -> None:
        if isinstance(channels, list | tuple):
            channels = join_bands([expect("channels", band, Channels) for band in channels])
        self.channels = expect("channels", channels, Channels)
        self.spans = tuple(
            expect("spans", span, Span) for span in (spans if isinstance(spans, list | tuple) else [spans])
        )
        if not 1 <= self.span_count <= MAX_SPANS:
            raise InputError(f"spans number {self.span_count:,} with their repeats: a link has from 1 to {MAX_SPANS:,}")
        for index, span in enumerate(self.spans):
            _check_span(f"spans[{index}]", span, self.spans[index - 1] if index else None, self.channels)
        self._check_total_power()

    @property
    def span_count(self) -> int:
        """The number of spans, repeats included."""
        return sum(span.repeat for span in self.spans)

    @property
    def pump_powers_mw(self) -> Float[Array, " pumps"]:
        """Every pump's power, span by span. A repeated span counts once."""
        return self._pump_vector("power_mw")

    @property
    def pump_wavelengths_nm(self) -> Float[Array, " pumps"]:
        """Every pump's wavelength, in the order of `pump_powers_mw`."""
        return self._pump_vector("wavelength_nm")

    @property
    def launch_powers_dbm(self) -> Float[Array, " channels"]:
        """Every channel's own `power_dbm`, in rising frequency."""
        return jnp.asarray(fresh(self.channels.power_dbm))

    def with_pump_powers(self, mw: Any) -> "Link":
        """Return a copy with these pump powers in mW, shape (pumps,)."""
        return self._with_pump_vector("power_mw", mw)

    def with_pump_wavelengths(self, nm: Any) -> "Link":
        """Return a copy with these pump wavelengths in nm, shape (pumps,)."""
        return self._with_pump_vector("wavelength_nm", nm)

    def with_launch_powers(self, dbm: Any) -> "Link":
        """Return a copy with these launch powers in dBm: one value, or shape (channels,) in rising frequency.

        A span with a `power_dbm` of its own keeps it.
        """
        power_dbm = as_vector("power_dbm", dbm, self.channels.count, "channels")
        check_possible("power_dbm", power_dbm)
        return self.replace(channels=unchecked(self.channels, power_dbm=power_dbm))

    def _pump_vector(self, key: str) -> Float[Array, " pumps"]:
        parts = [getattr(span.pumps, key) for span in self.spans]
        return jnp.asarray(array_module(parts).concatenate(parts, axis=-1))

    def _with_pump_vector(self, key: str, value: Any) -> "Link":
        ends = np.cumsum([span.pumps.count for span in self.spans])
        vector = as_vector(key, value, int(ends[-1]), "pumps")
        check_possible(key, vector)
        spans = [
            unchecked(span, pumps=unchecked(span.pumps, **{key: vector[end - span.pumps.count : end]}))
            if span.pumps.count
            else span
            for span, end in zip(self.spans, ends, strict=True)
        ]
        link = unchecked(self, spans=tuple(spans))
        link._check_total_power()
        return link

    def _check_total_power(self) -> None:
        own_dbm = self.channels.power_dbm
        for index, span in enumerate(self.spans):
            if is_traced(own_dbm, span.power_dbm, span.pumps.power_mw):
                continue
            launch_dbm = own_dbm if span.power_dbm is None else np.where(np.isfinite(own_dbm), span.power_dbm, own_dbm)
            total_w = (np.sum(10 ** (launch_dbm / 10)) + np.sum(span.pumps.power_mw)) / 1e3
            if total_w > MAX_SPAN_POWER_W:
                raise InputError(
                    f"spans[{index}]: power_dbm and power_mw add up to {total_w:.4g} W, "
                    f"and a span takes at most {MAX_SPAN_POWER_W:g} W"
                )


def check_amplifier_count(amplifier: Any, band_count: int) -> None:
    if isinstance(amplifier, list | tuple) and len(amplifier) != band_count:
        raise InputError(
            f"amplifier has {len(amplifier)} entries for {band_count} bands: "
            "give one amplifier, or a list with one for each band"
        )


def _check_dark_channels(power_dbm: Leaf, channels: Channels) -> None:
    launch_dbm = as_vector("power_dbm", power_dbm, channels.count, "channels")
    if is_traced(launch_dbm, channels.power_dbm):
        return
    is_dark = np.isinf(channels.power_dbm)
    if np.any(np.isinf(launch_dbm) & ~is_dark):
        raise InputError(DARK_IN_A_SPAN)
    dropped_thz = channels.frequency_thz[is_dark & np.isfinite(launch_dbm)]
    if len(dropped_thz) and (power_dbm.ndim or is_dark.all()):
        warn_input(
            f"power_dbm gives a launch to {len(dropped_thz)} dark channel(s), the first at {dropped_thz[0]:.3f} THz, "
            "and they stay dark. Light them by the channels' own power_dbm, or write -inf for them here too"
        )


def _check_span(where: str, span: Span, previous: Span | None, channels: Channels) -> None:
    with located(where):
        check_amplifier_count(span.amplifier, channels.band_count)
    if span.power_dbm is None:
        return
    power_dbm: Leaf = span.power_dbm
    with located(where):
        _check_dark_channels(power_dbm, channels)
    before = (previous.amplifiers if previous else ()) + (span.amplifiers if span.repeat > 1 else ())
    if fixed := next((amplifier for amplifier in before if amplifier.has_fixed_gain), None):
        key = "gain_db" if fixed.output_dbm is None else "output_dbm"
        stated = f" = {power_dbm:g}" if not is_traced(power_dbm) and np.ndim(power_dbm) == 0 else ""
        raise InputError(
            f"{where}: power_dbm{stated} contradicts the fixed {key} of the amplifier before it: drop one of the two"
        )
