"""Whether a binary likelihood rises for ever in some direction, by a linear program."""

import numpy as np
from scipy import optimize, sparse

from pelmodels._types import Array
from pelmodels.exceptions import listing


def screening_rows(width: int) -> int:
    """Return how many rows nearly always show that there is no such direction."""
    return 100 + 20 * width


def separating_direction(
    design: Array, response: Array, blocks: Array | None = None
) -> Array | None:
    """Return coefficients whose index is never on the wrong side of zero, if there are any.

    `design` must have full rank. With `blocks`, the index also has an intercept for each block,
    which may not fall from one block to the next.
    """
    nobs, width = design.shape
    columns = sparse.csr_array(design)
    rising = sparse.csr_array((0, width))
    if blocks is not None:
        count = blocks.max() + 1
        columns = sparse.hstack([columns, sparse.csr_array((np.ones(nobs), (range(nobs), blocks)))])
        shape = count - 1, width + count
        rising = sparse.csr_array(shape)
        if count > 1:
            rising = sparse.eye(*shape, k=width + 1) - sparse.eye(*shape, k=width)
    margins = sparse.vstack([sparse.diags(2.0 * response - 1) @ columns, rising]).tocsr()
    box = [(-1, 1)] * width + [(None, None)] * (margins.shape[1] - width)
    total = np.asarray(margins.sum(axis=0)).ravel()
    solution = optimize.linprog(-total, -margins, np.zeros(margins.shape[0]), bounds=box)
    if solution.status != 0 or -solution.fun < 1e-6 or np.abs(solution.x[:width]).max() < 0.5:
        return None
    return solution.x[:width]


def separation_message(direction: Array, exog: Array, names: list[str]) -> str:
    """Name the coefficients that move along a direction."""
    effects = np.abs(direction) * np.nanstd(exog, axis=0)
    involved = listing(names[k] for k in np.flatnonzero(effects >= 1e-6 * effects.max()))
    return (
        f"The fit did not converge: the likelihood never falls along a direction in {involved}, so "
        "an estimate is infinite or not unique. Some responses are predicted perfectly; remove or "
        "merge those columns."
    )
