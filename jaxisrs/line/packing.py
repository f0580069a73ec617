"""From a `Link` to a `Line`.

Known numbers are stacked with NumPy, each field on its own. A field that is not differentiated then stays a constant.

Rounding a line's shapes up, so that most edits to it compile nothing.

Dark channels, pumps of 0 mW and a curve's repeated last point change no result.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxisrs.link.amplifier import Amplifier
from jaxisrs.link.channels import Channels
from jaxisrs.link.curve import AXES, Curve, Quantity
from jaxisrs.link.fiber import Fiber
from jaxisrs.link.link import Link
from jaxisrs.link.numbers import array_module, unchecked
from jaxisrs.link.presets import raman_spectrum
from jaxisrs.link.span import Span
from jaxisrs.link.stacking import NUMBER, Line, PackedAmplifier, PackedCurve, PackedFiber, PackedSpan, Stage
from jaxisrs.numerics.arrays import fresh

_IDLE_PUMP_NM = 1450.0

_CHANNEL_STEP = 8
_PUMP_STEP = 4
_LEAST_POINTS = 16


def pack(link: Link, by_repeat: bool = False) -> Line:
    spans, channels = fresh((link.spans, link.channels))
    launches = [channels.power_dbm if span.power_dbm is None else span.power_dbm for span in spans]
    forward = [np.array([way == "forward" for way in span.pumps.direction]) for span in spans]
    length_km = [span.total_length_km for span in spans]
    section_km = [_stack([each.length_km for each in span.sections or [span]]) for span in spans]
    amplifiers = _by_span(_amplifiers, [span.amplifiers for span in spans])
    packed = PackedSpan(
        fibers=_by_span(_fibers, [_fibers_of(span) for span in spans]),
        section_km=_stack_padded(section_km, [0.0] * len(spans)),
        has_section=_stack_padded([np.ones(len(each)) for each in section_km], [0.0] * len(spans)) > 0,
        amplifiers=amplifiers._replace(carries=_carries(spans, channels)),
        length_km=_stack(length_km),
        connector_in_db=_stack([span.connector_in_db for span in spans]),
        connector_out_db=_stack([span.connector_out_db for span in spans]),
        pump_loss_db=_curves(spans, "pump_loss_db"),
        wavelength_nm=_stack_padded([span.pumps.wavelength_nm for span in spans], [_IDLE_PUMP_NM] * len(spans)),
        power_mw=_stack_padded([span.pumps.power_mw for span in spans], [0.0] * len(spans)),
        forward=_stack_padded(forward, [True] * len(spans)) > 0,
        at_km=_stack_padded([span.losses.at_km for span in spans], length_km),
        db=_stack_padded([span.losses.db for span in spans], [0.0] * len(spans)),
        power_dbm=_stack([array_module(dbm).broadcast_to(dbm, (channels.count,)) for dbm in launches]),
    )
    return Line(channels, packed, Stage(*np.array(list_stages(link, by_repeat), np.int32).T))


def list_stages(link: Link, by_repeat: bool = False) -> list[tuple[int, int, int]]:
    """Each `Stage`, as plain numbers. After a fixed gain the launch differs, so that span needs its own solve."""
    stages = []
    for index, span in enumerate(link.spans):
        if span.has_fixed_gain or by_repeat:
            counts = [1] * span.repeat
        elif index and link.spans[index - 1].has_fixed_gain and span.repeat > 1:
            counts = [1, span.repeat - 1]
        else:
            counts = [span.repeat]
        stages += [(index, count, index) for count in counts[:-1]] + [(index, counts[-1], index + 1)]
    return stages


def _by_span(stack: Callable[[Sequence[Any]], Any], records: Sequence[Sequence[Any]]) -> Any:
    """Each span's records, with the leading axes (spans, records). A span with fewer repeats its last."""
    width = max(map(len, records))
    stacked = stack([own[min(index, len(own) - 1)] for own in records for index in range(width)])
    return jax.tree.map(lambda leaf: leaf.reshape(len(records), width, *leaf.shape[1:]), stacked)


def _fibers_of(span: Span) -> list[Any]:
    return [each.fiber for each in span.sections or [span]]


def _fibers(fibers: Sequence[Fiber]) -> PackedFiber:
    return PackedFiber(
        loss_db_km=_curves(fibers, "loss_db_km"),
        dispersion_ps_nm_km=_curves(fibers, "dispersion_ps_nm_km"),
        gamma_per_w_km=_curves(fibers, "gamma_per_w_km"),
        effective_area_um2=_curves(fibers, "effective_area_um2"),
        raman_gain_per_w_km=_tables([_raman_table(fiber.raman_gain_per_w_km) for fiber in fibers]),
        slope_ps_nm2_km=_numbers(fibers, "slope_ps_nm2_km"),
        reference_nm=_numbers(fibers, "reference_nm"),
        raman_reference_nm=_numbers(fibers, "raman_reference_nm", _IDLE_PUMP_NM),
        scales_raman_gain=_flags([fiber.raman_reference_nm is not None for fiber in fibers]),
        rayleigh_per_km=_curves(fibers, "rayleigh_per_km"),
        temperature_k=_numbers(fibers, "temperature_k"),
        raman_gain_scale=_numbers(fibers, "raman_gain_scale"),
        extra_loss_db_km=_curves(fibers, "extra_loss_db_km"),
    )


def _amplifiers(amplifiers: Sequence[Amplifier]) -> PackedAmplifier:
    return PackedAmplifier(
        noise_figure_db=_curves(amplifiers, "noise_figure_db"),
        gain_db=_curves(amplifiers, "gain_db"),
        input_loss_db=_curves(amplifiers, "input_loss_db"),
        output_loss_db=_curves(amplifiers, "output_loss_db"),
        ripple_db=_curves(amplifiers, "ripple_db"),
        tilt_db=_numbers(amplifiers, "tilt_db"),
        output_dbm=_numbers(amplifiers, "output_dbm"),
        has_fixed_gain=_flags([each.has_fixed_gain for each in amplifiers]),
        holds_output=_flags([each.output_dbm is not None for each in amplifiers]),
        max_output_dbm=_numbers(amplifiers, "max_output_dbm", np.inf),
        carries=_flags([False] * len(amplifiers)),
    )


def _carries(spans: Sequence[Span], channels: Channels) -> Any:
    """Whether each amplifier of each span carries each channel."""
    width = max(len(span.amplifiers) for span in spans)
    carriers = np.array([np.minimum(channels.band, len(span.amplifiers) - 1) for span in spans])
    return carriers[:, None, :] == np.arange(width)[:, None]


def _field(records: Sequence[Any], key: str, absent: float) -> list[Any]:
    return [np.array(absent) if getattr(record, key) is None else getattr(record, key) for record in records]


def _numbers(records: Sequence[Any], key: str, absent: float = 0.0) -> Any:
    return _stack(_field(records, key, absent))


def _curves(records: Sequence[Any], key: str) -> PackedCurve:
    return _tables([_table(quantity) for quantity in _field(records, key, 0.0)])


def _flags(flags: Sequence[bool]) -> Any:
    return np.array(flags)


def _table(quantity: Quantity) -> tuple[Any, Any, int]:
    if isinstance(quantity, Curve):
        return quantity.points, quantity.value, AXES.index(quantity.axis)
    return np.zeros(1), array_module(quantity).reshape(quantity, (1,)), NUMBER


def _raman_table(gain: Quantity) -> tuple[Any, Any, int]:
    built_in_thz, shape = fresh(raman_spectrum())
    offset_thz, value = (gain.points, gain.value) if isinstance(gain, Curve) else (built_in_thz, gain * shape)
    return _joined(np.zeros(1), offset_thz), _joined(np.zeros(1), value), AXES.index("offset_thz")


def _tables(tables: Sequence[tuple[Any, Any, int]]) -> PackedCurve:
    points, values, axes = zip(*tables, strict=True)
    return PackedCurve(_stack_padded(points), _stack_padded(values), np.array(axes, np.int32))  # type: ignore[arg-type]


def _stack_padded(rows: Sequence[Any], fills: Sequence[Any] | None = None) -> Any:
    """Stack rows of unlike lengths. Each goes on with its fill, or else with its last entry."""
    width = max(map(len, rows))

    def padded(index: int, row: Any) -> Any:
        fill = row[-1] if fills is None else fills[index]
        return _joined(row, array_module(fill).broadcast_to(fill, (width - len(row),)))

    return _stack([row if len(row) == width else padded(index, row) for index, row in enumerate(rows)])


def _joined(first: Any, second: Any) -> Any:
    return array_module(first, second).concatenate([first, second])


def _stack(leaves: Sequence[Any]) -> Any:
    return array_module(leaves).stack(leaves).astype(float)


def with_round_shapes(line: Line) -> Line:
    """A line of known numbers, with more channels above its own, more pumps, and longer curves."""
    channel_count = _rounded_up(line.channels.count, _CHANNEL_STEP)
    pump_count = _rounded_up(line.spans.power_mw.shape[-1], _PUMP_STEP)
    spans = jax.tree.map(_with_round_length, line.spans, is_leaf=lambda node: isinstance(node, PackedCurve))
    spans = spans._replace(
        amplifiers=spans.amplifiers._replace(carries=_extended(spans.amplifiers.carries, channel_count, False)),
        power_dbm=_extended(spans.power_dbm, channel_count),
        wavelength_nm=_extended(spans.wavelength_nm, pump_count),
        forward=_extended(spans.forward, pump_count),
        power_mw=_extended(spans.power_mw, pump_count, 0.0),
    )
    is_filler = np.arange(channel_count) >= line.channels.count
    return Line(_with_dark_channels(line.channels, channel_count), spans, line.stages, is_filler)


def _with_dark_channels(channels: Channels, count: int) -> Channels:
    """Bands are left out, since the amplifiers know which channels they carry."""
    padded = jax.tree.map(lambda leaf: _extended(leaf, count), channels)
    # No nearer than the real ones, so that the closed form takes the same branch.
    spacing_thz = max(channels.symbol_rate_gbd[-1] / 1e3, min(np.diff(channels.frequency_thz), default=0))
    steps = np.maximum(np.arange(count) - channels.count + 1, 0)
    fields = {
        "frequency_thz": padded.frequency_thz + min(spacing_thz, max(channels.symbol_rate_gbd) / 250) * steps,
        "power_dbm": _extended(channels.power_dbm, count, -np.inf),
        "modulation": channels.modulation + channels.modulation[-1:] * (count - channels.count),
        "band": (0,) * count,
    }
    # Past the constructor, which would judge the dark channels as if a user had written them.
    return unchecked(padded, **fields)


def _with_round_length(node: Any) -> Any:
    if not isinstance(node, PackedCurve) or node.value.shape[-1] == 1:
        return node
    count = max(1 << (node.value.shape[-1] - 1).bit_length(), _LEAST_POINTS)
    return node._replace(points=_extended(node.points, count), value=_extended(node.value, count))


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _extended(array: Any, count: int, fill: Any = None) -> Any:
    """Longer in its last axis, by `fill` or else by its last entry."""
    array = np.asarray(array)
    longer = array[..., np.minimum(np.arange(count), array.shape[-1] - 1)]
    if fill is not None:
        longer[..., array.shape[-1] :] = fill
    return longer
