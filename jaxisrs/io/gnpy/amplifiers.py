"""Whatever lies between two fibers, as one amplifier with the same gain and the same noise."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.io.gnpy.curves import TOLERANCE_DB, over_channels
from jaxisrs.io.gnpy.notes import Notes
from jaxisrs.io.gnpy.propagate import Passage
from jaxisrs.link import Amplifier
from jaxisrs.link.ranges import RANGES


def fold(
    passages: Sequence[Passage],
    frequency_thz: Float[np.ndarray, " channels"],
    carried: Bool[np.ndarray, " channels"],
    keeps_gain: bool,
    notes: Notes,
) -> Amplifier:
    """The amplifier for the `carried` channels.

    Fixed losses at either end stay losses. The amplifiers and ROADMs between them cascade by Friis's formula. With a
    ROADM the gain is left free, since a ROADM sets each channel's power and so ends the tilt. So it is
    without `keeps_gain`, unless there is only loss.
    """
    active = [passage for passage in passages if passage.amplifies or passage.equalizes]
    input_loss_db, gain_db, noise_factor, waiting_loss_db = np.zeros((4, len(frequency_thz)))
    for passage in passages:
        waiting_loss_db = waiting_loss_db + passage.loss_before_db
        if passage.amplifies or passage.equalizes:
            if passage is active[0]:
                input_loss_db = waiting_loss_db
            else:
                gain_db = gain_db - waiting_loss_db
            noise_factor = noise_factor + passage.noise_factor * 10 ** (-gain_db / 10)
            gain_db = gain_db + passage.gain_db
            waiting_loss_db = passage.loss_after_db
    # A negative loss at either end becomes gain.
    gain_before_db = np.maximum(-input_loss_db, 0)
    gain_after_db = np.maximum(-waiting_loss_db, 0)
    gain_db = gain_db + gain_before_db + gain_after_db
    noise_factor = noise_factor * 10 ** (-gain_before_db / 10)
    if np.any((gain_before_db + gain_after_db)[carried]):
        notes.add("a negative loss between two fibers is kept as gain, in the amplifier at", passages[0].element.uid)
    # GNPy's noise is hfB F, and a data sheet's is hfB (F − 1/G).
    noise_figure_db = 10 * np.log10(noise_factor + 10 ** (-np.maximum(gain_db, 0) / 10))
    if noise_figure_db[carried].min() < -TOLERANCE_DB:
        notes.add(
            "a negative noise figure is kept, as the effective one of a Raman or hybrid amplifier",
            f"{(active or passages)[0].element.uid} ({noise_figure_db[carried].min():.2f} dB)",
        )
    else:
        noise_figure_db = np.maximum(noise_figure_db, 0)
    values_db = {
        "noise_figure_db": np.maximum(noise_figure_db, RANGES["noise_figure_db"].possible[0]),
        "input_loss_db": input_loss_db + gain_before_db,
        "output_loss_db": waiting_loss_db + gain_after_db,
    }
    if not active or (keeps_gain and not any(passage.equalizes for passage in passages)):
        values_db["gain_db"] = gain_db
    ceiling_dbm = active[-1].max_output_dbm if active else None
    return Amplifier(
        **{key: over_channels(frequency_thz[carried], value[carried]) for key, value in values_db.items()},
        max_output_dbm=None if ceiling_dbm is None else (ceiling_dbm + gain_after_db)[carried][0],
    )
