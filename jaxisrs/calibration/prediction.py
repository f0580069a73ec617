"""The model's value at each measured point, and its exact slope by each unknown.

There are two compiled programs: one for a span's gain, which every span shares, and one for the whole line. Each gives
a few slopes at a time, in forward mode, so that memory does not grow with the number of unknowns.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxisrs.calibration.measurement import LINE_QUANTITIES, Vector
from jaxisrs.calibration.observations import Observation, OperatingPoint
from jaxisrs.calibration.unknowns import Unknown, shifted
from jaxisrs.constants import DB_PER_NEPER
from jaxisrs.line.packing import pack
from jaxisrs.line.status import NODE_COUNTS
from jaxisrs.link import Link
from jaxisrs.link.numbers import Leaf
from jaxisrs.link.record import unchecked
from jaxisrs.nli.closed_form import ClosedForm
from jaxisrs.numerics.arrays import fresh, pick
from jaxisrs.numerics.compiling import quick_jit
from jaxisrs.raman.solver import MAX_ERROR_DB, solve
from jaxisrs.snr.evaluation import Model, evaluate_with

_MOST_SLOPES_AT_ONCE = 12
_LINE_ROWS = (*LINE_QUANTITIES, "snr_nli_db")


class Prediction(NamedTuple):
    value_db: Vector
    slopes: Float[np.ndarray, "points unknowns"]


class _Solved(NamedTuple):
    """A span has one row, its gain. The line has `_LINE_ROWS`."""

    value_db: Float[np.ndarray, "rows channels"]
    slopes: Float[np.ndarray, "unknowns rows channels"]


class Predictor:
    """Predicts observations of an `adjustable` link.

    The line's program always uses the closed form. Another NLI model enters through `match`, as a factor on each
    channel's interference: that model is then evaluated a few times, and never differentiated.
    """

    def __init__(self, link: Link, unknowns: tuple[Unknown, ...], model: Model) -> None:
        self.link = link
        self.pump_spans = [index for index, span in enumerate(link.spans) for _ in range(span.pumps.count)]
        self._unknowns = unknowns
        self._model = model
        self._node_count = NODE_COUNTS[0]
        self._links: dict[OperatingPoint, Link] = {}
        # The other model's interference over the closed form's, less 1.
        self._nli_excess: dict[OperatingPoint, Vector] = {}
        self._latest: dict[OperatingPoint, tuple[bytes, bool, _Solved]] = {}
        self._columns: dict[int | None, list[int]] = {None: list(range(len(unknowns)))}
        for index, unknown in enumerate(unknowns):
            if unknown.is_in_fiber:
                self._columns.setdefault(unknown.span, []).append(index)

    def predict(
        self, observation: Observation, offsets: Vector, with_slopes: bool = True, pump_scale: Vector | float = 1.0
    ) -> Prediction:
        """NaN where the line has no solution. Without `with_slopes`, the slopes are incomplete."""
        pump_mw = np.multiply(observation.setting.pump_power_mw, pump_scale)
        setting = replace(observation.setting, pump_power_mw=tuple(pump_mw.tolist()))
        value_db, slopes = self._solve(setting, offsets, with_slopes)
        if setting != observation.setting:  # it will not come again
            del self._latest[setting], self._links[setting]
        if observation.reference is not None:
            unpumped = self._solve(observation.reference, offsets, with_slopes)
            value_db = value_db - unpumped.value_db
            slopes = slopes - unpumped.slopes
        row = 0
        if observation.setting.span is None:
            value_db, slopes = _with_excess(_Solved(value_db, slopes), self._nli_excess.get(observation.setting, 0.0))
            row = _LINE_ROWS.index(observation.quantity)
        return Prediction(observation.sampling.read(value_db[row]), observation.sampling.read(slopes[:, row]).T)

    def refine(self) -> bool:
        """Go to the solver's next finer grid, if there is one."""
        finer = [count for count in NODE_COUNTS[:3] if count > self._node_count]
        if finer:
            self._node_count = finer[0]
            self._latest.clear()
        return bool(finer)

    def match(self, observations: Sequence[Observation], offsets: Vector) -> float:
        """Make the predictions at these offsets those of the chosen model. Returns the largest change, in dB."""
        change_db = 0.0
        if type(self._model.nli) is ClosedForm:
            return change_db
        for setting in dict.fromkeys(each.setting for each in observations if each.quantity in ("gsnr_db", "snr_db")):
            link = shifted(self._run(setting), self._unknowns, offsets)
            lit = np.isfinite(link.channels.power_dbm)
            result = evaluate_with(link, self._model)
            wanted_db = np.asarray(result.gsnr_db)
            solved = self._solve(setting, offsets, with_slopes=False)
            row = _LINE_ROWS.index("gsnr_db")
            so_far_db = _with_excess(solved, self._nli_excess.get(setting, 0.0)).value_db[row]
            change_db = max(change_db, np.max(np.abs(wanted_db[lit] - so_far_db[lit])))
            missing = np.where(lit, _noise(np.where(lit, wanted_db, 0)) - _noise(solved.value_db[row]), 0)
            self._nli_excess[setting] = missing / _noise(solved.value_db[-1])
        return float(change_db)

    def _run(self, setting: OperatingPoint) -> Link:
        if setting not in self._links:
            self._links[setting] = setting.apply(self.link)
        return self._links[setting]

    def _solve(self, setting: OperatingPoint, offsets: Vector, with_slopes: bool) -> _Solved:
        columns = self._columns.get(setting.span, [])
        key = offsets[columns].tobytes()
        latest = self._latest.get(setting)
        if latest and latest[0] == key and latest[1] >= with_slopes:
            return latest[2]
        link = fresh(self._run(setting))
        program: Callable[..., tuple[Array, Array]]
        if setting.span is None:
            width = _batch_width(len(columns))
            model = unchecked(self._model, nli=ClosedForm())
            program = partial(_line_program, self._unknowns, self._node_count, model, link)
        else:
            width = _batch_width(max(len(self._columns.get(span, [])) for span in range(len(link.spans))))
            program = partial(_span_program, self._unknowns, self._node_count, np.array(setting.span), link)

        batches = [columns[first : first + width] for first in range(0, len(columns), width)] or [[]]
        slopes = np.zeros((len(offsets), 1 if setting.span is not None else len(_LINE_ROWS), link.channels.count))
        for batch in batches if with_slopes else batches[:1]:
            directions = np.zeros((width, len(offsets)))
            directions[np.arange(len(batch)), batch] = 1
            value_db, changes = program(offsets, directions)
            slopes[batch] = np.asarray(changes)[: len(batch)]
        solved = _Solved(np.asarray(value_db), slopes)
        self._latest[setting] = key, with_slopes, solved
        return solved


def _batch_width(count: int) -> int:
    """The least width that needs no more batches than the largest one does."""
    batch_count = max(-(-count // _MOST_SLOPES_AT_ONCE), 1)
    return max(-(-count // batch_count), 1)


def _noise(snr_db: np.ndarray) -> np.ndarray:
    return np.exp(-snr_db / DB_PER_NEPER)


def _with_excess(solved: _Solved, nli_excess: Vector | float) -> _Solved:
    """The line's rows, with the interference raised by the share `nli_excess` in those that count it."""
    if not np.any(nli_excess):
        return solved
    counts_nli = np.array([[key != "osnr_db"] for key in _LINE_ROWS])
    own = _noise(solved.value_db)
    added = counts_nli * nli_excess * own[-1]
    slopes = (own * solved.slopes + added * solved.slopes[:, -1:]) / (own + added)
    return _Solved(-DB_PER_NEPER * np.log(own + added), slopes)


def _along(function: Callable[[Array], Array], offsets: Array, directions: Array) -> tuple[Array, Array]:
    """The function's value, and its slope in each direction."""
    return jax.vmap(lambda direction: jax.jvp(function, (offsets,), (direction,)), out_axes=(None, 0))(directions)


@quick_jit
def _span_program(
    unknowns: tuple[Unknown, ...], node_count: int, index: Leaf, link: Link, offsets: Array, directions: Array
) -> tuple[Array, Array]:
    def gain_db(offsets: Array) -> Float[Array, "1 channels"]:
        packed = pack(shifted(link, unknowns, offsets))
        span = pick(jax.tree.map(jnp.asarray, packed.spans), index)
        solved = solve(span, packed.channels, jnp.asarray(packed.launch_dbm[-1]), packed.lit, node_count)
        return jnp.where(solved.error_db <= MAX_ERROR_DB, solved.gain_db, jnp.nan)[None]

    return _along(gain_db, offsets, directions)


@quick_jit
def _line_program(
    unknowns: tuple[Unknown, ...],
    node_count: int,
    model: Model,
    link: Link,
    offsets: Array,
    directions: Array,
) -> tuple[Array, Array]:
    def rows_db(offsets: Array) -> Float[Array, "rows channels"]:
        result = evaluate_with(shifted(link, unknowns, offsets), model, nodes=node_count)
        rows = jnp.stack([getattr(result, key) for key in _LINE_ROWS])
        return jnp.where(jnp.isinf(rows), jnp.sign(rows) * 300, rows)  # a dark channel, or a noise that is absent

    return _along(rows_db, offsets, directions)
