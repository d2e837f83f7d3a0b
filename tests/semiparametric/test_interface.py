"""What every model owes its user: messy input, tables, plots, prediction and saving."""

import csv
import functools
import io
import pickle
import subprocess
import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.formula import options as formula_options
from statsmodels.iolib.summary2 import summary_col

import pelmodels.semiparametric as pm
from pelmodels.exceptions import (
    ConvergenceWarning,
    IdentificationError,
    InputError,
    PelmodelsError,
    UnsupportedError,
)
from pelmodels.results.saving import load
from tests.semiparametric.samples import BUILT_IN, MODELS, build, frame

DATA = frame(120)
every_model = pytest.mark.parametrize("kind", MODELS)
built_in = pytest.mark.parametrize("kind", BUILT_IN)
every_fit = pytest.mark.parametrize("kind", [*MODELS, "sparse"])


@functools.cache
def fitted(kind, terms="b"):
    if kind == "sparse":
        return build("spline", DATA, f"{terms} + event").fit_regularized()
    return build(kind, DATA, terms).fit()


@built_in
def test_exact_derivatives_match_differences(kind):
    model, params = fitted(kind).model, fitted(kind).params.to_numpy() + 0.2
    differences = functools.partial(sm.tools.numdiff.approx_fprime, epsilon=1e-4, centered=True)
    assert_allclose(model.score(params), differences(params, model.loglike), rtol=1e-4, atol=1e-5)
    if kind != "current_status":
        assert_allclose(model.hessian(params), differences(params, model.score), rtol=1e-3)


@built_in
def test_the_required_steps_bring_a_grid_start_to_the_maximum(kind):
    final = fitted(kind)
    for construction in (None, "profile", "difference"):
        fit = final.model.fit("required", construction=construction)
        assert len(fit.iterates) == fit.required_steps + 1
        assert (np.abs(fit.params - final.params) < 0.1 * final.bse).all()


@every_model
def test_units_origins_and_row_order_change_nothing(kind):
    moved = DATA.sample(frac=1, random_state=0)
    moved = moved.assign(
        a=1e6 * (moved.a + 30), z=1e6 * (moved.z + 30), b=-1e-7 * moved.b, w=5 - 300 * moved.w
    )
    moved = moved.assign(t=1e4 * moved.t - 77, wait=1e9 * moved.wait, level=moved.level + 1e3)
    fit, other = fitted(kind), build(kind, moved).fit()
    assert_allclose(other.params[-2:] * [1e6, -1e-7], fit.params[-2:], atol=1e-6)
    assert_allclose(other.bse[-2:] * [1e6, 1e-7], fit.bse[-2:], rtol=1e-3)


@built_in
def test_a_column_of_timestamps_keeps_its_precision(kind):
    fit = build(kind, DATA.assign(b=DATA.b + 1.7e9)).fit()
    assert_allclose(fit.params[-2:], fitted(kind).params[-2:], atol=1e-5)
    assert_allclose(fit.bse[-2:], fitted(kind).bse[-2:], rtol=1e-5)


@pytest.mark.parametrize("kind", [kind for kind in MODELS if kind != "spline"])
def test_running_out_of_iterations_warns_once_and_shows(kind):
    model = fitted(kind).model
    with pytest.warns(ConvergenceWarning, match="maxiter=1") as caught:
        fit = model.fit(start=np.zeros(len(model.exog_names)), maxiter=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not fit.converged and fit.steps == 1 and "did not converge" in fit.summary().as_text()


@every_model
def test_fitting_is_silent_repeatable_and_changes_nothing(kind, capsys):
    data = DATA.copy()
    model = build(kind, data)
    before = pickle.dumps(model)
    assert_array_equal(model.fit().params, fitted(kind).params)
    assert pickle.dumps(model) == before and data.equals(DATA)
    assert capsys.readouterr() == ("", "")
    for call in (model.fit, functools.partial(build, kind)):
        with pytest.raises(TypeError, match="maxitr"):
            call(maxitr=5)


@built_in
def test_arrays_give_the_fit_of_the_formula(kind):
    cls = MODELS[kind][0]
    model = fitted(kind).model
    option = cls._row_options[0]
    options = {"family": "normal"} if kind == "normal" else {}
    column = DATA["w" if kind == "case_control" else "t"]
    fit = cls(list(model.endog), model.exog, **{option: column.to_numpy()}, **options).fit()
    assert isinstance(fit.params, np.ndarray) and isinstance(fit.conf_int(), np.ndarray)
    assert_array_equal(fit.params, fitted(kind).params)
    where = {} if kind == "case_control" else {option: column[0]}
    assert_allclose(fit.predict(model.exog[0], **where), fit.fittedvalues[0])
    with pytest.raises(InputError, match="never matched by position"):
        cls(pd.Series(model.endog), model.exog, **{option: column[::-1]}, **options)


@built_in
def test_missing_rows_are_dropped_and_counted(kind):
    data = DATA.copy()
    data.loc[1, MODELS[kind][1]] = data.loc[2, "b"] = data.loc[3, ["t", "w"]] = np.nan
    fit = build(kind, data).fit()
    assert_array_equal(fit.params, build(kind, DATA.drop([1, 2, 3])).fit().params)
    assert fit.nobs == 117 and "Rows dropped: 3" in " ".join(fit.summary().as_text().split())
    with pytest.raises(InputError, match='missing="drop"'):
        build(kind, data, missing="raise")


@built_in
def test_frames_from_spreadsheets(kind):
    polars = pytest.importorskip("polars")
    sheet = pd.concat([DATA, pd.DataFrame(index=[999])]).rename(columns={"b": "größe (cm)"})
    nullable = sheet.convert_dtypes().astype({"event": "boolean", "case": "boolean"})
    for data in (
        nullable,
        sheet.convert_dtypes(dtype_backend="pyarrow"),
        polars.from_pandas(nullable),
    ):
        model = build(kind, data, "Q('größe (cm)')")
        assert_array_equal(model.exog, fitted(kind).model.exog)
        assert_array_equal(model.endog, fitted(kind).model.endog)


@built_in
def test_both_formula_engines_code_categories_against_a_reference(kind, monkeypatch):
    expected = fitted(kind, "g")
    monkeypatch.setattr(formula_options, "formula_engine", "formulaic")
    fit = build(kind, DATA, "g").fit()
    assert_allclose(fit.params[expected.params.index], expected.params, atol=1e-6)
    assert_allclose(fit.predict(DATA), expected.predict(DATA), atol=1e-6)


@built_in
def test_bad_columns_are_named(kind):
    with pytest.raises(IdentificationError, match="coefficients of c are not identified"):
        build(kind, DATA.assign(c=3 * DATA.b + 1), "b + c")
    with pytest.raises(InputError, match="'b' holds numbers as text"):
        build(kind, DATA.assign(b=DATA.b.astype(str).str.replace(".", ",")))
    with pytest.raises(InputError, match="'1,5'"):
        build(kind, DATA.assign(t="1,5", w="1,5"))
    with pytest.raises(InputError, match="infinite values"):
        build(kind, DATA.assign(b=DATA.b.mask(DATA.index == 4, np.inf)))
    with pytest.raises(InputError, match=r"needs \w+=, a column's name"):
        build(kind, **{MODELS[kind][0]._row_options[0]: None})


@built_in
def test_more_columns_than_rows_are_refused(kind):
    genes = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 1000))).add_prefix("g")
    with pytest.raises(IdentificationError, match=r"100\d coefficients need at least"):
        build(kind, DATA.join(genes), " + ".join(genes))


@pytest.mark.parametrize("kind", ["current_status", "case_control"])
def test_an_event_coded_1_and_2_is_refused(kind):
    with pytest.raises(InputError, match=r"'(event|case)' must be 0 or 1.*values 1, 2"):
        build(kind, DATA.assign(event=DATA.event + 1, case=DATA.case + 1))


@every_fit
def test_prediction_for_new_rows(kind):
    fit = fitted(kind, "C(g) + bs(b, df=3)")
    new = DATA.iloc[:25:5].set_axis(list("vwxyz"))
    new.loc["x", "b"] = np.nan
    predicted = fit.predict(new)
    assert list(predicted.index) == list("vwxyz") and list(predicted.isna()) == [0, 0, 1, 0, 0]
    assert_allclose(predicted.drop("x"), fit.predict().loc[[0, 5, 15, 20]])
    assert_allclose(fit.predict(new.iloc[:1]), predicted["v"])
    assert_allclose(fit.predict(new.iloc[0].to_dict()), predicted["v"])
    with pytest.raises(InputError, match="unheard"):
        fit.predict(new.assign(g="unheard"))
    if kind in ("profile", "current_status"):
        with pytest.raises(UnsupportedError, match=r"Use predict\(\)"):
            fit.get_prediction(new)
        return
    table = fit.get_prediction(new).summary_frame()
    assert_allclose(table["mean"], predicted)
    assert (table.mean_ci_lower < predicted).sum() == (table.mean_ci_upper > predicted).sum() == 4


@built_in
def test_the_model_evaluates_at_any_parameters(kind):
    fit = fitted(kind)
    assert_allclose(fit.model.predict(fit.params), fit.fittedvalues)
    assert_allclose(fit.model.nuisance(fit.params, [0.5, 1]), fit.nuisance([0.5, 1]))
    assert np.ndim(fit.nuisance(1)) == 0 and np.isnan(fit.nuisance([np.nan])[0])


@every_fit
@pytest.mark.parametrize("bare", [False, True])
# The waiting times' curve is steep at the end of the data.
@pytest.mark.filterwarnings("ignore:.*the kernel's bias")
def test_every_public_member_works_or_refuses_clearly(kind, bare):
    fit = pickle.loads(pickle.dumps(fitted(kind, "b + g")))
    if bare:
        fit.remove_data()
    arguments = {
        **dict.fromkeys(["t_test", "f_test", "wald_test", "lr_test"], ("b = 0",)),
        **dict.fromkeys(["score", "hessian", "loglike", "profile_loglike"], (fit.params,)),
        "t_test_pairwise": ("g",),
        "initialize": (fit.model, fit.params),
        "nuisance": ([1.0],),
    }
    skipped = ("_", "save", "load", "remove_data", "plot", "from_formula", "fit")
    # A user's own methods cannot know that the rows are gone.
    for owner in [fit] if bare and kind == "profile" else [fit, fit.model]:
        if owner is fit.model:
            arguments |= {"predict": (fit.params,), "nuisance": (fit.params, [1.0])}
        for name in dir(owner):
            if name.startswith(skipped) and name != "fittedvalues":
                continue
            try:
                member = getattr(owner, name)
                if callable(member):
                    assert member(*arguments.get(name, ())) is not None
            except PelmodelsError as error:
                assert isinstance(error, UnsupportedError), name


def test_saved_fits_work_in_a_new_process(tmp_path):
    fits = {kind: fitted(kind, "C(g) + bs(b, df=3)") for kind in [*MODELS, "sparse"]}
    for kind, fit in fits.items():
        fit.save(tmp_path / kind)
    DATA.to_pickle(tmp_path / "data")
    script = """if True:
        import pathlib, pickle, sys
        from pelmodels.results.saving import load
        folder = pathlib.Path(sys.argv[1])
        data = pickle.loads((folder / "data").read_bytes())
        fits = {kind: load(folder / kind) for kind in sys.argv[2:]}
        answers = {
            kind: (fit.predict(data), fit.lr_test({fit.selected[-1]: 0}).statistic)
            for kind, fit in fits.items()
        }
        sys.stdout.buffer.write(pickle.dumps(answers))
    """
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path, *fits])
    for kind, (predicted, statistic) in pickle.loads(output).items():
        assert_allclose(predicted, fits[kind].predict(DATA))
        assert statistic == pytest.approx(
            fits[kind].lr_test({fits[kind].selected[-1]: 0}).statistic
        )


@every_fit
def test_a_file_without_data_has_no_rows_and_still_predicts(kind, tmp_path):
    data = frame(3000).assign(z=lambda d: d.z.round())
    fit = build("spline", data).fit_regularized() if kind == "sparse" else build(kind, data).fit()
    fit.save(tmp_path / "fit", remove_data=True)
    assert (tmp_path / "fit").stat().st_size < 8 * 3000
    bare = load(tmp_path / "fit")
    assert_array_equal(bare.predict(DATA), fit.predict(DATA))
    assert bare.summary().as_text() == fit.summary().as_text()
    with pytest.raises(UnsupportedError, match="remove_data"):
        bare.conf_int(method="wilks")


@pytest.mark.parametrize("name", ["<b>x</b>", "a_b&c%{^}", "=1+1", "a,b"])
def test_names_stay_text_in_every_format(name):
    exog = DATA[["a"]].set_axis([name], axis=1)
    table = pm.PartialSplineModel(DATA.level, exog, smooth=DATA.t.rename(name)).fit().summary()
    assert table.as_text().count(name) == 2 and "<b>" not in table.as_html()
    assert "a_b" not in table.as_latex() and "<b>" not in table.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(table.as_csv())) for cell in row]
    assert cells.count(f"'{name}" if name.startswith("=") else name) == 2


def test_fits_stand_beside_ols_in_other_packages_tables():
    fits = [sm.OLS.from_formula("level ~ a + b", DATA).fit(), *map(fitted, [*MODELS, "sparse"])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        tables = [
            summary_col(fits, float_format="%.3f").as_text(),
            pytest.importorskip("stargazer.stargazer").Stargazer(fits).render_html(),
            pytest.importorskip("maketables").ETable(fits).make("tex"),
        ]
    for table in tables:
        assert all(f"{fit.params['b']:.3f}" in table for fit in fits)


@every_fit
def test_plots_show_the_fit(kind):
    fit = fitted(kind)
    _, ax = plt.subplots()
    assert fit.plot_iterates("b", ax=ax) is ax.figure
    gaps = (fit.iterates.b - fit.params["b"]) / fit.bse["b"]
    assert_allclose(ax.lines[1].get_ydata(), gaps)
    assert fit.plot_coefficients().axes[0].get_yticklabels()[-1].get_text() == fit.selected[-1]
    if kind != "profile":
        x, y = fit.plot_nuisance().axes[0].lines[0].get_data()
        assert_allclose(y[np.isfinite(y)], fit.nuisance(x)[np.isfinite(y)])
    if kind != "case_control":
        x, y = fit.plot_profile("b").axes[0].lines[0].get_data()
        assert y[3] == pytest.approx(fit.lr_test({"b": x[3]}).statistic)
    if kind == "sparse":
        assert fit.plot_path().axes[0].lines[-1].get_xdata()[0] == fit.alpha
    plt.close("all")
