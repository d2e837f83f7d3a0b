"""Results that compare their asymptotic inference with the jackknife's, and warn."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import pandas as pd

from pelmodels._types import Array
from pelmodels.exceptions import SmallSampleWarning, UnsupportedError, listing, warn
from pelmodels.inference.context import Context
from pelmodels.inference.covariance import covariance_root
from pelmodels.inference.coverage import coverage, evidently_large, joint_coverage
from pelmodels.inference.jackknife import selected_jackknife
from pelmodels.parallel import numerics
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.record import Estimates, SavedFreedom
from pelmodels.results.source import MomentSource
from pelmodels.results.wald import WaldResults

# A 95% interval that may cover less than the first warns; less than the second, it gets a note.
_WARNED, _NOTED = 0.90, 0.93
# With this share of the degrees of freedom that equal units would give, a few of them dominate.
_DOMINATED, _FEW_DF = 0.25, 15
_CURE = 'Fit with cov_type="jackknife"; coverage_check() has the details.'


class CheckedResults(WaldResults):
    """The check of a moment condition fit's level. It runs when inference is first asked for."""

    model: MomentSource
    _record: MomentFit

    def __init__(
        self, model: MomentSource, record: MomentFit, context: Context | None = None
    ) -> None:
        super().__init__(model, record)
        self._warned_of_size = False
        if context is not None:
            self._context = context

    @cached_property
    def _context(self) -> Context:
        self.model._require_data("Likelihood-ratio inference")
        record = self._record
        return record.context(self.model._problem(record.centred, record.bandwidth, record.on_rows))

    def _numerics(self) -> AbstractContextManager[None]:
        return numerics(self._record.n_independent * len(self._record.used_moments))

    @property
    def _units(self) -> tuple[int, str]:
        """The number of independent units, and what they are."""
        record = self._record
        if "groups" in self.model._array_names:
            return min(record.cluster_counts or [record.n_independent]), "groups"
        return self.nobs, "rows" if record.bandwidth is None else "dependent rows"

    @property
    def _df_denom(self) -> float:
        count, kind = self._units
        return count - 1 if kind == "groups" else self.df_resid

    @cached_property
    def _counterpart(self) -> Estimates | None:
        """The jackknife of an asymptotic fit, or the reverse; None if there can be none."""
        record = self._record
        if not self._has_data:
            return record.kept_jackknife
        if not (self.converged and np.isfinite(self._cov_root).any()):
            return None
        with self._numerics():
            context, freedom = self._context, None
            if self._use_t:
                root = context.matrix @ covariance_root(context.identified, "efficient")
            else:
                found = selected_jackknife(context)
                root, freedom = found.root, SavedFreedom.of(found.freedom)
        return Estimates(
            params=record.params,
            support=record.support,
            cov_root=root,
            nobs=record.nobs,
            converged=True,
            freedom=freedom,
        )

    @property
    def _has_data(self) -> bool:
        return self._record.probabilities is not None

    @cached_property
    def _pair(self) -> tuple[WaldResults, WaldResults] | None:
        """The asymptotic results and the jackknife's, neither of which checks itself."""
        if self._counterpart is None:
            return None
        own, other = (WaldResults(self.model, r) for r in (self._record, self._counterpart))
        return (other, own) if self._use_t else (own, other)

    @cached_property
    def _checked_pair(self) -> tuple[WaldResults, WaldResults] | None:
        """The same, unless the sample is evidently large enough."""
        if self._has_data and self.converged and np.isfinite(self._cov_root).all():
            with self._numerics():
                context, errors = self._context, self.bse[self._support]
                if errors.size and evidently_large(context.identified, context.matrix, errors):
                    return None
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

    def _cause(self, positions: Array) -> str:
        assert self._checked_pair is not None
        (count, kind), df = self._units, self._checked_pair[1]._df[positions]
        moments, params = len(self._record.used_moments), len(self._support)
        if np.isnan(df).all():
            return f"a single one of the {count} {kind} determines each"
        fewest = np.nanmin(df)
        left = f"{fewest:.1f} degrees of freedom"
        if self._record.bandwidth is not None:
            return f"the series is short for its dependence, and leaves {left}"
        if fewest < min(_DOMINATED * count, _FEW_DF):
            return f"a few of the {count} {kind} carry the estimate, and leave {left}"
        if moments > params:
            return f"{moments} moments are too many, or too weak, for {count} {kind}"
        return f"{count} {kind} are few for {params} parameter{'s' * (params != 1)}"

    def _interval_doubt(self, positions: Array, limit: float) -> str:
        """Say which of some parameters' asymptotic intervals may cover less than a limit."""
        shares = self._coverages(positions)
        order = np.argsort(shares, kind="stable")[: (shares < limit).sum()]
        if order.size == 0:
            return ""
        known = shares[order][shares[order] > 0]
        extent = f"as little as {known.min():.0%}" if known.size else "far less"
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
            or (least := self._coverages(asked, joint).min(initial=1)) >= _WARNED
        ):
            return
        doubts = [self._interval_doubt(self._support, _WARNED)]
        if asked.ndim == 2 and (not doubts[0] or (joint and len(asked) > 1)):
            involved = np.intersect1d(np.flatnonzero(asked.any(axis=0)), self._support)
            doubts.append(
                f"An asymptotic 5% test on {listing(self._names[k] for k in involved)} may reject "
                f"{1 - least:.0%} of true hypotheses: {self._cause(involved)}."
            )
        self._warn_of_size(*doubts, self._test_doubt(), _CURE)

    def _test_doubt(self) -> str:
        """What is wrong with the summary's specification test, if it has been run."""
        test: HypothesisTest | None = vars(self).get("_default_test")
        return "" if test is None else test.doubt

    def _warn_of_size(self, *sentences: str) -> None:
        if not self._warned_of_size:
            self._warned_of_size = True
            warn(" ".join(filter(None, sentences)), SmallSampleWarning)

    def _level_notes(self, positions: Array) -> list[str]:
        """Return a summary's note on asymptotic intervals, if it needs one."""
        doubt = self._interval_doubt(positions, _NOTED)
        return [f"{doubt} {_CURE}"] if doubt else []
