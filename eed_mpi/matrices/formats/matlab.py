"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import scipy.sparse

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.formats.arrays import check_unpacked_size, entries_of, library_reader
from eed_mpi.matrices.limits import check_fits, check_shape
from eed_mpi.matrices.numbering import Numbering
from eed_mpi.matrices.streams import head

Shapes = dict[str, tuple[int, ...]]

_DEEPEST_STRUCT = 4
_NOT_NUMBERS = ("struct", "cell", "char", "object", "function", "opaque")


def _choose(shapes: Shapes, notices: list[str]) -> str:
    """The variable that is meant, among those that hold numbers."""
    square = [name for name, shape in shapes.items() if len(shape) == 2 and shape[0] == shape[1] > 1]
    names = square or [name for name, shape in shapes.items() if min(shape, default=0) > 1] or list(shapes)
    if len(names) == 1:
        return names[0]
    if "A" in names:
        notices.append(f"The file holds several matrices ({', '.join(names)}); A is used.")
        return "A"
    held = f"several matrices ({', '.join(names)})" if names else "no matrix"
    raise MatrixError(f"The file holds {held}. Name the one to use, as in FILE:{names[0] if names else 'K'}.")


def _absent(variable: str, names: Iterable[str]) -> MatrixError:
    return MatrixError(f"The file holds no matrix {variable!r}. Name one of: {', '.join(names)}.")


def _holds_a_matrix(shapes: Shapes) -> bool:
    return any(min(shape, default=0) > 1 for shape in shapes.values())


def _fields_of(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in a struct, at any depth, under names like Problem.aux.M."""
    if not hasattr(value, "dtype") or not all(value.shape):
        return
    for field in value.dtype.names or ():
        yield from _fields_of(f"{name}.{field}", value[field].flat[0])
    if value.dtype.kind in "biufc":
        yield name, value


def _read_classic(stream: Any, variable: str | None, notices: list[str], memory: int) -> Any:
    from scipy.io import loadmat, whosmat

    listed = {name: (shape, kind) for name, shape, kind in whosmat(stream)}

    def arrays_in(name: str) -> dict[str, Any]:
        shape, kind = listed[name]
        check_unpacked_size(0 if kind in ("sparse", "logical") else 8 * math.prod(shape), memory)
        if kind == "sparse":
            check_fits(max(shape), 0, memory)
        return dict(_fields_of(name, loadmat(stream, variable_names=[name])[name]))

    structs = [name for name, (_, kind) in listed.items() if kind == "struct"]
    shapes = {name: shape for name, (shape, kind) in listed.items() if kind not in _NOT_NUMBERS}
    if variable is None and "Problem" in structs:
        variable = "Problem.A"
    if variable is None and (_holds_a_matrix(shapes) or not structs):
        check_shape(shapes[variable := _choose(shapes, notices)])
    if variable is None:
        arrays = {path: array for name in (*shapes, *structs) for path, array in arrays_in(name).items()}
        return arrays[_choose({path: array.shape for path, array in arrays.items()}, notices)]
    arrays = arrays_in(name) if (name := variable.partition(".")[0]) in listed else {}
    if variable not in arrays:
        raise _absent(variable, arrays or listed)
    return arrays[variable]


def _hdf5_shape(node: Any) -> tuple[int, ...] | None:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    return node.shape[::-1] if hasattr(node, "shape") and kind not in _NOT_NUMBERS else None


def _hdf5_shapes(group: Any, depth: int) -> Shapes:
    """Of the arrays of numbers in a group, and in its structs to this depth."""
    shapes: Shapes = {}
    for name in (name for name in group if not name.startswith("#")):
        if shape := _hdf5_shape(node := group[name]):
            shapes[name] = shape
        elif depth and hasattr(node, "keys"):
            shapes |= {f"{name}.{field}": shape for field, shape in _hdf5_shapes(node, depth - 1).items()}
    return shapes


def _hdf5_array(dataset: Any, memory: int) -> Any:
    if dataset.external or dataset.is_virtual:
        raise MatrixError("The matrix's data lie in other files. Save it in one file.")
    check_unpacked_size(8 * dataset.size, memory)
    array = dataset[()]
    return array["real"] + 1j * array["imag"] if dataset.dtype.names == ("real", "imag") else array


def _read_hdf5(stream: Any, variable: str | None, notices: list[str], memory: int) -> Any:
    import h5py

    with h5py.File(stream, "r") as file:
        if variable is None and "Problem/A" in file:
            variable = "Problem.A"
        if variable is None:
            shapes = _hdf5_shapes(file, 0)
            variable = _choose(shapes if _holds_a_matrix(shapes) else _hdf5_shapes(file, _DEEPEST_STRUCT), notices)
        path = variable.replace(".", "/")
        if not path or path not in file or not (shape := _hdf5_shape(node := file[path])):
            raise _absent(variable, _hdf5_shapes(file, _DEEPEST_STRUCT))
        check_fits(check_shape(shape), 0, memory)
        if "MATLAB_sparse" not in node.attrs:
            return _hdf5_array(node, memory).T
        if "data" not in node:  # how MATLAB stores a sparse matrix of zeros
            return scipy.sparse.csc_matrix(shape)
        values, rows, pointers = (_hdf5_array(node[name], memory).ravel() for name in ("data", "ir", "jc"))
        return scipy.sparse.csc_matrix((values, rows.astype("int64"), pointers.astype("int64")), shape)


def read(stream: Any, memory: int, variable: str | None = None) -> Entries:
    notices: list[str] = []
    start = head(stream)
    with library_reader():
        is_hdf5 = b"\x89HDF" in (start[:4], start[512:516])
        entries = entries_of((_read_hdf5 if is_hdf5 else _read_classic)(stream, variable, notices, memory), memory)
    entries.notices, entries.numbering = notices, Numbering(taken=None if variable else "one variable")
    return entries
