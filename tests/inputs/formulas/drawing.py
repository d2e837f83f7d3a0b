"""Random formulas and frames, and what statsmodels makes of them."""

import re
import warnings
from dataclasses import dataclass
from unittest import mock

import formulaic
import numpy as np
import pandas as pd
import patsy
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.formula import options

import pelmodels as pm
from pelmodels.inputs.formulas.evaluation import new_rows


def step(values):
    return 1.0 * (values > 0)


def imputed(values):
    return values.fillna(0.5)


# Each factor, and the columns without which a row of it is unknown.
ROW_WISE = {
    **{name: name for name in ("x", "z", "w", "k", "g", "h", "flag")},
    "Q('µ')": "µ",
    "np.cbrt(x)": "x",
    "np.log(x + 1.5)": "x",
    "I(x**2 - w)": "x w",
    "I(z > 0)": "z",
    "I((z > 0) & (x < 1))": "z x",
    "np.where(z < 0, 1.0, 3.0)": "z",
    "step(z)": "z",
    "np.digitize(z, [-0.5, 0.5])": "z",
    "I(z.between(-1, 0).astype(float))": "z",
    "I(g == 'b')": "g",
    "h.isin(['p', 'q'])": "h",
    "C(g)": "g",
    "C(g, Sum)": "g",
    "C(k)": "k",
    "C(k // 2)": "k",
    "center(x)": "x",
    "standardize(np.exp(w))": "w",
    "bs(z, df=4)": "z",
    "z.fillna(0)": "",
    "imputed(z)": "",
    "np.nan_to_num(x)": "",
    "z.isna()": "",
    "I(z.fillna(0) > 0)": "",
    "np.where(np.isnan(z), 0, z > 0)": "",
}
ACROSS_ROWS = {
    "x.shift(1)": "",
    "z.diff()": "z",
    "I(x - x.mean())": "x",
    "z.fillna(z.mean())": "",
    "I(w.groupby(k).shift(1))": "k",
    "I(x - df.groupby('k').x.transform('mean'))": "x k",
    "df.z": "z",
    "I(df.z > 0)": "z",
}
RESPONSES = {"y": "y", "np.exp(y / 2)": "y", "I(y - w)": "y w"}
JOINS = [" + "] * 6 + [":", ":", "*", "*", "/", " - "]
ENDINGS = [""] * 8 + [" - 1", " + 0", " + -1", " - 0", " + (0 + w)", " - 1 + 1", " - (1 + w)"]


@dataclass
class Case:
    """`plain` has NumPy types and positions for an index, and `frame` is the same data as given."""

    formula: str
    plain: pd.DataFrame
    frame: pd.DataFrame


def draw(rng):
    nobs = int(rng.integers(30, 50))
    plain = pd.DataFrame(rng.normal(size=(nobs, 5)), columns=["y", "x", "z", "w", "µ"])
    plain["k"] = rng.integers(4, size=nobs)
    plain["g"] = rng.choice(["a", "b", "c"], nobs)
    plain["h"] = pd.Categorical(rng.choice(["p", "q", "r"], nobs), ["r", "unused", "p", "q"])
    plain["flag"] = rng.uniform(size=nobs) < 0.5
    for name in rng.choice(["y", "x", "z", "z", "w", "k", "g", "h"], rng.integers(4)):
        plain[name] = plain[name].mask(rng.uniform(size=nobs) < 0.12)
    frame = plain.set_axis(_index(rng, nobs))
    if rng.uniform() < 0.3:
        frame = frame.astype({"x": "Float64", "g": "string", "flag": "boolean"})

    pool = [*ROW_WISE, *(ACROSS_ROWS if rng.uniform() < 0.4 else ())]
    first, *others = rng.choice(pool, rng.integers(1, 5))
    terms = first
    for factor in others:
        terms = f"({terms})" if rng.uniform() < 0.2 else terms
        terms += rng.choice(JOINS) + factor
    terms = rng.choice(["{}"] * 8 + ["({})**2", "0 + {}", "-1 + {}"]).format(terms)
    return Case(f"{rng.choice(list(RESPONSES))} ~ {terms}{rng.choice(ENDINGS)}", plain, frame)


def _index(rng, nobs):
    order = rng.permutation(nobs)
    return [
        pd.RangeIndex(nobs),
        pd.Index(order),
        pd.Index(order // 3),
        pd.Index([f"row {k}" for k in order]),
        pd.MultiIndex.from_arrays(np.divmod(order, 4), names=["unit", "period"]),
        pd.Timestamp("2020") + pd.to_timedelta(order, "D"),
    ][rng.integers(6)]


def _names(frame):
    return {"np": np, "df": frame, "step": step, "imputed": imputed}


def _statsmodels(formula, plain):
    frame = plain.assign(h=plain.h.cat.remove_unused_categories())
    # formulaic's own order of columns, which statsmodels by default changes to patsy's.
    with warnings.catch_warnings(), mock.patch.object(options, "_ordering", "degree"):
        warnings.simplefilter("ignore")
        model = smf.ols(formula, frame.reset_index(drop=True), eval_env=_names(frame))
    rows = plain.index[model.data.row_labels]
    return model, pd.DataFrame(model.exog, rows, model.exog_names), pd.Series(model.endog, rows)


def _factors(formula):
    """The factors that are left once the engine has taken out what a minus removes."""
    if options.formula_engine == "patsy":
        found = patsy.ModelDesc.from_formula(formula)
        codes = [f.code for term in found.lhs_termlist + found.rhs_termlist for f in term.factors]
    else:
        found = formulaic.Formula(formula)
        codes = [f.expr for side in (found.lhs, found.rhs) for term in side for f in term.factors]
    return {_bare(code) for code in codes}


def _bare(code):
    return "".join(mark for mark in code if mark not in " ()")


def expected(case):
    """statsmodels' matrix and response, without the rows in which it takes a gap for a value.

    Where no factor needs other rows, it gets the complete ones alone, so that its knots, centres
    and levels are theirs.
    """
    used = _factors(case.formula)
    table = {**ROW_WISE, **ACROSS_ROWS, **RESPONSES}
    needed = {name for code in table if _bare(code) in used for name in table[code].split()}
    complete = case.plain.dropna(subset=list(needed))
    alone = not any(_bare(code) in used for code in ACROSS_ROWS)
    _, exog, endog = _statsmodels(case.formula, complete if alone else case.plain)
    rows = exog.index.intersection(complete.index)
    return exog.loc[rows], endog.loc[rows]


def check(case):
    """Assert that our model has the expected rows and matrix; return what happened."""
    try:
        exog, endog = expected(case)
    except Exception:
        exog = endog = None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* crossed with itself")
            names = _names(case.frame)
            model = pm.LinearModel.from_formula(case.formula, case.frame, eval_env=names)
    except pm.InputError:
        assert exog is None or 0 in exog.shape
        return "both refuse"
    if exog is None:
        return "statsmodels refuses"
    assert model.data.row_labels.equals(case.frame.index[exog.index])
    assert model.exog_names == list(exog.columns)
    assert_allclose(model.exog, exog, atol=1e-12)
    assert_allclose(model.endog, endog, atol=1e-12)
    if not any(_bare(code) in _bare(case.formula) for code in ACROSS_ROWS):
        again = new_rows(model._designs["exog"], case.frame.iloc[exog.index])[0]
        assert_allclose(again, model.exog, atol=1e-12)
    return "equal"


MARKS = [
    *"~+-[]():*/.0129^\"'`{}|\\,=$%#!@éxghky",
    *["flag", "df", "100000", "**", "C(", "I(", "Q(", "bs(", "df=", "lambda", "1e400", "np."],
]


def mistyped(case, rng):
    """The formula with a few marks put in, replaced or left out."""
    text = case.formula.replace("~", rng.choice(["~", "~", "~ [w ~ z] +"]), 1)
    text += rng.choice(["", "", " | k"])
    words = re.findall(r"\w+|\S", text)
    for _ in range(rng.integers(1, 3)):
        place = rng.integers(2, len(words) + 1)
        mark = rng.choice(MARKS)
        words[place : place + rng.integers(2)] = [rng.choice(["", mark, f"+ {mark}", f"{mark} 2"])]
    return "".join(words)


def build_or_refuse(text, frame):
    """Return whether a model is built; anything but an error of ours escapes."""
    model = pm.IVModel if "[w" in text else pm.LinearModel
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return bool(model.from_formula(text, frame, eval_env=_names(frame)).exog_names)
        except pm.InputError:
            return False
