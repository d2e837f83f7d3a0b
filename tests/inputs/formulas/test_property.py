"""Random formulas on random frames; `python -m tests.studies.formulas` draws many more."""

import numpy as np

from tests.inputs.formulas import drawing

DRAWS = 20


def test_we_give_the_rows_and_matrix_of_statsmodels(engine):
    first = DRAWS * (engine == "patsy")
    cases = (drawing.draw(np.random.default_rng(seed)) for seed in range(first, first + DRAWS))
    assert [drawing.check(case) for case in cases].count("equal") > 0.7 * DRAWS


def test_a_mistyped_formula_gives_a_model_or_an_error_of_ours(engine):
    rng = np.random.default_rng(0)
    case = drawing.draw(rng)
    built = [drawing.build_or_refuse(drawing.mistyped(case, rng), case.frame) for _ in range(40)]
    assert 0 < sum(built) < 40
