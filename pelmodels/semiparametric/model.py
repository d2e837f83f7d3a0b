"""The model class of the k-step engine."""

import copy
from collections.abc import Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import (
    ConvergenceWarning,
    InputError,
    SeparationWarning,
    SpecificationWarning,
    UnsupportedError,
    listing,
)
from pelmodels.inputs import checks
from pelmodels.inputs.dataset import gather
from pelmodels.inputs.model import DataModel
from pelmodels.parallel import Runner, numerics
from pelmodels.results.base import ResultsWrapper
from pelmodels.semiparametric import derivatives, newton, rates, starts
from pelmodels.semiparametric.profile import Coordinates, Profile, finite_or_lowest
from pelmodels.semiparametric.results import ProfileResults

_MAX_STEPS = 10_000
# Differences of values cost the square of the width, so wider models use their derivatives.
_NARROW = 5


class ProfileModel(DataModel):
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

    References
    ----------
    Cheng, G. (2013). How many iterations are sufficient for efficient semiparametric
    estimation? Scandinavian Journal of Statistics, doi:10.1002/sjos.12005.

    Examples
    --------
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
    nuisance_rate: Any = Fraction(1, 3)
    _results_class: ClassVar[type[ProfileResults]] = ProfileResults
    # The construction that the theory of the model calls for; None takes the best on offer.
    _construction: ClassVar[str | None] = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        param_names: Any = None,
        nuisance_rate: Any = None,
        missing: str = "none",
    ) -> None:
        if endog is None:
            raise InputError("endog must have a row per observation; got None.")
        dataset = gather({"endog": endog, "exog": exog}, missing=missing)
        if dataset.arrays["endog"].shape[1] == 1:
            dataset.arrays["endog"] = dataset.arrays["endog"][:, 0]
        super().__init__(dataset, None if param_names is None else _checked_names(param_names))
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
        return len(self.endog)

    @nobs.setter
    def nobs(self, value: int) -> None:
        # Subclasses in statsmodels' style assign it.
        if value != self.nobs:
            raise InputError(f"nobs is the number of rows of endog, {self.nobs}; got {value!r}.")

    def profile_loglike(self, params: Any) -> float:
        """Return the profile log-likelihood; NaN or −∞ where `params` is not allowed."""
        raise UnsupportedError(
            f"{type(self).__name__} has no likelihood: subclass it and write "
            "profile_loglike(self, params)."
        )

    def loglike(self, params: Any) -> float:
        """Return `profile_loglike(params)`, under statsmodels' name."""
        return self.profile_loglike(params)

    def score(self, params: Any) -> Array:
        """Return the exact gradient of the profile log-likelihood, if the model has one."""
        raise UnsupportedError(f"{type(self).__name__} does not define score(self, params).")

    def hessian(self, params: Any) -> Array:
        """Return the exact Hessian of the profile log-likelihood, if the model has one."""
        raise UnsupportedError(f"{type(self).__name__} does not define hessian(self, params).")

    def nuisance(self, params: Any, points: Any) -> Array:
        """Return the nuisance function at `points`, as estimated at these parameters."""
        raise UnsupportedError(
            f"{type(self).__name__} does not define nuisance(self, params, points)."
        )

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Return predictions, if the model defines them."""
        raise UnsupportedError(
            f"{type(self).__name__} does not define predict(self, params, exog)."
        )

    @property
    def _profile(self) -> Profile:
        return _UserProfile(self)

    @cached_property
    def _separation(self) -> str:
        """Why the likelihood has no finite maximum, where the model can prove it."""
        return ""

    def _doubts(self) -> list[str]:
        """Reasons to think that the model is not the one intended."""
        return []

    def fit(
        self,
        steps: int | str | None = None,
        start: Any = "grid",
        bounds: Any = None,
        construction: str | None = None,
        *,
        initial_rate: Any = Fraction(1, 4),
        points: int | None = None,
        differences: str = "central",
        start_params: Any = None,
        maxiter: int = newton.MAXITER,
        tol: float = newton.TOL,
        rng: Any = None,
        n_jobs: int | None = None,
        progress: bool = False,
    ) -> Any:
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
        model = self._with_names(start, bounds)
        rate = rates.fraction("initial_rate", initial_rate)
        nuisance_rate = rates.fraction("nuisance_rate", self.nuisance_rate)

        with numerics(self.nobs * len(model._param_names)):
            profile = model._profile
            construction = self._checked_construction(construction, profile)
            theory = rates.required_steps(rate, nuisance_rate, construction)
            count = _step_count(steps, theory.steps)
            first = model._start(start, bounds, rate, points, checks.generator(rng), runner)
            climb = newton.Climb.start(profile, first.point, first.frame)
            plan = construction, rate, nuisance_rate, central
            failure = ""
            if count is None:
                climb.take_steps(min(theory.steps, maxiter), *plan, tol=tol)
                failure = model._separation or climb.converge(maxiter, tol)
            else:
                climb.take_steps(count, *plan)
            kind = start.lower() if isinstance(start, str) else "given"
            results = self._results_class(model, climb, theory, construction, kind)
            problems = model._verdict(results, climb, count, failure, tol)
            if first.edges.size and not model._separation:
                problems.append((model._edge_message(first.edges, bounds), SpecificationWarning))
            problems += [(doubt, SpecificationWarning) for doubt in model._doubts()]
        results._report(problems)
        return ResultsWrapper(results)

    def _checked_construction(self, construction: str | None, profile: Profile) -> str:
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
        return construction

    def _with_names(self, start: Any, bounds: Any) -> "ProfileModel":
        """Return the model, or a copy of it that knows its parameters."""
        # Subclasses in statsmodels' style extend exog_names.
        names = self.data.param_names if self.data.xnames == self._param_names else self.data.xnames
        if names and names == self._param_names:
            return self
        model, given = copy.copy(self), bounds if isinstance(start, str) else start
        if not names and given is None:
            raise InputError(
                "The number of parameters is unknown. Give the model exog or param_names, or give "
                "fit() bounds or start values."
            )
        if (
            not names
            and hasattr(given, "keys")
            and all(isinstance(key, str) for key in dict(given))
        ):
            names, model._labelled = list(dict(given)), True
        elif not names:
            array = np.array(given, dtype=object, ndmin=2 if given is bounds else 1)
            names = [f"param{k + 1}" for k in range(len(array))]
        model._param_names = _checked_names(names)
        model._attach()
        return model

    def _start(
        self,
        start: Any,
        bounds: Any,
        rate: Fraction,
        points: int | None,
        rng: np.random.Generator,
        runner: Runner,
    ) -> starts.Start:
        profile, names = self._profile, self._param_names
        box = None if bounds is None else _checked_bounds(bounds, names)
        points = None if points is None else checks.count("points", points, least=2)
        if isinstance(start, str):
            kind, cube = checks.choice("start", start, ["grid", "random"]), None
            if kind == "random" or box is not None or points is not None:
                cube = starts.candidates(kind, len(names), self.nobs, rate, points, rng)
            refine = points is None and not self._separation
            return starts.search(profile, cube, box, rate, refine, runner)
        params = checks.parameter_vector("start", start, names)
        point = profile.coordinates.point(params)
        value = profile.value(point)
        if value == -np.inf:
            raise InputError(
                f"The profile log-likelihood is not finite at start = ({listing(params)}). "
                'Give other values, or start="grid".'
            )
        frame, _ = derivatives.standard_frame(profile, point, value)
        return starts.Start(point, frame, np.empty(0, dtype=int))

    def _edge_message(self, edges: Array, bounds: Any) -> str:
        where = "" if bounds is None else f" for {listing(self._param_names[k] for k in edges)}"
        return (
            f"The start lies on the edge of its box{where}, so the maximum may be outside it and "
            "the required number of steps may be too few. Pass wider bounds."
        )

    def _verdict(
        self,
        results: ProfileResults,
        climb: newton.Climb,
        count: int | None,
        failure: str,
        tol: float,
    ) -> list[tuple[str, type[Warning]]]:
        """Set `results.converged`, and return what to warn of."""
        results.converged = False
        if self._separation:
            return [(self._separation, SeparationWarning)]
        distance, flat = results.distance, "the profile is flat or still rising"
        advice = "Take more steps, or pass steps=None."
        if count is None:
            if not failure and (np.isnan(distance) or not climb.at_peak(results._frame)):
                failure = flat
            results.converged = not failure
            message = failure and (
                f"The fit did not converge: {failure}. Try more iterations or another start, and "
                "check that the data identify every parameter."
            )
        elif np.isnan(distance):
            message = (
                f"After {count} steps the profile is not concave, so there are no standard errors. "
                + advice
            )
        elif count < results.required_steps and distance >= tol:
            message = ""
        elif distance > 1:
            message = (
                f"After {count} steps the estimate is still about {distance:.2g} standard errors "
                f"from the maximum. {advice}"
            )
        elif not climb.at_peak(results._frame):
            message = f"After {count} steps {flat}: an estimate may be infinite. {advice}"
        else:
            results.converged, message = distance < tol, ""
        return [(message, ConvergenceWarning)] if message else []


class _UserProfile(Profile):
    """The methods of a user's subclass, with their answers checked."""

    has_edges = True

    def __init__(self, model: ProfileModel) -> None:
        self.model, self.nobs = model, model.nobs
        self.coordinates = Coordinates.identity(len(model._param_names))
        self.has_score = type(model).score is not ProfileModel.score
        self.has_hessian = self.has_score and type(model).hessian is not ProfileModel.hessian

    def _call(self, method: str, point: Array, order: int) -> Array:
        shape = (len(point),) * order
        if not np.isfinite(point).all():
            return np.full(shape, np.nan)
        answer = np.asarray(getattr(self.model, method)(point.copy()))
        if answer.dtype.kind not in "iuf" or answer.size != len(point) ** order:
            wanted = f"an array of shape {shape}" if order else "one number, the sum over the rows"
            got = f"shape {answer.shape}" if answer.ndim else repr(answer.item())
            raise InputError(f"{method} must return {wanted}; got {got}.")
        return answer.astype(float).reshape(shape)

    def value(self, point: Array) -> float:
        return finite_or_lowest(self._call("profile_loglike", point, 0).item())

    def score(self, point: Array) -> Array:
        return self._call("score", point, 1)

    def hessian(self, point: Array) -> Array:
        return self._call("hessian", point, 2)

    def rough_frame(self, point: Array) -> Array:
        return derivatives.probed_frame(self, point)

    def pilot(self) -> Array:
        for level in (0.0, 1.0, 0.5):
            point = np.full(len(self.coordinates.origin), level)
            if self.value(point) > -np.inf:
                climb = newton.Climb.start(self, point, self.rough_frame(point))
                climb.converge(tol=1.0)
                return climb.point
        raise InputError(
            "profile_loglike is not finite with all parameters at 0, 1 or 0.5, so there is no "
            "default box. Pass bounds or start values."
        )


def _checked_names(names: Any) -> list[str]:
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not all(isinstance(name, str) for name in listed) or not 0 < len(set(listed)) == len(listed):
        raise InputError(f"param_names must be one or more distinct strings; got {names!r}.")
    return [str(name) for name in listed]


def _step_count(steps: Any, required: int) -> int | None:
    if steps is None:
        return None
    if isinstance(steps, str) and steps.lower() == "required":
        return required
    whole = isinstance(steps, int | np.integer) and not isinstance(steps, bool)
    if whole and 0 <= steps <= _MAX_STEPS:
        return int(steps)
    raise InputError(
        f"steps must be None, 'required' or a whole number from 0 to {_MAX_STEPS:,}; got {steps!r}."
    )


def _checked_bounds(bounds: Any, names: list[str]) -> Array:
    pairs = bounds
    if isinstance(bounds, Mapping):
        checks.positions("bounds", list(bounds), names)
        pairs = [bounds.get(name) for name in names]
    try:
        box = np.array(pairs, dtype=float)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape == (2,):
        box = np.tile(box, (len(names), 1))
    if box.shape != (len(names), 2) or not (np.isfinite(box).all() and (np.diff(box) > 0).all()):
        raise InputError(
            f"bounds must be finite pairs (low, high) with low < high: one pair for all, or one "
            f"for each of {listing(names)}; got {bounds!r}."
        )
    return box
