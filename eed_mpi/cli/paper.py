"""Run the paper's numerical experiments, and print our figures beside the published ones."""

import argparse
from pathlib import Path

from mpi4py import MPI

from eed_mpi import OptionError
from eed_mpi.cli.console import COMPLETE, INCOMPLETE, Console
from eed_mpi.runtime.agreement import on_root
from eed_mpi.studies import paper, paper_figures


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--large", action="store_true", help="also run Example 5.3, which takes minutes")
    parser.add_argument("--matrices", type=Path, metavar="DIR", help="where its SuiteSparse files are; implies --large")
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for the paper's figures")


def run(arguments: argparse.Namespace, console: Console) -> int:
    world, folder = MPI.COMM_WORLD, arguments.matrices
    if folder is not None and not on_root(world, folder.is_dir):
        raise OptionError(f"--matrices {folder} is no folder. Name the one that holds the SuiteSparse downloads.")
    if arguments.out is not None:
        on_root(world, lambda: paper_figures.prepare(arguments.out))
    large, absent = paper.large_experiments(folder, world) if arguments.large or folder else ([], paper.LARGE_NAMES)
    outcomes = paper.run([*paper.SYNTHETIC, *large], console.note)
    lines = [paper.comparison(outcomes)]
    if absent:
        lines.append(
            f"Not run, of Example 5.3: {', '.join(absent)}. --large runs the Laplacian, and --matrices DIR the rest."
        )
    if arguments.out is None:
        lines.append("--out DIR draws the paper's figures.")
    else:
        on_root(world, lambda: paper_figures.draw(outcomes, arguments.out))
        lines.append(f"Figures: {arguments.out}")
    console.answer(
        {"experiments": [paper.record(*outcome) for outcome in outcomes], "not_run": absent}, "\n".join(lines)
    )
    return COMPLETE if all(result.complete for _, result in outcomes) else INCOMPLETE
