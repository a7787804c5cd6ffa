"""The manual's tables against the product: every name that they show exists, and every one that exists is shown."""

import inspect
import re

import pytest
from manual import PAGES
from support import ROOT, cli, cli_json

import eed_mpi

LINE = ("laplace:59", "--upper", "1.01")


def names_in(page, heading):
    """What stands in backticks in the first column of that section's tables, up to a bracket or a space."""
    section = (ROOT / "docs" / page).read_text().partition(f"## {heading}\n")[2].partition("\n## ")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    return {name for cell in cells for name in re.findall(r"(?:(?<=`)|(?= --) )([\w-]+)", cell)}


def flags_of(command):
    return set(re.findall(r"--[a-z-]+", cli(command, "--help").stdout.partition("\n\n")[0])) - {"--json"}


def test_commands():
    assert names_in("usage.md", "Commands") == set(re.findall(r"^    (\w+) ", cli("--help").stdout, re.MULTILINE))


def test_each_flag_of_solve_is_a_keyword_too():
    documented, flags = names_in("usage.md", "Flags of `solve`"), flags_of("solve")
    assert documented <= flags
    plain = {flag.replace("--no-", "--") for flag in flags}
    assert plain == {flag.replace("--no-", "--") for flag in documented}
    keywords = {f"--{name}".replace("_", "-") for name in inspect.signature(eed_mpi.solve).parameters}
    assert plain - keywords == {"--config"} and flags <= flags_of("sweep")


def test_the_summary_and_the_result(tmp_path):
    assert names_in("results.md", "The summary") == set(cli_json("solve", *LINE, "--out", tmp_path))
    assert names_in("python.md", "The result") <= set(dir(eed_mpi.load(tmp_path)))


def test_exceptions():
    names = names_in("python.md", "Errors")
    assert len(names) > 4 and all(issubclass(getattr(eed_mpi, name), eed_mpi.EedError) for name in names)
    assert issubclass(eed_mpi.InputError, ValueError) and issubclass(eed_mpi.StorageError, OSError)


def test_what_the_pages_call_is_exported():
    used = {name for page in PAGES for name in re.findall(r"\beed_mpi\.(\w+)\(", page.read_text())}
    assert "solve" in used and used <= set(eed_mpi.__all__)


def test_count_refuses_what_it_has_no_use_for(tmp_path):
    assert cli("count", *LINE, "--out", tmp_path).returncode == 2
    with pytest.raises(eed_mpi.OptionError, match="max_seconds"):
        eed_mpi.count(LINE[0], upper=1.01, max_seconds=1)
    (tmp_path / "run.toml").write_text('upper = 1.01\nout = "run"\ntol = 1e-9\n')
    assert cli_json("count", LINE[0], "--config", tmp_path / "run.toml")["count"] == 20
