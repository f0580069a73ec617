"""`Egn` against Fig. 1a of Carena et al., Opt. Express 22, 16335 (2014), as github.com/com-rs/comnum reads it."""

import numpy as np
import pytest
from egn_lines import FEW, GAUSSIAN, QPSK, comb, fiber, span
from links import approx

import jaxisrs as ji

pytestmark = pytest.mark.filterwarnings("ignore::jaxisrs.errors.InputWarning")

LAUNCH_DBM = -20
FIFTH_TERM_DB = 2.2  # the paper lacks what the receiver's complex gain removes, which matters on one span of QPSK


@pytest.mark.parametrize(
    ("modulation", "span_count", "published_db"),
    [
        (GAUSSIAN, 1, 22.3),
        (GAUSSIAN, 10, 34.5),
        (GAUSSIAN, 20, 38.2),
        (GAUSSIAN, 50, 42.7),
        (QPSK, 1, 18.1 - FIFTH_TERM_DB),
        (QPSK, 10, 32.6),
        (QPSK, 20, 36.5),
        (QPSK, 50, 41.4),
    ],
)
def test_one_channel_has_carenas_nli(modulation, span_count, published_db):
    """η is P_NLI/P³, in dB(1/W²). Dark neighbors give the link the shape of the other tests', and so their program."""
    power_dbm = np.where(np.arange(FEW) == 0, LAUNCH_DBM, -np.inf)
    channels = comb(FEW, 32, 50, modulation, power_dbm, center_thz=193.54)  # the lit one is at 1550 nm
    standard = fiber(16.7, loss_db_km=0.22).replace(raman_gain_per_w_km=0)
    result = ji.evaluate(ji.Link(channels, span((standard, 100), repeat=span_count)), nli="egn")

    eta_db = -result.snr_nli_db[0] - 2 * (LAUNCH_DBM - 30)
    print(f"η = {eta_db:.2f} dB, published {published_db:.1f}")
    assert eta_db == approx(published_db, abs=0.15)
