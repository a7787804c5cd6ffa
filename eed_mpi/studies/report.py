"""One self-contained HTML page for a result or a sweep."""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import eed_mpi
from eed_mpi.results import plots, storage, tables, words
from eed_mpi.results.mode_pictures import mode_shapes
from eed_mpi.studies import sweep_folder

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1c2330 }
h1 { overflow-wrap: anywhere } img { max-width: 100% }
.scroll { overflow: auto; max-height: 26rem; width: fit-content; max-width: 100% }
th { position: sticky; top: 0; background: white }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #d8dce3; text-align: left }
.good, .bad { padding: .1rem 1rem; margin: 1rem 0; border-left: .35rem solid }
.good { border-color: #23803c; background: #eef8f0 } .bad { border-color: #b85c00; background: #fff5e8 }
"""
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


def _box(sentences: Iterable[str], good: bool) -> str:
    paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
    return f'<div class="{"good" if good else "bad"}">{paragraphs}</div>' if paragraphs else ""


def _table(title: str, table: str, caption: str = "") -> str:
    return f'<h2>{title}</h2>{f"<p>{caption}</p>" * bool(caption)}<div class="scroll">{table}</div>'


def _windows(result: eed_mpi.Result) -> list[str]:
    """Results of the first release have none."""

    def end(value: float | None, side: str) -> str:
        unit = " Hz" * bool(result.summary.get("hertz"))
        return f"the {side}" if value is None else f"{plots.in_users_units(result, value):.6g}{unit}"

    rows = [
        [end(row["lower"], "lowest"), end(row["upper"], "highest"), *map(row.get, _OF_A_WINDOW)]
        for row in result.summary.get("windows", ())
    ]
    return [_table("Windows", tables.table(("from", "to", *_OF_A_WINDOW), rows, "html"))] if rows else []


def _certificate(summary: Mapping[str, Any]) -> str:
    rows = [(title, summary[key]) for key, title in _CERTIFICATE.items() if summary.get(key) is not None]
    units = "Its norms and shifts are in the eigenvalues' units, (rad/s)²." if summary.get("hertz") else ""
    units = "Its norms and shifts are those of G x = ν K x, with ν = −1/λ." if summary.get("buckling") else units
    return _table("Certificate", tables.table(("figure", "value"), rows, "html"), units)


def _normalization(summary: Mapping[str, Any]) -> str:
    if summary.get("buckling"):
        return "The modes are normalized with the stiffness: vᵀKv = 1."
    if summary.get("mass") is None:
        return "The vectors have unit length."
    shares = " Σ mass is the share of the total mass in the modes up to that row." * bool(summary.get("effective_mass"))
    return f"The modes are mass-normalized: vᵀMv = 1.{shares}"


def _effective_masses(result: eed_mpi.Result) -> list[str]:
    if not (result.count and (masses := result.summary.get("effective_mass"))):
        return []
    axes, values = (
        [axis for axis in range(3) if masses["total"][axis]],
        plots.in_users_units(result, result.eigenvalues),
    )
    titles = [f"{title} {'xyz'[axis]}" for title in ("Γ", "mass") for axis in axes]
    rows = [
        [
            place + 1,
            f"{value:.6g}",
            *(f"{masses[name][place][axis]:.4g}" for name in ("participation", "modes") for axis in axes),
        ]
        for place, value in enumerate(values)
    ]
    rows.append(["whole body", "", *[""] * len(axes), *(f"{masses['total'][axis]:.4g}" for axis in axes)])
    table = tables.table(("mode", "Hz" if result.summary["hertz"] else "eigenvalue", *titles), rows, "html")
    return [
        _table(
            "Effective mass",
            table,
            "For a unit translation d, the participation is Γ = vᵀMd, and the effective mass Γ².",
        )
    ]


def _picture(title: str, caption: str, png: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="{source}">'


def _result_sections(folder: Path, result: eed_mpi.Result) -> list[str]:
    summary = result.summary

    def picture(
        title: str, caption: str, name: str, draw: Callable[[eed_mpi.Result], Any], is_shown: Any = result.count
    ) -> list[str]:
        return [_picture(title, escape(caption), plots.save(draw(result), folder / f"{name}.png"))] if is_shown else []

    title = "Load factors" if summary.get("buckling") else "Modes" if summary.get("hertz") else "Eigenvalues"
    values = _table(title, tables.eigenvalue_table(summary, "html")[0], _normalization(summary))
    shapes, masses = result.count and result._nodes.places, result.count and summary.get("effective_mass")
    if summary.get("hertz") or summary.get("buckling"):
        errors = picture("Errors", "No value is further than this from a true one.", "residuals", plots.errors)
    else:
        errors = picture(
            "Residuals", "An eigenvalue of A lies within its residual of each value.", "residuals", plots.residuals
        )
    return [
        _box([*words.verdict(summary), words.effort(summary, "total")], result.complete and summary["stable"]),
        _box(result.warnings, good=False),
        *[values] * bool(result.count),
        *picture(
            "Mode shapes",
            "The motion is magnified. ParaView opens modes.vtu in this folder.",
            "modes",
            mode_shapes,
            shapes,
        ),
        *picture(
            "Share of the mass",
            "Codes of practice often ask for 90% in each direction.",
            "mass",
            plots.mass_shares,
            masses,
        ),
        *_effective_masses(result),
        *picture("Spectrum", "A level run of points is a repeated eigenvalue.", "spectrum", plots.spectrum),
        *picture("Density of the spectrum", "Every copy of an eigenvalue counts.", "density", plots.density),
        *errors,
        *picture(
            "Stability", "How the errors grow as pairs are deflated, beside their bounds.", "stability", plots.stability
        ),
        _certificate(summary),
        *_windows(result),
        *picture("Where the time went", words.how_it_was_solved(summary), "time", plots.time_spent, True),
    ]


def _sweep_sections(folder: Path, rows: Sequence[Mapping[str, Any]]) -> list[str]:
    complete = [row for row in rows if row["status"] == "complete"]
    stable = sum(row["stable"] for row in complete)
    verdict = f"Points complete: {len(complete)} of {len(rows)}. Stable: {stable} of those."
    picture = (folder / sweep_folder.PLOT).read_bytes()
    return [
        _box([verdict], stable == len(rows)),
        _box((f"Point {row['index']}: {row['message']}" for row in rows if row["message"]), good=False),
        _picture("Error against tolerance", "Dashed lines are the paper's bounds.", picture),
        _table("Points", tables.of_records(sweep_folder.SHOWN, rows, "html")),
    ]


def write_report(folder: Path) -> Path:
    if (folder / sweep_folder.PLAN).exists():
        title = f"Sweep of {sweep_folder.read_plan(folder)['matrix']}"
        sections = _sweep_sections(folder, sweep_folder.assemble(folder))
    else:
        result = eed_mpi.load(folder)
        kind = (
            "Buckling" if result.summary.get("buckling") else "Modes" if result.summary.get("hertz") else "Eigenpairs"
        )
        title, sections = f"{kind} of {result.summary['matrix']}", _result_sections(folder, result)
    head = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    page = [
        head,
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        *sections,
        "</html>\n",
    ]
    storage.write_text(folder / "report.html", "\n".join(page))
    return folder / "report.html"
