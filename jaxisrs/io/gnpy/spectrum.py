"""GNPy's spectrum file. The channels are counted before GNPy expands them."""

import math
from pathlib import Path
from typing import Any

from gnpy.tools.json_io import _spectrum_from_json

from jaxisrs.constants import MAX_CHANNELS
from jaxisrs.errors import InputError
from jaxisrs.io.gnpy.documents import read_entry, read_json
from jaxisrs.io.gnpy.keys import SPECTRUM_PART
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.text import Faults


def read_carriers(path: Path, notes: Notes, faults: Faults) -> dict[float, Any]:
    """GNPy's carriers, by frequency in Hz."""
    values = read_json(path).get("spectrum")
    if not values or not isinstance(values, list):
        raise InputError("expected a spectrum for GNPy, but found no list 'spectrum' in it")
    parts = [read_entry(path, f"spectrum[{index}]", SPECTRUM_PART, each, notes) for index, each in enumerate(values)]
    count = 0
    for part in parts:
        try:
            if not part.faults:
                count += count_channels(*(part.keys[key] for key in ("f_min", "f_max", "slot_width", "baud_rate")))
        except InputError as error:
            part.faults.append(str(error))
        part.report(faults)
    if count > MAX_CHANNELS:
        raise InputError(f"the spectrum has {count:,} channels: the limit is {MAX_CHANNELS:,}")
    try:
        return {} if any(part.faults for part in parts) else _spectrum_from_json([part.keys for part in parts])
    except ValueError:
        raise InputError("two of its parts overlap: check f_min, f_max and slot_width") from None


def count_channels(f_min_hz: float, f_max_hz: float, spacing_hz: float, baud_rate: float) -> int:
    """The number of channels in a comb, which must be a possible one."""
    if not 1e14 <= f_min_hz <= f_max_hz <= 4e14:
        raise InputError(f"f_min = {f_min_hz:g} and f_max = {f_max_hz:g}: expected rising optical frequencies in Hz")
    count = (f_max_hz - f_min_hz) // spacing_hz + 1 if spacing_hz > 0 else math.inf
    if count > MAX_CHANNELS:
        raise InputError(f"a spacing of {spacing_hz:g} Hz gives {count:,.0f} channels: the limit is {MAX_CHANNELS:,}")
    if not 1e8 <= baud_rate <= spacing_hz:
        raise InputError(
            f"baud_rate = {baud_rate:g}: expected a rate in Bd, at most the slot width of {spacing_hz:g} Hz"
        )
    return int(count)
