"""The likelihood-ratio tests and the intervals of a profile likelihood."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from pelmodels._types import Array, Axes, Figure, Hypothesis, Matrix, Names, Rng
from pelmodels.exceptions import InferenceWarning, InputError, UnsupportedError, listing, warn
from pelmodels.inference.calibration import ChiSquare
from pelmodels.inference.simultaneous import Simultaneous
from pelmodels.inputs import checks
from pelmodels.parallel import Runner, numerics
from pelmodels.reporting import plots
from pelmodels.results.hypothesis import HypothesisTest
from pelmodels.results.wald import WaldResults
from pelmodels.semiparametric.engine.ratio import ProfileRatio, Ratio, ratio_at_maximum
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.solvers.linalg import independent_columns

Method: TypeAlias = Literal["wald", "wilks"]
_NO_PEAK = "the profile likelihood has no verified maximum"
_NO_VARIANCE = "the jackknife has no variance for it, as there are too few clusters"


class ProfileIntervals(WaldResults):
    """The methods of `ProfileResults` that test and give intervals."""

    _record: ProfileFit
    model: Any

    @cached_property
    def _ratio(self) -> Ratio | str:
        """The likelihood ratio, or why there is no maximum to measure from."""
        self.model._require_data("Likelihood-ratio inference")
        profile, record = self.model._profile, self._record
        height = float(record.values[-1])
        if self.converged:
            return ProfileRatio(profile.coordinates, record.point, record.frame, profile, height)
        if self.model._separation:
            return f"{_NO_PEAK} (an estimate is infinite)"
        found = ratio_at_maximum(profile, record.point, height)
        return f"{_NO_PEAK} ({found})" if isinstance(found, str) else found

    def _law(self, ratio: Ratio, matrix: Array, gaps: Array) -> ChiSquare:
        """Return the law of the statistic for independent restrictions.

        With the jackknife it is that of Wald's, times the ratio of the two quadratic forms in the
        direction of `gaps`. Its scale is NaN if the jackknife lacks one of the variances.
        """
        if self._record.cov_type != "jackknife":
            return ChiSquare(len(matrix))
        own = matrix @ ratio.coordinates.basis @ ratio.frame
        whitening = np.linalg.inv(np.linalg.qr(own.T)[1].T)
        root, direction = whitening @ self._contrast_root(matrix), whitening @ gaps
        if not np.isfinite(root).all() or np.linalg.matrix_rank(root, 1e-7) < len(matrix):
            return ChiSquare(len(matrix), np.nan)
        direction = direction if direction.any() else np.ones(len(gaps))
        studentized = np.linalg.lstsq(root, direction, rcond=None)[0]
        law = self._wald_law(matrix)
        inflation = float((direction @ direction) / (studentized @ studentized))
        return replace(law, scale=law.scale * inflation)

    def _test(self, matrix: Array, values: Array) -> HypothesisTest:
        name = "Profile likelihood ratio"
        if isinstance(ratio := self._ratio, str):
            return HypothesisTest(name, np.nan, np.nan, len(matrix), note=ratio)
        rows = matrix @ ratio.coordinates.basis
        gaps = values - matrix @ ratio.coordinates.params(ratio.peak)
        kept = _independent(rows @ ratio.frame, gaps)
        statistic, _, failure = ratio.fall(rows[kept], gaps[kept])
        law = self._law(ratio, matrix[kept], gaps[kept])
        note = failure and f"the restricted maximum was not verified ({failure})"
        note = _NO_VARIANCE if np.isnan(law.scale) else note
        calibration = "jackknife" if self._record.cov_type == "jackknife" else "chi2"
        return HypothesisTest(name, statistic, law.pvalue(statistic), len(kept), calibration, note)

    def lr_test(self, hypothesis: Hypothesis, method: Literal["wilks"] = "wilks") -> HypothesisTest:
        """Test linear hypotheses by the profile likelihood ratio.

        With the jackknife, the statistic is rescaled to that covariance and compared with F.

        Parameters
        ----------
        hypothesis : str, dict, matrix R, or (R, q)
            As `t_test` takes it, such as "x1 = 0, x2 = x3", or the name of a term.
        method : {"wilks"}

        Returns
        -------
        HypothesisTest
            With `statistic`, `pvalue` and `df`.
        """
        checks.choice("method", method, ["wilks"])
        matrix, values = self._hypothesis(hypothesis)
        self._require_selected(matrix, "A likelihood-ratio test")
        self._check_level(matrix, joint=True)
        with numerics():
            test = self._test(matrix, values)
        if test.note:
            warn(f"The likelihood-ratio test is not reliable: {test.note}.", InferenceWarning)
        return test

    def _tests_of_zero(self, positions: Array) -> Array:
        """Return the statistic and the p-value of each parameter; NaN unless it is verified."""
        cells = np.full((len(positions), 2), np.nan)
        with numerics():
            for place in np.flatnonzero(np.isin(positions, self._support)):
                test = self._test(self._unit_rows(positions[[place]]), np.zeros(1))
                cells[place] = np.nan if test.note else (test.statistic, test.pvalue)
        return cells

    def _family(self, positions: Array, rng: Rng = None) -> Simultaneous:
        return Simultaneous(self._contrast_root(self._unit_rows(positions)), checks.generator(rng))

    def conf_int(
        self,
        alpha: float = 0.05,
        method: Method = "wald",
        names: Names | Array | None = None,
        *,
        simultaneous: bool = False,
        rng: Rng = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Matrix:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            The significance level.
        method : {"wald", "wilks"}
            From the standard errors, or by inverting the profile likelihood ratio. A Wilks end
            is infinite where the profile never falls to the cut-off, and NaN, with a warning,
            where it could not be verified.
        names : str or list, optional
            The parameters or terms; all by default.
        simultaneous : bool
            Whether the intervals should hold for all those parameters at once.
        rng : seed or Generator, optional
            For their critical value; a fixed seed by default.
        n_jobs : int, optional
            Workers, over the parameters.
        progress : bool

        Returns
        -------
        DataFrame or ndarray
            Columns 0 and 1, a row per name.
        """
        alpha, kind = checks.significance(alpha), checks.choice("method", method, get_args(Method))
        runner = Runner(checks.jobs(n_jobs), checks.flag("progress", progress))
        positions = self._positions(names)
        if checks.flag("simultaneous", simultaneous):
            alpha = self._family(positions, rng).level(alpha)
        if kind == "wald":
            return self._by_parameter(self._wald_intervals(alpha, positions), positions)
        self._check_level(positions)
        ends, failures = np.full((len(positions), 2), np.nan), {}
        places = np.flatnonzero(np.isin(positions, self._support))
        with numerics():
            ratio = self._ratio
        if isinstance(ratio, str):
            failures = dict.fromkeys(positions[places], ratio)
        else:
            rows = self._unit_rows(positions[places])
            cutoffs = [self._law(ratio, row[None], np.ones(1)).cutoff(alpha) for row in rows]
            tasks = list(zip(rows, cutoffs, strict=True))
            found = runner.map(partial(_interval, ratio), tasks, "Intervals")
            for place, (pair, failure) in zip(places, found, strict=True):
                ends[place] = pair
                failures |= {positions[place]: failure} if failure else {}
        if failures:
            listed, reason = listing(self._names[k] for k in failures), max(failures.values())
            warn(f"The Wilks interval of {listed} lacks an end: {reason}.", InferenceWarning)
        return self._by_parameter(ends, positions)

    def plot_profile(
        self, name: str | int, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw one parameter's likelihood-ratio statistic, with the cut-off of its interval.

        Parameters
        ----------
        name : str or int
        alpha : float
            The significance level.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        k, alpha = self._position(name), checks.significance(alpha)
        self._require_selected(self._unit_rows([k]), "A profile")
        with numerics():
            if isinstance(ratio := self._ratio, str):
                raise UnsupportedError(f"There is no profile to plot: {ratio}.")
            rows, peak = ratio.coordinates.basis[[k]], ratio.coordinates.params(ratio.peak)[k]
            error = np.linalg.norm(rows @ ratio.frame)
            ends = np.asarray(self.conf_int(alpha, "wilks", k))[0]
            low, high = 1.3 * np.where(np.isfinite(ends), ends - peak, [-4 * error, 4 * error])
            gaps = np.concatenate([np.linspace(low, 0, 16), np.linspace(0, high, 16)[1:]])
            found = [ratio.fall(rows, gap) for gap in gaps[:, None]]
            cutoff = self._law(ratio, self._unit_rows([k]), np.ones(1)).cutoff(alpha)
        statistics = np.array([np.nan if fall.failure else fall.statistic for fall in found])
        curve = plots.Curve(peak + gaps, statistics, (gaps / error) ** 2, cutoff, tuple(ends))
        return plots.profile(curve, self._names[k], "Profile", alpha, ax)


def _interval(ratio: Ratio, task: tuple[Array, float]) -> tuple[Array, str]:
    """Return the ends for a contrast and a cut-off, and why one is missing, if so."""
    row, cutoff = task
    if np.isnan(cutoff):
        return np.full(2, np.nan), _NO_VARIANCE
    reach, failure = ratio.interval(row @ ratio.coordinates.basis, cutoff)
    failure = failure and f"a restricted maximum was not verified ({failure})"
    return row @ ratio.coordinates.params(ratio.peak) + reach, failure


def _independent(rows: Array, gaps: Array) -> Array:
    """Return the restrictions that do not follow from earlier ones."""
    lengths = np.linalg.norm(rows, axis=1)
    rows, gaps = rows / lengths[:, None], gaps / lengths
    kept = independent_columns(rows.T, 1e-12)
    if len(kept) < len(rows):
        implied = rows @ np.linalg.lstsq(rows[kept], gaps[kept], rcond=None)[0]
        if not np.allclose(implied, gaps, atol=1e-6):
            raise InputError("The equations of hypothesis contradict each other; remove one.")
    return kept
