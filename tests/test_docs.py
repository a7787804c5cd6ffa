"""Runs the manual's examples: each page's `sh` blocks, then its `python` blocks.

Blocks marked `bash` install software, submit jobs or take minutes, and are not run here.
"""

import os
import re
import sys
from pathlib import Path

import pytest
from support import ROOT, python, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL))


def examples(language):
    return [pytest.param(source, id=page.name) for page in PAGES if (source := blocks(page, language))]


@pytest.mark.parametrize("script", examples("sh"))
def test_shell_examples(script, tmp_path):
    for name in ("launch", "configs", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    finished = run(["bash", "-euc", script], cwd=tmp_path, env={"PATH": path})
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("source", examples("python"))
def test_python_examples(source, ranks, tmp_path):
    finished = run(python("-m", "mpi4py", "-c", source, ranks=ranks), cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
