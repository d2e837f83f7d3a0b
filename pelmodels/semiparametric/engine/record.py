"""The records of semiparametric fits."""

from dataclasses import dataclass
from fractions import Fraction

from pelmodels._types import Array
from pelmodels.results.record import Estimates
from pelmodels.semiparametric.engine.jackknife import Errors
from pelmodels.semiparametric.profiles.base import Curve


@dataclass(frozen=True, kw_only=True, eq=False)
class ProfileFit(Estimates, kind="profile_fit"):
    """`point` and `frame`, a root of the inverse information, are in working coordinates."""

    point: Array
    frame: Array
    iterates: Array
    values: Array
    lengths: Array
    required_steps: int
    rates: tuple[Fraction, ...]
    construction: str
    start: str
    distance: float
    curve: Curve | None
    # The jackknife's, if that is the `cov_type` and the fit has a peak.
    errors: Errors | None = None
    cov_type: str = "efficient"
    n_groups: tuple[int, ...] = ()
    # What `coverage_check` compares with, once the data are gone.
    kept_counterpart: Estimates | None = None
    # The same for the spline that shows a kernel's bias.
    kept_twin: Curve | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseFit(ProfileFit, kind="sparse_profile_fit"):
    """`frame` and `thresholds`, the penalty's slopes, are for the coefficients over `units`."""

    penalty: str
    alpha: float
    criterion: str
    path: dict[str, Array]
    path_params: Array
    units: Array
    thresholds: Array

    @property
    def information_root(self) -> Array:
        """A root of the inverse information of the selected coefficients."""
        return self.units[self.support, None] * self.frame
