"""Splits ranks into groups, and remembers how many ranks of all the groups share each node."""

from functools import cache

from mpi4py import MPI


@cache
def _ranks_on_node_key() -> int:
    """Of an attribute that duplicates of a communicator inherit."""
    return MPI.Comm.Create_keyval(copy_fn=True, nopython=True)


def ranks_on_node(comm: MPI.Comm) -> tuple[int, int]:
    """On this rank's node: the ranks of `comm`, and those of all the groups that were split off with it. Collective."""
    host = MPI.Get_processor_name()
    own = comm.allgather(host).count(host) if comm.size > 1 else 1
    return own, comm.Get_attr(_ranks_on_node_key()) or own


def split_into(comm: MPI.Comm, groups: int) -> tuple[int, MPI.Comm]:
    """This rank's group, by number and as a communicator of consecutive ranks. Collective."""
    number = comm.rank * groups // comm.size
    group = comm.Split(number, comm.rank)
    group.Set_attr(_ranks_on_node_key(), ranks_on_node(comm)[1])
    return number, group
