"""Write a matrix as PETSc binary or Matrix Market."""

import argparse

import eed_mpi
from eed_mpi.cli import settings
from eed_mpi.cli.console import COMPLETE, Console

_FLAGS = ("laplacian", "normalized", "symmetrize", "overwrite")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a file in any format, or a generator")
    parser.add_argument("target", metavar="OUT", help="ends in .mtx for Matrix Market, or .petsc, .bin or .dat")
    parser.add_argument("--to", choices=("mtx", "petsc"), help="the format, whatever the name")
    settings.add_flags(parser, _FLAGS)


def run(arguments: argparse.Namespace, console: Console) -> int:
    matrix = eed_mpi.convert(arguments.source, arguments.target, to=arguments.to, **settings.given(arguments, _FLAGS))
    record = {"path": arguments.target, "n": matrix.n, "nnz": matrix.nnz, "warnings": matrix.notices}
    console.answer(record, f"Wrote {arguments.target}: {matrix.n:,} rows and {matrix.nnz:,} entries.")
    console.warn(matrix.notices)
    return COMPLETE
