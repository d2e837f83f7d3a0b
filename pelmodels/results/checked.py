"""The check of a moment condition fit's level."""

from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.context import Context
from pelmodels.inference.covariance import covariance_root
from pelmodels.inference.coverage import evidently_large, evidently_long
from pelmodels.inference.jackknife import selected_jackknife
from pelmodels.parallel import numerics
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.level import LevelResults
from pelmodels.results.moment_record import MomentFit
from pelmodels.results.record import Estimates, SavedFreedom
from pelmodels.results.source import MomentSource
from pelmodels.results.wald import WaldResults

# With this share of the degrees of freedom that equal units would give, a few of them dominate.
_DOMINATED, _FEW_DF = 0.25, 15


class CheckedResults(LevelResults):
    """What the check needs of a moment condition fit."""

    model: MomentSource
    _record: MomentFit

    def __init__(
        self, model: MomentSource, record: MomentFit, context: Context | None = None
    ) -> None:
        super().__init__(model, record)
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
    def _checked_pair(self) -> tuple[WaldResults, WaldResults] | None:
        """The pair, unless the sample is evidently large enough."""
        if not (self._has_data and self.converged and np.isfinite(self._cov_root).all()):
            return None if self._record.kept_large else self._pair
        with self._numerics():
            context, support, bandwidth = self._context, self._support, self._record.bandwidth
            fit, errors = context.identified, self.bse[support]
            if errors.size and evidently_large(fit, context.matrix, errors):
                return None
            if bandwidth is None or self._pair is None:
                return self._pair
            plain, robust = self._pair
            inflation, df = (robust.bse / plain.bse)[support] ** 2, robust._df[support]
            long = evidently_long(fit, bandwidth, str(self.model.kernel), inflation, df)
        return None if long else self._pair

    def _cause(self, positions: Array) -> str:
        assert self._checked_pair is not None
        (count, kind), df = self._units, self._checked_pair[1]._df[positions]
        moments, params = len(self._record.used_moments), len(self._support)
        if np.isnan(df).all():
            return f"a single one of the {count} {kind} determines each"
        fewest = np.nanmin(df)
        left = f"{fewest:.1f} degrees of freedom"
        if self._record.bandwidth is not None:
            return f"the series, or its bandwidth, is short for its dependence ({left})"
        if fewest < min(_DOMINATED * count, _FEW_DF):
            return f"a few of the {count} {kind} carry the estimate, and leave {left}"
        if moments > params:
            return f"{moments} moments are too many, or too weak, for {count} {kind}"
        return f"{count} {kind} are few for {params} parameter{'s' * (params != 1)}"

    def _test_doubt(self) -> str:
        """What is wrong with the summary's specification test, if it has been run."""
        test: HypothesisTest | None = vars(self).get("_default_test")
        return "" if test is None else test.doubt
