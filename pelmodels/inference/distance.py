"""Whether spare moments have pulled a fit far from the model's plain regression."""

import numpy as np

from pelmodels._types import Array
from pelmodels.inference.context import Context
from pelmodels.inference.selected import Efficient
from pelmodels.solvers.quasi_likelihood import refit

# In the regression's standard errors. If all moments hold, the difference has a smaller spread
# than one of these; small samples can double it.
_FAR = 6.0


def far_from_regression(context: Context) -> Array:
    """Return the selected parameters that are far from the regression on them, and not shrunk."""
    moments, theta, support = context.moments, context.theta, context.support
    regression, owners = moments.regression(moments.weights), moments.traits.owners
    shrunk = context.penalty is not None and context.penalty.slopes(theta)[support].any()
    if regression is None or owners is None or shrunk or support.size == 0:
        return support[:0]
    plain = refit(regression, support, theta)
    own = moments.combine(owners[support]).keep(support)
    root = Efficient(own.at(plain[support]), own.weights, np.arange(len(support))).root
    errors = np.linalg.norm(root, axis=1) / np.sqrt(own.size)
    return support[np.abs(theta - plain)[support] > _FAR * errors]
