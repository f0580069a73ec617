"""The stored format of a batch: a CSV file with a row for each point."""

import hashlib
import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxisrs.batch.chunks import Outcome
from jaxisrs.errors import InputError
from jaxisrs.io.batch.points import PointSource
from jaxisrs.io.scenario.document import as_document
from jaxisrs.io.scenario.scenario import Scenario
from jaxisrs.io.text import shown, suggestion
from jaxisrs.snr.result import CHANNEL_KEYS

FORMAT_VERSION = 1
# Every version ends its rows so. A row that lacks the end was cut short.
LAST_COLUMNS = ("point_count", "format_version", "batch_id")

_NONE = "none"  # an empty cell would make pandas guess that the column holds numbers
_VERDICTS = ("converged", "failure", "warnings")
_SUMMARIES = ("throughput_tbps", "min_snr_db", "mean_snr_db", "solver_error_db")
_NEEDS = {"snr_fwm_db": "--nli egn", "margin_db": "required_snr_db in [[channels]]"}
_IDENTITY_PRESETS = ("ssmf", "pscf", "nzdsf")  # another could restate an old fiber, and so change a `batch_id`
_SAME_DB = 0.02
_SAME_SHARE = 2e-4  # for the throughput


@dataclass
class Tally:
    """What the rows so far hold."""

    rows: int = 0
    failures: Counter[str] = field(default_factory=Counter)
    warnings: Counter[str] = field(default_factory=Counter)


def keys_for(scenario: Scenario) -> tuple[str, ...]:
    """The keys by channel that this scenario has values for."""
    keys: tuple[str, ...] = CHANNEL_KEYS
    if scenario.model.nli == "egn":
        keys += ("snr_fwm_db",)
    if np.isfinite(scenario.link.channels.required_snr_db).any():
        keys += ("margin_db",)
    return keys


class RowFormat:
    """The rows of one batch. `batch_id` differs for any input that would give other rows."""

    def __init__(self, scenario: Scenario, source: PointSource, keys: Sequence[str], precision: str) -> None:
        offered = keys_for(scenario)
        for key in keys:
            if key not in offered and key in _NEEDS:
                raise InputError(f"{key} needs {_NEEDS[key]}")
            if key not in offered:
                raise InputError(f"{shown(key)} is not a key of the result. {suggestion(key, offered)}")
        self.size = source.size
        self._keys = [key for key in offered if key in keys]
        self._has_margins = "margin_db" in offered
        summaries = (*_SUMMARIES, "min_margin_db") if self._has_margins else _SUMMARIES
        channels = range(1, scenario.link.channels.count + 1)
        by_channel = [f"{key}_{number}" for key in self._keys for number in channels]
        inputs = [column.name for column in source.columns]
        names = ["point", *inputs, *_VERDICTS, *summaries, *by_channel]
        # The link as a file would state it, which outlasts comments, folders and the layout of the pytree.
        link = as_document(Scenario(scenario.link), {}, (Path(), Path()), presets=_IDENTITY_PRESETS) | {"version": None}
        model = asdict(scenario.model)
        if not model["droop"]:  # a batch that began before there was such a key must keep its id
            del model["droop"]
        identity = [link, model, source.identity, source.size, inputs, self._keys, precision]
        self.batch_id = "b" + hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]
        self._names = names
        self._labels = source.labels
        self._label_names = list(source.labels)
        self._ending = f",{self.size},{FORMAT_VERSION},{self.batch_id}\n".encode()
        self._verdicts = slice(1 + len(inputs), 1 + len(inputs) + len(_VERDICTS))

    @property
    def header(self) -> bytes:
        return self.header_with(self._label_names)

    def header_with(self, label_names: Sequence[str]) -> bytes:
        """Labels come after the results, so that those have the same places with them and without."""
        return (",".join([*self._names, *label_names, *LAST_COLUMNS]) + "\n").encode()

    def keep_labels_of(self, header: bytes) -> None:
        """Go on with the columns of labels that a file began with. Earlier releases wrote none."""
        self._label_names = header.decode(errors="replace").split(",")[len(self._names) : -len(LAST_COLUMNS)]

    def rows(self, points: range, values: Float[np.ndarray, "points columns"], outcome: Outcome) -> bytes:
        result = outcome.result
        lit = np.isfinite(result.launch_dbm)
        with np.errstate(invalid="ignore"):  # with no lit channel, there is no mean and no least
            mean_db = np.sum(result.snr_db, axis=1, where=lit) / np.sum(lit, axis=1)
        summaries: list[Any] = [result.throughput_tbps, _least(result.snr_db, lit), mean_db, result.solver_error_db]
        if self._has_margins:
            summaries.append(_least(result.margin_db, lit))
        by_channel = [getattr(result, key) for key in self._keys]
        numbers = np.column_stack([*summaries, *by_channel])
        failures = np.where(result.converged, _NONE, np.where(outcome.possible, "unsolved", "impossible"))
        flags = {cause: np.any(flag, axis=1) for cause, flag in result.warnings.as_dict().items()}
        template = ",".join(["%.9g"] * numbers.shape[1])

        def row(index: int) -> bytes:
            causes = " ".join(cause for cause in flags if flags[cause][index]) or _NONE
            cells = [points[index], *values[index].tolist(), result.converged[index], failures[index], causes]
            cells.append(template % tuple(numbers[index]))
            cells += [self._label(name, points[index]) for name in self._label_names]
            return ",".join(map(str, cells)).encode() + self._ending

        return b"".join(map(row, range(len(points))))

    def _label(self, name: str, point: int) -> str:
        text = " ".join(self._labels[name][point].split()) if name in self._labels else ""
        return '"' + text.replace('"', '""') + '"' if re.search(r'[,"]| # ', text) else text

    def is_row(self, line: bytes, point: int) -> bool:
        width = re.sub(rb'"[^"]*"', b"", line).count(b",") + 1
        is_whole = width == len(self._names) + len(self._label_names) + len(LAST_COLUMNS)
        return line.startswith(b"%d," % point) and line.endswith(self._ending) and is_whole

    def count(self, line: bytes, tally: Tally) -> None:
        _, failure, causes = line.decode(errors="replace").split(",", self._verdicts.stop)[self._verdicts]
        tally.rows += 1
        tally.failures.update({failure} - {_NONE})
        tally.warnings.update(cause for cause in causes.split() if cause != _NONE)

    def agree(self, first: bytes, second: bytes) -> bool:
        """Whether two rows hold the same point and, within the model's accuracy, the same results."""
        unlabelled = (b",".join(line.split(b",")[: len(self._names)]) for line in (first, second))
        old, new = (np.genfromtxt([line.decode(errors="replace")], delimiter=",") for line in unlabelled)
        same = np.isclose(old, new, rtol=_SAME_SHARE, atol=_SAME_DB, equal_nan=True)  # text reads as NaN
        return bool(np.delete(same, self._verdicts.stop + _SUMMARIES.index("solver_error_db")).all())


def _least(
    values_db: Float[Array, "points channels"], lit: Bool[np.ndarray, "points channels"]
) -> Float[np.ndarray, " points"]:
    return np.fmin.reduce(np.where(lit, values_db, np.nan), axis=1)
