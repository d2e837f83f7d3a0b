"""The ends of an interval from one equation that is linear in its one parameter."""

import math

import numpy as np

from pelmodels.inference.wilks import Functional, Profile
from pelmodels.solvers.objective import Objective
from pelmodels.solvers.quadratic import Constraints

_MOST_STEPS = 25
# A squared step, in the units of the statistic, after which the next would be rounding.
_SETTLED = 1e-9


def is_straight(objective: Objective) -> bool:
    moments = objective.moments
    single = moments.k_moments == moments.k_params == 1
    return single and moments.traits.linear and not objective.divergence.two_stage


class StraightProfile(Profile):
    """The profile of gᵢ = uᵢ + δ·vᵢ, where δ is the distance from the estimate.

    Q is concave in the point z = (λ, λδ) of a plane, and δ is rejected if its ray from zero meets
    the convex set where Q passes the cut-off. The ends are the two tangents to that set.
    """

    def end(
        self, function: Functional, side: int, cutoff: float, fixed: Constraints | None = None
    ) -> float:
        centre, slope = function.evaluate(self.state.theta)
        if function.linear and slope.any() and 0 < cutoff < math.inf:
            distance = self._tangent(side * math.copysign(1, slope[0]), cutoff)
            if not math.isnan(distance):
                return centre + float(slope[0]) * distance
        return super().end(function, side, cutoff, fixed)

    def _tangent(self, side: float, cutoff: float) -> float:
        """Go from tangent to tangent of Q's quadratic models; NaN if they do not settle."""
        point, divergence = self.state.point, self.objective.divergence
        weights, one = self.objective.moments.weights, np.ones(1)
        plane = np.array([point.values.dot(one), point.directional(one)[:, 0]])
        products, goal, x, y = (
            plane[[0, 0, 1]] * plane[[0, 1, 1]],
            cutoff / (2 * self.size),
            0.0,
            0.0,
        )
        for _ in range(_MOST_STEPS):
            v = np.array([x, y]) @ plane
            value, first, second = divergence.terms(v, weights)
            (gx, gy), (xx, xy, yy) = (plane @ first).tolist(), (products @ second).tolist()
            if divergence.centred:
                xx, xy, yy = xx - gx * gx, xy - gx * gy, yy - gy * gy
            if not (xx > 0 and xx * yy > xy * xy and math.isfinite(value)):
                break
            # In coordinates where the model's level sets are circles around (cx, cy):
            a, b = math.sqrt(xx), xy / math.sqrt(xx)
            c = math.sqrt(yy - b * b)
            px, py, sx, sy = a * x + b * y, c * y, gx / a, (gy - b * gx / a) / c
            cx, cy, radius2 = px + sx, py + sy, 2 * (value - goal) + sx * sx + sy * sy
            if not (length2 := cx * cx + cy * cy) > max(radius2, 0):
                break
            along = 1 - max(radius2, 0) / length2
            across = -side * math.sqrt(along * (1 - along))
            tx, ty = along * cx - across * cy, along * cy + across * cx
            y = ty / c
            x = (tx - b * y) / a
            if self.size * ((tx - px) ** 2 + (ty - py) ** 2) < _SETTLED:
                if not divergence.genuine(v, weights):
                    break
                return y / x if radius2 > 0 and side * x * y > 0 else side * math.inf
        return math.nan
