import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import pelmodels as pm
from tests import toys

NAMES = ["<b>x</b>", "a_b&c%{^}", "=1+1", 'a,"b"', "[1]~\\x$#|*", "größe αΔ", "年龄 доход", "a--b`"]


def rows(table):
    return {row[0]: row[1:] for row in csv.reader(io.StringIO(table.as_csv()))}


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
    tables += [pm.compare({"#1": awkward, "#2": sparse}, intervals="wald")]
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
    assert x0 == ["x0", "", "", f"{wide.params.x0:.4f}"]
    assert x0_ends == ["", "", "", ends(wide, "x0", "projected")]
    pvalues = [f"{res.overid_test().pvalue:.3f}" for res in (sparse, iv, wide)]
    assert rows(table)["Overid. p-value"] == pvalues
    assert "SCAD, IV" not in str(table) and "Those of SCAD ignore selection" in str(table)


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
