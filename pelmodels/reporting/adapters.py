"""Our results in the form that Stargazer reads.

Its own translator for statsmodels gives three stars to a p-value of NaN, and so to every
coefficient that was not selected.
"""

import math
import sys
from typing import Any

import numpy as np
import pandas as pd


def register_with_stargazer(wrapper: type) -> None:
    """Give Stargazer our translator, if the user has imported it."""
    if register := getattr(sys.modules.get("stargazer.translators"), "register_class", None):
        register(wrapper, _stargazer_data)


def _stargazer_data(wrapped: Any) -> dict[str, Any]:
    results = wrapped._results
    names, support = results.selected, results._support
    lower, upper = np.asarray(results.conf_int(names=support)).T
    pvalues = [None if math.isnan(value) else value for value in results.pvalues[support]]
    rsquared, response = getattr(results, "rsquared", math.nan), results.model.endog_names
    absent = ["r2_adj", "pseudo_r2", "f_statistic", "f_p_value", "resid_std_err"]
    return {
        **dict.fromkeys(absent),
        "dependent_variable": response if isinstance(response, str) else ", ".join(response),
        "cov_names": np.array(names, dtype=object),
        "cov_values": pd.Series(results.params[support], names),
        "cov_std_err": pd.Series(results.bse[support], names),
        "p_values": pd.Series(pvalues, names, dtype=object),
        "conf_int_low_values": pd.Series(lower, names),
        "conf_int_high_values": pd.Series(upper, names),
        "r2": None if math.isnan(rsquared) else rsquared,
        "nobs": results.nobs,
        "degree_freedom": results.df_model,
        "degree_freedom_resid": results.df_resid,
    }
