"""The result of a hypothesis test."""

from dataclasses import dataclass, field

import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import listing

__all__ = ["HypothesisTest"]


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A test that prints as one line.

    Attributes
    ----------
    name : str
        What was tested, and how.
    statistic : float
        The statistic, before any calibration; infinite outside the convex hull.
    pvalue : float
    df : int
        Degrees of freedom; for the maximum test, the number of moments examined.
    calibration : str
        The reference distribution.
    note : str
        Why the result is infinite, missing or doubtful, if it is.
    offending : list of str
        For the maximum test, the moments that are significant on their own, worst first.
    moments : DataFrame or None
        For the maximum test, each moment's statistic, and its simultaneous cut-off and p-value.
    critical_value : float or None
        For the maximum test, the cut-off for `statistic`.
    implied_probs : ndarray or None
        For a likelihood-ratio test, the probabilities of the rows under the hypothesis.
    doubt : str
        Why the test may be far from its level, and what to do instead; it also warns.
    """

    name: str
    statistic: float
    pvalue: float
    df: int
    calibration: str = "chi2"
    note: str = ""
    offending: list[str] = field(default_factory=list)
    moments: pd.DataFrame | None = field(default=None, compare=False)
    critical_value: float | None = None
    implied_probs: Array | None = field(default=None, compare=False)
    doubt: str = ""

    def __repr__(self) -> str:
        line = (
            f"{self.name}: statistic = {self.statistic:.6g}, df = {self.df}, "
            f"p-value = {self.pvalue:.4g} ({self.calibration})"
        )
        if self.offending:
            line += f"; offending: {listing(self.offending, 5)}"
        line = f"{line}; {self.note}" if self.note else line
        return f"{line}. {self.doubt}" if self.doubt else line
