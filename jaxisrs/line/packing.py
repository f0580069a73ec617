"""From a `Link` to the arrays that a compiled program takes."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxisrs.line.amplifiers import AmplifierStack, stack_amplifiers
from jaxisrs.link import Channels, Link, Span
from jaxisrs.link.link import own_amplifiers
from jaxisrs.link.numbers import Leaf, array_module
from jaxisrs.link.record import number_fields, unchecked
from jaxisrs.link.stacking import PackedSpan, padded_to, rounded_up, stack_padded, stack_spans
from jaxisrs.numerics.arrays import fresh

_CHANNEL_STEP = 8
_STAGE_COUNTS = (1, 8, 128, 1024)


class Stage(NamedTuple):
    """A run of spans that are alike, have the same launch, and aim for the same next one. It needs one solve."""

    span: Int[Leaf, ""]  # in `link.spans`
    repeat: Int[Leaf, ""]
    next_span: Int[Leaf, ""]  # whose launch its amplifiers aim for; one past the end for the receiver


class PackedLink(eqx.Module):
    channels: Channels
    lit: Bool[Leaf, " channels"]
    launch_dbm: Float[Leaf, "spans+1 channels"]  # as written for each span, and for the receiver; 0 where dark
    spans: PackedSpan
    amplifiers: tuple[AmplifierStack, ...]
    carried: Bool[Leaf, "spans amplifiers channels"]  # by each amplifier of each span
    stages: Stage
    is_filler: Bool[Leaf, " channels"]  # the dark channels that only round their number up
    stage_count: Int[Leaf, ""] | None = None  # where idle stages follow the real ones

    @property
    def pair_count(self) -> int:
        """How many pairs of channels a pass over every section of every stage visits."""
        return len(self.stages.span) * self.spans.has_section.shape[-1] * self.channels.count**2


def pack(link: Link, *, rounds: bool = False, by_repeat: bool = False) -> PackedLink:
    """With `rounds`, a link of known numbers gets a shape that most of its edits share.

    With `by_repeat`, each repeat of a span is a stage of its own.
    """
    spans, channels = fresh((link.spans, link.channels))
    count = channels.count
    if rounds and not own_amplifiers(link):
        channels = _with_filler(channels)
    own_dbm = channels.power_dbm
    lit = own_dbm != -np.inf
    launches = [own_dbm if span.power_dbm is None else _launch_dbm(span, count, len(lit)) for span in spans]
    launch_dbm = stack_padded([*launches, own_dbm])
    carried = _carried(spans, link.channels, len(lit))
    return PackedLink(
        channels=channels,
        lit=lit,
        launch_dbm=array_module(lit, launch_dbm).where(lit, launch_dbm, 0),
        spans=stack_spans(spans, rounds),
        amplifiers=stack_amplifiers(spans, carried, rounds),
        carried=carried,
        stages=Stage(*np.array(list_stages(link, by_repeat), np.int32).T),
        is_filler=np.arange(len(lit)) >= count,
    )


def with_idle_stages(link: PackedLink) -> PackedLink:
    """With copies of the last span that are never solved, so that lines of any length share a few programs."""
    count = len(link.stages.span)
    rounded = next(each for each in _STAGE_COUNTS if each >= count)
    if rounded == 1 or any(stack.own_channels is not None for stack in link.amplifiers):
        return link

    def padded(leaf: np.ndarray, length: int = rounded) -> np.ndarray:
        return leaf[np.minimum(np.arange(length), len(leaf) - 1)]

    by_span = jax.tree.map(padded, {key: getattr(link, key) for key in ("spans", "amplifiers", "carried", "stages")})
    by_span["stages"].repeat[count:] = 0
    launch_dbm = padded(np.asarray(link.launch_dbm), rounded + 1)
    return unchecked(link, **by_span, launch_dbm=launch_dbm, stage_count=np.array(count))


def list_stages(link: Link, by_repeat: bool = False) -> list[tuple[int, int, int]]:
    """Each `Stage`, as plain numbers."""
    stages = []
    for index, span in enumerate(link.spans):
        counts = [1] * span.repeat
        if not (span.has_fixed_gain or by_repeat):
            first = int(index > 0 and link.spans[index - 1].has_fixed_gain)
            last = int(any(each.power_dbm is not None for each in link.spans[index : index + 2]))
            if span.repeat > first + last:
                counts = [1] * first + [span.repeat - first - last] + [1] * last
        stages += [(index, count, index) for count in counts[:-1]] + [(index, counts[-1], index + 1)]
    return stages


def _launch_dbm(span: Span, count: int, width: int) -> Float[Leaf, " channels"]:
    return padded_to(width, array_module(span.power_dbm).broadcast_to(span.power_dbm, (count,)))


def _carried(spans: tuple[Span, ...], channels: Channels, width: int) -> Bool[np.ndarray, "spans amplifiers channels"]:
    counts = np.array([len(span.amplifiers) for span in spans])
    carriers = np.minimum(channels.band, counts[:, None] - 1)
    return np.asarray(padded_to(width, carriers[:, None] == np.arange(counts.max())[:, None], False))


def _with_filler(channels: Channels) -> Channels:
    """With dark channels above its own. Bands are left out, since the amplifiers know which channels they carry."""
    count = rounded_up(channels.count, _CHANNEL_STEP)
    channels = jax.device_get(channels)
    # No nearer than the real ones, so that the closed form takes the same branch.
    spacing_thz = max(channels.symbol_rate_gbd[-1] / 1e3, np.diff(channels.frequency_thz).min(initial=np.inf))
    spacing_thz = min(spacing_thz, channels.symbol_rate_gbd.max() / 250)
    numbers = {key: padded_to(count, getattr(channels, key)) for key in number_fields(Channels)}
    numbers["frequency_thz"] += spacing_thz * np.maximum(np.arange(count) - channels.count + 1, 0)
    numbers["power_dbm"] = padded_to(count, channels.power_dbm, -np.inf)
    modulation = channels.modulation + channels.modulation[-1:] * (count - channels.count)
    return unchecked(channels, **numbers, modulation=modulation, band=(0,) * count)
