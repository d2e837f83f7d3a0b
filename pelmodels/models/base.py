"""What every moment condition model shares: `fit` and `fit_regularized`."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar, Generic, Literal, TypeVar, cast

import numpy as np
from typing_extensions import Self

from pelmodels._types import (
    Array,
    ArrayLike,
    CovType,
    Criterion,
    Levels,
    MethodName,
    Names,
    PenaltyName,
    Rng,
)
from pelmodels.exceptions import (
    IdentificationError,
    InputError,
    TooLargeError,
    UnsupportedError,
    listing,
)
from pelmodels.inference.covariance import COV_TYPES
from pelmodels.inputs import checks
from pelmodels.models import options
from pelmodels.models.doubtful import without_invalid
from pelmodels.models.rows import RowModel
from pelmodels.models.selection_notes import selection_notes
from pelmodels.moments import smoothing
from pelmodels.moments.problem import Problem
from pelmodels.parallel import Runner, numerics
from pelmodels.penalties import Penalty
from pelmodels.results.assembly import Request, assemble
from pelmodels.results.base import wrapped
from pelmodels.results.moment import MomentResults
from pelmodels.selection.controls import effects_of_interest
from pelmodels.selection.criteria import CRITERIA
from pelmodels.selection.estimators import Estimators
from pelmodels.selection.pilot import PilotSearch
from pelmodels.selection.settings import Tuning
from pelmodels.solvers.gmm import iterated_gmm
from pelmodels.solvers.plain import Unidentified, fit_plain
from pelmodels.solvers.quasi_likelihood import refit
from pelmodels.solvers.settings import Estimate, Method

_MOST_UNPENALIZED_MOMENTS = 10_000

_REASONS = {
    "collinear": "its column is constant, or a combination of the columns before it. Remove it "
    "from the model, for example with drop_cols",
    "rank": "the moments do not change with it, or only as they do with other parameters. Remove "
    "it, add moments or instruments, or try other start_params",
    "trusted": "the trusted moments alone must determine it. Name fewer moments in doubtful",
    "derivative": "the derivative of the moments in it is not finite. Try other start_params",
    "exact": "the model fits every row exactly, so the moments have no variance to work with",
}


R = TypeVar("R", bound=MomentResults)


class BaseMomentModel(RowModel, Generic[R]):
    """A model given by E g(X; θ) = 0. A subclass supplies `_build`."""

    _results_class: ClassVar[type[MomentResults]] = MomentResults

    def _default_weights(self) -> Array:
        return (np.arange(len(self._param_names)) != self._const_idx).astype(float)

    def _prepared(self, start_params: ArrayLike | None) -> Self:
        """Return the model that a fit from these start values refers to."""
        return self

    def _results(self, request: Request, estimate: Estimate) -> R:
        results = self._results_class(request.model, *assemble(request, estimate))
        return cast(R, wrapped(results))

    def _request(
        self,
        method: Method,
        cov_type: str | None,
        weights: Array | None,
        start_params: ArrayLike | None,
    ) -> Request:
        """Return what a fit needs; `weights` are those of the penalty, if there is one."""
        self._require_data("A fit")
        if cov_type is not None:
            cov_type = checks.choice("cov_type", cov_type, COV_TYPES)
        centre = self._const_idx is None or weights is None or weights[self._const_idx] == 0
        problem = started = self._build(centre)
        if start_params is not None:
            start = checks.parameter_vector("start_params", start_params, self._param_names)
            started = dataclasses.replace(problem, start=problem.params.from_user(start))
        if not started.moments.at(started.start).values.finite():
            raise InputError(
                "The moments are not finite at the start values, where the mean may be outside "
                "its range. Pass other start_params."
            )
        bandwidth = self._choose_bandwidth(started) if self.bandwidth == "auto" else self.bandwidth
        on_rows = weights is None and self._needs_rows(problem)
        problem = dataclasses.replace(self._wrap(problem, bandwidth, on_rows), start=started.start)
        if problem.moments.size < 2 and not problem.moments.traits.clusterings:
            raise InputError(
                f"A fit needs at least 2 independent rows; got {problem.moments.size:.3g}."
            )
        cov_type = cov_type or self._dependence(bandwidth, on_rows).default_cov_type
        return Request(self, problem, method, cov_type, centre, bandwidth)

    def _choose_bandwidth(self, problem: Problem) -> float:
        moments, theta = problem.moments.calibrated(problem.start), problem.start
        regression = moments.regression(moments.weights)
        if not moments.k_params <= moments.k_moments < moments.nobs / 2:
            theta = PilotSearch(self._default_weights()).run(moments, theta)[1]
        elif regression is not None and not moments.traits.linear:
            theta = refit(regression, np.arange(len(theta)), theta)
        else:
            theta = iterated_gmm(moments, theta, 1e-10)
        return smoothing.automatic_bandwidth(moments.at(theta).values.dense(), self.kernel or "")

    def _check_counts(self, problem: Problem) -> None:
        moments = problem.moments
        if moments.k_moments < moments.k_params:
            raise IdentificationError(
                f"The model has {moments.k_params} parameters but only {moments.k_moments} "
                "moments, and needs at least as many. Add moments, or call fit_regularized() "
                'with moment_alpha="auto" if few parameters are nonzero.'
            )
        self._check_size(problem)

    def _check_size(self, problem: Problem) -> None:
        moments = problem.moments
        if moments.k_moments >= moments.nobs or moments.k_moments > _MOST_UNPENALIZED_MOMENTS:
            units = "rows" if self.groups is None or moments.traits.clusterings else "groups"
            raise TooLargeError(
                f"The model has {moments.k_moments} moments for {moments.nobs} {units}. Without a "
                f"penalty on them there must be fewer moments than {units}, and at most "
                f'{_MOST_UNPENALIZED_MOMENTS:,}. Call fit_regularized() with moment_alpha="auto".'
            )

    @contextmanager
    def _fitting(self, support: Array | None = None) -> Iterator[None]:
        """Run the numerical part of a fit, and name the parameters in its errors."""
        cells = max((array.size for array in self._dataset.arrays.values()), default=0)
        try:
            with numerics(cells):
                yield
        except Unidentified as error:
            names = listing(
                self._param_names[k]
                for k in (error.positions if support is None else support[error.positions])
            )
            raise IdentificationError(
                f"Not identified: {names}; {_REASONS[error.reason]}."
            ) from None

    def fit(
        self,
        method: MethodName = "el",
        *,
        start_params: ArrayLike | None = None,
        cov_type: CovType | None = None,
        adjusted: bool = False,
        maxiter: int = 200,
        tol: float = 1e-7,
    ) -> R:
        """Estimate the parameters without a penalty.

        The estimate minimises max over λ of Q(λ, θ), where Q is the mean of log(1 + λ′g) for
        empirical likelihood, and −log of the mean of exp(−λ′g) for exponential tilting.

        Parameters
        ----------
        method : {"el", "et", "cue", "etel"}
            Empirical likelihood, exponential tilting, continuously updated GMM, or exponentially
            tilted empirical likelihood.
        start_params : array_like or dict, optional
            The start of iterated GMM, from which the search begins; if that ends badly, the
            search also begins at these values.
        cov_type : {"efficient", "implied", "misspecified"}
            (Γ′Ω⁻¹Γ)⁻¹/n; the same with means under the implied probabilities; or a sandwich that
            stays valid when no θ satisfies the moments.
        adjusted : bool
            Append the row −a·ḡ, a = max(1, log(n)/2), so that zero is always in the convex hull.
        maxiter : int
            The most Newton steps in θ.
        tol : float
            Stop when a Newton step is shorter than this many standard errors.

        Returns
        -------
        MomentResults

        Raises
        ------
        IdentificationError
            If the moments do not determine some parameter.
        TooLargeError
            If there are as many moments as rows; use `fit_regularized`.

        Warns
        -----
        ConvergenceWarning
            If the optimality conditions do not hold at the end.
        """
        settings = options.method(method, adjusted, maxiter, tol)
        model = self._prepared(start_params)
        with model._fitting():
            request = model._request(settings, cov_type, None, start_params)
            problem, given = request.problem, start_params is not None
            model._check_counts(problem)
            try:
                estimate = fit_plain(problem.moments, problem.start, settings, given)
            except Unidentified:
                # The clusters that count may be few, as when three states carry six leads and lags.
                if not model._may_take_rows(problem):
                    raise
                rows = model._problem(request.centred, None, on_rows=True)
                estimate = fit_plain(rows.moments, problem.start, settings, given)
                kind = "jackknife" if cov_type is None else request.cov_type
                request = dataclasses.replace(request, problem=rows, cov_type=kind)
            return self._results(request, estimate)

    def fit_regularized(
        self,
        method: MethodName = "el",
        *,
        targets: Names | None = None,
        doubtful: Names | None = None,
        penalty: PenaltyName | Penalty = "scad",
        alpha: Levels = None,
        criterion: Criterion | None = None,
        moments: Literal["auto", "all", "own"] = "auto",
        moment_alpha: Levels = "auto",
        moment_penalty: PenaltyName | Penalty = "lasso",
        penalty_weights: ArrayLike | None = None,
        penalty_groups: Literal["terms"] | ArrayLike | None = None,
        threshold: bool = False,
        max_nonzero: int | None = None,
        standardize: bool = True,
        anchor: bool | None = None,
        cv: int = 5,
        rng: Rng = None,
        n_jobs: int | None = None,
        progress: bool = False,
        start_params: ArrayLike | None = None,
        cov_type: CovType | None = None,
        adjusted: bool = False,
        maxiter: int = 200,
        tol: float = 1e-7,
    ) -> R:
        """Select and estimate parameters, and moments too if they are many.

        The estimate minimises max over λ of {Q(λ, θ) − Σ P₂(σⱼ|λⱼ|)} + Σ P₁(sₖ|θₖ|).

        Parameters
        ----------
        method : {"el", "et", "cue", "etel"}
            As in `fit`; "etel" takes no penalty on λ.
        targets : list of str or int, optional
            The effects of interest, as parameters or terms. They are never penalized, and
            `summary()` and `projected()` report them by projection, which allows for selection.
        doubtful : list of str or int, optional
            Moments or instruments that may be false. Those found so are left out, and named in
            `invalid_moments`. The others, which are trusted, must identify the parameters.
        penalty : {"scad", "mcp", "lasso", "adaptive_lasso"} or Penalty
            P₁.
        alpha : float or sequence of float, optional
            The level of P₁, or the levels to choose from. By default it is tuned. Useful levels
            start near 1/√n.
        criterion : {"holm", "abic", "ebic", "bic", "aic", "gcv", "cv"}, optional
            How to choose the levels: by default "holm" on own moments, "abic" on all of them, and
            "ebic" with a penalty on them. The last three suit prediction.
        moments : {"auto", "all", "own"}
            With "own" a term that leaves takes its moments with it, as in Tang, Yan and Zhao's
            (2.7). With "all" they stay, and over-identify the rest. "auto" takes "all" unless that
            would keep false terms or turn a control into an instrument. The summary says which ran.
        moment_alpha : "auto", None, float or sequence of float
            The level of P₂. "auto" is 0 while there are at most 0.4 moments per row, and is
            tuned otherwise. None always tunes it. 0 is the papers' singly penalized fit on all
            moments, even if they are fewer than the parameters.
        moment_penalty : {"lasso", "scad", "mcp"} or Penalty
            P₂.
        penalty_weights : dict or array_like, optional
            Factors for the level, by the name of a parameter or a term, or by position. Zero leaves
            a parameter unpenalized. By default the intercept is, and so are up to three endogenous
            regressors and the controls that predict them or their instruments.
        penalty_groups : "terms", array_like or dict, optional
            Keep or drop each term of the formula whole, or the parameters that share a label. The
            penalty applies to a group's norm in the metric of its information, at the level times
            the root of its width, so its coding does not matter.
        threshold : bool
            Also drop each term whose size sₖ|θₖ| does not exceed its level, and fit the others
            again: the selection rule of Tang, Yan and Zhao.
        max_nonzero : int, optional
            The most penalized parameters that may be nonzero.
        standardize : bool
            Penalize in units s and σ that make the fit free of each column's own. If False,
            s = σ = 1.
        anchor : bool, optional
            With a penalty on λ, exempt the moments that identify the pilot's nonzero parameters.
            False is the estimator as Chang, Tang and Wu print it. The default is True, except
            that cross-validation also tries fits that keep the shrinkage of its pilot.
        cv : int
            The number of folds for `criterion="cv"`.
        rng : int or Generator, optional
            Draws the folds. None is a fixed seed.
        n_jobs : int, optional
            Workers for the folds, as in joblib.
        progress : bool
            Show progress bars.
        start_params, cov_type, adjusted, maxiter, tol
            As in `fit`; `maxiter` counts for each level.

        Returns
        -------
        MomentResults
            An unselected coefficient is exactly zero.

        Warns
        -----
        InferenceWarning
            If all moments were asked for, and are so many that false terms are likely.
        """
        settings = options.method(method, adjusted, maxiter, tol)
        model = self._prepared(start_params)
        named = np.zeros(0, dtype=int) if targets is None else model._positions("targets", targets)
        defaults = model._default_weights()
        weights = options.penalty_weights(penalty_weights, defaults, model)
        weights[named] = 0
        tuning = Tuning(
            options.penalty("penalty", penalty),
            weights,
            None if criterion is None else checks.choice("criterion", criterion, CRITERIA),
            options.levels("alpha", alpha),
            options.penalty("moment_penalty", moment_penalty),
            options.levels("moment_alpha", moment_alpha),
            max_nonzero=None
            if max_nonzero is None
            else checks.count("max_nonzero", max_nonzero, least=0),
            threshold=checks.flag("threshold", threshold),
            anchor=None if anchor is None else checks.flag("anchor", anchor),
            folds=checks.count("cv", cv, least=2),
            rng=checks.generator(rng),
            runner=Runner(checks.jobs(n_jobs), checks.flag("progress", progress)),
        )
        standardize = checks.flag("standardize", standardize)
        chosen = options.moment_set(moments, moment_alpha, tuning)
        with model._fitting():
            request = model._request(settings, cov_type, weights, start_params)
            request = dataclasses.replace(request, targets=tuple(dict.fromkeys(named.tolist())))
            request = without_invalid(request, doubtful, weights)
            problem = request.problem
            if chosen in ("auto", "own"):
                defaults = defaults.copy()
                defaults[effects_of_interest(problem.moments, weights)] = 0
                weights = options.penalty_weights(penalty_weights, defaults, model)
                weights[named] = 0
            tuning = dataclasses.replace(
                tuning,
                factors=weights,
                groups=options.penalty_groups(penalty_groups, weights, model),
                scales=None if standardize else problem.params.scale,
                moment_scales=None if standardize else problem.moment_scales,
            )
            if chosen == "given" and tuning.singly:
                unpenalized = tuning.levels is not None and not tuning.levels.all()
                (model._check_counts if unpenalized else model._check_size)(problem)
            options.check_room(problem.moments, settings, tuning, chosen)
            given = start_params is not None
            verdict = Estimators(problem.moments, problem.start, given, settings, tuning).run(
                chosen
            )
            request = dataclasses.replace(
                request,
                support=verdict.choice.params,
                candidates=verdict.choice.candidates,
                notes=selection_notes(
                    verdict, problem.moments, model._param_names, doubtful is not None
                ),
            )
            return self._results(request, verdict.choice)

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Refuse: this model has no regression function."""
        raise UnsupportedError(
            f"{type(self).__name__} has no regression function to predict from; use params."
        )
