"""Channels and the spans that they cross."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.constants import MAX_SPAN_POWER_W, MAX_SPANS
from jaxisrs.errors import InputError, expect, located, warn_input
from jaxisrs.link.amplifier import AbstractAmplifier, Amplifier, is_built_in
from jaxisrs.link.channels import Channels, join_bands
from jaxisrs.link.numbers import Leaf, Numbers, array_module, as_vector, is_traced
from jaxisrs.link.parameter import Address, Where, address_of
from jaxisrs.link.ranges import check_possible
from jaxisrs.link.record import Record, unchecked
from jaxisrs.link.span import DARK_IN_A_SPAN, Span
from jaxisrs.link.summary import summary
from jaxisrs.numerics.arrays import fresh


class Link(Record):
    """A line of spans and the channels that it carries. Every physical number in it is a pytree leaf.

    Args:
        channels: `Channels`, or a list with one for each band. The field holds them merged, in rising frequency.
        spans: The `Span`s, from transmitter to receiver.

    Examples:
        >>> channels = ji.Channels.grid(191.4, 100, 40, symbol_rate_gbd=64, power_dbm=0)
        >>> pumps = ji.Pumps(wavelength_nm=[1425, 1455], power_mw=[250, 200], direction="backward")
        >>> link = ji.Link(channels, [ji.Span("ssmf", 100, repeat=6, pumps=pumps, amplifier=ji.Amplifier(5))])
        >>> link
        Link(40 channels, 6 spans, 600 km)
          band  channels  THz                 GBd  launch, dBm
          0     40        191.400 to 195.300  64   0
          span  repeat  km   pumps                                               amplifier
          0     6       100  250 mW at 1425 nm, 200 mW at 1455 nm, all backward  NF 5 dB, levels
        >>> link.with_pump_powers([300, 100]).with_launch_powers(1).pump_powers_mw.tolist()
        [300.0, 100.0]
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

    def with_pump_powers(self, mw: Numbers) -> "Link":
        """Return a copy with these pump powers in mW, shape (pumps,)."""
        return self._with_pump_vector("power_mw", mw)

    def with_pump_wavelengths(self, nm: Numbers) -> "Link":
        """Return a copy with these pump wavelengths in nm, shape (pumps,)."""
        return self._with_pump_vector("wavelength_nm", nm)

    def with_launch_powers(self, dbm: Numbers) -> "Link":
        """Return a copy with these launch powers in dBm: one value, or shape (channels,) in rising frequency.

        A span with a `power_dbm` of its own keeps it.
        """
        power_dbm = as_vector("power_dbm", dbm, self.channels.count, "channels")
        check_possible("power_dbm", power_dbm)
        return self.replace(channels=unchecked(self.channels, power_dbm=power_dbm))

    def with_value(self, where: Where, value: object) -> "Link":
        """Return a checked copy with one part changed, however deep it lies. It works under `jit` and `grad`.

        Args:
            where: A function that picks the part from a link: a number, an entry of an array, a curve or a whole class.
            value: What takes its place.

        Examples:
            >>> channels = ji.Channels.grid(193, 100, 8, symbol_rate_gbd=64, power_dbm=0)
            >>> link = ji.Link(channels, ji.Span("ssmf", 80, amplifier=ji.Amplifier(5)))
            >>> noisier = link.with_value(lambda link: link.spans[0].amplifier.noise_figure_db, 6.5)
            >>> print(noisier.spans[0].amplifier.noise_figure_db)
            6.5
        """
        return address_of(where, self).replaced(self, value, check=True)

    def __repr__(self) -> str:
        return summary(self.channels, self.spans) or super().__repr__()

    def _pump_vector(self, key: str) -> Float[Array, " pumps"]:
        parts = [getattr(span.pumps, key) for span in self.spans]
        return jnp.asarray(array_module(parts).concatenate(parts, axis=-1))

    def _with_pump_vector(self, key: str, value: Numbers) -> "Link":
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


def span_address(index: int) -> Address:
    return Address(("spans", index))


def amplifier_addresses(link: Link, index: int) -> list[Address]:
    span = link.spans[index]
    address = span_address(index) / "amplifier"
    return [address / each for each in range(len(span.amplifiers))] if isinstance(span.amplifier, tuple) else [address]


def section_addresses(link: Link, index: int) -> list[Address]:
    """Of what holds each `fiber` and `length_km` of a span: its sections, or else the span itself."""
    sections = link.spans[index].sections or ()
    return [span_address(index) / "sections" / each for each in range(len(sections))] or [span_address(index)]


def own_amplifiers(link: Link) -> list[AbstractAmplifier]:
    """Those of a user's own classes."""
    return [each for span in link.spans for each in span.amplifiers if not is_built_in(each)]


def name_fixed_gain(amplifier: AbstractAmplifier) -> str:
    if not isinstance(amplifier, Amplifier):
        return f"the gain of the {type(amplifier).__name__}"
    return f"the fixed {'gain_db' if amplifier.output_dbm is None else 'output_dbm'} of the amplifier"


def check_amplifier_count(amplifier: object, band_count: int) -> None:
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
        stated = f" = {power_dbm:g}" if not is_traced(power_dbm) and np.ndim(power_dbm) == 0 else ""
        raise InputError(
            f"{where}: power_dbm{stated} contradicts {name_fixed_gain(fixed)} before it: drop one of the two"
        )
