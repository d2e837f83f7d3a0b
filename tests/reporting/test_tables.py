import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import pelmodels as pm
from tests import toys

NAMES = ["<b>x</b>", "a_b&c%{^}", "=1+1", 'a,"b"', "[1]~\\x$#|*", "größe αΔ", "年龄 доход", "a--b`"]


def rows(table):
    """The first row under each name."""
    found = {}
    for name, *cells in csv.reader(io.StringIO(table.as_csv())):
        found.setdefault(name, cells)
    return found


def words(table):
    return " ".join(str(table).split())


@pytest.fixture(scope="module")
def awkward(data):
    exog = data[["d", "w", "z1", "z2", "noise", "a", "b", "c"]].set_axis(NAMES, axis=1)
    return pm.LinearModel(data.y.rename("y_1 <&>"), exog).fit()


def test_each_format_has_the_numbers_of_least_squares(plain, data):
    ols = smf.ols("y ~ level + d + w + noise", data).fit(cov_type="HC0")
    cells = [f"{ols.params.d:.4f}", f"{ols.bse.d:.3f}", f"{ols.tvalues.d:.3f}", "0.000"]
    cells += [f"{end:.3f}" for end in ols.conf_int().loc["d"]]
    table = plain.summary()
    assert ["d", *cells] in [line.split() for line in str(table).splitlines()]
    assert rows(table)["d"] == cells
    assert " & ".join(["d", *cells]) in table.as_latex()
    assert "".join(f"<td>{cell}</td>" for cell in cells) in table._repr_html_()


def test_html_is_well_formed(awkward):
    page = ElementTree.fromstring(f"<div>{awkward.summary(title='<i>').as_html()}</div>")
    assert {*NAMES, "<i>", "y_1 <&>"} <= {element.text for element in page.iter()}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, sparse, wide, data, tmp_path):
    tables = [awkward.summary(title="50% of $1"), sparse.summary(), wide.summary()]
    tables += [pm.compare({"#1": awkward} | dict.fromkeys("abcd", sparse), intervals="wald")]
    tables += [toys.MODELS["structural"](data).fit().summary()]
    body = "\n\n".join(table.as_latex() for table in tables)
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "tables.tex").write_text(f"{preamble}\n{body}\n\\end{{document}}\n", "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "tables.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout
    assert "年龄" in body


def test_small_and_large_numbers_keep_their_digits(data):
    res = toys.MODELS["linear"](data.assign(d=data.d * 1e-7, w=data.w * 1e7)).fit()
    printed = [float(rows(res.summary())[name][0]) for name in ("d", "w")]
    assert_allclose(printed, res.params[["d", "w"]], rtol=1e-3)


def test_unselected_terms(sparse, wide):
    assert rows(sparse.summary())["noise"] == ["0", *"-----"]
    assert "ignore selection" in str(sparse.summary())
    assert [name for name in rows(wide.summary()) if name.startswith("x")] == ["x0", "x1", "x2"]
    assert "57 coefficients that were not selected" in str(wide.summary())
    assert len(wide.summary_frame()) == 61


def test_shrunken_estimates_are_named(plain):
    lasso = plain.model.fit_regularized(penalty="lasso", alpha=0.1, penalty_weights={"w": 0})
    assert "shrinkage of d toward zero. Pass" in words(lasso.summary(names=["d", "w"]))
    for res in (plain.model.fit_regularized(alpha=0.2), lasso.refit()):
        assert "ignore selection. Pass" in words(res.summary(names="d"))


def test_the_tables_of_a_summary_have_one_width(data):
    res = toys.MODELS["iv"](data, groups="subject").fit(cov_type="jackknife")
    text = str(res.summary())
    assert {len(line) for line in text.splitlines() if line.startswith("==")} == {78}
    assert "Clustered by: subject" in words(text) and "First stage" in text


def test_eform_gives_ratios_and_keeps_the_tests(data):
    res = toys.MODELS["glm"](data).fit()
    peer = smf.glm(res.model.formula, data, family=sm.families.Poisson()).fit(cov_type="HC0")
    ratios = np.exp(peer.params)
    expected = [
        ratios,
        ratios * peer.bse,
        peer.tvalues,
        peer.pvalues,
        *np.exp(peer.conf_int()).T.values,
    ]
    assert_allclose(res.summary_frame(eform=True).T, expected, rtol=1e-5)
    table = res.summary(intervals="wilks", eform=True)
    ends = [f"{end:.3f}" for end in np.exp(res.conf_int(method="wilks").loc["w"])]
    assert rows(table)["w"][0] == f"{ratios.w:.4f}" and rows(table)["w"][-2:] == ends
    assert "exp(coef) is the rate ratio" in words(table)
    assert rows(pm.compare([res], eform=True))["w"] == [f"{ratios.w:.4f}"]
    with pytest.raises(pm.InputError, match="eform"):
        res.summary(eform="odds")


def test_eform_reaches_every_table_of_a_selection(sparse):
    table, ratio = sparse.summary(eform=True), np.exp(sparse.projected("d").params.item())
    assert rows(table)["noise"] == ["1.0000", *"-----"]
    assert {row[0]: row[1] for row in table.tables[-1].data}["d"] == f"{ratio:.4f}"
    frame = sparse.summary_frame(intervals="projected", names="d", eform=True)
    assert frame["projected"].item() == pytest.approx(ratio)
    named = sparse.model.fit_regularized(targets="d")
    assert rows(named.summary(eform=True))["d"][0] == f"{np.exp(named.projected().params.d):.4f}"


def test_projected_summary(wide):
    names = ["x0", "x7"]
    frame = wide.summary_frame(intervals="projected", names=names, adjust="holm")
    assert_allclose(frame.iloc[:, -2:], wide.conf_int(method="projected", names=names))
    pvalues = [wide.lr_test(f"{name} = 0", method="projected").pvalue for name in names]
    assert_allclose(frame["P>LR"], pvalues, rtol=1e-5)
    assert_allclose(frame["P adj"], [2 * pvalues[0], pvalues[1]], rtol=1e-5)


def test_compare(sparse, iv, wide):
    table = pm.compare({"SCAD": sparse, "IV": iv, "wide": wide}, alpha=0.1, names=["d", "x0"])
    _, header, d, d_ends, x0, x0_ends, *_ = csv.reader(io.StringIO(table.as_csv()))

    def ends(res, name, method):
        return "[{:.3f}, {:.3f}]".format(*res.conf_int(0.1, method, [name]).iloc[0])

    assert header == ["", "SCAD", "IV", "wide"]
    assert d == ["d", f"{sparse.params.d:.4f}", f"{iv.params.d:.4f}", ""]
    assert d_ends == ["", ends(sparse, "d", "wilks"), ends(iv, "d", "wilks"), ""]
    assert x0 == ["x0", "", "", f"{wide.projected('x0').params.item():.4f}"]
    assert x0_ends == ["", "", "", ends(wide, "x0", "projected")]
    pvalues = [f"{res.overid_test().pvalue:.3f}" for res in (iv, wide)]
    assert rows(table)["Overid. p-value"][1:] == pvalues
    assert "SCAD, IV" not in str(table) and "Those of SCAD ignore selection" in str(table)


def test_compare_shows_effects_clusters_and_the_first_stage(plain, data):
    data = data.assign(size=1 + data.visit)
    fixed = pm.LinearModel.from_formula("y ~ d | subject + visit", data, groups="subject").fit()
    formula = "y ~ w + [d ~ z1 + z2] | visit"
    iv = pm.IVModel.from_formula(formula, data, groups=["subject", "visit"], weights="size").fit()
    found = rows(pm.compare([plain, fixed, iv], names="d", intervals="wald"))
    assert found["subject effects"] == ["No", "Yes", "No"]
    assert found["visit effects"] == ["No", "Yes", "Yes"]
    assert found["Clusters"] == ["", "30 (subject)", "30 (subject), 4 (visit)"]
    assert found["Weights"] == ["", "", "size"]
    assert found["Within R-squared"][1] == f"{fixed.rsquared_within:.3f}"
    assert found["First-stage F, robust"] == ["", "", f"{iv.first_stage().robust_f.item():.2f}"]
    assert not {"Clusters", "Overid. df"} & rows(pm.compare([plain], names="d")).keys()


def test_compare_shows_a_dynamic_panel_with_its_tests():
    options = {"groups": "subject", "time": "visit", "time_effects": True}
    res = pm.DynamicPanelModel.from_formula("y ~ lag(y, 1) + d", toys.frame(), **options).fit()
    found = rows(pm.compare([res], intervals="wald"))
    assert found["subject effects"] == found["visit effects"] == ["Yes"]
    assert found["AR(1) p-value"] == [f"{res.serial_test(1).pvalue:.3f}"]


def test_compare_flags_a_failure_and_refuses_other_results(iv, data):
    with pytest.warns(pm.ConvergenceWarning):
        failed = iv.model.fit(maxiter=1)
    assert "Did not converge: (2)" in str(pm.compare([iv, failed], names=["d"]))
    with pytest.raises(pm.InputError, match="summary_col"):
        pm.compare([iv, smf.ols("y ~ d", data).fit()])
    with pytest.raises(pm.InputError, match="1 entries, for 2 fits"):
        pm.compare([iv, iv], intervals=["wald"])


class TestBesideLeastSquares:
    @pytest.fixture
    def ols(self, data):
        return smf.ols("y ~ d + w", data).fit()

    @staticmethod
    def stargazer(fits):
        return pytest.importorskip("stargazer.stargazer").Stargazer(fits).render_latex()

    @pytest.mark.parametrize("kind", toys.MODELS)
    def test_each_model(self, ols, data, kind):
        res = toys.MODELS[kind](data).fit()
        tables = [summary_col([ols, res], float_format="%.3f").as_text()]
        tables.append(self.stargazer([ols, res]))
        tables.append(pytest.importorskip("maketables").ETable([ols, res]).make("tex"))
        for table in tables:
            for fit in (ols, res):
                assert f"{fit.params.iloc[0]:.3f}" in table and f"({fit.bse.iloc[0]:.3f})" in table

    def test_an_unselected_coefficient_gets_no_stars(self, plain, sparse):
        line = re.search(r"^ noise &.*", self.stargazer([plain, sparse]), re.MULTILINE).group()
        assert line.split("&")[2].strip(" \\") == ""
        assert "0.0000*" not in summary_col([plain, sparse], stars=True).as_text()

    def test_a_fit_from_arrays(self, ols, data):
        res = pm.LinearModel(data.y.to_numpy(), data[["d", "w"]].to_numpy()).fit()
        assert f" x1 & & {res.params[0]:.3f}" in self.stargazer([ols, res])
