"""Chooses how SLEPc orthogonalizes each Lanczos vector. Reading the basis from memory is most of a long run's time."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from eed_mpi.matrices.rows import Rows
from eed_mpi.runtime.job import PREFIX

_CLASSICAL, _MODIFIED = SLEPc.BV.OrthogType.CGS, SLEPc.BV.OrthogType.MGS
_USUAL_ETA, _LAX_ETA = 0.7071, 0.15  # SLEPc orthogonalizes again if the norm shrinks below this share
_REFINEMENT_PERIOD = 16
_CACHED_BASIS = 16 << 20  # bytes on a host, up to which a second reading of the basis comes from the cache
# Bytes of a column on one rank. A shorter one does not pay for its calls, and a longer one leaves the cache.
_SHORTEST_COLUMN, _LONGEST_COLUMN = 128 << 10, 2 << 20
_MOST_RANKS = 8


class GramSchmidt:
    """The classical form reads the basis twice a pass. The modified form uses each column again while it is in the
    cache, but needs a reduction for each, and with a mass matrix a product too. So it suits a few ranks on one host.
    """

    def __init__(self, basis: Any, rows: Rows, *, has_metric: bool) -> None:
        """Collective."""
        self._basis, self._bytes = basis, 8 * rows.n
        one_host = rows.comm.size <= _MOST_RANKS and len(set(rows.comm.allgather(MPI.Get_processor_name()))) == 1
        column = 8 * int(rows.counts.max())
        chosen_by_user = PETSc.Options(PREFIX).hasName("bv_orthog_type")
        suits = one_host and not has_metric and _SHORTEST_COLUMN <= column <= _LONGEST_COLUMN
        self._switches = suits and not chosen_by_user
        self.vectors_read = 0

    def prepare(self, columns: int, steps_since_restart: int, *, once: bool, repeated: bool) -> None:
        """For the next step, against this many columns. `once` lets most steps do without a second pass.

        A single pass leaves errors that grow by a three-term recurrence, so two clean steps in a row wipe
        them out. A step that cancels heavily still gets its second pass. `repeated` says that the caller makes one.
        """
        clean = not repeated and (not once or steps_since_restart % _REFINEMENT_PERIOD < 2)
        form = None
        if self._switches:
            form = _MODIFIED if columns * self._bytes > _CACHED_BASIS else _CLASSICAL
        self.vectors_read += (4 if clean or repeated else 2) * columns
        self._basis.setOrthogonalization(form, None, _USUAL_ETA if clean else _LAX_ETA)
