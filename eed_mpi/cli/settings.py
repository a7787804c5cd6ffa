"""The flags that commands share, and their merging with a config file."""

import argparse
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from eed_mpi import OptionError
from eed_mpi.cli.config import read_config
from eed_mpi.cli.console import Console
from eed_mpi.matrices.files import file_and_variable
from eed_mpi.matrices.formats.fortran import number
from eed_mpi.options import CHOICES, flag, refuse_unknown
from eed_mpi.runtime.agreement import on_root


def numbers(text: str) -> list[float]:
    return [number(part) for part in text.split(",")]


# For each: how its text is read (None for a switch), the name of its value, and its help.
Flag = tuple[Callable[[str], Any] | None, str, str]
SECTIONS: dict[str, dict[str, Flag]] = {
    "what to find": {
        "upper": (number, "U", "every eigenvalue up to U"),
        "lower": (number, "L", "every eigenvalue from L up"),
        "count": (int, "K", "the lowest K, in place of an interval; with --lower, the lowest K from L up"),
        "near": (number, "S", "with --count, the K nearest to S"),
        "largest": (None, "", "with --count, the K highest"),
        "hertz": (None, "", "give the ends, and read the answer, as frequencies in hertz"),
        "tol": (number, "T", "the largest residual, over the matrix's norm (default: 1e-8, or tighter if need be)"),
    },
    "the problem": {
        "mass": (str, "M", "solve K x = lambda M x, with this file or generator as M"),
        "buckling": (str, "G", "find the load factors lambda of (K + lambda G) x = 0, with this geometric stiffness"),
        "drop_fixed": (None, "", "leave out the rows that are coupled to no other (default: a structure's fixed rows)"),
        "coordinates": (str, "FILE", "a row of x, y[, z] for each node; gives effective masses, shapes and speed"),
        "laplacian": (None, "", "take the matrix or edge list as a graph's weights W, and use D - W"),
        "normalized": (None, "", "with --laplacian, use I - D^(-1/2) W D^(-1/2)"),
        "symmetrize": (None, "", "use (A + A')/2 if the matrix is not symmetric"),
    },
    "saving and continuing": {
        "out": (str, "DIR", "the folder for the result and its checkpoints"),
        "vectors": (None, "", "keep the eigenvectors in --out (default: yes)"),
        "rows": (str, "FILE", "keep only these rows of each vector: an index from 0, or a label, on each line"),
        "resume": (None, "", "continue from whatever --out holds"),
        "overwrite": (None, "", "replace what is there"),
        "max_seconds": (number, "S", "stop, save and exit with 3 after S seconds"),
        "memory": (
            str,
            "SIZE",
            "what the solve may use on a node, as 6GiB or 500M (default: what is free and granted)",
        ),
        "start": (str, "PATH", "a result folder or an .npy of vectors from a nearby problem, to save time"),
    },
    "the method (the defaults suit nearly every problem)": {
        "completeness": (
            str.lower,
            "",
            "prove that none is missing by an exact count, test that with random vectors, or skip the check",
        ),
        "preconditioner": (
            str.lower,
            "",
            "whether to find the lowest pairs with multigrid, which suits large 3D models",
        ),
        "transform": (str.lower, "", "search with the matrix itself, with a polynomial of it, or with its inverse"),
        "groups": (int, "G", "split the ranks into G groups that work on different windows, or points of a sweep"),
        "threads": (int, "N", "for each rank (default: OMP_NUM_THREADS, or else the rank's share of the cores)"),
        "factor": (str.lower, "", "whether each rank keeps the whole of the vectors found, or only its own rows"),
        "seed": (int, "S", "the seed of the random vectors (default: 0)"),
        "ncv": (int, "M", "the most vectors in the Krylov basis"),
        "batch": (int, "B", "accept at most B pairs in a step"),
        "warm_start": (None, "", "begin each step with the last one's unconverged vectors (default: yes)"),
        "mu": (number, "M", "where found eigenvalues are moved to (default: the lowest plus the matrix's norm)"),
    },
}
FLAGS = {name: described for section in SECTIONS.values() for name, described in section.items()}
_PATHS = ("matrix", "mass", "buckling", "coordinates", "start", "rows")
# A flag that says what to find displaces the config's keys that say something else.
_DISPLACED = {
    "count": ("upper", "lower"),
    "upper": ("count", "near", "largest"),
    "lower": ("count", "near", "largest"),
    "near": ("largest",),
    "largest": ("near",),
}


def add_flags(parser: argparse.ArgumentParser, names: Iterable[str], lists: Collection[str] = ()) -> None:
    wanted = set(names)
    for title, section in SECTIONS.items():
        group = parser.add_argument_group(title)
        for name, (read, value, description) in ((name, section[name]) for name in section if name in wanted):
            if read is None:
                group.add_argument(flag(name), action=argparse.BooleanOptionalAction, help=description)
            elif name in lists:
                group.add_argument(flag(name), type=numbers, metavar=f"{value},...", help=description)
            else:
                group.add_argument(
                    flag(name), type=read, metavar=value or None, choices=CHOICES.get(name), help=description
                )


def add_matrix_and_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("matrix", nargs="?", metavar="MATRIX", help="a file, or a generator such as laplace:200x200")
    parser.add_argument("--config", metavar="FILE.toml", help="settings named like the flags; flags override them")


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _typed(name: str, value: Any, is_list: bool) -> Any:
    """A config's value as the flag would have given it. `Options` checks the rest."""
    read = numbers if is_list else FLAGS[name][0]
    if isinstance(value, str) and read is not None:
        try:
            return read(value)
        except ValueError:
            raise OptionError(f"The config key {name!r} is {value!r}. Write a number, with a decimal point.") from None
    return [value] if is_list and not isinstance(value, list) else value


def _from_config(path: Path, names: Collection[str], lists: Collection[str]) -> dict[str, Any]:
    """One config serves every command, so the keys of another command's flags are left out."""
    config = {key: value for key, value in read_config(path).items() if key in names or key not in FLAGS}
    refuse_unknown(config, [*names, "matrix", "json", "petsc_options"], f"key in {path}:")
    for name, kind in (*((name, str) for name in _PATHS), ("json", bool), ("petsc_options", dict)):
        if not isinstance(config.get(name, kind()), kind):
            wanted = {str: "quoted text", bool: "true or false", dict: "a table"}[kind]
            raise OptionError(f"The config key {name!r} is {config[name]!r}, but it must be {wanted}.")
    for name in config.keys() & _PATHS:
        if Path(file_and_variable(beside := str(path.parent / config[name]))[0]).exists():
            config[name] = beside
    return {name: _typed(name, value, name in lists) if name in FLAGS else value for name, value in config.items()}


def merged(
    arguments: argparse.Namespace, console: Console, names: Collection[str], lists: Collection[str] = ()
) -> dict[str, Any]:
    """The config, overridden by the flags. Collective."""
    flags, config = given(arguments, [*names, "matrix"]), {}
    if arguments.config is not None:
        config = on_root(MPI.COMM_WORLD, lambda: _from_config(Path(arguments.config), names, lists))
    for name, displaced in _DISPLACED.items():
        if flags.get(name, False) is not False:
            config = {key: value for key, value in config.items() if key not in displaced}
    if config.pop("json", False):
        console.reserve_stdout()
    return config | flags | {"petsc_options": config.get("petsc_options", {}) | arguments.petsc_options}


def take_matrix(settings: dict[str, Any]) -> str:
    if "matrix" not in settings:
        raise OptionError("No matrix was named. Give a file, or a generator such as laplace:200x200.")
    return settings.pop("matrix")
