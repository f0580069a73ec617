"""Sharing a batch among the processes of `jax.distributed`.

The points are independent, so the processes pass only finished rows, through the coordinator's key-value store. That
needs no collectives, no further ports and no shared disk, and it lets unlike machines work together.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxisrs.errors import InputError, SolveError

_FOREVER_MS = 2**31 - 1  # the coordinator's heartbeat ends the wait for a process that has died
_PIECE_BYTES = 2**21
_exchanges = itertools.count(1)

Output = TypeVar("Output")


class ProcessGroup:
    """This process alone, or all those of `jax.distributed`. Each must make the same calls, in the same order."""

    def __init__(self, distributed: bool) -> None:
        if distributed and not jax.distributed.is_initialized():
            raise InputError("distributed = True: call jax.distributed.initialize first")
        self.index: int = jax.process_index() if distributed else 0
        self.size: int = jax.process_count() if distributed else 1

    @property
    def is_first(self) -> bool:
        return self.index == 0

    def gather(self, work: Callable[[], bytes | None], *, to_all: bool = True) -> list[bytes]:
        """What `work` returns in each process, here or else only in the first. An `InputError` in one ends them all."""
        if self.size == 1:
            return [work() or b""]
        store = _store()
        exchange = next(_exchanges)
        folder = f"jaxisrs/{exchange}"
        try:
            data = work() or b""
        except InputError as error:
            store.key_value_set_bytes(f"{folder}/errors/{self.index}", f"process {self.index}: {error}".encode())
        else:
            starts = range(0, len(data), _PIECE_BYTES)
            for piece, start in enumerate(starts):
                store.key_value_set_bytes(f"{folder}/{self.index}/{piece}", data[start : start + _PIECE_BYTES])
            store.key_value_set_bytes(f"{folder}/{self.index}/count", b"%d" % len(starts))
        try:
            store.wait_at_barrier(folder, _FOREVER_MS)
        except jax.errors.JaxRuntimeError:
            raise SolveError("another process of the batch has stopped: start them all again") from None
        if self.is_first:
            store.key_value_delete(f"jaxisrs/{exchange - 1}/")
        if errors := store.key_value_dir_get_bytes(f"{folder}/errors"):
            raise InputError(min(errors)[1].decode())
        return [_fetch(store, f"{folder}/{index}") for index in range(self.size)] if to_all or self.is_first else []

    def each(self, work: Callable[[], Output]) -> Output:
        """What `work` returns in this process, once it has succeeded in all."""
        outputs: list[Output] = []
        self.gather(lambda: outputs.append(work()), to_all=False)
        return outputs[0]

    def check_same(self, digest: str) -> None:
        """Refuse to go on unless every process has this digest of its input."""
        digests = self.gather(digest.encode)
        if other := next((index for index, each in enumerate(digests) if each != digests[0]), None):
            raise InputError(f"process {other} has other input than process 0: give them all the same")

    def rounds(self, points: range, capacity: int) -> Iterator[list[range]]:
        """Each round's points, as a share for each process in proportion to its `capacity`."""
        ends = [0, *itertools.accumulate(map(int, self.gather(lambda: b"%d" % capacity)))]
        for start in points[:: ends[-1]]:
            edges = [start + end * min(ends[-1], points.stop - start) // ends[-1] for end in ends]
            yield [range(*pair) for pair in itertools.pairwise(edges)]


def _store() -> Any:
    from jax._src.distributed import global_state  # JAX gives the store no public name

    return global_state.client


def _fetch(store: Any, folder: str) -> bytes:
    count = int(store.blocking_key_value_get_bytes(f"{folder}/count", _FOREVER_MS))
    return b"".join(store.blocking_key_value_get_bytes(f"{folder}/{piece}", _FOREVER_MS) for piece in range(count))
