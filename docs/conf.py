"""Settings of the site that `make docs` builds."""

import sys
from pathlib import Path

import penreg

sys.path.insert(0, str(Path(__file__).parent / "extensions"))

# The reference has a page for every name in the `__all__` of these modules,
public_modules = ["penreg", "penreg.datasets", "penreg.theory", "penreg.simulation", "penreg.sklearn"]
# and for each class that a fit returns, which no `__all__` lists.
returned_classes = [
    "penreg.results.base.PenalizedResults",
    "penreg.results.linear.PenalizedOLSResults",
    "penreg.results.glm.PenalizedGLMResults",
    "penreg.results.linear.PenalizedRLMResults",
    "penreg.results.cox.PenalizedCoxResults",
    "penreg.results.multinomial.PenalizedMNLogitResults",
    "penreg.results.ordinal.PenalizedOrdinalResults",
    "penreg.results.negative_binomial.PenalizedNegativeBinomialResults",
    "penreg.results.quantile.PenalizedQuantRegResults",
    "penreg.results.multinomial.MultinomialDebiased",
    "penreg.results.contrasts.Contrasts",
    "penreg.results.class_prediction.ClassPrediction",
    "penreg.results.path.Path",
    "penreg.results.prediction.Prediction",
    "penreg.results.debiased.Debiased",
    "penreg.results.performance.Evaluation",
    "penreg.results.performance.InternalValidation",
    "penreg.results.bootstrap.Bootstrap",
    "penreg.results.stability.StabilitySelection",
    "penreg.results.margins.Margins",
    "penreg.results.influence.Influence",
    "penreg.report.table.Table",
]

project = "penreg"
release = penreg.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
extensions += ["contents", "mathml", "reference"]  # in extensions/

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3  # so that links to a heading are spelled as on GitHub

smartquotes = False  # a quoted value such as "scad" is code
default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings give the types, in words
autosummary_generate = False  # extensions/reference.py writes the pages
numpydoc_show_class_members = False  # it would list statsmodels' and scikit-learn's too
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"penreg {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False
