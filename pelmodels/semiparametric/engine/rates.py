"""How many Newton steps make an estimate efficient, in exact fractions (Cheng 2013).

A rate r stands for an error of order n^(−r).
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from numbers import Rational, Real
from typing import Literal, TypeAlias, get_args

from pelmodels.exceptions import InputError
from pelmodels.inputs import checks

Rate: TypeAlias = Fraction | float | str
Construction: TypeAlias = Literal["profile", "analytic", "difference"]
CONSTRUCTIONS = get_args(Construction)
HALF, QUARTER = Fraction(1, 2), Fraction(1, 4)


@dataclass(frozen=True, repr=False)
class RequiredSteps:
    """The answer of `required_steps`.

    Attributes
    ----------
    steps : int
        k*, the first k ≥ 1 whose rate exceeds 1/2.
    rates : tuple of Fraction
        r₁, r₂, …: after k steps the distance to the maximiser is of order n^(−rₖ). They run to
        k*; for the "profile" construction, on to the limit that no further step improves.
    """

    steps: int
    rates: tuple[Fraction, ...]

    def __repr__(self) -> str:
        return f"RequiredSteps(steps={self.steps}, rates=({', '.join(map(str, self.rates))}))"


def fraction(name: str, value: object) -> Fraction:
    """Return an exact number; a float such as 1/3 becomes the simple fraction that it rounds."""
    if isinstance(value, str):
        try:
            return Fraction(value)
        except (ValueError, ZeroDivisionError):
            pass
    elif isinstance(value, Rational) and not isinstance(value, bool):
        return Fraction(int(value.numerator), int(value.denominator))
    elif isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value):
        exact = Fraction(float(value))
        simple = exact.limit_denominator(10**6)
        return simple if math.isclose(simple, exact, rel_tol=1e-14) else exact
    raise InputError(f"{name} must be a number, a Fraction or text such as '1/3'; got {value!r}.")


def _within(name: str, value: object, low: Fraction, high: Fraction) -> Fraction:
    rate = fraction(name, value)
    if not low < rate <= high:
        raise InputError(f"{name} must be above {low} and at most {high}; got {value}.")
    return rate


def next_rate(rate: Fraction, nuisance: Fraction, construction: str) -> Fraction:
    """Return the rate after one more step (Lemma 1 and Theorem 3)."""
    if construction == "analytic":
        return 2 * rate
    if construction == "difference":
        return min(2 * rate + nuisance - HALF, rate + nuisance)
    return 3 * rate / 2 if rate < nuisance else nuisance + min(rate, HALF) / 2


def required_steps(
    initial_rate: Rate, nuisance_rate: Rate, construction: Construction = "profile"
) -> RequiredSteps:
    """Return the number of Newton steps after which an estimate is efficient.

    Parameters
    ----------
    initial_rate : Fraction, float or str
        ψ in (0, 1/2]: the start is within order n^(−ψ) of the truth.
    nuisance_rate : Fraction, float or str
        The rate of the nuisance estimate, in (1/4, 1/2]; Cheng's r or g.
    construction : {"profile", "analytic", "difference"}
        Whether a step uses differences of the profile likelihood, its exact derivatives, or
        differences of its exact gradient. The last needs ψ > 1/2 − g.

    Returns
    -------
    RequiredSteps

    Raises
    ------
    InputError
        If a rate is outside the range of the theory.

    References
    ----------
    Cheng, G. (2013). How many iterations are sufficient for efficient semiparametric
    estimation? Scandinavian Journal of Statistics, doi:10.1002/sjos.12005. Theorems 2 and 3.

    Examples
    --------
    >>> required_steps("1/4", "1/3")
    RequiredSteps(steps=2, rates=(3/8, 25/48, 7/12))
    """
    kind = checks.choice("construction", construction, CONSTRUCTIONS)
    start = _within("initial_rate", initial_rate, Fraction(0), HALF)
    nuisance = _within("nuisance_rate", nuisance_rate, QUARTER, HALF)
    if kind == "difference" and start <= HALF - nuisance:
        raise InputError(
            f"With construction='difference', initial_rate must be above 1/2 − nuisance_rate = "
            f"{HALF - nuisance}; got {start}. Use a better start or another construction."
        )
    rates = [next_rate(start, nuisance, kind)]
    while rates[-1] <= HALF:
        rates.append(next_rate(rates[-1], nuisance, kind))
    steps = len(rates)
    if kind == "profile" and rates[-1] != nuisance + QUARTER:
        rates.append(nuisance + QUARTER)
    return RequiredSteps(steps, tuple(rates))


def kernel_nuisance_rate(
    bandwidth_order: Rate, *, moments: int = 28, epsilon: Rate = Fraction(1, 600)
) -> Fraction:
    """Return the nuisance rate g of a kernel estimate (Cheng's Lemma 2).

    g = min(2α, q/(2q + 4) − α(q + 4)/(q + 2) − ε). The defaults are those of Cheng's Table 3.

    Parameters
    ----------
    bandwidth_order : Fraction, float or str
        α, for a bandwidth of order n^(−α); between 1/8 and (q − 2)/(4q + 16).
    moments : int
        q, an even number of at least 10: how many moments the smoothed quantity has.
    epsilon : Fraction, float or str
        ε > 0, the slack in the bound.

    Returns
    -------
    Fraction

    Examples
    --------
    >>> kernel_nuisance_rate("1/5")
    Fraction(151, 600)
    """
    q = checks.count("moments", moments, least=10)
    if q % 2:
        raise InputError(f"moments must be even; got {q}.")
    order, highest = fraction("bandwidth_order", bandwidth_order), Fraction(q - 2, 4 * q + 16)
    if not Fraction(1, 8) < order < highest:
        raise InputError(
            f"With moments={q}, bandwidth_order must lie strictly between 1/8 and {highest}; "
            f"got {bandwidth_order}."
        )
    bound = Fraction(q, 2 * q + 4) - order * Fraction(q + 4, q + 2)
    slack = fraction("epsilon", epsilon)
    if not 0 < slack < bound - QUARTER:
        raise InputError(
            f"epsilon must lie strictly between 0 and {bound - QUARTER}, for a rate above 1/4; "
            f"got {epsilon}."
        )
    return min(2 * order, bound - slack)


def spline_nuisance_rate(smoothing_order: Rate, *, derivative: int = 2) -> Fraction:
    """Return the nuisance rate g of a penalized estimate (Cheng's Theorem 5).

    The rate is the order of the smoothing parameter, provided that condition (42) allows it.

    Parameters
    ----------
    smoothing_order : Fraction, float or str
        The order g of λ ≍ n^(−g) in the penalty nλ²J²(η); in (1/4, k/(2k + 1)].
    derivative : int
        k, the derivative whose square the penalty integrates; 2 for a cubic spline.

    Returns
    -------
    Fraction

    Examples
    --------
    >>> spline_nuisance_rate(0.4)
    Fraction(2, 5)
    """
    k = checks.count("derivative", derivative)
    return _within("smoothing_order", smoothing_order, QUARTER, Fraction(k, 2 * k + 1))
