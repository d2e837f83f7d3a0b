import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pelmodels as pm
from pelmodels.inputs.formulas import lavaan, syntax
from tests import toys

DATA = toys.frame(60)


def text_at_caret(error):
    line, caret = str(error.value).splitlines()[-2:]
    return line[caret.index("^") :]


@pytest.mark.parametrize(
    ("formula", "rest"),
    [
        ("y ~ w + d ~ z1]", "]"),
        ("y ~ w + [d ~ z1)", ")"),
        ("y ~ w [d ~ z1]", "[d ~ z1]"),
        ("y ~ [d ~ z1] w", " w"),
        ("y ~ w - [d ~ z1]", "[d ~ z1]"),
        ("y ~ [d ~ z1] + [w ~ z2]", "[w ~ z2]"),
        ("y ~ w + [d + z1]", "d + z1]"),
        ("y ~ w + [d ~ z1 ~ z2]", "~ z2]"),
        ("y ~ w + [d ~ ]", "]"),
        ("y ~ w + [ ~ z1]", "~ z1]"),
        ("y ~ Q('w) + [d ~ z1]", "'w) + [d ~ z1]"),
        ("y ~ w + d", ""),
    ],
)
def test_iv_errors_show_the_place(formula, rest):
    with pytest.raises(pm.FormulaError) as error:
        pm.IVModel.from_formula(formula, DATA)
    assert text_at_caret(error) == rest


def test_operators_in_quotes_and_numbers_do_not_split_terms():
    found = syntax.outline("y ~ Q('a + [b | c]') + I(1e-3 * x[0]) + [`d ~ e` ~\n z]", "required")
    assert found["exog"] == [("+", "Q('a + [b | c]')"), ("+", "I(1e-3 * x[0])")]
    assert (found["endogenous"], found["instrument"]) == ([("+", "`d ~ e`")], [("+", "z")])


@pytest.mark.parametrize(
    ("text", "rest"),
    [
        ("f = a + b + c", "= a + b + c"),
        ("f =~ a + b c", "c"),
        ("f =~ a + b + c\nf ~ 1", "1"),
        ("f =~ a + b + a", "a"),
        ("f =~ f + b + c", "f + b + c"),
        ("f =~ a + start(1)*b + c", "(1)*b + c"),
        ("f =~ a + l*b + c; k := 2*l", ":= 2*l"),
        ("f =~ 1e999*a + b + c", "1e999*a + b + c"),
        ("f =~ 1e-200*a + 1e50*c + z1", "1e-200*a + 1e50*c + z1"),
    ],
)
def test_structural_errors_show_the_place(text, rest):
    with pytest.raises(pm.FormulaError) as error:
        pm.StructuralModel.from_formula(text, DATA)
    assert text_at_caret(error) == rest


# From lavaanify(text, auto=TRUE, model.type="sem", fixed.x=FALSE) in lavaan 0.6.14.
@pytest.mark.parametrize(
    ("text", "free"),
    [
        (
            "f =~ a + b; g =~ c + e # two factors",
            "f=~b g=~e a~~a b~~b c~~c e~~e f~~f g~~g f~~g",
        ),
        ("f =~ NA*a +\n b + c\nf ~~ 1*f", "f=~a f=~b f=~c a~~a b~~b c~~c"),
        ("f =~ l*a + l*b + c", "f=~c a~~a b~~b c~~c f~~f"),
        ("y + d ~ w + z1", "y~w d~w y~z1 d~z1 y~~y d~~d w~~w z1~~z1 y~~d w~~z1"),
        ("g =~ c; h =~ g", "h~~h"),
    ],
)
def test_free_parameters_are_those_of_lavaan(text, free):
    table = lavaan.with_defaults(lavaan.parse(text))
    found = {s.left + s.operator + s.right for s in table if not isinstance(s.modifier, float)}
    assert found == set(free.split())


def test_a_saturated_path_model_is_least_squares():
    res = pm.StructuralModel.from_formula("y ~ d + w", DATA).fit()
    design = np.column_stack([DATA.d, DATA.w, np.ones(60)])
    expected = np.linalg.lstsq(design, DATA.y, rcond=None)[0][:2]
    np.testing.assert_allclose(res.params[["y~d", "y~w"]], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "text", "tokens"),
    [
        (pm.IVModel, "y ~ w + [ d ~ z1 + z2 ]", 'd level ~ + - [ ] ( ) : * . 0 1 ** " ` { | \\ C('),
        (pm.StructuralModel, "f =~ a + b + c ; f ~ w", "g a =~ ~ ~~ + * ; NA* 0* l* 1 # ` ( é"),
    ],
)
@settings(max_examples=150)
@given(data=st.data())
def test_any_text_gives_a_model_or_an_error_of_ours(model, text, tokens, data):
    words = text.split()
    for _ in range(data.draw(st.integers(1, 3))):
        place, gone = data.draw(st.integers(0, len(words))), data.draw(st.integers(0, 1))
        words[place : place + gone] = [data.draw(st.sampled_from(["", *tokens.split()]))]
    with contextlib.suppress(pm.InputError, pm.SpecificationWarning):
        assert model.from_formula(" ".join(words), DATA).exog_names
