"""Imports run one way, between files as between folders, wherever in a file they stand."""

import ast
from graphlib import TopologicalSorter

from support import ROOT

# Each may import those before it. CONTRIBUTING.md says what they hold.
LAYERS = [
    "_version", "_typing", "_runs", "_docstrings", "_messages", "_threads", "_progress", "_compiling",
    "datasets", "penalties", "losses", "storage", "absorption", "design", "imputation", "report", "objective",
    "solvers", "scoring", "tuning", "inference", "outcomes", "fitting", "partitioned", "io", "results",
    "_released_pickles", "models", "theory", "simulation", "sklearn",
]  # fmt: skip
FILES = {
    ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file
    for file in (ROOT / "penreg").rglob("*.py")
}
TREES = {module: ast.parse(file.read_text(encoding="utf-8")) for module, file in FILES.items()}


def imported(tree):
    """The package's modules that some code names, also inside functions and under TYPE_CHECKING."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write the whole path, so that it is followed here"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in FILES else node.module for name in names}
    return found & FILES.keys()


IMPORTS = {module: imported(tree) for module, tree in TREES.items()}


def layer(module):
    return module.partition(".")[2].partition(".")[0]


def test_no_files_import_each_other_in_a_circle():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(FILES)  # a circle raises, naming it


def test_imports_run_one_way():
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others
        if layer(module) and layer(other) not in LAYERS[: LAYERS.index(layer(module)) + 1]
    ]
    assert upward == []


def test_solvers_and_objectives_know_nothing_of_formulas_or_tables():
    used = {
        layer(x) for module in FILES if layer(module) in ("objective", "solvers") for x in IMPORTS[module]
    }
    assert {name for name in used if name[0] != "_"} == {
        "losses",
        "penalties",
        "storage",
        "objective",
        "solvers",
    }


def test_only_what_needs_numba_is_imported_inside_a_function():
    functions = [node for tree in TREES.values() for node in ast.walk(tree) if type(node) is ast.FunctionDef]
    assert set().union(*map(imported, functions)) == {
        "penreg.storage.kernels",
        "penreg.solvers.cd.walk",
        "penreg.solvers.tcs.kernel",
    }


def test_results_touch_no_private_member_of_a_model():
    trees = [tree for module, tree in TREES.items() if layer(module) in ("results", "io")]
    members = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    of_models = {node.attr for node in members if ast.unparse(node.value).endswith("model")}
    assert "predict" in of_models and not any(name.startswith("_") for name in of_models)
