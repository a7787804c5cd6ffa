"""The names, defaults, flags and keys of commits 3bcc13c and 8988611. Programs rely on them: add, and never change."""

import inspect
import re

import pytest
from support import cli, cli_json

import eed_mpi
from eed_mpi import linalg

ERRORS = {
    "EedError": "Exception",
    "InputError": "EedError ValueError",
    "OptionError": "InputError",
    "MatrixError": "InputError",
    "FolderError": "InputError",
    "DamagedResultError": "FolderError",
    "SetupError": "InputError",
    "StorageError": "EedError OSError",
    "CallbackError": "EedError",
    "IncompleteError": "EedError RuntimeError",
    "IncompleteWarning": "UserWarning",
}
# For each: the parameters that may be given by position, in order, then those by keyword only.
SIGNATURES = {
    "solve": ("A", "comm=None progress=None **"),
    "count": ("A", "comm=None **"),
    "verify": ("directory A", "comm=None **"),
    "load": ("directory", "comm=None"),
    "read_matrix": ("A", "laplacian=False normalized=False symmetrize=False comm=None"),
    "convert": ("A target", "to=None overwrite=False comm=None **"),
    "eigsh": (
        "A k=6 M=None sigma=None which='SA' v0=None ncv=None maxiter=None tol=0 return_eigenvectors=True Minv=None "
        "OPinv=None mode='normal' rng=None",
        "**",
    ),
    "Options": (
        "",
        "upper=None lower=None count=None tol=None laplacian=False symmetrize=False seed=0 transform='auto' "
        "factor='auto' completeness='auto' mu=None ncv=None batch=None warm_start=True out=None resume=False "
        "overwrite=False max_seconds=None petsc_options=<factory> near=None largest=False mass=None hertz=False "
        "normalized=False groups=None",
    ),
    "Progress": ("found=0 expected=0 exact=False steps=0 matvecs=0 seconds=0.0 message='' window=1 windows=1", ""),
    "Count": ("count exact error method memory_bytes n ranks warnings", ""),
    "Verification": ("faults=<factory> complete=False proven=False count=0 missing=0 max_residual=None omega=None", ""),
    "Matrix": (
        "rows block nnz name notices=<factory> laplacian=False symmetrized=False numbering=<factory> normalized=False",
        "",
    ),
    "Certificate": (
        "gap=None tau=None omega=0.0 omega_bound=0.0 deflated_residual_fro=0.0 residual_fro=0.0 "
        "backward_error_bound=0.0 omega_apriori_bound=0.0 backward_error_apriori_bound=0.0 rounding_allowance=0.0 "
        "mu=None stable=True max_residual=0.0 backward_error=0.0",
        "",
    ),
}
RESULT = """summary eigenvalues residuals error_radii at_end found_order history status complete proven count warnings
certificate row_range local_eigenvectors eigenvectors save frequencies labels table"""
SOLVE_FLAGS = """config upper lower count tol laplacian no-laplacian symmetrize no-symmetrize seed transform factor
completeness mu ncv batch warm-start no-warm-start out resume no-resume overwrite no-overwrite max-seconds json
groups hertz no-hertz largest no-largest mass near normalized no-normalized"""
FLAGS = {
    "solve": SOLVE_FLAGS,
    "count": SOLVE_FLAGS,
    "sweep": f"{SOLVE_FLAGS} groups index list assemble",
    "verify": "upper lower tol laplacian symmetrize completeness transform json hertz mass normalized",
    "convert": "to laplacian normalized symmetrize overwrite json",
    "paper": "large matrices out json",
    "report": "json",
    "doctor": "json",
}
STABILITY = """gap tau omega omega_bound deflated_residual_fro residual_fro backward_error_bound omega_apriori_bound
backward_error_apriori_bound rounding_allowance mu"""
SUMMARY = f"""format_version status matrix laplacian symmetrize n nnz ranks lower upper requested_count count
eigenvalues error_radii at_end splits_cluster spectrum_start tol anorm {STABILITY} stable max_residual backward_error
assumptions completeness transform transform_reason kernel factor ncv seed steps matvecs work warnings versions
fingerprint resumed seconds mass normalized scalar groups partitioner near hertz largest frequencies below scale
omega_by_pair windows"""
NESTED = {
    "assumptions": "tau_omega_below_sqrt2 omega_below_one lemma_3_3",
    "completeness": "method proven reason",
    "work": "degree applications probe_matvecs restarts factor_vectors_read basis_vectors_read",
    "versions": "eed_mpi python numpy scipy mpi4py mpi petsc slepc",
    "fingerprint": "n digest sketch",
    "seconds": "read solve total prepare deflate certify checkpoint",
}
LINE = ("laplace:59", "--upper", "1.01")


def spelt(parameter):
    if parameter.kind is parameter.VAR_KEYWORD:
        return "**"
    return parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")


def assert_holds(names, present):
    assert set(names.split()) - set(present) == set()


def test_names_and_exceptions():
    assert_holds(" ".join([*ERRORS, *SIGNATURES, "Result __version__"]), eed_mpi.__all__)
    for name, bases in ERRORS.items():
        assert_holds(bases, [base.__name__ for base in getattr(eed_mpi, name).__mro__])


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    positional, keywords = SIGNATURES[name]
    parameters = inspect.signature(getattr(eed_mpi, name)).parameters.values()
    ordered = [spelt(p) for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert ordered[: len(positional.split())] == positional.split()
    assert_holds(keywords, map(spelt, parameters))
    required = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    assert set(required) <= set(positional.split())


def test_the_stand_in_for_scipy():
    assert_holds("ArpackError ArpackNoConvergence eigsh", linalg.__all__)
    parameters = inspect.signature(linalg.eigsh).parameters.values()
    assert " ".join(map(spelt, parameters)) == " ".join(SIGNATURES["eigsh"]).replace("'SA'", "'LM'")


def test_an_editor_sees_every_option_with_its_default():
    parameters = inspect.signature(eed_mpi.solve).parameters
    for option in inspect.signature(eed_mpi.Options).parameters.values():
        assert spelt(parameters[option.name]) == spelt(option).replace("<factory>", "None")
    assert_holds("upper lower mass hertz laplacian", inspect.signature(eed_mpi.count).parameters)


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    assert_holds(FLAGS[command], re.findall(r"--([a-z-]+)", cli(command, "--help").stdout.partition("\n\n")[0]))


def test_members_keys_and_columns(tmp_path):
    summary = cli_json("solve", *LINE, "--out", tmp_path)
    assert_holds(SUMMARY, summary)
    for key, names in NESTED.items():
        assert_holds(names, summary[key])
    assert_holds("lower upper count transform seconds proven", summary["windows"][0])
    result = eed_mpi.load(tmp_path)
    assert_holds(RESULT, dir(result))
    assert_holds("n gershgorin to_petsc copy_to_groups", dir(eed_mpi.Matrix))
    assert_holds(f"step pairs count eigenvalue matvecs seconds {STABILITY}", result.history[0])
    assert (tmp_path / "eigenvalues.csv").read_text().startswith("value,residual,error_radius,at_end,found_order")
    assert_holds("format_version count exact error method memory_bytes n ranks warnings", cli_json("count", *LINE))
    assert_holds("ok faults complete proven count missing max_residual omega", cli_json("verify", tmp_path, LINE[0]))
    assert_holds("path n nnz warnings", cli_json("convert", LINE[0], tmp_path / "line.mtx"))
    assert_holds("report", cli_json("report", tmp_path))
    assert_holds(f"{NESTED['versions']} ranks scalar index mumps blas kernel notes problems", cli_json("doctor"))
    (point,) = cli_json("sweep", *LINE, "--out", tmp_path / "sweep")["points"]
    assert_holds(
        """index tol forced_mu upper status count mu gap tau stable omega omega_bound residual_fro max_residual
        backward_error backward_error_bound anorm transform ranks steps matvecs proven seconds folder message""",
        point,
    )
