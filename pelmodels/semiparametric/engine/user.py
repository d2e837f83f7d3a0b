"""The profile likelihood that a user wrote."""

import numpy as np

from pelmodels._types import Array
from pelmodels.exceptions import InputError
from pelmodels.semiparametric.engine import derivatives
from pelmodels.semiparametric.engine.newton import Climb
from pelmodels.semiparametric.profiles.base import Coordinates, Profile, finite_or_lowest


class UserProfile(Profile):
    """The methods of a user's subclass, with their answers checked."""

    has_edges = True

    def __init__(self, model: object, nobs: int, width: int, written: set[str]) -> None:
        self.model, self.nobs, self.coordinates = model, nobs, Coordinates.identity(width)
        self.has_score, self.has_hessian = "score" in written, {"score", "hessian"} <= written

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
                climb = Climb.start(self, point, self.rough_frame(point))
                climb.converge(tol=1.0)
                return climb.point
        raise InputError(
            "profile_loglike is not finite with all parameters at 0, 1 or 0.5, so there is no "
            "default box. Pass bounds or start values."
        )
