"""Seals settled windows, so that their vectors can leave memory.

A sealed slice owns its range: any other pair that is found there is a copy of one of its own, and is dropped.
"""

from typing import Any

import numpy as np

from eed_mpi.certificate.selection import look_closer
from eed_mpi.certificate.sketch import Sketch, is_worth_sketching
from eed_mpi.deflation.basis import DeflationBasis, Shelf, blocks_on
from eed_mpi.matrices.rows import Floats, Mask
from eed_mpi.planning.choice import Survey
from eed_mpi.planning.outcomes import History, Outcome, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.gauges import Gauges
from eed_mpi.problems.problem import Problem
from eed_mpi.results.journal import Journal
from eed_mpi.results.slices import Slice, SliceStore
from eed_mpi.runtime.turns import cached_property

_GAUGED = 16  # vectors at once


def request_mark(problem: Problem, survey: Survey) -> str:
    """Slices that nothing has checked must not serve a job that calls its answer complete."""
    return repr((problem.sign, survey.request)) + ("" if survey.options.is_checked else " unchecked")


def read_gauges(problem: Problem, gauges: Gauges, shelf: Shelf, records: Any) -> Any:
    """Collective."""
    blocks = blocks_on(shelf, records, _GAUGED)
    return gauges.read(len(records), (problem.eigenvectors(block, part["value"]) for part, block in blocks))


class Sealer:
    """For one group of ranks. Collective throughout."""

    def __init__(self, problem: Problem, store: SliceStore, journal: Journal, earlier: list[Slice], seed: int) -> None:
        self._problem, self._store, self._journal, self._seed = problem, store, journal, seed
        self.slices, self.resumed = list(earlier), sum(len(each.records) for each in earlier)
        self.own: list[Slice] = []

    @cached_property
    def sketch(self) -> Sketch:
        """Of its own slices."""
        return Sketch(self._problem, self._seed)

    @cached_property
    def _gauges(self) -> Gauges:
        return Gauges(self._problem, self._store.kept_rows)

    def holds(self, values: Floats) -> Mask:
        return np.logical_or.reduce([np.zeros(len(values), bool), *(each.holds(values) for each in self.slices)])

    def _pays(self, plan: Plan) -> bool:
        is_large = is_worth_sketching(self._problem.rows.n, plan.pairs) or plan.pairs > plan.survey.most_held
        return self._store.sheds and plan.method.transform != "none" and bool(is_large or self.slices)

    def seal(self, plan: Plan, outcome: Outcome, next_window: Window, basis: DeflationBasis) -> bool:
        """The pairs that the basis deflates are the outcome's. False if they must stay as they are."""
        problem, store, is_inside = self._problem, self._store, outcome.is_inside
        values = outcome.values[is_inside]
        is_shared = self.holds(values) | ((values > next_window.lower) & (values <= next_window.upper))
        is_unsaved = store.keeps_vectors and not basis.records["key"].all()
        if not (len(values) and self._pays(plan)) or is_shared.any() or is_unsaved:
            return False
        with problem.monitor.timing("certify"):
            basis.activate(np.r_[np.zeros(basis.total - basis.count, bool), is_inside])
            records = basis.shelved()[-len(values) :]
            self.sketch.add(basis, records)
            look_closer(problem, plan.request, basis, records, History((outcome,)))
            readings = read_gauges(problem, self._gauges, basis, records)
        marks = request_mark(problem, plan.survey), self.own[0].sketch if self.own else int(basis.stamp["task"])
        self.own.append(sealed := Slice(outcome, records, readings, plan.method.accuracy.tol, *marks))
        self.slices.append(sealed)
        self._journal.add_slice(sealed, self.sketch.sums, keeps_vectors=store.keeps_vectors)
        return True
