"""The search: three loops, each around one of the planner's questions. Collective throughout."""

from dataclasses import replace
from functools import partial

from eed_mpi.planning.interval import Interval
from eed_mpi.planning.methods import conclusion, next_method
from eed_mpi.planning.outcomes import Ending, Failure, Outcome, Rounds, Window
from eed_mpi.planning.plan import Plan
from eed_mpi.planning.sweep import Sweep
from eed_mpi.planning.windows import MOST_MOVES, moved_ends
from eed_mpi.search.groups import attempt
from eed_mpi.search.share import Share
from eed_mpi.search.state import Search


def run(search: Search) -> Failure | None:
    """Why the answer is incomplete, if it is."""
    tried = Rounds()
    while failure := attempt(partial(solve_request, search)):
        if not (tried.is_new(search.plan.state) and search.fall_back(failure)):
            return failure
    return None


def solve_request(search: Search) -> None:
    """Which interval holds the answer?"""
    rounds = Rounds()
    while interval := search.next_interval():
        rounds.require_new((interval, search.plan.state, search.history.state))
        solve_interval(search, interval)


def solve_interval(search: Search, interval: Interval) -> None:
    """Where to cut it? Ends when it is settled, or when its pairs may tell of a better interval."""
    rounds = Rounds()
    while windows := search.next_windows(interval):
        rounds.require_new((tuple(windows), search.plan.state, search.history.state))
        outcomes = search.share(interval, windows, solve_range)
        if interval.is_trial or any(outcome.ending is Ending.ENOUGH for outcome in outcomes):
            return


def solve_range(share: Share, window: Window, pending: list[Window]) -> None:
    """As one window, or by a sweep that cuts it into slices as it goes."""
    if not (sweep := Sweep(share.plan, window)).is_worthwhile:
        share.solve(window, pending, solve_window)
        return
    while not sweep.is_over:
        part = share.next_slice(sweep)
        outcome = share.solve(part, sweep.after(part) + pending, solve_window)
        if not (outcome.covers and share.plan.slice_pairs):
            raise Failure(Ending.CROWDED)
        sweep.move_past(outcome.window)
    share.solver.equipment.spare_blocks.clear()
    if sweep.lower < window.upper:
        share.outcomes[-1] = replace(share.outcomes[-1], ending=Ending.ENOUGH)


def solve_window(share: Share, asked: Window) -> tuple[Plan, Outcome]:
    """How to solve it? By one method after another, until it is settled or should be split."""
    plan, interval = share.plan, share.interval
    window, moves, rounds = asked, 0, Rounds()
    while True:
        plan = share.surveyed_for(plan, window)
        outcome = share.solver.solve(plan, window)
        is_new = rounds.is_new((window, plan.state, outcome.found))
        if is_new and (method := next_method(plan, outcome)):
            plan = replace(plan, method=method)
        elif (ends := moved_ends(plan, interval, outcome)) and (moves := moves + 1) <= MOST_MOVES:
            window = share.group.recounted(plan, window, ends)
        else:
            return plan, conclusion(plan, outcome, asked, is_clear=not ends)
