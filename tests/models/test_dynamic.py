"""Dynamic panels, against plm, a slow implementation of the moments, and invariances."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pelmodels as pm
from tests import oracle, toys
from tests.reference import dataset
from tests.studies.dynamic_panels import LAG, gmm, panel

DATA = panel(np.random.default_rng(0), 300, 5, feedback=0.0, controls=4).drop(columns=LAG)
PLAIN = panel(np.random.default_rng(1), 200, 5, controls=4)
LONG = panel(np.random.default_rng(2), 60, 14, controls=4)
FORMULA = "y ~ lag(y, 1) + x + w0"


def build(formula=FORMULA, data=DATA, **options):
    return pm.DynamicPanelModel.from_formula(
        formula, data, **{"groups": "id", "time": "t"} | options
    )


def moments(model):
    theta = np.linspace(0.2, 0.7, len(model.exog_names))
    return pd.DataFrame(model.momcond(theta), columns=[z.name for z in model._all_instruments[0]])


def assert_same(first, second):
    assert_allclose(first.params, second.params, rtol=1e-6, atol=1e-8)
    assert_allclose(first.bse, second.bse, rtol=1e-5)
    assert first.serial_test().statistic == pytest.approx(second.serial_test().statistic, rel=1e-5)


def employment(terms, **options):
    data = dataset("empl_uk")
    data[["n", "w", "k", "ys"]] = np.log(data[["emp", "wage", "capital", "output"]])
    return build(f"n ~ {terms}", data, groups="firm", time="year", **options)


ARELLANO_BOND = "lag(n, 1) + lag(n, 2) + w + lag(w, 1) + k + ys + lag(ys, 1)"


class TestMoments:
    @pytest.mark.parametrize(
        ("terms", "options", "expected"),
        [
            (ARELLANO_BOND, {"time_effects": True}, [0.474151, -0.052967, 38, 30.1125]),
            (
                "lag(n) + w",
                {"predetermined": "w", "max_lag": 3},
                [0.555414, -1.472502, 33, 45.3713],
            ),
            (
                "lag(n) + np.log(wage)",
                {"endogenous": "wage", "collapse": True, "time_effects": True},
                [0.699523, 0.052906, 21, 23.1578],
            ),
            ("0 + lag(n) + lag(n, 2)", {"system": True}, [1.301060, -0.333746, 34, 67.8200]),
        ],
    )
    def test_two_step_gmm_is_plms(self, terms, options, expected):
        # From plm_empl_uk.R, with plm 2.6.2.
        _, params, statistic = gmm(model := employment(terms, **options))
        assert_allclose(params[:2], expected[:2], atol=1e-6)
        assert_allclose([moments(model).shape[1], statistic], expected[2:], atol=1e-4)

    @settings(max_examples=8)
    @given(
        st.integers(0, 99),
        st.sampled_from(["endogenous", "predetermined"]),
        st.booleans(),
        st.booleans(),
        st.sampled_from([None, 2, 3]),
    )
    def test_they_are_those_of_a_loop(self, seed, role, system, collapse, max_lag):
        rng = np.random.default_rng(seed)
        data = panel(rng, 150, 6, feedback=0.0, controls=3).sample(frac=1, random_state=seed)
        data = data.assign(x=data.x.mask(rng.random(len(data)) < 0.05), t=1990 + 5 * data.t)
        options = {role: "x", "system": system, "collapse": collapse, "max_lag": max_lag}
        found = moments(build("y ~ 0 + lag(y, 1) + x + w0", data, **options))
        expected, cells = {}, data.set_index(["id", "t"]).to_dict("index")
        for subject in range(150):
            y, x, w = (
                {t: cells.get((subject, t), {}).get(k, np.nan) for t in range(1950, 2020, 5)}
                for k in ("y", "x", "w0")
            )
            errors = {t: y[t] - 0.2 * y[t - 5] - 0.45 * x[t] - 0.7 * w[t] for t in [*y][1:]}
            own = []
            for t in range(1990, 2020, 5):
                change, at = errors[t] - errors[t - 5], "" if collapse else f"[{t}]"
                own.append(("w0", (w[t] - w[t - 5]) * change))
                for name, v, first in (("y", y, 2), ("x", x, 1 + (role == "endogenous"))):
                    for k in range(first, (max_lag or 5) + 1):
                        own.append((f"lag({name}, {k}){at}", v[t - 5 * k] * change))
                    step = v[t - 5 * (first - 1)] - v[t - 5 * first]
                    label = f"lag({name}, 1)" if first == 2 else name
                    own += [(f"diff({label}){at} [level]", step * errors[t])] * system
            for name, value in own:
                if not np.isnan(value):
                    sums = expected.setdefault(name, {})
                    sums[subject] = sums.get(subject, 0) + value
        expected = pd.DataFrame(expected).fillna(0).sort_index()
        assert sorted(found) == sorted(expected)
        assert_allclose(found[found.any(axis=1)], expected[found.columns], atol=1e-9)

    def test_the_fit_minimises_the_definition(self):
        model = build("y ~ lag(y, 1) + w0", PLAIN, system=True)
        res = model.fit()
        params, statistic = oracle.profile(model.momcond, gmm(model)[1])
        assert_allclose(res.params, params, atol=1e-4)
        assert res.statistic == pytest.approx(statistic, abs=1e-5)
        assert res.cov_type == "jackknife"

    def test_those_of_a_few_subjects_are_left_out(self):
        early = PLAIN[(PLAIN.t > 0) | (PLAIN.id < 3)]
        res = build("y ~ lag(y, 1) + w0", early).fit()
        assert res.converged
        assert "lag(y, 4)[4]" not in res.moment_names
        assert "too few subjects have" in " ".join(res._notes())


class TestInputs:
    @pytest.mark.parametrize("engine", toys.ENGINES)
    def test_row_order_labels_and_units_are_immaterial(self, engine):
        changed = DATA.sample(frac=1, random_state=0).set_axis([7] * len(DATA))
        changed = changed.assign(id="firm " + changed.id.astype(str), y=1e6 * changed.y)
        before, options = changed.copy(), {"predetermined": "x", "time_effects": True}
        with toys.formula_engine(engine):
            res = build(data=changed, **options).fit()
        expected = build(**options).fit()
        assert_allclose(res.tvalues, expected.tvalues, rtol=1e-5)
        pd.testing.assert_frame_equal(changed, before)

    @pytest.mark.parametrize(
        "times",
        [
            pd.date_range("2001-01-31", periods=5, freq="ME"),
            pd.date_range("1999-07-01", periods=5, freq="12MS", tz="Europe/London"),
            pd.date_range("2001-02-20", periods=5, freq="7D"),
            pd.period_range("2001Q3", periods=5, freq="Q"),
            pd.CategoricalIndex(list("vwcba"), list("vwcba"), ordered=True),
            pd.Index(np.round(2000 + np.arange(5) / 12, 3)),
        ],
    )
    def test_kinds_of_time(self, times):
        assert_allclose(moments(build(data=DATA.assign(t=times[DATA.t]))), moments(build()))

    def test_arrays_recognise_a_lag_by_its_values(self):
        expected = build("y ~ lag(y, 1) + w0", PLAIN).fit()
        for rows in (PLAIN, PLAIN.dropna()):
            columns = (rows[k].to_numpy() for k in ("y", [LAG, "w0"], "id", "t"))
            assert_same(pm.DynamicPanelModel(*columns).fit(), expected)
        assert_same(build("y ~ old + w0", PLAIN.assign(old=PLAIN[LAG])).fit(), expected)
        centred = build("y ~ center(old) + w0", PLAIN.assign(old=PLAIN[LAG]))
        assert centred._layout.instrumented == [0]

    @pytest.mark.parametrize(
        ("terms", "options", "instruments"),
        [
            ("lag(x, 2)", {"endogenous": "x"}, {"x": 2}),
            ("lag(np.exp(x / 9))", {"predetermined": "np.exp(x/9)"}, {"np.exp(x / 9)": 1}),
            ("lag(x, 1)", {"endogenous": "lag(x, 1)"}, {"lag(x, 1)": 2}),
            ("x + lag(x, 1) + x:w0", {"endogenous": ["x"]}, {"x": 2, "x:w0": 2}),
            ("I(lag(y, 1) ** 2) + lag(y, 1):w0", {}, {"I(lag(y, 1) ** 2)": 1, "lag(y, 1):w0": 1}),
            ("center(x)", {"endogenous": "x"}, {"center(x)": 2}),
            ("lag(x, 1) + w0", {"endogenous": LAG}, {}),
        ],
    )
    def test_what_is_made_of_an_endogenous_variable_gets_instruments(
        self, terms, options, instruments
    ):
        variables = build(f"y ~ lag(y, 1) + {terms}", **options)._layout.variables
        assert {name: first for name, first, _ in variables} == {"y": 2, **instruments}

    def test_only_gaps_in_the_data_count_as_missing(self):
        assert build(data=PLAIN, formula="y ~ lag(y, 1) + w0", missing="raise").fit().nobs == 600
        gappy = PLAIN.assign(w0=PLAIN.w0.mask((PLAIN.t == 3) & (PLAIN.id < 10)))
        res = build("y ~ lag(y, 1) + lag(w0 > 0, 1)", gappy).fit()
        assert (res.nobs, res.model._dataset.dropped) == (590, 10)
        with pytest.raises(pm.InputError, match=r"missing values .* in w0"):
            build("y ~ lag(y, 1) + lag(w0, 1)", gappy, missing="raise")

    @pytest.mark.parametrize(
        ("changes", "message"),
        [
            ({"data": pd.concat([DATA, DATA[:1]])}, "Subject 0 has more than one row at time 0"),
            ({"data": DATA[DATA.t < 1]}, "too few periods"),
            ({"data": DATA[DATA.t < 2]}, "too few periods.*needs 3 in a row"),
            ({"data": DATA.assign(t=DATA.t.map({0: 0, 1: 3, 2: 7, 3: 12, 4: 14}))}, "number the"),
            ({"data": DATA.assign(t=np.sqrt(DATA.t))}, "equal steps"),
            ({"data": DATA.assign(t="wave " + DATA.t.astype(str))}, "time must be finite numbers"),
            ({"data": DATA[DATA.id < 3]}, "subjects are too few"),
            ({"time": None}, "time must give the period"),
            ({"formula": "y ~ lag(y, -1)"}, "a whole number"),
            ({"formula": "y ~ lag(y, [1, 2])"}, "a term of its own"),
            ({"formula": "y ~ lag(y, 0) + x"}, "the response itself"),
            ({"formula": "y ~ lag(y, 1:2)"}, "has a range.*a term of its own"),
            ({"formula": "y ~ lag(y) + [x ~ w0]"}, "Instruments in"),
            ({"data": DATA.assign(y=DATA.id)}, "never changes within a subject"),
            ({"formula": "y ~ 1"}, "no regressor"),
            ({"formula": "y ~ lag(y) + I(id + t / 7 - t / 7)"}, "Differencing removes I"),
            ({"formula": "y ~ lag(y) + C(t)"}, "time_effects=True"),
            ({"formula": "y ~ lag(y) + t", "time_effects": True}, "Not identified: t;"),
            ({"formula": "y ~ lag(y) + lag(y, 2) + lag(y, 3)", "max_lag": 2}, "max_lag is too low"),
            ({"endogenous": "xx"}, "got 'xx'. Did you mean 'x'"),
            ({"endogenous": "x", "predetermined": ["x"]}, "x is both"),
            ({"max_lag": 1}, "max_lag must be"),
            ({"groups": ["id", "t"]}, "clusters the subjects"),
            ({"freq_weights": "t"}, "counts subjects"),
        ],
    )
    def test_errors_name_their_cause(self, changes, message):
        with pytest.raises(pm.InputError, match=message):
            build(**changes).fit()

    def test_a_shift_across_subjects_or_gaps_warns(self):
        for shifted in (DATA.y.shift(), DATA.groupby("id").y.shift()):
            with pytest.warns(pm.SpecificationWarning, match="old comes from another subject or"):
                build("y ~ old", DATA.assign(old=shifted))

    def test_a_model_without_a_lag_warns_and_is_least_squares_on_differences(self):
        with pytest.warns(pm.SpecificationWarning, match="No regressor is a lag"):
            res = build("y ~ w0", PLAIN).fit()
        changes = PLAIN.groupby("id").diff().dropna(subset="y")
        peer = pm.LinearModel(changes.y, changes[["w0"]], groups=PLAIN.id[changes.index])
        assert_allclose(res.bse, peer.fit(cov_type="jackknife").bse)
        assert_allclose(res.params, peer.fit().params)


class TestDependence:
    def test_frequencies_repeat_subjects(self):
        data = DATA.assign(times=DATA.id % 3)
        twice = data[data.times == 2]
        repeated = pd.concat([data[data.times > 0], twice.assign(id=twice.id + 1000)])
        res, expected = build(data=data, freq_weights="times").fit(), build(data=repeated).fit()
        assert_same(res, expected)
        assert res.nobs == expected.nobs

    def test_weights_multiply_the_moments(self):
        data = PLAIN.assign(size=1 + PLAIN.id % 4)
        ratios = moments(build("y ~ lag(y)", data, weights="size")) / moments(
            build("y ~ lag(y)", data)
        )
        assert_allclose(ratios, np.resize([1, 2, 3, 4], ratios.shape[::-1]).T / 2.5)

    @pytest.mark.parametrize("clusters", [100, 12])
    def test_copies_within_a_cluster_add_nothing(self, clusters):
        data = DATA.assign(region=DATA.id % clusters)
        doubled = pd.concat([data, data.assign(id=data.id + 1000)])
        once, twice = (build(data=d, groups=["id", "region"]).fit() for d in (data, doubled))
        assert_same(once, twice)
        assert once.serial_test().df == clusters - 1
        assert "No. Subjects:" in str(once.summary())


class TestSerialCorrelation:
    def test_it_is_arellano_and_bonds_statistic(self):
        model = build("y ~ lag(y, 1) + w0", PLAIN)
        res = model.fit()
        changes = PLAIN.groupby("id").diff()[PLAIN.t > 1]
        design = changes[[LAG, "w0"]].to_numpy().reshape(200, 3, 2)
        errors = changes.y.to_numpy().reshape(200, 3) - design @ res.params.to_numpy()
        values = model.momcond(res.params)
        slopes = oracle.differences(
            lambda theta: model.momcond(theta).sum(0), res.params.to_numpy()
        )
        weighted = np.linalg.solve(values.T @ values, slopes)
        effects = -values @ weighted @ np.linalg.inv(slopes.T @ weighted)
        for order in (1, 2):
            products = (errors[:, order:] * errors[:, :-order]).sum(axis=1)
            terms = products - effects @ np.einsum(
                "it,itk->k", errors[:, :-order], design[:, order:]
            )
            expected = products.sum() / terms.std(ddof=1) / np.sqrt(200)
            assert res.serial_test(order).statistic == pytest.approx(expected)
        assert res.serial_test(1).pvalue < 1e-6 < 0.05 < res.serial_test().pvalue
        with pytest.raises(pm.UnsupportedError, match="too few periods"):
            res.serial_test(3)

    def test_it_finds_a_moving_average_whose_nearest_lags_are_invalid(self):
        rng = np.random.default_rng(0)
        shocks, y = rng.normal(size=(3000, 27)), np.zeros((3000, 27))
        for t in range(1, 27):
            y[:, t] = 0.5 * y[:, t - 1] + shocks[:, t] + 0.6 * shocks[:, t - 1]
        subject, period = np.indices((3000, 7)).reshape(2, -1)
        model = build("y ~ lag(y, 1)", {"y": y[:, 20:].ravel(), "id": subject, "t": period})
        assert "seem serially correlated" in " ".join(model.fit("cue")._notes())
        res = model.fit_regularized(doubtful="lag(y, 2)")
        assert res.invalid_moments == [f"lag(y, 2)[{t}]" for t in range(2, 7)]
        assert res.params[LAG] == pytest.approx(0.5, abs=0.08)


class TestSelection:
    def test_too_many_moments_are_refused_or_warned_of(self):
        with pytest.raises(pm.TooLargeError, match=r"78 moments for 60 subjects.*fit_regularized"):
            build("y ~ lag(y, 1)", LONG).fit()
        with pytest.warns(pm.InferenceWarning, match="33 moments are too many for 60 subjects"):
            build("y ~ lag(y, 1)", LONG, max_lag=4).fit()
        assert build("y ~ lag(y, 1)", LONG, max_lag=4, collapse=True).fit().converged

    @pytest.mark.parametrize("system", [False, True])
    def test_moments_and_controls_are_selected(self, system):
        model = build("y ~ lag(y, 1) + w0 + w1 + w2 + w3", LONG, system=system)
        res = model.fit_regularized()
        assert res.selected[system:] == [LAG, "w0", "w1", "w2"]
        assert "lag(y, 2)[pooled]" in res.selected_moments
        assert len(res.selected_moments) < 15
        lower, upper = res.projected([LAG]).conf_int().iloc[0]
        assert 0.3 < lower < 0.5 < upper < 0.7

    @pytest.mark.parametrize("system", [False, True])
    def test_pooling_keeps_the_span_of_the_moments(self, system):
        data = panel(np.random.default_rng(0), 80, 9)
        model = build("y ~ lag(y, 1)", data, system=system, time_effects=True)
        single, pooled = moments(model), moments(model.fit_regularized().model)
        assert single.shape == pooled.shape
        assert np.linalg.matrix_rank(np.hstack([single, pooled])) == single.shape[1]

    def test_the_pooled_fit_is_free_of_the_origin(self):
        fits = [
            build("y ~ lag(y, 1)", LONG.assign(y=LONG.y + c)).fit_regularized() for c in (0, 99)
        ]
        assert_same(*fits)

    def test_level_moments_are_found_false_away_from_the_steady_state(self):
        data = panel(np.random.default_rng(3), 3000, 5)
        shift = np.random.default_rng(4).normal(size=3000)[data.id]
        data["y"] += 3 * shift * (1 - 0.5**data.t)
        res = build("y ~ lag(y, 1)", data, system=True).fit_regularized(doubtful="level")
        assert res.invalid_moments == [f"diff({LAG})[{t}] [level]" for t in (2, 3, 4)]
        assert res.params[LAG] == pytest.approx(0.5, abs=0.05)

    def test_the_plateau_of_a_weak_instrument_is_no_rival(self):
        assert build("y ~ lag(y, 1) + w0 + w1 + w2", PLAIN[PLAIN.t < 3]).fit().params[LAG] < 1

    def test_a_minimum_past_infinity_is_found(self):
        # The descent from GMM runs off to +∞, where the statistic is 25.43.
        data = panel(np.random.default_rng([4217779514, 45]), 100, 7, 0.8)
        with pytest.warns(pm.InferenceWarning, match="nearly flat out to infinity"):
            res = build("y ~ lag(y, 1)", data).fit()
        assert any(lower < 0.8 < upper for lower, upper in res.conf_set(LAG))
        assert res.converged
        assert -10 < res.params[LAG] < -1
        assert res.statistic < 24

    def test_rival_minima_are_told(self):
        with pytest.warns(pm.InferenceWarning, match=r"rival minima.* 0\.261 .* -0\.18 "):
            res = employment(ARELLANO_BOND, time_effects=True).fit()
        assert (res.nobs, res.n_independent) == (611, 140)
        assert "rival minima" in str(res.summary())


class TestResults:
    @pytest.mark.parametrize("system", [False, True])
    def test_predictions(self, system):
        res = build(system=system, time_effects=True).fit()
        assert_allclose(res.resid.groupby(DATA.id).mean(), 0, atol=1e-10)
        found = res.predict(DATA.sample(frac=1, random_state=0))
        assert_allclose(found[res.fittedvalues.index], res.fittedvalues)
        assert found[DATA.t == 0].isna().all()
        before, row = DATA[DATA.t.diff() == 1].index[0] - np.array([1, 0])
        regressors = [DATA.y[before], DATA.x[row], DATA.w0[row]]
        effects = res.effects["id"][DATA.id[row]] + res.effects["t"][DATA.t[row]]
        mean = res.params.get("Intercept", 0) + res.params[[LAG, "x", "w0"]] @ regressors
        assert found[row] == pytest.approx(mean + effects)
        assert np.ptp(res.effects["t"][1:].to_numpy() - res.params.filter(like="t[")) < 1e-10
        assert res.t_test("t").effect.shape == (3,)

    def test_predictions_from_arrays(self):
        rows = PLAIN.dropna()
        res = pm.DynamicPanelModel(rows.y, rows[[LAG, "w0"]], rows.id, rows.t).fit()
        assert_allclose(res.predict(rows, absorb=rows.id), res.fittedvalues)
        assert_allclose(res.model.predict(res.params), res.fittedvalues)
        with pytest.raises(pm.InputError, match="Pass absorb= with the id"):
            res.predict(rows)

    @pytest.mark.parametrize("engine", toys.ENGINES)
    @pytest.mark.parametrize("call", ["fit", "fit_regularized"])
    def test_saving(self, engine, call):
        data = PLAIN if call == "fit" else LONG
        with toys.formula_engine(engine):
            res = getattr(build("y ~ lag(y, 1) + w0 + w1", data, time_effects=True), call)()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pm.InferenceWarning)
            file, text = io.BytesIO(), str(res.summary(names=[LAG]))
            res.save(file, remove_data=True)
            whole, bare = pickle.loads(pickle.dumps(res)), pm.load(io.BytesIO(file.getvalue()))
            for loaded in (whole, bare):
                assert str(loaded.summary(names=[LAG])) == text
                assert_allclose(loaded.predict(data), res.predict(data))
        assert bare.model.endog is None
        assert bare.model._history is None
