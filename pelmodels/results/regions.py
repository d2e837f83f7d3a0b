"""Joint confidence regions."""

import math

import numpy as np
import pandas as pd

from pelmodels._types import Array, ArrayLike, Axes, Figure
from pelmodels.exceptions import UnsupportedError
from pelmodels.inference.calibration import ChiSquare, Rescaled
from pelmodels.inference.wilks import Functional
from pelmodels.inputs import checks
from pelmodels.parallel import numerics
from pelmodels.reporting import figures
from pelmodels.results.likelihood import Likelihood
from pelmodels.results.subspace import warn_of
from pelmodels.results.wald import WaldResults

__all__ = ["ConfidenceRegion"]


class ConfidenceRegion:
    """The values of some parameters that a joint test does not reject; see `conf_region`.

    Attributes
    ----------
    names : list of str
    alpha : float
    method : {"wilks", "projected", "wald"}
    center : Series
        The point at which the statistic is zero.
    cutoff : float
        The largest statistic inside the region.
    """

    def __init__(
        self, results: WaldResults, positions: Array, alpha: float, likelihood: Likelihood | None
    ) -> None:
        self.names, self.alpha = [results._names[k] for k in positions], alpha
        self._rows, self._space = results._unit_rows(positions), None
        self._wald_cutoff = ChiSquare(len(positions)).cutoff(alpha)
        if likelihood is None:
            results._require_selected(self._rows, "A Wald region")
            results._check_level(self._rows, joint=True)
            self._wald_cutoff = results._wald_law(self._rows).cutoff(alpha)
            self.method, self.cutoff = "wald", self._wald_cutoff
            center, root = results.params[positions], results._contrast_root(self._rows)
        else:
            space = self._space = likelihood.subspace(positions)
            own = self._rows[:, space.positions]
            center, self._slopes = own @ space.estimates, own @ space.matrix
            root = self._slopes @ space.fit.efficient.root / math.sqrt(space.fit.moments.size)
            if space.projected is None:
                root = results._contrast_root(self._rows)
                self._wald_cutoff = results._wald_law(self._rows).cutoff(alpha)
            likelihood.check_level(self._rows, joint=True)
            self._contrasts = space.constraints(self._rows, center)[0]
            (self._law,), doubt = space.references([self._contrasts], likelihood.options)
            self.method, self.cutoff = likelihood.options.method, self._law.cutoff(alpha)
            warn_of([doubt])
        self.center = pd.Series(center, self.names)
        self._root = np.transpose(np.linalg.qr(root.T, mode="r"))
        if self._root.shape[1] < len(positions) or not np.abs(self._root.diagonal()).min() > 0:
            raise UnsupportedError(
                "These parameters have no joint covariance of full rank; take fewer."
            )

    def statistic(self, point: ArrayLike) -> float:
        """Return the test statistic for a point, given in the order of `names` or by name."""
        values = checks.parameter_vector("point", point, self.names)
        if self._space is None:
            return float((np.linalg.solve(self._root, values - self.center.to_numpy()) ** 2).sum())
        with numerics():
            constraints = self._space.constraints(self._rows, values)
            statistic, flag, _ = self._space.statistic(constraints)
            statistic, law = self._space.calibrated(constraints, statistic, self._law)
        if law is not self._law:
            statistic *= self.cutoff / law.cutoff(self.alpha)
        if flag == "open" and statistic > self.cutoff:
            warn_of(["The fit at this point did not converge, so it may lie inside after all."])
        return statistic

    def contains(self, point: ArrayLike) -> bool:
        """Return whether a point lies in the region."""
        return bool(self.statistic(point) <= self.cutoff)

    __contains__ = contains

    def _directions(self, n_points: int) -> Array:
        """Return rays from the centre, one standard error long and even in that metric."""
        if len(self.names) > 2:
            raise UnsupportedError(
                f"A boundary needs one or two parameters; got {len(self.names)}. Use contains()."
            )
        angles = np.linspace(
            0, 2 * math.pi, checks.count("n_points", n_points, least=3), endpoint=False
        )
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        return circle if len(self.names) == 2 else np.array([[-1.0], [1.0]]) * np.sign(self._root)

    def _radius(self, direction: Array) -> float:
        if self._space is None:
            return math.sqrt(self.cutoff)
        theta, whitened = self._space.fit.theta, np.linalg.solve(self._root, self._slopes)
        along, fixed = direction @ whitened, None
        if len(direction) == 2:
            across = np.array([[-direction[1], direction[0]]]) @ whitened
            fixed = across, across @ theta
        law = self._law
        if isinstance(law, Rescaled):
            shares = np.linalg.lstsq(whitened, direction, rcond=None)[0]
            law = law.toward(self._contrasts @ shares)
        return self._space.end(Functional.affine(along, -along @ theta), 1, law, self.alpha, fixed)

    def boundary(self, n_points: int = 72) -> pd.DataFrame:
        """Return points on the boundary, in order around the centre.

        Each is where a ray from the centre first leaves the region, and is infinite if it never
        does.
        """
        directions = self._directions(n_points)
        with numerics():
            radii = np.array([self._radius(direction) for direction in directions])
            steps = directions @ self._root.T
            points = self.center.to_numpy() + np.where(steps == 0, 0, radii[:, None] * steps)
        warn_of(
            ["Some points of the boundary could not be verified, and are NaN."]
            if np.isnan(radii).any()
            else []
        )
        return pd.DataFrame(points, columns=self.names)

    def plot(self, ax: Axes | None = None, n_points: int = 72) -> Figure:
        """Draw a region of two parameters beside the Wald ellipse, and return the figure."""
        if len(self.names) != 2:
            raise UnsupportedError(f"A region is drawn for two parameters; got {len(self.names)}.")
        ax, center = figures.axes(ax, height=3.1), self.center.to_numpy()
        level = f"{100 * (1 - self.alpha):g}%"
        if self._space is not None:
            points = self.boundary(n_points).to_numpy()
            points = np.where(np.isfinite(points), points, np.nan)
            ax.plot(
                *np.vstack([points, points[:1]]).T,
                color=figures.MAIN,
                label=f"{self.method.title()}, {level}",
            )
            if np.isfinite(points).all():
                ax.fill(*points.T, color=figures.MAIN, alpha=0.1, linewidth=0)
        ellipse = center + math.sqrt(self._wald_cutoff) * self._directions(200) @ self._root.T
        ax.plot(
            *np.vstack([ellipse, ellipse[:1]]).T,
            "--",
            color=figures.ACCENT,
            linewidth=1,
            label=f"Wald, {level}",
        )
        ax.plot(*center, "+", color="black")
        ax.locator_params(nbins=5)
        xlabel, ylabel = map(figures.literal, self.names)
        return figures.finish(ax, xlabel, ylabel, legend=True)

    def __repr__(self) -> str:
        return f"<{100 * (1 - self.alpha):g}% {self.method} region for {', '.join(self.names)}>"
