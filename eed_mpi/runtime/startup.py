"""Starts MPI, PETSc and SLEPc, as the package is imported.

Starting them is collective over all processes. Left to the first solve, it would hang a program
in which one rank solves alone.
"""

import os
import re
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from eed_mpi.runtime.launcher import inherited_step_hidden, launched_ranks
from eed_mpi.runtime.remedies import why_petsc_cannot_load
from eed_mpi.runtime.stack import expose_distribution_packages

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
SOLVER_OPTIONS = ("eps_", "st_", "bv_", "ds_", "mat_mumps_")  # our objects read these under our own prefix

signals_received: list[str] = []

_PETSC_OPTION = re.compile(r"-([a-z][a-z0-9]*_\w+|info)")
_NEGATIVE_NUMBER = re.compile(r"-(\.?\d|inf$)")


def is_value(argument: str) -> bool:
    """Whether a word of the command line is a value, as `-1e-3` is, rather than a flag."""
    return not argument.startswith("-") or bool(_NEGATIVE_NUMBER.match(argument))


def split_arguments(arguments: list[str]) -> tuple[list[str], dict[str, str | None]]:
    """Separate our own arguments from PETSc's options, which have one dash and an optional value."""
    ours: list[str] = []
    petsc: dict[str, str | None] = {}
    open_option = None
    for argument in arguments:
        if _PETSC_OPTION.fullmatch(argument):
            open_option = argument[1:]
            petsc[open_option] = None
            continue
        if open_option and is_value(argument):
            petsc[open_option] = argument
        else:
            ours.append(argument)
        open_option = None
    return ours, petsc


def _is_the_program() -> bool:
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)] in ("eed_mpi", "-meed_mpi")
    return bool(sys.argv) and Path(sys.argv[0]).name == "eed-mpi"


def _note_signal(number: int, _frame: object) -> None:
    signals_received.append(signal.Signals(number).name)
    if number == signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)  # a second Ctrl-C does not wait


def _prepare_the_program() -> list[str]:
    """Settings that a library has no right to make. Returns the arguments for PETSc."""
    saves = sys.argv[1:2] in (["solve"], ["sweep"], ["paper"])  # the other commands have nothing to lose
    for number in STOP_SIGNALS:
        signal.signal(number, _note_signal if saves else signal.SIG_DFL)
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))  # so that it starts none
    if launched_ranks() is None and "PMIX_RANK" not in os.environ:
        # Alone, Open MPI needs neither a helper daemon nor a search for networks.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
    # Within a node, Open MPI sends only 4 KiB without waiting for the receiver, which stalls a halo behind the product.
    os.environ.setdefault("OMPI_MCA_btl_vader_eager_limit", "32768")
    options = split_arguments(sys.argv[1:])[1]
    general = {name: value for name, value in options.items() if not name.startswith(SOLVER_OPTIONS)}
    return [word for name, value in general.items() for word in (f"-{name}", value) if word is not None]


@contextmanager
def _signal_handlers_kept() -> Iterator[None]:
    """Undo the handlers that MPI installs. Python's `signal` module cannot see those set from C."""
    from eed_mpi.kernels._native import ffi, lib

    before = {number: ffi.new("struct sigaction *") for number in signal.valid_signals()}
    known = [number for number, action in before.items() if lib.sigaction(number, ffi.NULL, action) == 0]
    try:
        yield
    finally:
        for number in known:
            lib.sigaction(number, before[number], ffi.NULL)


def _load_the_kernel() -> None:
    """GNU's idle threads would spin for milliseconds, on cores that others want. It reads this as it loads."""
    spin = {} if {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT"} & os.environ.keys() else {"GOMP_SPINCOUNT": "30000"}
    os.environ.update(spin)
    try:
        import eed_mpi.kernels._native  # noqa: F401
    finally:
        for name in spin:
            del os.environ[name]


def _start() -> None:
    _load_the_kernel()
    program = _is_the_program()
    arguments = _prepare_the_program() if program else []
    expose_distribution_packages()
    try:
        with inherited_step_hidden(), nullcontext() if program else _signal_handlers_kept():
            import petsc4py
            import slepc4py
            from mpi4py import MPI  # noqa: F401  (first, so that MPI outlives PETSc)

            petsc4py.init(["eed-mpi", "-no_signal_handler", *arguments])
            slepc4py.init()
    except (ImportError, ValueError, RuntimeError) as error:
        message = why_petsc_cannot_load(error)
        if hasattr(error, "ierr"):  # PETSc loaded, and has printed what it objects to
            message = "eed-mpi: PETSc could not start; its reason is above. Fix or drop the PETSc option."
        if program:
            print(message, file=sys.stderr)
            sys.exit(2)
        raise ImportError(message) from error


_start()
