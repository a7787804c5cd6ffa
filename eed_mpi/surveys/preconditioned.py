"""A look at the low end by the first steps of the block solver, which also show whether its preconditioner works."""

import itertools
import math
from dataclasses import replace

import numpy as np

from eed_mpi.deflation.start import Start
from eed_mpi.eigensolvers.lobpcg import Lobpcg
from eed_mpi.planning import costs, preconditioning
from eed_mpi.planning.choice import Survey
from eed_mpi.preconditioners.building import build_preconditioner
from eed_mpi.problems.problem import Problem

_MOST_STEPS = 40
_ERROR_PER_DESCENT = 4
_OUTDONE = "another method is faster"


def new_block_solver(problem: Problem, survey: Survey, start: Start) -> Lobpcg:
    """Collective."""
    options, shift = survey.options, preconditioning.origin_of(survey.spectrum)
    form, precondition = build_preconditioner(problem, options.users_preconditioner, shift)
    draws = (form.from_problem(problem.rows.random(options.seed, 0, 0, 11, draw)) for draw in itertools.count())
    width = preconditioning.block_width(preconditioning.wanted_pairs(survey.request, survey.spectrum))
    solver, numbers = Lobpcg(form, precondition, width, draws), start.lowest()
    if len(numbers):
        further = problem.given.setup.next_vectors
        blocks = itertools.chain(start.blocks(problem, numbers, width), [] if further is None else [further])
        solver.reserve = (form.from_problem(vector) for block in blocks for vector in block)
    return solver


def _first_steps(solver: Lobpcg, survey: Survey, glance: Survey) -> Survey | None:
    """Until the Ritz values have settled. None if the solver is too slow."""
    problem = solver.form.problem
    for step in range(1, _MOST_STEPS + 1):
        solver.step(np.empty((0, problem.rows.size)), solver.width)
        steps = preconditioning.expected_steps(glance.spectrum, step, solver.values, solver.descents)
        if steps is not None and math.isinf(steps):
            return None
        if (is_there := np.isfinite(solver.descents)).any():
            errors = np.minimum(_ERROR_PER_DESCENT * np.abs(solver.descents), solver.residuals)[is_there]
            survey = replace(
                survey, spectrum=preconditioning.with_low_end(glance.spectrum, solver.values[is_there], errors)
            )
        if steps is None or problem.monitor.must_stop():
            break
        if not preconditioning.should_go_on(survey, steps):
            return None
    return survey


def preconditioned_view(problem: Problem, glance: Survey, start: Start) -> tuple[Survey, Lobpcg] | str | None:
    """The block solver's survey, and the solver. Or else why not, if it was asked for or tried. Collective."""
    asked = preconditioning.name_asked_for(glance.options)
    survey = replace(glance, spectrum=preconditioning.guessed(glance.spectrum))
    if len(start.numbers) >= preconditioning.wanted_pairs(survey.request, survey.spectrum) / 2:
        survey = replace(survey, block_steps=costs.STARTED_BLOCK_STEPS)
    if asked == "multigrid" and not problem.stored:
        return "multigrid needs the entries, and an operator has only a product"
    if obstacle := preconditioning.obstacle(survey):
        return obstacle if asked else None
    if not (asked or (problem.stored and preconditioning.is_worth_trying(survey))):
        return None
    if asked == "user" and preconditioning.is_outdone(survey):
        return _OUTDONE
    if not problem.monitor.has_time_for(survey.prices.multigrid_setup):
        return "there was no time to set it up"
    solver = new_block_solver(problem, survey, start)
    if (seen := _first_steps(solver, replace(survey, preconditioner=asked or "multigrid"), glance)) is None:
        return "it converged too slowly"
    if obstacle := preconditioning.obstacle(seen):
        return obstacle
    return (seen, solver) if asked or preconditioning.beats_the_others(seen, preconditioning.price(seen)) else _OUTDONE
