"""The model that is given by its profile log-likelihood."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar, Generic, Literal, cast

from typing_extensions import Self, TypeVar

from pelmodels._types import Array, ArrayLike, Missing, Rng, Vector
from pelmodels.exceptions import (
    ConvergenceWarning,
    InputError,
    SeparationWarning,
    SpecificationWarning,
    UnsupportedError,
    warn,
)
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import gather
from pelmodels.inputs.model import DataModel
from pelmodels.parallel import Runner, numerics
from pelmodels.results.base import wrapped
from pelmodels.semiparametric import options
from pelmodels.semiparametric.engine import fitting, newton, rates
from pelmodels.semiparametric.engine.rates import Construction, Rate
from pelmodels.semiparametric.engine.record import ProfileFit
from pelmodels.semiparametric.engine.user import UserProfile
from pelmodels.semiparametric.profiles.base import Profile
from pelmodels.semiparametric.results import NEEDS_ROWS, ProfileResults

# Differences of values cost the square of the width, so wider models use their derivatives.
_NARROW = 5

R = TypeVar("R", bound=ProfileResults, default=ProfileResults)
F = TypeVar("F", bound=ProfileFit)


class ProfileModel(DataModel, Generic[R]):
    """A semiparametric model given by its profile log-likelihood.

    Subclass it and write `profile_loglike(params)`: the log-likelihood, summed over the rows,
    with the nuisance function estimated at those parameters. It need not be smooth. Optionally
    write `score` and `hessian` for the other two constructions, `nuisance` and `predict`.

    Parameters
    ----------
    endog : array_like
        The response, or any data with a row per observation.
    exog : array_like, optional
        Regressors. By default there is one parameter for each column.
    param_names : list of str, optional
        The parameters, if they are not the columns of `exog`. With neither, `fit` counts them
        from its `start` or `bounds`.
    nuisance_rate : Fraction, float or str, optional
        The rate of the nuisance estimate, in (1/4, 1/2]. It sets k* and the step sizes. The
        default is the class attribute of that name, 1/3 unless a subclass changes it.
    missing : {"none", "raise", "drop"}
        Whether a missing value is an error, or drops its row.
    weights, groups : None
        Refused: the engine sees only the sum over the rows. The built-in models take both.

    References
    ----------
    Cheng, G. (2013). How many iterations are sufficient for efficient semiparametric
    estimation? Scandinavian Journal of Statistics, doi:10.1002/sjos.12005.

    Examples
    --------
    >>> import numpy as np
    >>> class Regression(ProfileModel):
    ...     def profile_loglike(self, params):
    ...         resid = self.endog - self.exog @ params
    ...         return -len(resid) / 2 * np.log(resid @ resid)
    >>> x = np.linspace(0, 1, 50)
    >>> res = Regression(2 * x + np.sin(99 * x), x).fit(bounds=(-5, 5), steps="required")
    >>> res.required_steps
    2
    """

    endog: Array
    exog: Array
    nuisance_rate: Rate = Fraction(1, 3)
    _schema: ClassVar[dict[str, str]] = {"nuisance_rate": "nuisance_rate"}
    _results_class: ClassVar[type[ProfileResults]] = ProfileResults
    # The construction that the theory of the model calls for; None takes the best on offer.
    _construction: ClassVar[Construction | None] = None

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        param_names: Sequence[str] | None = None,
        nuisance_rate: Rate | None = None,
        missing: Missing = "none",
        weights: None = None,
        groups: None = None,
    ) -> None:
        for name, given in {"weights": weights, "groups": groups}.items():
            if given is not None:
                raise UnsupportedError(f"{name} {NEEDS_ROWS}")
        if endog is None:
            raise InputError("endog must have a row per observation; got None.")
        dataset = gather({"endog": endog, "exog": exog}, missing=missing)
        if dataset.arrays["endog"].shape[1] == 1:
            dataset.arrays["endog"] = dataset.arrays["endog"][:, 0]
        names = None if param_names is None else options.parameter_names(param_names)
        super().__init__(dataset, names)
        if param_names is not None:
            self._labelled, self._const_idx = True, None
            self._attach()
        if nuisance_rate is not None:
            self.nuisance_rate = rates.fraction("nuisance_rate", nuisance_rate)
            rates.required_steps(rates.HALF, self.nuisance_rate)

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        self._require_data("The model's nobs")
        return self._count_rows()

    @nobs.setter
    def nobs(self, value: int) -> None:
        # Subclasses in statsmodels' style assign it.
        if value != self.nobs:
            raise InputError(f"nobs is the number of rows of endog, {self.nobs}; got {value!r}.")

    def _count_rows(self) -> int:
        return len(self.endog)

    def profile_loglike(self, params: Array) -> float:
        """Return the profile log-likelihood; NaN or −∞ where `params` is not allowed."""
        raise UnsupportedError(
            f"{type(self).__name__} has no likelihood: subclass it and write "
            "profile_loglike(self, params)."
        )

    def loglike(self, params: Array) -> float:
        """Return `profile_loglike(params)`, under statsmodels' name."""
        return self.profile_loglike(params)

    def score(self, params: Array) -> Array:
        """Return the exact gradient of the profile log-likelihood, if the model has one."""
        raise UnsupportedError(f"{type(self).__name__} does not define score(self, params).")

    def hessian(self, params: Array) -> Array:
        """Return the exact Hessian of the profile log-likelihood, if the model has one."""
        raise UnsupportedError(f"{type(self).__name__} does not define hessian(self, params).")

    def nuisance(self, params: Array, points: Array) -> Array:
        """Return the nuisance function at `points`, as estimated at these parameters."""
        raise UnsupportedError(
            f"{type(self).__name__} does not define nuisance(self, params, points)."
        )

    def predict(
        self, params: Array, exog: Array | None = None, *args: Any, **kwargs: Any
    ) -> Vector:
        """Return predictions, if the model defines them."""
        raise UnsupportedError(
            f"{type(self).__name__} does not define predict(self, params, exog)."
        )

    @property
    def _profile(self) -> Profile:
        own, base = type(self), ProfileModel
        written = {k for k in ("score", "hessian") if getattr(own, k) is not getattr(base, k)}
        return UserProfile(self, self.nobs, len(self._param_names), written)

    @cached_property
    def _separation(self) -> str:
        """Why the likelihood has no finite maximum, where the model can prove it."""
        return ""

    def _doubts(self) -> list[str]:
        """Reasons to think that the model is not the one intended."""
        return []

    def fit(
        self,
        steps: int | Literal["required"] | None = None,
        start: Literal["grid", "random"] | ArrayLike = "grid",
        bounds: ArrayLike | None = None,
        construction: Construction | None = None,
        *,
        initial_rate: Rate = Fraction(1, 4),
        points: int | None = None,
        differences: Literal["central", "forward"] = "central",
        start_params: ArrayLike | None = None,
        cov_type: options.CovType | None = None,
        maxiter: int = newton.MAXITER,
        tol: float = newton.TOL,
        rng: Rng = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> R:
        """Search for a start, and take Newton steps on the profile log-likelihood.

        A step that would go downhill is halved until it does not.

        Parameters
        ----------
        steps : int, "required" or None
            How many steps to take: that number, the k* that makes the estimate efficient, or
            as many as it takes to converge.
        start : "grid", "random", or a value for each parameter
            A regular grid, scrambled Sobol points, or values by position or name.
        bounds : (low, high), a pair for each parameter, or a dict of pairs, optional
            The box to search; the steps may leave it. Every point of a grid in this box is
            tried. By default the box surrounds a pilot estimate, and the grid is climbed from
            its centre, which costs little in any dimension but may miss a second peak.
        construction : {"profile", "analytic", "difference"}, optional
            Differences of the profile likelihood with the step sizes of Cheng's Lemma 1, exact
            derivatives, or differences of the exact gradient. By default, the model's own.
        initial_rate : Fraction, float or str
            ψ: the search gets within order n^(−ψ) of the maximum. With start values, it is what
            you know of them, such as 1/2 for a root-n estimate.
        points : int, optional
            The number of grid points on each axis, or of random points in all. The best one is
            then the start. By default the number follows from ψ, and the best point is refined
            until the spacing is n^(−ψ) in each parameter's own scale.
        differences : {"central", "forward"}
            "forward" gives the one-sided differences printed in the paper. Convergence and
            standard errors never rest on them.
        start_params : array_like, optional
            Start values, under statsmodels' name.
        cov_type : {"efficient", "jackknife"}, optional
            The inverse profile information, which trusts the model; or, in the built-in models,
            leaving out each row or cluster, with t and F laws. By default the jackknife if the
            model has `groups` or `weights`.
        maxiter : int
            The most steps that `steps=None` may take.
        tol : float
            The distance to the maximum, in standard errors, that counts as converged.
        rng : seed or Generator, optional
            For the random search; a fixed seed by default.
        n_jobs : int, optional
            Workers for the search.
        progress : bool
            Show a progress bar for the search.

        Returns
        -------
        ProfileResults

        Raises
        ------
        TooLargeError
            If the search would have more than 100,000 points.

        Warns
        -----
        ConvergenceWarning
            If the fit does not converge, or k* or more steps end over a standard error short.
        SpecificationWarning
            If the start lies on the edge of its box.
        SeparationWarning
            If an estimate is infinite.
        """
        self._require_data("Fitting")
        if start_params is not None:
            if not (isinstance(start, str) and start == "grid"):
                raise InputError("Pass either start or start_params, not both.")
            start = start_params
        central = checks.choice("differences", differences, ["central", "forward"]) == "central"
        maxiter, tol = checks.count("maxiter", maxiter), checks.number("tol", tol)
        runner = Runner(checks.jobs(n_jobs), checks.flag("progress", progress))
        jackknifed = self._uses_jackknife(cov_type)
        model = self._with_names(start, bounds)
        rate = rates.fraction("initial_rate", initial_rate)
        nuisance_rate = rates.fraction("nuisance_rate", self.nuisance_rate)

        with numerics(self.nobs * len(model._param_names)):
            profile = model._profile
            construction = self._checked_construction(construction, profile)
            required = rates.required_steps(rate, nuisance_rate, construction).steps
            count = options.step_count(steps, required)
            plan = fitting.Plan(count, construction, rate, nuisance_rate, central, maxiter, tol)
            search = options.Search(start, bounds, points, rate, checks.generator(rng), runner)
            first, doubts = search.run(profile, model, bool(model._separation))
            record = model._reported(fitting.fit(profile, first, plan, model._separation), doubts)
            if jackknifed:
                record = model._jackknifed(record)
        return cast(R, wrapped(self._results_class(model, record)))

    def _uses_jackknife(self, cov_type: str | None) -> bool:
        if options.cov_type(cov_type) == "jackknife":
            raise UnsupportedError(f"cov_type='jackknife' {NEEDS_ROWS}")
        return False

    def _jackknifed(self, record: F) -> F:
        raise NotImplementedError

    def _reported(self, record: F, doubts: Sequence[str] = ()) -> F:
        """Warn of a fit's problems and of doubts about the model, and keep all for the summary."""
        for problem in record.notes:
            warn(problem, SeparationWarning if self._separation else ConvergenceWarning)
        for doubt in (doubts := [*doubts, *self._doubts()]):
            warn(doubt, SpecificationWarning)
        return replace(record, notes=(*record.notes, *doubts))

    def _checked_construction(self, construction: str | None, profile: Profile) -> Construction:
        if construction is None:
            if self._construction and len(profile.coordinates.origin) <= _NARROW:
                return self._construction
            if profile.has_hessian:
                return "analytic"
            return "difference" if profile.has_score and self._construction else "profile"
        construction = checks.choice("construction", construction, rates.CONSTRUCTIONS)
        if not {"analytic": profile.has_hessian, "difference": profile.has_score}.get(
            construction, True
        ):
            needs = "score and hessian" if construction == "analytic" else "score"
            raise UnsupportedError(
                f"construction={construction!r} needs an exact {needs}, which "
                f"{type(self).__name__} lacks. Use construction='profile'."
            )
        return cast(Construction, construction)

    def _with_names(self, start: Any, bounds: Any) -> Self:
        """Return the model, or a copy of it that knows its parameters."""
        # Subclasses in statsmodels' style extend exog_names.
        names = self.data.param_names if self.data.xnames == self._param_names else self.data.xnames
        if names and names == self._param_names:
            return self
        model, given = copy.copy(self), bounds if isinstance(start, str) else start
        if not names:
            names, labelled = options.implied_names(given, pairs=given is bounds)
            model._labelled |= labelled
        model._param_names = options.parameter_names(names)
        model._attach()
        return model
