"""Run the examples of the README, the manual and the docstrings."""

import doctest
import functools
import importlib
import re
import shlex
from pathlib import Path

import pytest

from jaxanova._cli.demo import simulate

ROOT = Path(__file__).parents[2]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if re.search(r"^(>>>|\$) ", p.read_text(), re.M)
]
demo_files = functools.cache(simulate)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("jaxanova-demo").mkdir()
    for name, content in demo_files().items():
        Path("jaxanova-demo", name).write_bytes(content)
    assert not doctest.testfile(str(page), module_relative=False).failed
    for line in re.findall(r"^\$ jaxanova (.*)", page.read_text().replace("\\\n", ""), re.M):
        code, _, errors = command(*shlex.split(line))
        assert code == 0, errors


@pytest.mark.parametrize("name", ["anova", "averaging", "design", "preparing", "pure", "voom"])
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(f"jaxanova._analysis.{name}"))
    assert result.attempted and not result.failed
