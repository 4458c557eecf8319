"""The rules of docs/development.md that import-linter cannot state."""

import ast
import collections
import graphlib
import re

import pytest

from ..support.processes import ROOT, run_python

PACKAGE = ROOT / "nubin_xp"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def files_that_match(pattern, paths):
    matching = [path for path in paths if re.search(pattern, path.read_text("utf-8"))]
    return {path.relative_to(ROOT).as_posix() for path in matching}


def test_no_files_import_each_other_in_a_circle():
    grimp = pytest.importorskip("grimp")
    graph = grimp.build_graph("nubin_xp", exclude_type_checking_imports=True, cache_dir=None)
    # Dynamo is met in a decorator on every public function, which can only call back up.
    graph.remove_import(importer="nubin_xp._arrays.tracing", imported="nubin_xp._torch.graphs")
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) >= len(SOURCES)


def test_operations_and_engines_never_ask_how_data_is_held():
    sources = [path for path in SOURCES if {"_ops", "_engines"} & set(path.parts)]
    assert sources
    asks = r'is_lazy|is_chunked|"lazy"|"chunked"|"computed"|ChunkedValues|\.dims\b'
    assert files_that_match(asks, sources) == set()


def test_only_the_dispatcher_compares_the_engine_setting():
    compares = r'(engine|\.engine) (==|!=|in|not in) [("]'
    assert files_that_match(compares, SOURCES) == {"nubin_xp/_dispatch.py"}


def test_only_one_file_builds_dask_graphs():
    builds = r"\b(blockwise|map_blocks|delayed|reduction)\b.*dask|dask.*\b(blockwise|delayed)\b"
    assert files_that_match(builds, SOURCES) == {"nubin_xp/_split/dask_graphs.py"}


def test_no_two_files_share_a_name():
    paths = [*SOURCES, *PACKAGE.rglob("*.cpp"), *PACKAGE.rglob("*.hpp"), *PACKAGE.rglob("*.cu*")]
    names = collections.Counter(path.name for path in paths if path.stem != "__init__")
    assert [name for name, n in names.items() if n > 1] == []


def test_no_two_types_share_a_name():
    trees = [ast.parse(path.read_text("utf-8")) for path in SOURCES]
    classes = [node for tree in trees for node in ast.walk(tree) if type(node) is ast.ClassDef]
    names = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, n in names.items() if n > 1] == []


def test_tests_reach_private_names_through_one_file():
    reaches = r"nubin_xp\._[a-z]|from nubin_xp import _[a-z]"
    assert files_that_match(reaches, set(ROOT.glob("tests/**/*.py")) - {ROOT / __file__}) == {
        "tests/support/internals.py"
    }


def test_the_import_installs_no_hook():
    run_python(
        "import sys, numpy; old = [*sys.meta_path]; import nubin_xp; assert sys.meta_path == old"
    )
