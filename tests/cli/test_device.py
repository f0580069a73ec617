"""`jaxisrs check-device`, on a small link."""

import re

import pytest
from commands import run
from links import small_link

import jaxisrs as ji
from jaxisrs.cli import device


@pytest.mark.slow
def test_it_gives_each_precisions_verdict_and_rate_and_fails_on_a_wrong_number(monkeypatch):
    evaluate_batch = ji.evaluate_batch

    def wrong_in_float32(link, **options):
        result = evaluate_batch(link, **options)
        result.snr_db[2, 5] += 0.1 * (result.snr_db.dtype == "float32")
        return result

    monkeypatch.setattr(ji, "example", lambda _name: ji.Scenario(small_link()))
    monkeypatch.setattr(ji, "evaluate_batch", wrong_in_float32)
    monkeypatch.setattr(device, "_TIMED_POINTS", 8)
    done = run("check-device")
    assert done.exit_code == 1
    assert "has found no GPU" in done.stderr
    assert re.search(r"float64 agrees: .* [\d,.]+ links a second", done.stdout)
    assert "float32 DISAGREES: the SNR differs by 1.0e-01 dB" in done.stdout
