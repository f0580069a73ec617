"""The work of `jaxisrs batch`: rounds in which every process evaluates its share, and the first one writes."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import jax.numpy as jnp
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


def run(make_job: Callable[[], "Job"], path: Path, restart: bool, distributed: bool) -> None:
    processes = ProcessGroup(distributed)
    job = processes.each(make_job)
    processes.check_same(job.form.batch_id)
    with ExitStack() as stack:
        output = processes.each(lambda: _open(path, restart, job, stack) if processes.is_first else None)
        done = int(processes.gather(lambda: b"%d" % output.tally.rows if output else b"")[0])
        with counting(done, job.form.size, quiet=output is None) as show:
            for shares in processes.rounds(range(done, job.form.size), job.evaluator.capacity):
                rows = b"".join(processes.gather(partial(job.rows, shares[processes.index]), to_all=False))
                processes.each(partial(output.append, rows) if output else lambda: None)
                show(shares[-1].stop)
    if output:
        _summarize(output.tally, path)


class Job:
    """Turns the numbers of points into rows. It explains each kind of warning or failure at its first point."""

    def __init__(
        self, file: Path, points: Path | None, random: int | None, seed: int | None, nli: Nli | None, keys: str
    ) -> None:
        scenario = load(file)
        self._model = replace(scenario.model, nli=nli.value) if nli else scenario.model
        self._link = scenario.link
        design = scenario.design or Design()
        if points is not None:
            self._source = read_points(points, self._link)
        else:
            seed = design.seed if seed is None else seed
            with located(file):
                self._source = random_points(self._link, design, random or 0, seed)
        words = keys.lower().replace(",", " ").split()
        scenario = scenario.replace(model=self._model)
        groups = {"all": keys_for(scenario), "none": ()}
        chosen_keys = groups.get(" ".join(words), words)
        with located("--keys"):
            self.form = RowFormat(scenario, self._source, chosen_keys, precision=jnp.result_type(float).name)
        if scenario.conditions:
            note(f"{file}: a batch evaluates the line as written, and not in its [[conditions]]")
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


def _open(path: Path, restart: bool, job: Job, stack: ExitStack) -> BatchFile:
    check_name(path)
    check_output(path)
    output = stack.enter_context(opened(path, job.form, restart))
    done = output.tally.rows
    if 0 < done < job.form.size:
        # The same input can still mean other numbers, after an upgrade of the model, of a preset or of NumPy.
        if not job.form.agree(output.last_row, job.rows(range(done - 1, done))):
            raise InputError(
                f"{path}: point {done - 1} now gives other numbers, so the file was edited or written by "
                "another release: choose another --output, or give --restart to replace it"
            )
        note(f"{path}: resuming after {done:,} of {job.form.size:,} points")
    return output


def _summarize(tally: Tally, path: Path) -> None:
    for cause, count in (*tally.failures.most_common(), *tally.warnings.most_common()):
        note(f"warning: {count:,} of {tally.rows:,} points are marked {cause}")
    if not (converged := tally.rows - tally.failures.total()):
        raise SolveError(f"{path}: no point has a solution")
    deliver(printable(f"{path}: {converged:,} of {tally.rows:,} points converged") + "\n", None)
