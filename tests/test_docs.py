"""Runs the manual's examples, each page by itself, and compares their output with what the page shows.

Blocks marked `bash` install software, submit jobs or take minutes, and are not run here.
"""

import re
import sys

import pytest
from manual import PAGES, blocks, program, run_shell
from support import ROOT, python, run

NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
# Rounding and the clock change the figures in these sentences.
VARYING = re.compile(r"Each \w+ is within|.* and took ")


def with_examples(language):
    return pytest.mark.parametrize(
        "page", [page for page in PAGES if blocks(page, language)], ids=lambda page: page.name
    )


def assert_shown(page, language, printed):
    """A terminal gets a table where a pipe gets a list, so a row is checked by its eigenvalue."""
    numbers = [float(word) for word in re.findall(NUMBER, printed)]
    for line in "".join(shown for _, shown in blocks(page, language)).splitlines():
        if row := re.match(rf" +[\d–]+ +({NUMBER}) ", line):
            assert pytest.approx(float(row[1]), rel=1e-5, abs=1e-12) in numbers, line
        elif VARYING.match(line):
            assert re.sub(NUMBER, "#", line) in re.sub(NUMBER, "#", printed)
        elif not line.startswith(("  number", "--------")):
            assert line in printed


@with_examples("sh")
def test_shell_examples(page, tmp_path):
    for name in ("launch", "configs", "examples"):
        (tmp_path / name).symlink_to(ROOT / name)
    finished = run_shell(program(page, "sh"), sys.executable, tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert_shown(page, "sh", finished.stdout)


@pytest.mark.parametrize("ranks", [1, 2])
@with_examples("python")
def test_python_examples(page, ranks, tmp_path):
    finished = run(python("-m", "mpi4py", "-c", program(page, "python"), ranks=ranks), cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert_shown(page, "python", finished.stdout)


@with_examples("bash")
def test_other_commands_are_valid_shell(page):
    assert run(["bash", "-n", "-c", program(page, "bash")]).returncode == 0


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_code_names_only_pages_that_exist():
    sources = [*(ROOT / "eed_mpi").rglob("*.py"), *(ROOT / "examples").glob("*.py"), *(ROOT / "launch").iterdir()]
    named = {name for source in sources for name in re.findall(r"docs/[\w-]+\.md", source.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []
