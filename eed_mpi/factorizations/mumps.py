"""LDLᵀ of K − sM by MUMPS, on all ranks."""

import os
from functools import partial

from petsc4py import PETSc

from eed_mpi.errors import OptionError
from eed_mpi.factorizations.shifted import Shifted
from eed_mpi.matrices.matrix import Matrix
from eed_mpi.matrices.rows import Floats
from eed_mpi.runtime.deep_stack import with_stack_of
from eed_mpi.runtime.job import PREFIX, petsc_options, thread_pools
from eed_mpi.runtime.memory import rank_memory
from eed_mpi.runtime.threads import thread_count

_MUMPS_CONTROLS = {
    6: 0,  # no permutation by values, so one analysis serves every shift
    7: 2,  # approximate minimum fill, for small factors: it takes a tenth of the time of nested dissection
    12: 1,
    13: 1,  # ScaLAPACK would not count the pivots of the last front
    24: 1,  # count null pivots rather than fail on them
    31: 0,  # keep the factor: every count is checked by solving with it
}
_ORDERING, _SPARE_WORKSPACE = 7, 14
_DISSECTIONS = (("metis", 5), ("ptscotch", 3), ("", 4))  # the last, PORD, comes with MUMPS
_STRICT_PIVOTS = 0.2  # of the largest entry in their column; MUMPS begins at 0.01
_ATTEMPTS = 5
_STACK_BYTES_PER_ROW = 512
_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


class MumpsLdl:
    """With pivoting, so it serves at any shift."""

    def __init__(self, matrix: Matrix, mass: Matrix | None, weights: Floats, *, dissects: bool = False) -> None:
        """Runs the analysis only. Collective."""
        self._shifted = Shifted(matrix, mass, weights)
        self._controls, self._thresholds = {**_MUMPS_CONTROLS, _SPARE_WORKSPACE: 35}, dict[str, float]()
        if dissects:
            os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")  # its threads would fight the ranks
            self._controls[_ORDERING] = next(
                code for name, code in _DISSECTIONS if not name or PETSc.Sys.hasExternalPackage(name)
            )
        # To share out the work, rank 0 recurses down the elimination tree, which for a chain is n deep.
        rows, memory = matrix.rows, rank_memory(matrix.rows.comm)
        self._stack = min(_STACK_BYTES_PER_ROW * rows.n, memory // 2) if rows.comm.rank == 0 < rows.comm.size - 1 else 0
        self._analyse()
        factor = self._shifted.factor
        entries = factor.getMumpsInfog(20)
        self.entries = entries if entries >= 0 else -entries * 10**6  # MUMPS's way with large counts
        self.flops, self.bytes_per_rank = factor.getMumpsRinfog(1), factor.getMumpsInfog(16) * 10**6
        self.solve, self.close = self._shifted.solve, self._shifted.close

    def _analyse(self) -> None:
        # Through options, since PETSc 3.18 overwrites some controls that are set by function.
        controls = {f"mat_mumps_icntl_{number}": value for number, value in self._controls.items()}
        with petsc_options({**controls, **self._thresholds}):
            self._shifted.new_factor()
            self._shifted.factor.setOptionsPrefix(PREFIX)
            try:
                with_stack_of(self._stack, partial(self._shifted.run_phase, symbolic=True))
            except PETSc.Error as error:
                self._shifted.close()
                detail = str(error).strip().splitlines()[-1]
                raise OptionError(f"MUMPS could not start: {detail}. Fix or drop its options.") from None
        factor, self._holds_factor = self._shifted.factor, False
        self.status: int = factor.getMumpsInfog(1)  # PETSc reports success whatever this says
        if factor.getMumpsIcntl(13) < 1 or factor.getMumpsIcntl(24) != 1 or factor.getMumpsIcntl(31):
            self._shifted.close()
            raise OptionError(
                "Counting needs MUMPS's ICNTL(13) and ICNTL(24) at 1, and ICNTL(31) at 0. Drop the option that "
                "changes them."
            )

    def factor(self, shift: float) -> int | None:
        """The negative pivots; None if one is null or MUMPS fails. Collective."""
        self._shifted.shift_to(shift)
        for _ in range(_ATTEMPTS if self.status >= 0 else 0):
            with thread_pools().limit(limits=thread_count(), user_api="blas"):  # ours are idle meanwhile
                self._shifted.run_phase(symbolic=False)
            factor, self._holds_factor = self._shifted.factor, True
            if (status := factor.getMumpsInfog(1)) >= 0:
                return None if factor.getMumpsInfog(28) else factor.getMumpsInfog(12)
            if status in _WORKSPACE_ERRORS:  # delayed pivots need room that the analysis cannot foresee
                self._controls[_SPARE_WORKSPACE] *= 5
            self._analyse()
            if status not in _WORKSPACE_ERRORS or self.status < 0:
                break
        return None

    def pivot_more(self) -> bool:
        """From now on, which costs fill and gains digits. False if it does so already. Collective."""
        if self._thresholds:
            return False
        self._thresholds = {"mat_mumps_cntl_1": _STRICT_PIVOTS}
        self._analyse()
        return True

    def release(self) -> None:
        """Free the factor's memory. Collective."""
        if self._holds_factor:
            self._analyse()
