"""What other packages need in order to read a result."""

import sys
from typing import Any


def _for_stargazer(results: Any) -> dict[str, Any]:
    """stargazer gives three stars to a p-value of NaN, and none to None."""
    frame = results._estimates(0.05).frame.set_index("term")
    frame = frame.astype(object).where(frame.notna(), None)
    return {
        "dependent_variable": results.model.endog_names,
        "cov_names": frame.index.to_numpy(),
        "cov_values": frame["estimate"],
        "cov_std_err": frame["std_error"],
        "p_values": frame["p_value"],
        "conf_int_low_values": frame["conf_low"],
        "conf_int_high_values": frame["conf_high"],
        "nobs": int(results.nobs),
        "r2": getattr(results, "rsquared", None),
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
        **dict.fromkeys(("r2_adj", "pseudo_r2", "f_p_value", "f_statistic", "resid_std_err")),
    }


def register(results_class: type) -> None:
    """Tell stargazer how to read the class, if the user has imported it."""
    register_class = getattr(sys.modules.get("stargazer.translators"), "register_class", None)
    if register_class is not None:
        register_class(results_class, _for_stargazer)
