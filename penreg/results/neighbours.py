"""What other packages need in order to read a result."""

import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, NamedTuple

import pandas as pd
from statsmodels.iolib import summary2

from penreg.report.estimates import Estimates
from penreg.report.reportable import Reportable, summary_table


class Names(NamedTuple):
    """What table makers ask a model for."""

    endog_names: str
    exog_names: list[Hashable]


class Summary2(summary2.Summary):
    """statsmodels' summary of data frames. HTML and LaTeX come from our table, which escapes names."""

    def __init__(
        self, estimates: Estimates, yname: str | None, xname: Sequence[str] | None, title: str | None,
        alpha: float, float_format: str,
    ) -> None:  # fmt: skip
        super().__init__()
        if xname is not None:
            if len(xname) != len(estimates.frame):
                raise ValueError(f"xname must hold {len(estimates.frame)} names, one for each coefficient.")
            estimates = replace(estimates, frame=estimates.frame.assign(term=list(xname)))
        if yname:
            estimates = replace(estimates, facts=[("Response", yname), *estimates.facts[1:]])
        self._table = summary_table(estimates, alpha, False, False, None, 4, None, title)
        letter = estimates.statistic
        frame = estimates.frame.set_index("term").rename_axis(None).iloc[:, :6]
        headers = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        self.add_title(self._table.title)
        self.add_df(
            pd.DataFrame([(f"{name}:", fact) for name, fact in estimates.facts]), False, False, align="l"
        )
        self.add_df(frame.set_axis(headers, axis=1), float_format=float_format)
        for note in (*estimates.notes, estimates.caveat):
            self.add_text(note)

    def as_html(self) -> str:
        """Write the summary as HTML.

        Returns
        -------
        str
            A fragment to put in a page.
        """
        return self._table.as_html()

    def as_latex(self, label: str = "") -> str:
        """Write the summary as LaTeX, which needs the booktabs package.

        Parameters
        ----------
        label : str, default ""
            The label by which the document refers to the table.

        Returns
        -------
        str
            A ``table`` environment.
        """
        return self._table.as_latex(label or None)


def _for_stargazer(results: Reportable) -> dict[str, Any]:
    """stargazer gives three stars to a p-value of NaN, and none to None."""
    estimates = results._estimates(0.05)
    frame, facts = estimates.frame.set_index("term"), dict(estimates.facts)
    frame = frame.astype(object).where(frame.notna(), None)
    return {
        "dependent_variable": facts["Response"],
        "cov_names": frame.index.to_numpy(),
        "cov_values": frame["estimate"],
        "cov_std_err": frame["std_error"],
        "p_values": frame["p_value"],
        "conf_int_low_values": frame["conf_low"],
        "conf_int_high_values": frame["conf_high"],
        "nobs": int(float(facts["Observations"])),
        "r2": getattr(results, "rsquared", None),
        "degree_freedom": getattr(results, "df_model", None),
        "degree_freedom_resid": getattr(results, "df_resid", None),
        **dict.fromkeys(("r2_adj", "pseudo_r2", "f_p_value", "f_statistic", "resid_std_err")),
    }


def _register_with_stargazer() -> None:
    if "stargazer.stargazer" in sys.modules:
        sys.modules["stargazer.translators"].register_class(Reportable, _for_stargazer)


class _StargazerWatcher:
    """Registers when the user imports stargazer. To import it ourselves would load linearmodels too."""

    @staticmethod
    def find_spec(
        name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "stargazer.stargazer" else None
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register_with_stargazer()

            vars(spec.loader)["exec_module"] = execute_and_register
        return spec


_register_with_stargazer()
sys.meta_path.insert(0, _StargazerWatcher())
