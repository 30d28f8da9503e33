"""Every example in the docstrings, the README and the manual runs, and the manual keeps up with the code."""

import doctest
import importlib
import pkgutil
import re
import shlex
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import defaultcycle as dc
from defaultcycle.cli import _parser, main
from defaultcycle.tables.schema import ROLES, reference_table

mpl.use("Agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    return [shlex.split(found) for found in re.findall(r"defaultcycle (report.*)", lines)]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") or commands(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    for arguments in commands(page):
        assert main(arguments) == 0
    printed = capsys.readouterr().out
    assert printed
    assert all(shown in printed for shown in blocks(page, "text"))


def test_docstring_examples():
    modules = [importlib.import_module(found.name) for found in pkgutil.walk_packages(dc.__path__, "defaultcycle.")]
    outcomes = [doctest.testmod(module, globs={"dc": dc, "np": np, "pd": pd}) for module in modules]
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > 40


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (page.name, anchor)


def test_every_public_name_and_flag_is_documented():
    reference = {page.stem: page.read_text(encoding="utf-8") for page in PAGES if page.parent.name == "reference"}
    api, pages = reference["api"], [reference["command"], reference["files"]]
    assert [name for name in dc.errors.__all__ if name not in reference["conventions"]] == []
    for module in (dc, dc.datasets, dc.loss, dc.migration, dc.validation):
        assert [name for name in module.__all__ if not re.search(rf"\b{name}\b", api)] == []
    flags = re.findall(r"--[a-z-]+", _parser()._subparsers._group_actions[0].choices["report"].format_usage())
    assert [flag for flag in flags if flag not in "".join(pages)] == []


def test_the_columns_are_the_schemas():
    page = (ROOT / "docs/reference/columns.md").read_text(encoding="utf-8")
    assert [role for role, fields in ROLES.items() if reference_table(fields) not in page] == []
