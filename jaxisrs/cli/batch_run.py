"""The work of `jaxisrs batch`: rounds in which every process evaluates its share, and the first one writes."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from jaxisrs.batch.chunks import Evaluator, Outcome, Points
from jaxisrs.batch.evaluation import ProcessGroup, shared_model, why_impossible
from jaxisrs.cli.console import check_output, deliver, note
from jaxisrs.cli.options import Nli
from jaxisrs.design.settings import Design
from jaxisrs.errors import InputError, SolveError, located
from jaxisrs.io.batch_output import BatchFile, RowFormat, Tally, check_name, keys_for, opened
from jaxisrs.io.batch_points import points_from, random_points, read_points, vary_for
from jaxisrs.io.scenario.load import load
from jaxisrs.numerics.arrays import pick
from jaxisrs.snr.result import messages_by_cause
from jaxisrs.text import printable

_SECONDS_BETWEEN_LINES = 30


@contextmanager
def counting(done: int, total: int, quiet: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the number of points done."""
    if quiet or done == total:
        yield lambda _done: None
    elif sys.stderr.isatty():
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("Points", total=total, completed=done)
            yield lambda done: bar.update(task, completed=done)
    else:
        due = time.monotonic()

        def log(done: int) -> None:
            nonlocal due
            if time.monotonic() >= due:
                due = time.monotonic() + _SECONDS_BETWEEN_LINES
                note(f"{done:,} of {total:,} points done")

        yield log


@dataclass(frozen=True)
class BatchRequest:
    """The command's arguments."""

    file: Path
    points: Path | None
    random: int | None
    seed: int | None
    nli: Nli | None
    keys: str
    float32: bool
    output: Path
    restart: bool


def run(request: BatchRequest, distributed: bool) -> None:
    processes = ProcessGroup(distributed)
    job = processes.each(partial(_Job, request))
    processes.check_same(job.form.batch_id)
    with ExitStack() as stack:
        output = processes.each(lambda: _open(request, job, stack) if processes.is_first else None)
        done = int(processes.gather(lambda: b"%d" % output.tally.rows if output else b"")[0])
        with counting(done, job.form.size, quiet=output is None) as show:
            for shares in processes.rounds(range(done, job.form.size), job.evaluator.capacity):
                rows = b"".join(processes.gather(partial(job.rows, shares[processes.index]), to_all=False))
                processes.each(partial(output.append, rows) if output else lambda: None)
                show(shares[-1].stop)
    if output:
        _summarize(output.tally, request.output)


class _Job:
    """Turns the numbers of points into rows. It explains each kind of warning or failure at its first point."""

    def __init__(self, request: BatchRequest) -> None:
        scenario = load(request.file)
        self._model = replace(scenario.model, nli=request.nli.value) if request.nli else scenario.model
        self._link = scenario.link
        design = scenario.design or Design()
        if request.points is not None:
            self._source = read_points(request.points, self._link)
        else:
            seed = design.seed if request.seed is None else request.seed
            with located(request.file):
                self._source = random_points(self._link, design, request.random or 0, seed)
        words = request.keys.lower().replace(",", " ").split()
        scenario = scenario.replace(model=self._model)
        keys = keys_for(scenario) if words == ["all"] else () if words == ["none"] else words
        with located("--keys"):
            self.form = RowFormat(scenario, self._source, keys, "float32" if request.float32 else "float64")
        if scenario.conditions:
            note(f"{request.file}: a batch evaluates the line as written, and not in its [[conditions]]")
        self._vary = vary_for(self._link, self._source.columns)
        self._explained = set[str]()

    @cached_property
    def evaluator(self) -> Evaluator:
        # Only another length keeps the points from sharing a prepared `Integral`.
        keeps_geometry = all(column.quantity != "length_km" for column in self._source.columns)
        return Evaluator(self._link, shared_model(self._link, self._model, keeps_geometry), self._vary)

    def rows(self, numbers: range) -> bytes:
        values = self._source.values(numbers)
        points = points_from(self._link, self._source.columns, values)
        outcome = self.evaluator(points)
        self._explain(numbers, points, outcome)
        return self.form.rows(numbers, values, outcome)

    def _explain(self, numbers: range, points: Points, outcome: Outcome) -> None:
        flags = {cause: np.any(flag, axis=1) for cause, flag in outcome.result.warnings.as_dict().items()}
        flags |= {"impossible": ~outcome.possible, "unsolved": outcome.possible & ~outcome.result.converged}
        for cause, flagged in flags.items():
            if cause not in self._explained and flagged.any():
                self._explained.add(cause)
                first = int(np.argmax(flagged))
                if cause == "impossible":
                    reason = why_impossible(self._link, points.take(first), self._vary)
                elif cause == "unsolved":
                    reason = "no solution passed its checks. Lower the pump or launch powers."
                else:
                    reason = messages_by_cause(pick(outcome.result, first))[cause]
                note(f"warning: point {numbers[first]} ({cause}): {reason}")


def _open(request: BatchRequest, job: _Job, stack: ExitStack) -> BatchFile:
    check_name(request.output)
    check_output(request.output)
    output = stack.enter_context(opened(request.output, job.form, request.restart))
    done = output.tally.rows
    if 0 < done < job.form.size:
        # The same input can still mean other numbers, after an upgrade of the model, of a preset or of NumPy.
        if not job.form.agree(output.last_row, job.rows(range(done - 1, done))):
            raise InputError(
                f"{request.output}: point {done - 1} now gives other numbers, so the file was edited or written by "
                "another release: choose another --output, or give --restart to replace it"
            )
        note(f"{request.output}: resuming after {done:,} of {job.form.size:,} points")
    return output


def _summarize(tally: Tally, path: Path) -> None:
    for cause, count in (*tally.failures.most_common(), *tally.warnings.most_common()):
        note(f"warning: {count:,} of {tally.rows:,} points are marked {cause}")
    if not (converged := tally.rows - tally.failures.total()):
        raise SolveError(f"{path}: no point has a solution")
    deliver(printable(f"{path}: {converged:,} of {tally.rows:,} points converged") + "\n", None)
