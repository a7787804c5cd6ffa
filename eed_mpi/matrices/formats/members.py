"""Picks one matrix from a file that holds several under their names."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries

_MOST_LISTED = 30


@dataclass(frozen=True)
class Member:
    name: str
    shape: tuple[int, int]
    is_empty: bool
    entries: Callable[[], Entries]  # of a matrix that the reader was told to keep


def _keeper(wanted: str | None) -> Callable[[str], bool]:
    """Says, of each name in turn, whether its entries may be needed."""
    seen: Counter[str] = Counter()

    def keeps(name: str) -> bool:
        seen[name] += 1
        return seen.total() == 1 if wanted is None else wanted.upper() in (name, f"{name}#{seen[name]}")

    return keeps


def role_of(name: str) -> str | None:
    """Nastran's names start with K or M, and end with their set of freedoms. K4 is damping, and KD geometric."""
    if name.startswith(("K", "STIF")) and not name.startswith(("K4", "KD")):
        return "stiffness"
    return "mass" if re.fullmatch(r"M(ASS.*|[A-Z2]{0,3})", name) and not name.startswith("MAT") else None


def _likely(members: dict[str, Member]) -> dict[str, str]:
    """The names of the stiffness and the mass."""
    sizes = {name: each.shape[0] for name, each in members.items() if len(set(each.shape)) == 1 and not each.is_empty}
    stiff = [name for name in sizes if role_of(name) == "stiffness"]
    stiffness = max(stiff, key=sizes.__getitem__, default="")
    heavy = (name for name in sizes if name.startswith("M") and sizes[name] <= sizes.get(stiffness, sizes[name]))
    mass = max(heavy, key=lambda name: (name[1:] == stiffness[1:], sizes[name]), default="")
    return {name: role for name, role in ((stiffness, "stiffness"), (mass, "mass")) if name}


def _as_taken(entries: Entries, name: str) -> Entries:
    return replace(entries, numbering=replace(entries.numbering, taken=name))


def choose(read_members: Callable[[Callable[[str], bool]], Iterable[Member]], wanted: str | None) -> Entries:
    """The reader is told which names to keep. One that is there more than once takes a number, as in KAA#2."""
    members, seen, named = list(read_members(_keeper(wanted))), Counter[str](), dict[str, Member]()
    uses = Counter(member.name for member in members)
    for member in members:
        seen[member.name] += 1
        named[f"{member.name}#{seen[member.name]}" if uses[member.name] > 1 else member.name] = member
    if chosen := members[0] if wanted is None and len(members) == 1 else named.get((wanted or "").upper()):
        return _as_taken(chosen.entries(), chosen.name) if wanted is None else chosen.entries()
    listed, likely = [f"{name} ({each.shape[0]} × {each.shape[1]})" for name, each in named.items()], _likely(named)
    listing = ", ".join(listed[:_MOST_LISTED]) + (f" and {len(rest)} more" if (rest := listed[_MOST_LISTED:]) else "")
    hint = "".join(f" {name} looks like the {role}." for name, role in likely.items())
    rivals = [
        name
        for name, each in named.items()
        if name.startswith(("K", "M", "STIF")) and each.shape[0] == each.shape[1] > 1
    ]
    if wanted is None and len(rivals) == 1 and list(likely) == rivals:
        entries = _as_taken(choose(read_members, rivals[0]), rivals[0])
        entries.notices.append(
            f"The file holds several matrices: {listing}.{hint} It is taken; FILE:NAME picks another."
        )
        return entries
    fault = "holds several matrices:" if wanted is None else f"has no single matrix {wanted!r}. It holds"
    raise MatrixError(f"The file {fault} {listing}.{hint} Name one as FILE:NAME.")
