"""One self-contained HTML page for a result or a sweep."""

import base64
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import eed_mpi
from eed_mpi.results import plots, storage, tables, words
from eed_mpi.results.mode_pictures import mode_shapes
from eed_mpi.studies import sweep_folder

Section = tuple[str, str | None, str | bytes]  # a heading, a caption, and a table in HTML or a picture in PNG

_OF_A_WINDOW = ("count", "transform", "seconds", "proven")
_CERTIFICATE = {
    "omega": "Loss of orthogonality ω",
    "omega_bound": "Its bound, from the residuals",
    "omega_apriori_bound": "Its bound, from the tolerance",
    "backward_error": "Backward error δ",
    "backward_error_bound": "Its bound, from the residuals",
    "backward_error_apriori_bound": "Its bound, from the tolerance",
    "residual_fro": "Residual norm ‖R‖",
    "anorm": "Norm ‖A‖",
    "mu": "Shift μ",
    "gap": "Gap γ",
    "tau": "Shift-gap ratio τ",
}


def _windows(result: eed_mpi.Result) -> Section:
    def end(value: float | None, side: str) -> str:
        unit = " Hz" if result.summary.get("hertz") else ""
        return f"the {side}" if value is None else f"{plots.in_users_units(result, value):.6g}{unit}"

    windows = result.summary["windows"]
    rows = ([end(row["lower"], "lowest"), end(row["upper"], "highest"), *map(row.get, _OF_A_WINDOW)] for row in windows)
    return "Windows", None, tables.table(("from", "to", *_OF_A_WINDOW), rows, "html")


def _certificate(summary: Mapping[str, Any]) -> Section:
    rows = [(title, summary[key]) for key, title in _CERTIFICATE.items() if summary.get(key) is not None]
    units = "Its norms and shifts are in the eigenvalues' units, (rad/s)²." if summary.get("hertz") else None
    units = "Its norms and shifts are those of G x = ν K x, with ν = −1/λ." if summary.get("buckling") else units
    return "Certificate", units, tables.table(("figure", "value"), rows, "html")


def _normalization(summary: Mapping[str, Any]) -> str:
    if summary.get("buckling"):
        return "The modes are normalized with the stiffness: vᵀKv = 1."
    if summary.get("mass") is None:
        return "The vectors have unit length."
    shares = " Σ mass is the share of the total mass in the modes up to that row."
    return "The modes are mass-normalized: vᵀMv = 1." + (shares if summary.get("effective_mass") else "")


def _effective_masses(result: eed_mpi.Result) -> Section:
    masses, values = result.summary["effective_mass"], plots.in_users_units(result, result.eigenvalues)
    axes = [axis for axis in range(3) if masses["total"][axis]]
    titles = [f"{title} {'xyz'[axis]}" for title in ("Γ", "mass") for axis in axes]
    rows = [
        [number, f"{value:.6g}", *(f"{figures[axis]:.4g}" for figures in both for axis in axes)]
        for number, (value, *both) in enumerate(zip(values, masses["participation"], masses["modes"], strict=True), 1)
    ]
    rows.append(["whole body", "", *[""] * len(axes), *(f"{masses['total'][axis]:.4g}" for axis in axes)])
    table = tables.table(("mode", "Hz" if result.summary["hertz"] else "eigenvalue", *titles), rows, "html")
    return (
        "Effective mass",
        "For a unit translation d, the participation is Γ = vᵀMd, and the effective mass Γ².",
        table,
    )


def _result_sections(folder: Path, result: eed_mpi.Result) -> Iterator[Section]:
    def png(name: str, draw: Callable[[eed_mpi.Result], Any]) -> bytes:
        return plots.save(draw(result), folder / f"{name}.png")

    summary = result.summary
    if result.count:
        yield (
            f"{words.noun(summary).capitalize()}s",
            _normalization(summary),
            tables.eigenvalue_table(summary, "html")[0],
        )
        if result._nodes.places:
            caption = "The motion is magnified. ParaView opens modes.vtu in this folder."
            yield "Mode shapes", caption, png("modes", mode_shapes)
        if summary.get("effective_mass"):
            caption = "Codes of practice often ask for 90% in each direction."
            yield "Share of the mass", caption, png("mass", plots.mass_shares)
            yield _effective_masses(result)
        yield "Spectrum", "A level run of points is a repeated eigenvalue.", png("spectrum", plots.spectrum)
        yield "Density of the spectrum", "Every copy of an eigenvalue counts.", png("density", plots.density)
        if summary.get("hertz") or summary.get("buckling"):
            yield "Errors", "No value is further than this from a true one.", png("residuals", plots.errors)
        else:
            caption = "An eigenvalue of A lies within its residual of each value."
            yield "Residuals", caption, png("residuals", plots.residuals)
        caption = "How the errors grow as pairs are deflated, beside their bounds."
        yield "Stability", caption, png("stability", plots.stability)
    yield _certificate(summary)
    if summary.get("windows"):  # format 1 has none
        yield _windows(result)
    yield "Where the time went", words.how_it_was_solved(summary), png("time", plots.time_spent)


def _of_a_result(folder: Path) -> dict[str, Any]:
    summary = (result := eed_mpi.load(folder)).summary
    kind = "Buckling" if summary.get("buckling") else "Modes" if summary.get("hertz") else "Eigenpairs"
    return {
        "title": f"{kind} of {summary['matrix']}",
        "verdict": [*words.verdict(summary), words.effort(summary, "total")],
        "is_good": result.complete and summary["stable"],
        "warnings": result.warnings,
        "sections": _result_sections(folder, result),
    }


def _of_a_sweep(folder: Path) -> dict[str, Any]:
    rows = sweep_folder.assemble(folder)
    stable = [row["stable"] for row in rows if row["status"] == "complete"]
    picture = (folder / sweep_folder.PLOT).read_bytes()
    return {
        "title": f"Sweep of {sweep_folder.read_plan(folder)['matrix']}",
        "verdict": [f"Points complete: {len(stable)} of {len(rows)}. Stable: {sum(stable)} of those."],
        "is_good": sum(stable) == len(rows),
        "warnings": [f"Point {row['index']}: {row['message']}" for row in rows if row["message"]],
        "sections": [
            ("Error against tolerance", "Dashed lines are the paper's bounds.", picture),
            ("Points", None, tables.of_records(sweep_folder.SHOWN, rows, "html")),
        ],
    }


def write_report(folder: Path) -> Path:
    from jinja2 import Environment, PackageLoader

    template = Environment(loader=PackageLoader("eed_mpi", "studies"), autoescape=True).get_template("report.html")
    page = _of_a_sweep(folder) if (folder / sweep_folder.PLAN).exists() else _of_a_result(folder)
    storage.write_text(folder / "report.html", template.render(page, base64=base64.b64encode))
    return folder / "report.html"
