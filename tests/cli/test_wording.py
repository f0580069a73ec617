"""Reports and figures say one thing, by one name. The results here are made up, so nothing compiles."""

import dataclasses
import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxisrs as ji
from jaxisrs.design.optimum import BindingLimit, name_spans, name_worst_channels
from jaxisrs.io.reports.result import band_summary, members_by_band
from jaxisrs.snr.result import CHANNEL_KEYS


def grid(first_thz, spacing_ghz, count):
    return ji.Channels.grid(first_thz=first_thz, spacing_ghz=spacing_ghz, count=count, symbol_rate_gbd=32, power_dbm=0)


def made_up(kind, **fields):
    return kind(**dict.fromkeys(field.name for field in dataclasses.fields(kind)) | fields)


def result_with(*margin_db):
    columns = dict.fromkeys([*CHANNEL_KEYS, "snr_fwm_db"], np.full(3, 10.0))
    columns |= {"frequency_thz": np.array([193, 193.1, 193.2]), "margin_db": np.array(margin_db, float)}
    return made_up(ji.Result, **columns, throughput_tbps=np.array(58.0), converged=np.array(True))


@pytest.mark.parametrize(
    ("first_thz", "spacing_ghz", "count", "name"),
    [
        (191.4, 150, 8, "C"),
        (191.35, 50, 1, "C"),
        (195.9, 50, 6, "C"),
        (190.7, 150, 8, "C"),
        (190.7, 150, 40, "C"),
        (186.1, 50, 96, "L"),
        (190.4, 100, 5, "L"),
        (186.1, 100, 100, "C+L"),
        (197, 100, 40, "S"),
    ],
)
def test_a_band_is_named_as_operators_name_it(first_thz, spacing_ghz, count, name):
    assert list(members_by_band(grid(first_thz, spacing_ghz, count))) == [f"1 ({name})"]


def test_the_throughput_says_when_channels_miss_their_required_snr():
    channels = grid(193, 100, 3)
    assert band_summary(result_with(1, -1e-4, np.inf), channels).endswith("Throughput: 58.00 Tb/s\n")
    failing = result_with(-2, -1, 3)
    for headline in (band_summary(failing, channels).splitlines()[-1], failing._headline()):
        assert headline.endswith("but the required SNR is missed in 2 of 3 lit channels")


def test_the_worst_channels_are_the_same_wherever_they_are_listed():
    aged = result_with(3.016, 3.008, 4)
    optimum = made_up(
        ji.Optimum,
        result=result_with(4, 4, 3),
        condition_results={"aged": aged},
        binding=(BindingLimit("min_margin_db", 3, "aged, channel 2", 1, "dB"),),
    )
    where = "as written, channel 3; aged, channels 1-2"
    assert name_worst_channels({"aged": aged}) == "channels 1-2"
    assert optimum.binding[0].where == where
    assert optimum.describe_margin() == [f"The worst margin is 3.00 dB ({where})."]


@pytest.mark.parametrize(
    ("places", "name"),
    [
        ([0, 1, 2], "spans[0]"),
        ([5], "spans[3]"),
        ([0], "spans[0] (repeat 1)"),
        ([1, 2, 3, 4, 5], "spans[0] (repeats 2-3), spans[1] to spans[3]"),
        ([3, 5], "spans[1], spans[3]"),
    ],
)
def test_a_span_is_named_as_its_entry_in_the_file(places, name):
    spans = [ji.Span("ssmf", 80, amplifier=ji.Amplifier(5), repeat=repeat) for repeat in (3, 1, 1, 1)]
    assert name_spans(ji.Link(grid(193, 100, 3), spans), places) == name


def test_a_legend_shows_any_name_as_it_is():
    figure = Figure()
    ax = ji.plot.margin(dict.fromkeys(["_spare", r"$\x or $^", 2030], result_with(1, 2, 3)), figure.subplots())
    figure.savefig(io.BytesIO(), format="svg")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_spare", r"\$\x or \$^", "2030"]
