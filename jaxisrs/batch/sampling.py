"""Random points within the limits of a `Design`."""

from collections import defaultdict
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxisrs.design.region import Region, Sum
from jaxisrs.design.settings import Design
from jaxisrs.design.variables import Indices, Kind, Variable
from jaxisrs.errors import InputError
from jaxisrs.link import Link

Rows: TypeAlias = Float[np.ndarray, "points variables"]

_BLOCK = 512  # points that share a random stream
_TRIES = 100
_BISECTIONS = 40


class _Ceiling:
    """A `Sum` as a function of the variables, for many points at once."""

    def __init__(self, region: Region, total: Sum) -> None:
        self._sum = total
        self._fixed = region.variables.fixed[total.controls]
        self.members: Indices = np.flatnonzero(region.variables_in(total))
        self._basis = region.variables.basis[total.controls][:, self.members]

    def holds(self, members: Rows) -> Bool[np.ndarray, " points"]:
        own = self._fixed + (self._basis @ members.T).T
        if self._sum.in_mw:
            return own.sum(axis=1) <= self._sum.limit
        return np.sum(10 ** ((own + self._sum.offset_db - self._sum.limit) / 10), axis=1) <= 1

    def pulled_inside(self, members: Rows, low: Float[np.ndarray, " members"], random: np.random.Generator) -> Rows:
        """Move each point toward `low`: to the ceiling, and on to the depth at which a uniform point would lie."""
        steps = members - low
        share = np.zeros((len(members), 1))
        for halving in range(1, _BISECTIONS):
            share += 0.5**halving * self.holds(low + (share + 0.5**halving) * steps)[:, None]
        return low + share * random.random(share.shape) ** (1 / len(low)) * steps


def _grouped(ceilings: list[_Ceiling], variables: list[Variable]) -> list[list[_Ceiling]]:
    """Each span's pumps, its amplifiers, and the launch are redrawn on their own. Together they would seldom fit."""
    owners = [(each.kind, each.spans) for each in variables]
    ceilings = sorted((each for each in ceilings if len(each.members)), key=lambda each: len(each.members))
    # An amplifier whose output is added to a launch must be drawn with it.
    launches = [each.members for each in ceilings if variables[each.members[0]].kind == Kind.LAUNCH]
    drawn_with = {owners[member]: owners[members[0]] for members in launches for member in members}
    groups = defaultdict(list)
    for each in ceilings:
        first = owners[each.members[0]]
        groups[drawn_with.get(first, first)].append(each)
    return list(groups.values())


class Sampler:
    """Draws uniformly from the region that `optimize` searches. A point depends only on the seed and its number."""

    def __init__(self, link: Link, design: Design, seed: int) -> None:
        if design.launch != "fixed" and design.power_dbm is None:
            raise InputError(f"launch = {design.launch!r} needs a range to draw from: give [optimize] a power_dbm")
        if design.launch != "fixed" and any(span.power_dbm is not None for span in link.spans):
            raise InputError(
                f"launch = {design.launch!r} with a span's own power_dbm: a point of a batch has one launch for the "
                "whole line. Drop the spans' power_dbm, or set launch = 'fixed'"
            )
        self.region = Region(link, design)
        self._seed = seed
        variables = self.region.variables.each
        self._low, self._high = np.array([each.range for each in variables]).T
        self._groups = _grouped([_Ceiling(self.region, total) for total in self.region.sums], variables)
        self._block = lru_cache(maxsize=1)(self._draw_block)

    def draw(self, numbers: range) -> Float[np.ndarray, "points controls"]:
        """The controls of the points with these numbers, which follow each other."""
        variables = self.region.variables
        first, skip = divmod(numbers.start, _BLOCK)
        blocks = range(first, max(numbers.stop - 1, numbers.start) // _BLOCK + 1)
        rows = np.concatenate([self._block(index) for index in blocks])[skip : skip + len(numbers)]
        values = variables.fixed + (variables.basis @ rows.T).T
        for each in variables.each:  # a tilt's weights may sum to a little over 1
            values[:, each.controls] = np.clip(values[:, each.controls], *each.range)
        return values

    def _draw_block(self, index: int) -> Rows:
        random = np.random.default_rng([self._seed, index])
        rows = random.uniform(self._low, self._high, (_BLOCK, len(self._low)))
        for column, each in enumerate(self.region.variables.each):
            if each.kind == Kind.WAVELENGTH:
                rows[:, column] = each.along_windows(random.random(_BLOCK))
        for ceilings in self._groups:
            self._keep_under(ceilings, rows, random)
        return rows

    def _keep_under(self, ceilings: list[_Ceiling], rows: Rows, random: np.random.Generator) -> None:
        """Draw again what breaks a ceiling. Where the ceilings leave too little room for that, pull it inside."""
        members = np.unique(np.concatenate([each.members for each in ceilings]))
        left = np.arange(len(rows))
        for _ in range(_TRIES):
            left = left[~np.all([each.holds(rows[np.ix_(left, each.members)]) for each in ceilings], axis=0)]
            if not len(left):
                return
            shape = len(left), len(members)
            rows[np.ix_(left, members)] = random.uniform(self._low[members], self._high[members], shape)
        for each in ceilings:
            over = np.ix_(left[~each.holds(rows[np.ix_(left, each.members)])], each.members)
            rows[over] = each.pulled_inside(rows[over], self._low[each.members], random)
