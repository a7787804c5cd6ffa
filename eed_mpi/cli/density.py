"""Show how many eigenvalues lie where, to help choose an interval."""

import argparse
from inspect import signature
from itertools import pairwise

from mpi4py import MPI
from tabulate import tabulate

import eed_mpi
from eed_mpi.cli import settings
from eed_mpi.cli.console import COMPLETE, Console
from eed_mpi.runtime.agreement import on_root

_FLAGS = signature(eed_mpi.density).parameters.keys() & settings.FLAGS
_LONGEST_BAR = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    settings.add_matrix_and_config(parser)
    settings.add_flags(parser, _FLAGS)
    parser.add_argument("--bins", type=int, default=20, metavar="B", help="of equal width (default: 20)")
    parser.add_argument("--picture", metavar="FILE.png", help="also draw them")


def run(arguments: argparse.Namespace, console: Console) -> int:
    options = settings.merged(arguments, console, _FLAGS)
    del options["petsc_options"]
    found = eed_mpi.density(settings.take_matrix(options), bins=arguments.bins, **options)
    if arguments.picture:
        on_root(MPI.COMM_WORLD, lambda: found.draw(arguments.picture))
    bars = ("#" * round(_LONGEST_BAR * count / (found.counts.max() or 1)) for count in found.counts)
    rows = [(*ends, *rest) for ends, *rest in zip(pairwise(found.edges), found.counts, found.errors, bars, strict=True)]
    titles = ("from, Hz" if found.hertz else "from", "to", "eigenvalues", "±", "")
    how = "The counts are exact." if found.method == "inertia" else "The counts are estimates, with 99% error bars."
    record = {name: getattr(found, name).tolist() for name in ("edges", "counts", "errors")}
    record |= {"format_version": 1, "method": found.method, "hertz": found.hertz, "warnings": found.warnings}
    console.answer(record, f"{tabulate(rows, titles, floatfmt=('.4g', '.4g', '.0f', '.0f'))}\n{how}")
    console.warn(found.warnings)
    return COMPLETE
