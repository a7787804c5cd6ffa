"""The examples in the manual's pages."""

import os
import re
from pathlib import Path

from support import ROOT, run

README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    """Each block of that language, with the output that the page shows after it."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text(), re.MULTILINE | re.DOTALL)


def program(page, language):
    return "\n".join(source for source, _ in blocks(page, language))


def run_shell(script, python, folder):
    """As a reader would, with the environment of that Python activated."""
    path = os.pathsep.join([str(Path(python).parent), os.environ["PATH"]])
    return run(["bash", "-euc", script], cwd=folder, env={"PATH": path, "PYTHONPATH": ""})
