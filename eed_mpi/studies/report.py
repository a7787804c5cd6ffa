"""One self-contained HTML page for a result or a sweep."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import eed_mpi
from eed_mpi.results import plots, storage, tables, words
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
_CERTIFICATE = (
    ("Loss of orthogonality ω", "omega", "omega_bound", "omega_apriori_bound"),
    ("Backward error δ", "backward_error", "backward_error_bound", "backward_error_apriori_bound"),
    ("Residual norm ‖R‖", "residual_fro", "", ""),
    ("Norm ‖A‖", "anorm", "", ""),
    ("Shift μ", "mu", "", ""),
    ("Gap γ", "gap", "", ""),
    ("Shift-gap ratio τ", "tau", "", ""),
)


def _box(sentences: Iterable[str], good: bool) -> str:
    paragraphs = "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)
    return f'<div class="{"good" if good else "bad"}">{paragraphs}</div>' if paragraphs else ""


def _table(title: str, table: str) -> str:
    return f'<h2>{title}</h2><div class="scroll">{table}</div>'


def _windows(summary: Mapping[str, Any]) -> list[str]:
    """Results of the first release have none."""
    rows = [
        [*(None if row[end] is None else f"{row[end]:.6g}" for end in ("lower", "upper")), *map(row.get, _OF_A_WINDOW)]
        for row in summary.get("windows", ())
    ]
    return [_table("Windows", tables.table(("from", "to", *_OF_A_WINDOW), rows, "html"))] if rows else []


def _picture(title: str, caption: str, png: bytes) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<h2>{title}</h2><p>{caption}</p><img alt="{title}" src="{source}">'


def _result_sections(folder: Path, result: eed_mpi.Result) -> list[str]:
    summary = result.summary
    pictures = [
        ("Spectrum", "A level run of points is a repeated eigenvalue.", "spectrum", plots.spectrum),
        ("Density of the spectrum", "Every copy of an eigenvalue counts.", "density", plots.density),
        ("Residuals", "An eigenvalue of A lies within its residual of each value.", "residuals", plots.residuals),
        ("Stability", "How the errors grow as pairs are deflated, beside their bounds.", "stability", plots.stability),
        ("Where the time went", escape(words.how_it_was_solved(summary)), "time", plots.time_spent),
    ]
    *of_pairs, of_time = (
        _picture(title, caption, plots.save(draw(result), folder / f"{name}.png"))
        for title, caption, name, draw in (pictures if result.count else pictures[-1:])
    )
    certificate = ([title, *(summary.get(key) for key in keys)] for title, *keys in _CERTIFICATE)
    return [
        _box([*words.verdict(summary), words.effort(summary)], result.complete and summary["stable"]),
        _box(result.warnings, good=False),
        *([_table("Eigenvalues", tables.eigenvalue_table(summary, "html")[0])] if result.count else []),
        *of_pairs,
        _table("Certificate", tables.table(("", "measured", "bound", "a-priori bound"), certificate, "html")),
        *_windows(summary),
        of_time,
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
        title, sections = f"Eigenpairs of {result.summary['matrix']}", _result_sections(folder, result)
    head = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    page = [
        head,
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        *sections,
        "</html>\n",
    ]
    storage.write_text(folder / "report.html", "\n".join(page))
    return folder / "report.html"
