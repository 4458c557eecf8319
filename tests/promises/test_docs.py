"""Every example in the manual and in the docstrings runs, and every link leads somewhere."""

import doctest
import re

import numpy as np
import pytest

import nubin_xp as nb

from ..support.processes import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = [each for each in sorted(ROOT.glob("nubin_xp/**/*.py")) if ">>>" in each.read_text()]


def run(text, path, names):
    test = doctest.DocTestParser().get_doctest(text, names, path.name, str(path), 0)
    # torch.compile adds globals, and later fails if it cannot delete them itself.
    return doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, clear_globs=False)


def sections_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Some examples save pictures.
    monkeypatch.setenv("MPLBACKEND", "Agg")
    text = page.read_text("utf-8")
    prose = re.sub(r"(?s)```.*?```", "", text)
    assert "```python" not in text  # Such a block would not be run.
    for library in re.findall(r">>> (?:import|from) (\w+)", text):
        pytest.importorskip(library)
    assert run(re.sub(r"```\w*", "", text), page, {}).failed == 0
    for target, section in re.findall(r"]\((?!https:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not section or section in sections_of(linked)


@pytest.mark.parametrize("source", SOURCES, ids=lambda source: source.name)
def test_the_docstrings(source):
    names = {"nb": nb, "np": np}
    if "_torch" in source.parts:
        names |= {"torch": pytest.importorskip("torch")}
        names |= vars(pytest.importorskip("nubin_xp.torch"))
    if source.stem == "_sklearn":
        names |= vars(pytest.importorskip("nubin_xp.sklearn"))
    failed, attempted = run(source.read_text().replace('"""', ""), source, names)
    assert attempted
    assert not failed
