"""Solve at every combination of several tolerances, values of mu and upper ends."""

import argparse
from pathlib import Path

from mpi4py import MPI

from eed_mpi import OptionError
from eed_mpi.cli import settings
from eed_mpi.cli.console import COMPLETE, INCOMPLETE, Console
from eed_mpi.results.result import FINISHED
from eed_mpi.results.tables import of_records
from eed_mpi.runtime.agreement import on_root
from eed_mpi.studies import sweep, sweep_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_matrix_and_config(parser)
    settings.add_flags(parser, settings.FLAGS, sweep.AXES)
    only = parser.add_mutually_exclusive_group()
    only.add_argument("--index", type=int, metavar="I", help="run only point I, counted from 0, as in a job array")
    only.add_argument("--list", action="store_true", help="print the points, one a line, and solve nothing")
    only.add_argument("--assemble", action="store_true", help="only write the table of whatever has finished")


def run(arguments: argparse.Namespace, console: Console) -> int:
    options = settings.merged(arguments, console, settings.FLAGS, sweep.AXES)
    if arguments.list:
        points = sweep.points_of(options)
        names = [sweep_folder.name_of(point) for point in points]
        console.answer({"points": names}, "\n".join(f"{index} {name}" for index, name in enumerate(names)))
        return COMPLETE
    if not isinstance(options.get("out"), str):
        raise OptionError("A sweep needs --out DIR, the folder for its points and its table.")
    folder = Path(options.pop("out"))
    if not arguments.assemble:
        sweep.run(settings.take_matrix(options), folder, options, arguments.index, console.note)
    rows = on_root(MPI.COMM_WORLD, lambda: sweep_folder.assemble(folder))
    console.answer({"points": rows}, f"{of_records(sweep_folder.SHOWN, rows)}\nTable: {folder / sweep_folder.TABLE}")
    judged = [row for row in rows if arguments.index in (None, row["index"])]
    console.warn([f"Point {row['index']}: {row['message']}" for row in judged if row["message"]])
    return COMPLETE if all(row["status"] in FINISHED for row in judged) else INCOMPLETE
