import itertools
import math
from fractions import Fraction as F

import pytest

import pelmodels.semiparametric as pm
from pelmodels.exceptions import InputError

TABLES = [
    ("1/3", "profile", "1/2", 1, "7/12"),
    ("1/3", "profile", "1/3", 2, "1/2 7/12"),
    ("1/3", "profile", "1/4", 2, "3/8 25/48 7/12"),
    ("1/2", "profile", "1/2", 1, "3/4"),
    ("1/2", "profile", "1/3", 2, "1/2 3/4"),
    ("1/2", "profile", "1/4", 2, "3/8 9/16 3/4"),
    ("151/600", "analytic", "1/2", 1, "1"),
    ("151/600", "analytic", "1/3", 1, "2/3"),
    ("151/600", "analytic", "1/4", 2, "1/2 1"),
    ("151/600", "difference", "1/2", 1, "451/600"),
    ("151/600", "difference", "1/3", 2, "251/600 353/600"),
    (
        "151/600",
        "difference",
        "1/4",
        8,
        "151/600 153/600 157/600 165/600 181/600 213/600 277/600 405/600",
    ),
]


@pytest.mark.parametrize(("nuisance", "construction", "start", "steps", "rates"), TABLES)
@pytest.mark.parametrize("form", [str, F, lambda text: float(F(text))])
def test_chengs_tables_1_to_3(nuisance, construction, start, steps, rates, form):
    found = pm.required_steps(form(start), form(nuisance), construction.upper())
    assert found.steps == steps
    assert found.rates == tuple(map(F, rates.split()))


def test_the_recursions_agree_with_the_closed_forms_of_theorem_3():
    for start, g in itertools.product([F(k, 97) for k in range(1, 49)], [F(3, 10), F(2, 5)]):
        analytic = pm.required_steps(start, g, "analytic").steps
        assert analytic == math.floor(math.log2(1 / (2 * start))) + 1
        if start > F(1, 2) - g:
            difference = pm.required_steps(start, g, "difference").steps
            assert difference == math.floor(math.log2(g / (g + start - F(1, 2)))) + 1


def test_nuisance_rates():
    assert pm.kernel_nuisance_rate(0.2) == F(151, 600)
    assert pm.kernel_nuisance_rate("13/100", moments=100) == F(13, 50)
    assert pm.spline_nuisance_rate("3/7", derivative=3) == F(3, 7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pm.required_steps(0, 0.5), "initial_rate must be above 0"),
        (lambda: pm.required_steps(0.6, 0.5), "at most 1/2; got 0.6"),
        (lambda: pm.required_steps(0.5, 0.25), "nuisance_rate must be above 1/4"),
        (lambda: pm.required_steps(float("nan"), 0.5), "must be a number"),
        (lambda: pm.required_steps("1/0", 0.5), "must be a number"),
        (lambda: pm.required_steps("1/6", "1/3", "difference"), "nuisance_rate = 1/6"),
        (lambda: pm.required_steps(0.5, 0.5, "newton"), "'profile', 'analytic'"),
        (lambda: pm.kernel_nuisance_rate("1/8"), "between 1/8 and 13/64"),
        (lambda: pm.kernel_nuisance_rate(0.2, moments=29), "even"),
        (lambda: pm.kernel_nuisance_rate(0.2, epsilon=0.1), "between 0 and 1/300"),
        (lambda: pm.spline_nuisance_rate(0.45), "at most 2/5"),
    ],
)
def test_rates_outside_the_theory_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
