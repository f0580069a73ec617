"""`jaxisrs check-device`."""

import timeit
from typing import TYPE_CHECKING

import typer

import jaxisrs as ji
from jaxisrs.cli.console import deliver, note, reporting
from jaxisrs.cli.options import Nli, NliOption, start_jax

if TYPE_CHECKING:
    import numpy as np

DISAGREES = 1

_TIMED_POINTS = 1024
_COMPARED_POINTS = 4
# By whether the precision is float64: the most that an SNR may differ in dB, and a gradient as a share of its size.
_TOLERANCES = {True: (1e-4, 1e-4), False: (0.05, 0.01)}


def check_device(nli: NliOption = None) -> None:
    """Check that JAX's device, such as a GPU, agrees with the CPU, and measure its rate.

    It evaluates and differentiates the scl-backward example in both precisions. Exit status 1 means that they disagree.
    """
    with reporting():
        start_jax()
        import jax
        import numpy as np

        model = (nli or Nli.CLOSED_FORM).value
        link = ji.example("scl-backward").link
        own_mw = np.asarray(link.pump_powers_mw)
        count = _COMPARED_POINTS if nli is Nli.EGN else _TIMED_POINTS
        points_mw = own_mw * np.random.default_rng(0).uniform(0.5, 1.2, (count, len(own_mw)))
        if jax.default_backend() == "cpu":
            note("warning: JAX has found no GPU, so this checks the CPU against itself. Install jaxisrs[cuda] for one.")
        deliver(f"{jax.local_device_count()} × {jax.devices()[0].device_kind}, against the CPU in float64:\n", None)
        with jax.default_device(jax.devices("cpu")[0]):
            links = [link.with_pump_powers(mw) for mw in points_mw[:_COMPARED_POINTS]]
            snr_db = np.array([ji.evaluate(each, nli=model, throw=False).snr_db for each in links])
            slopes = _pump_slopes(link, model)
        verdicts = [_compare(link, model, points_mw, snr_db, slopes, is_double) for is_double in _TOLERANCES]
    if not all(verdicts):
        raise typer.Exit(DISAGREES)


def _compare(
    link: "ji.Link", model: str, points_mw: "np.ndarray", snr_db: "np.ndarray", slopes: "np.ndarray", is_double: bool
) -> bool:
    """Print one precision's line, and return whether it agrees."""
    import jax
    import numpy as np

    def batch() -> "ji.Result":
        return ji.evaluate_batch(link, pump_powers_mw=points_mw, nli=model)

    with jax.enable_x64(is_double):
        gap_db = np.max(np.abs(batch().snr_db[: len(snr_db)] - snr_db))
        slope_gap = np.linalg.norm(_pump_slopes(link, model) - slopes) / np.linalg.norm(slopes)
        rate = len(points_mw) / min(timeit.repeat(batch, number=1, repeat=3))
    most_db, most_share = _TOLERANCES[is_double]
    agrees = bool(gap_db <= most_db and slope_gap <= most_share)
    gaps = f"the SNR differs by {gap_db:.1e} dB and the gradient by {slope_gap:.1e} of its size"
    verdict = "agrees" if agrees else "DISAGREES"
    deliver(f"float{64 if is_double else 32} {verdict}: {gaps}. {rate:,.1f} links a second.\n", None)
    return agrees


def _pump_slopes(link: "ji.Link", model: str) -> "np.ndarray":
    import jax

    gradient = jax.jit(jax.grad(lambda mw: ji.evaluate(link.with_pump_powers(mw), nli=model).throughput_tbps))
    return jax.device_get(gradient(link.pump_powers_mw))
