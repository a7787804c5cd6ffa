"""Brings together the pairs of all groups and slices, once a search has ended. Collective throughout."""

from collections import Counter as Tally
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from eed_mpi.certificate.bounds import Pairs
from eed_mpi.certificate.selection import look_closer
from eed_mpi.certificate.sketch import Sketch, SketchedPairs, is_worth_sketching
from eed_mpi.certificate.stitching import shows_a_fault, stitch
from eed_mpi.deflation.basis import DeflationBasis, Shelf
from eed_mpi.deflation.memory import new_basis
from eed_mpi.errors import IncompleteError
from eed_mpi.matrices.rows import Floats
from eed_mpi.planning.outcomes import Failure, History
from eed_mpi.planning.plan import Plan
from eed_mpi.problems.gauges import Gauges
from eed_mpi.problems.problem import Problem
from eed_mpi.runtime.monitor import Progress
from eed_mpi.runtime.stopping import STOP_FILE
from eed_mpi.search.sealing import read_gauges
from eed_mpi.search.state import Search


@dataclass(frozen=True)
class Findings:
    problem: Problem  # mirrored, if the search was
    plan: Plan  # the last one
    history: History
    failure: Failure | None
    work: dict[str, int]
    groups: int
    warnings: list[str]
    records: Any  # of all pairs, in the order of their deflation
    deflated: Pairs  # likewise
    shelf: Shelf | None  # that has all their vectors
    readings: Any = None  # of the gauges, if slices have been sealed and none has changed since
    sums: Floats | None = None  # of the sketch, if slices have been sealed


def _with_slices(done: Search, found: Findings, basis: DeflationBasis) -> Findings:
    """`found` has the pairs that were still in memory."""
    problem, plan, store, group, journal = found.problem, found.plan, done.store, done.group, done.journal
    sealer, rest, sketch = done.solver.sealer, found.records, Sketch(problem, plan.survey.options.seed)
    slices, between = sorted(sealer.slices, key=lambda each: each.task), 0.0
    for saved in {each.sketch: saved for each, saved in done.sealed}.values():
        between += sketch.join(problem.users.from_the_user(saved.read(slice(None))))
    for sums in np.split(group.from_each_as_many(sealer.sketch.sums), len(group.sizes)):
        between += sketch.join(sums)
    sketch.add(basis, rest)
    records = np.concatenate([*(each.records for each in slices), rest])
    is_faulty, first = shows_a_fault(plan, np.r_[records["overlap"], between]), len(records) - len(rest)
    records["overlap"] += between / len(records)
    found = replace(found, records=records, deflated=SketchedPairs.of(records), shelf=None, sums=sketch.sums)
    if store.keeps_vectors:
        if not journal.checkpoint or found.warnings != done.warnings:
            raise IncompleteError(" ".join(["Stopped by a checkpoint that failed.", *found.warnings]))
        for place in first + np.flatnonzero(rest["key"] == 0):
            journal.rewrite(records[place : place + 1], basis.read(records[place : place + 1]))
        found = replace(found, shelf=journal)
    settled = None if found.failure else found.history
    if is_faulty and found.shelf:
        basis.clear()
        records, deflated = stitch(problem, plan, found.shelf, records, by_sketch=True)
        look_closer(problem, plan.request, found.shelf, records, settled)
        return replace(found, records=records, deflated=deflated)
    look_closer(problem, plan.request, basis, records, settled, first)
    readings = read_gauges(problem, Gauges(problem, store.kept_rows), basis, rest)
    return replace(found, readings=np.concatenate([*(each.readings for each in slices), readings]))


def _in_order_of_deflation(found: Findings) -> Findings:
    order = np.lexsort((found.records["order_found"], found.records["task"]))
    readings = None if found.readings is None else found.readings[order]
    return replace(found, records=found.records[order], deflated=found.deflated.subset(order), readings=readings)


def joined(done: Search, failure: Failure | None) -> Findings:
    group, solver, problem, plan = done.group, done.solver, done.group.whole, done.plan
    basis, sealer, monitor, groups = solver.basis, solver.sealer, problem.monitor, len(group.sizes)
    solver.equipment.block_solver = None
    solver.equipment.spare_blocks.clear()
    solver.equipment.krylov.close()
    basis.drop(sealer.holds(basis.all_records["value"]))
    report = (basis.all_records, solver.journal.warnings, solver.work, group.problem.monitor.reason)
    records, notes, works, reasons = zip(*group.from_each(report), strict=True)
    monitor.reason, work = next(filter(None, [monitor.reason, *reasons]), None), Tally(resumed=sealer.resumed)
    # A time limit is near, which the rest could outlast.
    if failure and done.store.folder and monitor.reason == STOP_FILE:
        raise IncompleteError(f"Stopped by {STOP_FILE}. The checkpoint holds every pair that has converged.")
    for each in works:
        work.update(each)
    warnings = list(dict.fromkeys([*done.warnings, *done.journal.warnings, *chain(*notes)]))
    if groups > 1:
        basis = new_basis(problem, plan, sum(map(len, records)), plan.survey.options.factor, grows=False)
        group.hand_in(solver.basis, records, basis)
        work.update(matvecs=problem.work_done, factorizations=monitor.factorizations)
        total, steps = (
            basis.total + sum(len(each.records) for each in sealer.slices),
            sum(group.from_each(solver.journal.steps)),
        )
        monitor.report(Progress(total, total, not failure, steps, work["matvecs"]))
        done.journal.merge_groups()
    tol = max([plan.method.accuracy.tol, *(each.tol for each in sealer.slices)])
    plan = replace(plan, method=replace(plan.method, accuracy=replace(plan.method.accuracy, tol=tol)))
    with monitor.timing("certify"), monitor.uninterrupted():
        pairs: tuple[Any, Pairs] = basis.shelved(), solver.deflated
        if groups > 1 or solver.has_set_aside or len(solver.deflated) != basis.total:
            pairs = stitch(problem, plan, basis, pairs[0], by_sketch=is_worth_sketching(problem.rows.n, basis.total))
        found = Findings(problem, plan, done.history, failure, dict(work), groups, warnings, *pairs, basis)
        if sealer.slices:
            return _in_order_of_deflation(_with_slices(done, found, basis))
        look_closer(problem, plan.request, basis, found.records, None if failure else done.history)
        return _in_order_of_deflation(found)
