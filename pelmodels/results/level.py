"""Results that compare their asymptotic inference with the jackknife's, and warn."""

from functools import cached_property

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import SmallSampleWarning, UnsupportedError, listing, warn
from pelmodels.inference.coverage import coverage, joint_coverage
from pelmodels.results.record import Estimates
from pelmodels.results.wald import WaldResults

# A 95% interval that may cover less than the first warns; less than the second, it gets a note.
WARNED, _NOTED = 0.90, 0.93
_CURE = 'Fit with cov_type="jackknife"; coverage_check() has the details.'


class LevelResults(WaldResults):
    """The check of any fit's level. It runs when inference is first asked for."""

    _warned_of_size = False

    @cached_property
    def _counterpart(self) -> Estimates | None:
        """The jackknife of an asymptotic fit, or the reverse; None if there can be none."""
        raise NotImplementedError

    def _cause(self, positions: Array) -> str:
        """Say why the asymptotic intervals of some parameters fall short."""
        raise NotImplementedError

    def _test_doubt(self) -> str:
        """What is wrong with the summary's specification test, if it has been run."""
        return ""

    @cached_property
    def _pair(self) -> tuple[WaldResults, WaldResults] | None:
        """The asymptotic results and the jackknife's, neither of which checks itself."""
        if self._counterpart is None:
            return None
        own, other = (WaldResults(self.model, r) for r in (self._record, self._counterpart))
        return (other, own) if self._use_t else (own, other)

    @cached_property
    def _checked_pair(self) -> tuple[WaldResults, WaldResults] | None:
        """The same, or None where no check is needed."""
        return self._pair

    def coverage_check(self) -> pd.DataFrame:
        """Return how often each asymptotic 95% interval may cover, as the jackknife sees it.

        The estimate is a little pessimistic, and takes any selection as given.

        Returns
        -------
        DataFrame
            A row per parameter, with "asymptotic" and "jackknife", the standard errors; "df", the
            jackknife's degrees of freedom; and "coverage", the probability that t with those lies
            within 1.96 times their ratio. It is NaN for a coefficient that was not selected, or
            that one row or cluster alone determines.
        """
        if self._pair is None:
            raise UnsupportedError(
                "coverage_check needs a converged fit with standard errors, and its data unless "
                "remove_data() took them from such a fit."
            )
        plain, robust = self._pair
        columns = {"asymptotic": plain.bse, "jackknife": robust.bse, "df": robust._df}
        return pd.DataFrame({**columns, "coverage": coverage(*columns.values())}, self._names)

    def _coverages(self, asked: Array, joint: bool = False) -> Array:
        """Return the coverage for some positions or contrasts: zero if one unit determines it."""
        if self._checked_pair is None:
            return np.ones(1 if joint else len(asked))
        plain, robust = self._checked_pair
        if asked.ndim == 1:
            errors, others, df = plain.bse[asked], robust.bse[asked], robust._df[asked]
        else:
            roots = plain._contrast_root(asked), robust._contrast_root(asked)
            if joint and np.isfinite(roots[0]).all():
                return np.nan_to_num([joint_coverage(*roots, robust._wald_law(asked))])
            errors, others = np.linalg.norm(roots[0], axis=1), np.linalg.norm(roots[1], axis=1)
            df = robust._contrast_df(asked)
        return np.where(np.isnan(errors), 1.0, np.nan_to_num(coverage(errors, others, df)))

    def _interval_doubt(self, positions: Array, limit: float) -> str:
        """Say which of some parameters' asymptotic intervals may cover less than a limit."""
        shares = self._coverages(positions)
        order = np.argsort(shares, kind="stable")[: (shares < limit).sum()]
        if order.size == 0:
            return ""
        known = shares[order][shares[order] > 0]
        extent = f"as little as {int(100 * known.min())}%" if known.size else "far less"
        names = listing(self._names[k] for k in positions[order])
        return (
            f"Asymptotic 95% intervals may cover {extent} for {names}: "
            f"{self._cause(positions[order])}."
        )

    def _check_level(self, asked: Array, joint: bool = False) -> None:
        super()._check_level(asked, joint)
        if not self._use_t:
            self._check_asymptotic(asked, joint)

    def _check_asymptotic(self, asked: Array, joint: bool = False) -> None:
        if (
            self._warned_of_size
            or (least := self._coverages(asked, joint).min(initial=1)) >= WARNED
        ):
            return
        doubts = [self._interval_doubt(self._support, WARNED)]
        if asked.ndim == 2 and (not doubts[0] or (joint and len(asked) > 1)):
            involved = np.intersect1d(np.flatnonzero(asked.any(axis=0)), self._support)
            doubts.append(
                f"An asymptotic 5% test on {listing(self._names[k] for k in involved)} may reject "
                f"{1 - least:.0%} of true hypotheses: {self._cause(involved)}."
            )
        self._warn_of_size(*doubts, self._test_doubt(), _CURE)

    def _warn_of_size(self, *sentences: str) -> None:
        if not self._warned_of_size:
            self._warned_of_size = True
            warn(" ".join(filter(None, sentences)), SmallSampleWarning)

    def _level_notes(self, positions: Array) -> list[str]:
        """Return a summary's note on asymptotic intervals, if it needs one."""
        doubt = self._interval_doubt(positions, _NOTED)
        return [f"{doubt} {_CURE}"] if doubt else []
