"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

from collections.abc import Iterable
from typing import Any

import scipy.sparse

from eed_mpi.errors import MatrixError
from eed_mpi.matrices.entries import Entries
from eed_mpi.matrices.formats.arrays import check_unpacked_size, entries_of, library_reader
from eed_mpi.matrices.limits import check_fits, check_shape, node_memory
from eed_mpi.matrices.streams import head

_NOT_NUMBERS = ("struct", "cell", "char", "object", "function", "opaque")


def _choose(shapes: dict[str, tuple[int, ...]], notices: list[str]) -> str:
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


def _named_classic(stream: Any, variable: str) -> Any:
    """A variable, or a field of one, as in Problem.aux.M."""
    from scipy.io import loadmat, whosmat

    name, *fields = variable.split(".")
    if name not in (names := [held for held, _, _ in whosmat(stream)]):
        raise _absent(variable, names)
    value = loadmat(stream, variable_names=[name])[name]
    for field in fields:
        if field not in (value.dtype.names or ()):
            raise _absent(variable, value.dtype.names or names)
        value = value[field].flat[0]
    return value


def _read_classic(stream: Any, variable: str | None, notices: list[str]) -> Any:
    from scipy.io import loadmat, whosmat

    if variable is not None:
        return _named_classic(stream, variable)
    variables = whosmat(stream)
    if any(name == "Problem" and kind == "struct" for name, _, kind in variables):
        problem = loadmat(stream, variable_names=["Problem"])["Problem"]
        if "A" not in problem.dtype.names:
            raise MatrixError("The Problem struct has no field A. Save the matrix as Problem.A, or as a bare A.")
        return problem["A"].flat[0]
    numeric = {name: (shape, kind) for name, shape, kind in variables if kind not in _NOT_NUMBERS}
    name = _choose({name: shape for name, (shape, _) in numeric.items()}, notices)
    shape, kind = numeric[name]
    n = check_shape(shape)
    check_fits(n, 0, node_memory())
    check_unpacked_size(0 if kind in ("sparse", "logical") else 8 * n * n)
    return loadmat(stream, variable_names=[name])[name]


def _hdf5_shape(node: Any) -> tuple[int, ...] | None:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    return node.shape[::-1] if hasattr(node, "shape") and kind not in _NOT_NUMBERS else None


def _hdf5_array(dataset: Any) -> Any:
    if dataset.external or dataset.is_virtual:
        raise MatrixError("The matrix's data lie in other files. Save it in one file.")
    check_unpacked_size(8 * dataset.size)
    array = dataset[()]
    return array["real"] + 1j * array["imag"] if dataset.dtype.names == ("real", "imag") else array


def _read_hdf5(stream: Any, variable: str | None, notices: list[str]) -> Any:
    import h5py

    with h5py.File(stream, "r") as file:
        if variable is not None:
            if not variable or variable.replace(".", "/") not in file:
                raise _absent(variable, (name for name in file if not name.startswith("#")))
            node = file[variable.replace(".", "/")]
        elif "Problem/A" in file:
            node = file["Problem/A"]
        else:
            node = file[_choose({name: shape for name in file if (shape := _hdf5_shape(file[name]))}, notices)]
        shape = _hdf5_shape(node) or ()
        check_fits(check_shape(shape), 0, node_memory())
        if "MATLAB_sparse" not in node.attrs:
            return _hdf5_array(node).T
        if "data" not in node:  # how MATLAB stores a sparse matrix of zeros
            return scipy.sparse.csc_matrix(shape)
        values, rows, pointers = (_hdf5_array(node[name]).ravel() for name in ("data", "ir", "jc"))
        return scipy.sparse.csc_matrix((values, rows.astype("int64"), pointers.astype("int64")), shape)


def read(stream: Any, variable: str | None = None) -> Entries:
    notices: list[str] = []
    start = head(stream)
    with library_reader():
        is_hdf5 = b"\x89HDF" in (start[:4], start[512:516])
        entries = entries_of((_read_hdf5 if is_hdf5 else _read_classic)(stream, variable, notices))
    entries.notices = notices
    return entries
