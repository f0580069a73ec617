"""Which of GNPy's fibers make up one span."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from gnpy.core.elements import Fiber, Fused, RamanFiber

_PATCH_CORD_M = 100.0  # a shorter fiber adds about a hundredth of a span's NLI at most


def is_joint(element: Any) -> bool:
    """Whether it is only a loss: a `Fused` element, or a patch cord."""
    is_plain_fiber = isinstance(element, Fiber) and not isinstance(element, RamanFiber)
    return isinstance(element, Fused) or (is_plain_fiber and element.params.length < _PATCH_CORD_M)


@dataclass(frozen=True)
class Strand:
    """A fiber, or several with the joints between them. Pumps enter only at its two ends."""

    elements: tuple[Any, ...]

    @property
    def fibers(self) -> list[Any]:
        return [element for element in self.elements if not is_joint(element)] or list(self.elements)

    @property
    def pumped(self) -> list[Any]:
        return [fiber for fiber in self.fibers if getattr(fiber, "raman_pumps", ())]

    @property
    def uid(self) -> str:
        return self.elements[0].uid


def fused_runs(row: Sequence[Any]) -> list[list[Any]]:
    """The fibers among elements in a row, in runs that joints connect, each with those joints."""
    runs: list[list[Any]] = []
    joints: list[Any] | None = None  # since the last fiber, unless something else has come
    for element in row:
        if is_joint(element):
            joints = None if joints is None else [*joints, element]
        elif isinstance(element, Fiber):
            if joints:
                runs[-1] += [*joints, element]
            else:
                runs.append([element])
            joints = []
        else:
            joints = None
    return runs


def strands_in(row: Sequence[Any], join_fused: bool) -> list[Strand]:
    """The strands among elements in a row. A run of fused fibers is cut wherever a pump enters it."""
    fibers = [element for element in row if isinstance(element, Fiber)]
    if all(map(is_joint, fibers)):  # back to back, the patch cords are all the spans that there are
        return [Strand((fiber,)) for fiber in fibers]
    if not join_fused:
        return [Strand((fiber,)) for fiber in fibers if not is_joint(fiber)]
    strands = []
    for run in fused_runs(row):
        places = [index for index, element in enumerate(run) if not is_joint(element)]
        start = 0
        for before, after in pairwise(places):
            if _is_pumped(run[before], "counterprop") or _is_pumped(run[after], "coprop"):
                strands.append(Strand(tuple(run[start : before + 1])))
                start = after
        strands.append(Strand(tuple(run[start:])))
    return strands


def strand_of(fiber: Any, network: Any, join_fused: bool) -> Strand:
    """The strand that holds a fiber of GNPy's graph."""
    row = [*reversed(_passive_from(fiber, network.predecessors)), fiber, *_passive_from(fiber, network.successors)]
    return next(strand for strand in strands_in(row, join_fused) if fiber in strand.elements)


def _passive_from(start: Any, neighbors: Any) -> list[Any]:
    row = [start]
    while isinstance(element := next(neighbors(row[-1]), None), Fiber | Fused) and element not in row:
        row.append(element)
    return row[1:]


def _is_pumped(fiber: Any, direction: str) -> bool:
    return any(pump.propagation_direction == direction for pump in getattr(fiber, "raman_pumps", ()))
