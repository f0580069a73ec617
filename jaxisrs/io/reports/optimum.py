"""An optimum as text, for the engineer who must act on it."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxisrs.design.optimum import Optimum, name_spans, name_worst_channels, repeats_of, worst_margin_db
from jaxisrs.design.variables import list_settings
from jaxisrs.io.reports.result import aligned, band_summary, extremes, fixed, total_dbm
from jaxisrs.link import Link
from jaxisrs.link.amplifier import RANGE_KEYS
from jaxisrs.link.condition import AS_WRITTEN
from jaxisrs.snr.result import shortfall


def as_text(optimum: Optimum, nli_name: str) -> str:
    """Before and after, the settings, the conditions, the limits that bind, and how the search ended."""
    history = optimum.history
    starts = len(set(history.start))
    sections = [
        _before_and_after(optimum, nli_name),
        band_summary(optimum.result, optimum.link.channels).rpartition("Throughput")[0].rstrip() + "\n",
        _table(_pump_rows(optimum.start_link, optimum.link)),
        _table(_launch_rows(optimum.start_link, optimum.link)) if optimum.design.launch != "fixed" else "",
        _table(_amplifier_rows(optimum.start_link, optimum.link)),
        _table(_condition_rows(optimum)),
        _table(_limit_rows(optimum)) or "No limit binds.\n",
        "".join(f"{sentence}\n" for sentence in optimum.describe_margin()),
        f"Search: {optimum.ended}, after {len(history.value):,} designs from {starts} start{'s' * (starts != 1)}.\n"
        + "".join(f"Note: {note}\n" for note in optimum.notes),
    ]
    return "\n".join(filter(None, sections))


def _before_and_after(optimum: Optimum, nli_name: str) -> str:
    results = optimum.start_result, optimum.result
    lit_snr_db = [np.asarray(each.snr_db)[np.isfinite(each.launch_dbm) | np.isnan(each.snr_db)] for each in results]
    label = f"{optimum.label[0].upper()}{optimum.label[1:]}".replace("Rms", "RMS")
    if optimum.design.objective == "least-pump-power":
        label += ", whole line"
    pairs: dict[str, Iterable[float]] = {f"{label} ({optimum.unit})": (optimum.start_value, optimum.value)}
    if nli_name != "integral" and optimum.design.objective not in ("flat-gain", "least-pump-power"):
        pairs["  by the integral model"] = optimum.start_integral_value, optimum.integral_value
    if not np.isnan(optimum.margin_db):
        start_margin_db = worst_margin_db(optimum.start_result, *optimum.start_condition_results.values())
        pairs["Worst margin (dB)"] = start_margin_db, optimum.margin_db
    pairs["Throughput (Tb/s)"] = [float(each.throughput_tbps) for each in results]
    pairs["Worst SNR (dB)"] = map(np.min, lit_snr_db)
    pairs["Mean SNR (dB)"] = map(np.mean, lit_snr_db)
    rows = [[f"Model: {nli_name}", "Before", "After", "Change"]]
    rows += [[name, fixed(old), fixed(new), fixed(new - old, sign="+")] for name, (old, new) in pairs.items()]
    caveat = f"The throughput is in theory: {missed}.\n" if (missed := shortfall(optimum.result)) else ""
    return aligned(rows, left=[0]) + caveat


def _pump_rows(start: Link, best: Link) -> Iterator[list[str]]:
    yield ["Where", "Pump", "Direction", "Wavelength (nm)", "was", "Power (mW)", "was"]
    number = 0
    for index, (old, new) in enumerate(zip(start.spans, best.spans, strict=True)):
        columns = new.pumps.wavelength_nm, old.pumps.wavelength_nm, new.pumps.power_mw, old.pumps.power_mw
        for direction, *numbers in zip(new.pumps.direction, *columns, strict=True):
            number += 1
            yield [f"spans[{index}]", str(number), direction, *map(fixed, numbers)]
        if new.pumps.count > 1:
            yield ["", "total", "", "", "", *(fixed(float(column.sum())) for column in columns[2:])]


def _launch_rows(start: Link, best: Link) -> Iterator[list[str]]:
    yield ["Where", "Band", "Launch (dBm)", "First, last channel", "Total (dBm)", "was"]
    channels = best.channels
    lit = np.isfinite(best.channels.power_dbm)
    shared = [index for index, span in enumerate(best.spans) if span.power_dbm is None]
    groups = [[index] for index in range(len(best.spans)) if index not in shared] + [shared] * bool(shared)
    for group in sorted(groups):
        old, new = (_launch_dbm(link, group[0]) for link in (start, best))
        shown = np.zeros_like(lit)
        for band in np.unique(np.array(channels.band)[lit]):
            if not (places := _places_launched(best, group, band)):
                continue
            own = lit & np.equal(channels.band, band)
            shown |= own
            ends = f"{fixed(new[own][0])}, {fixed(new[own][-1])}" if np.ptp(new[own]) else "flat"
            totals = total_dbm(new[own]), total_dbm(old[own])
            yield [name_spans(best, places), str(band + 1), extremes(new[own]), ends, *totals]
        if channels.band_count > 1 and shown.any():
            yield ["", "total", "", "", total_dbm(new[shown]), total_dbm(old[shown])]


def _places_launched(link: Link, indices: list[int], band: int) -> list[int]:
    """Where these spans get the launch that is set. After `gain_db` or `output_dbm`, the amplifier decides it."""
    spans = [span for span in link.spans for _ in range(span.repeat)]
    amplifiers = [span.amplifiers[min(band, len(span.amplifiers) - 1)] for span in spans]
    places = [place for index in indices for place in repeats_of(link, index)]
    return [place for place in places if place == 0 or not amplifiers[place - 1].has_fixed_gain]


def _amplifier_rows(start: Link, best: Link) -> Iterator[list[str]]:
    """The settings that have a range."""
    yield ["Where", "Amplifier", "Setting", "Value", "was"]
    for setting in list_settings(best):
        if getattr(setting.parent(best), RANGE_KEYS[setting.key]):
            numbers = [fixed(float(setting(link))) for link in (best, start)]
            yield [f"spans[{setting.span}]", str((setting.amplifier or 0) + 1), setting.key, *numbers]


def _condition_rows(optimum: Optimum) -> Iterator[list[str]]:
    if not optimum.condition_results:
        return
    starts = {AS_WRITTEN: optimum.start_result, **optimum.start_condition_results}
    results = {AS_WRITTEN: optimum.result, **optimum.condition_results}
    has_margins = np.isfinite(optimum.link.channels.required_snr_db).any()
    yield ["Condition", "Throughput (Tb/s)", "was", *(["Margin (dB)", "was", "Worst"] if has_margins else [])]
    for name, result in results.items():
        row = [name, *(fixed(float(each.throughput_tbps)) for each in (result, starts[name]))]
        if has_margins:
            row += [fixed(worst_margin_db(each)) for each in (result, starts[name])]
            row.append(name_worst_channels({name: result}) or "-")
        yield row


def _limit_rows(optimum: Optimum) -> Iterator[list[str]]:
    yield ["Limit that binds", "Where", "Loosening it gains"]
    for each in optimum.binding:
        yield [f"{each.key} = {each.limit:g}", each.where, each.describe_gain(optimum.unit)]


def _launch_dbm(link: Link, index: int) -> np.ndarray:
    own_dbm = link.spans[index].power_dbm
    return np.broadcast_to(link.channels.power_dbm if own_dbm is None else own_dbm, link.channels.count)


def _table(rows: Iterator[list[str]]) -> str:
    """Nothing, if there is only the heading."""
    return aligned(listed) if len(listed := list(rows)) > 1 else ""
