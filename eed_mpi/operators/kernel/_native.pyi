from typing import Any

def pack(indptr: Any, indices: Any, values: Any, width: int, /) -> tuple[object, int, int, int]: ...
def recur(
    layout: object, name: str, steps: Any, work: Any, start: int, wait: int, requests: Any, sent: Any, outbox: Any, /
) -> None: ...
def supports(name: str, /) -> bool: ...
def substitute(
    widths: Any,
    tail_lengths: Any,
    tails: Any,
    order: Any,
    scaling: Any,
    values: Any,
    right: Any,
    out: Any,
    work: Any,
    /,
) -> None: ...
