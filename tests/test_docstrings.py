"""Everything public has a numpydoc docstring that agrees with its signature, and examples that run."""

import ast
import doctest
import inspect
import pkgutil
import pydoc
import re
import runpy

import pytest
from numpydoc.docscrape import NumpyDocString
from support import ROOT

import penreg
from penreg._docstrings import filled

own_members = runpy.run_path(str(ROOT / "docs/extensions/reference.py"))["own_members"]


def site_setting(name):
    tree = ast.parse((ROOT / "docs/conf.py").read_text(encoding="utf-8"))
    assignments = (node for node in tree.body if isinstance(node, ast.Assign))
    return next(ast.literal_eval(node.value) for node in assignments if node.targets[0].id == name)


MODULES = site_setting("public_modules")
# Users never call the constructors of these.
RETURNED = [
    *site_setting("returned_classes"),
    "penreg.theory.Properties",
    "penreg.results.neighbours.Summary2",
]


def public_objects():
    """By dotted path. A member that several classes inherit is listed once."""
    exported = [f"{module}.{name}" for module in MODULES for name in pkgutil.resolve_name(module).__all__]
    paths = [*MODULES, *exported, *RETURNED, "penreg.design.formula.transforms.poly"]
    found = {path: pkgutil.resolve_name(path) for path in paths}
    for cls in [each for each in found.values() if inspect.isclass(each) and not issubclass(each, tuple)]:
        for name in own_members(cls):
            owner = next(base for base in cls.__mro__ if name in vars(base))
            found[f"{owner.__module__}.{owner.__name__}.{name}"] = getattr(owner, name)
    return found


PUBLIC = public_objects()
CALLED = [path for path, each in PUBLIC.items() if callable(each) and path not in RETURNED]
FUNCTIONS = [path for path in CALLED if not inspect.isclass(PUBLIC[path])]
SHORT_FORMS = {
    "ols": penreg.PenalizedOLS,
    "glm": penreg.PenalizedGLM,
    "logit": penreg.PenalizedGLM,
    "poisson": penreg.PenalizedGLM,
    "rlm": penreg.PenalizedRLM,
    "cox": penreg.PenalizedCox,
    "mnlogit": penreg.PenalizedMNLogit,
    "ordinal": penreg.PenalizedOrdinal,
    "negbin": penreg.PenalizedNegativeBinomial,
    "quantreg": penreg.PenalizedQuantReg,
}
RESULTS = "penreg.results.base.PenalizedResults"
MAIN = [
    "penreg",
    *(path for path in CALLED if re.fullmatch(r"penreg(\.theory|\.sklearn)?\.\w+(?<!Warning)", path)),
    *(f"penreg.models.base.PenalizedModel.fit{how}" for how in ("", "_path", "_best_subset", "_stepwise")),
    RESULTS,
    *(f"{RESULTS}.{name}" for name in ("predict", "get_prediction", "refit", "save")),
    *(f"{RESULTS}.{name}" for name in ("debiased", "bootstrap", "stability_selection")),
    "penreg.report.reportable.Reportable.summary",
    "penreg.results.cox.PenalizedCoxResults.predict_survival",
    "penreg.results.path.Path",
    "penreg.results.debiased.Debiased",
    "penreg.report.table.Table",
    "penreg.datasets.load",
    "penreg.simulation.run",
]


def docstring(path):
    """Its own or, for a method, that of the method of ours that it overrides; never another package's."""
    text = PUBLIC[path].__doc__
    if text is None and inspect.isfunction(PUBLIC[path]):
        owner, _, name = path.rpartition(".")
        bases = getattr(pkgutil.resolve_name(owner), "__mro__", ())
        overridden = [vars(base).get(name) for base in bases if base.__module__.startswith("penreg.")]
        text = next((each.__doc__ for each in overridden if each and each.__doc__), None)
    return inspect.cleandoc(text or "")


def parameters(target):
    if inspect.isclass(target) and issubclass(target, Warning):
        return {}
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = inspect.signature(target).parameters.values()
    return {stars.get(each.kind, "") + each.name: each.default for each in found if each.name != "self"}


def shown(target):
    return pydoc.render_doc(target, renderer=pydoc.plaintext)


@pytest.mark.parametrize("path", PUBLIC)
def test_it_has_a_docstring_that_starts_with_one_line(path):
    summary = NumpyDocString(docstring(path))["Summary"]
    assert len(summary) == 1 and summary[0].endswith(".")
    assert not re.search(r"^\s*\$", docstring(path), re.MULTILINE), "shared text needs @filled"


@pytest.mark.parametrize("path", CALLED)
def test_the_parameters_and_defaults_are_the_signatures(path):
    documented, defaults = NumpyDocString(docstring(path))["Parameters"], parameters(PUBLIC[path])
    assert [each.name for each in documented] == list(defaults)
    for name, kind, description in documented:
        assert description and (kind or name.startswith("*")), name
        default = defaults[name]
        if ", default " in kind:
            assert ast.literal_eval(kind.partition(", default ")[2]) == default, name
        elif kind.endswith(", optional"):
            assert default is None or repr(default) == "<factory>", name
        else:
            assert default is inspect.Parameter.empty or name == "exog", name  # a model refuses exog=None


@pytest.mark.parametrize("path", FUNCTIONS)
def test_it_says_what_it_returns_or_that_it_raises(path):
    sections, returned = NumpyDocString(docstring(path)), inspect.signature(PUBLIC[path]).return_annotation
    assert bool(sections["Returns"]) == (returned not in (None, "None", "NoReturn"))
    assert all(each.desc for each in sections["Returns"])
    assert sections["Raises"] or returned != "NoReturn"


@pytest.mark.parametrize("path", MAIN)
def test_the_main_ones_have_examples(path):
    assert NumpyDocString(docstring(path))["Examples"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", [path for path in PUBLIC if re.search("Examples\n-|>>>", docstring(path))])
def test_the_example_runs_by_itself_and_leaves_no_file(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(path), {"__name__": "__main__"}, path, None, 0)
    flags, report = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(example, out=report.append)
    assert outcome.attempted > 0 and not outcome.failed, "".join(report)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", SHORT_FORMS)
def test_a_short_form_offers_its_classes_options(name):
    fixed = {"logit": ["family", "exposure"], "poisson": ["family"]}.get(name, [])
    cls = SHORT_FORMS[name]
    offered = parameters(cls) | parameters(cls.from_formula)
    for option in ("endog", "exog", "**arguments", *fixed):
        del offered[option]
    assert parameters(getattr(penreg, name)) == offered


@pytest.mark.parametrize("target", [penreg.ols, penreg.PenalizedOLS, penreg.PenalizedCox, penreg.SCAD])
def test_help_explains_every_option(target):
    text = shown(target)
    assert [name for name in parameters(target) if f" {name} : " not in text] == []


def test_help_on_a_penalty_shows_its_formula_and_methods():
    text = shown(penreg.SCAD())
    assert "p'(t) = " in text and "Apply the thresholding rule" in text
    assert all(f" {name}(self" in text for name in ("value", "derivative", "threshold"))


@pytest.mark.parametrize("name", ["ols", "poisson", "rlm", "cox"])
def test_help_on_results_shows_their_methods_and_attributes(name):
    res = getattr(penreg, name)("age ~ lwt + smoke", penreg.datasets.load("birthwt")).fit(0)
    text = shown(res)
    for method in ("summary", "predict", "debiased", "bootstrap", "refit", "save"):
        assert f"`{method}`" in text.partition("Method resolution order")[0] and f" {method}(self" in text
    attributes = NumpyDocString(inspect.getdoc(res))["Attributes"]
    documented = {name for each in attributes for name in each.name.split(", ")}
    assert {name for name in vars(res) if not name.startswith("_")} - documented == {"k_constant"}
    assert all(hasattr(res, name) for name in documented)


def test_filling_in_allows_for_python_stripping_the_docstrings():
    def stripped():
        pass

    assert filled(stripped) is stripped and stripped.__doc__ is None
