"""The left side of a formula, which must be numbers."""

import re

import pandas as pd

from pelmodels.exceptions import InputError, listing
from pelmodels.inputs.dtypes import is_boolean, refuse_numbers_as_text
from pelmodels.inputs.formulas.factors import Term, factors_of


def make_numeric(terms: list[Term], frame: pd.DataFrame) -> None:
    """Make the columns that stand as responses numeric, in place."""
    dtypes = dict(frame.dtypes.items())
    for name in (factor.column for factor in factors_of(terms)):
        if name is None or name not in dtypes or dtypes[name].kind in "iuf":
            continue
        refuse_numbers_as_text(name, frame[name])
        if not is_boolean(frame[name]):
            raise InputError(
                f"The response {name!r} must be numeric or Boolean; got values such as "
                f"{listing(map(repr, frame[name].dropna().unique().tolist()), 3)}. "
                "Code it as numbers."
            )
        frame[name] = frame[name].astype(object).to_numpy(dtype=float)
        dtypes[name] = frame[name].dtype


def true_columns(response: pd.DataFrame) -> pd.DataFrame:
    """Keep one column of each Boolean expression, which the engines may code as two."""
    kept = [name for name in response.columns if not name.endswith("[False]")]
    return response[kept].rename(columns=lambda name: re.sub(r"\[(T\.)?True\]$", "", name))
