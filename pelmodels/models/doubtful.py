"""From the names of doubtful moments to the request for a fit without the false ones."""

from dataclasses import replace

import numpy as np

from pelmodels._types import Array, Names
from pelmodels.inputs.names import positions
from pelmodels.results.assembly import Request
from pelmodels.results.doubtful import Doubt
from pelmodels.selection.doubtful import find_violations


def _families(names: list[str]) -> dict[str, list[int]]:
    """Return the moments of each term, as in "C(q)[T.2]", and of each basis, as in "x [ar1]"."""
    families: dict[str, list[int]] = {}
    for k, name in enumerate(names):
        head, bracket, tail = name.rpartition("[")
        if bracket and tail.endswith("]"):
            families.setdefault(tail[:-1] if head.endswith(" ") else head, []).append(k)
    return families


def without_invalid(request: Request, doubtful: Names | None, factors: Array) -> Request:
    """Search the doubtful moments, and return the request for a fit to all but the invalid ones."""
    problem, names = request.problem, request.problem.moment_names
    if doubtful is None:
        return request
    if not (suspects := np.unique(positions("doubtful", doubtful, names, _families(names)))).size:
        return request
    found = find_violations(problem.moments, problem.start, suspects, factors, request.method)
    scales = problem.moment_scales[found.positions]
    doubt = Doubt(
        names=list(names),
        doubtful=suspects,
        invalid=found.positions,
        violations=found.means / scales,
        errors=found.errors / np.abs(scales),
    )
    return replace(request, problem=problem.subset(doubt.valid), doubt=doubt)
