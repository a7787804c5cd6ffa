from typing import Any

def pack(indptr: Any, indices: Any, values: Any, width: int, with_runs: bool, /) -> tuple[object, int, int, int]: ...
def recur(
    layout: object,
    name: str,
    steps: Any,
    work: Any,
    start: int,
    wait: int,
    requests: Any,
    sent: Any,
    outbox: Any,
    blocks: object,
    block_rows: Any,
    block_product: Any,
    /,
) -> None: ...
def supports(name: str, /) -> bool: ...
def eliminate(
    widths: Any,
    tail_lengths: Any,
    tails: Any,
    order: Any,
    starts: Any,
    pointers: Any,
    columns: Any,
    entries: Any,
    shift: float,
    values: Any,
    /,
) -> int: ...
def store(widths: Any, tail_lengths: Any, tails: Any, order: Any, starts: Any, rows: Any, values: Any, /) -> None: ...
def substitute(panels: Any, columns: Any, order: Any, values: Any, right: Any, out: Any, work: Any, /) -> None: ...
def with_pair(block: Any, pair: Any, products: Any, subtracts: bool, /) -> None: ...
def declare_orthogonal(get_array: int, restore_array: int, transposed_dot: int, vectors: Any, /) -> int: ...
def block_product(*fields: Any) -> None: ...
def tall_inner(left: Any, right: Any, products: Any, /) -> None: ...
def tall_combine(source: Any, coefficients: Any, target: Any, /) -> None: ...
