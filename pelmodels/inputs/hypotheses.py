"""Linear hypotheses, in the forms that statsmodels' `t_test` takes."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import patsy

from pelmodels._types import Array
from pelmodels.exceptions import InputError, listing
from pelmodels.inputs import checks


def linear_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R and q of the hypothesis R θ = q."""
    if isinstance(hypothesis, Mapping):
        matrix = np.zeros((len(hypothesis), len(names)))
        matrix[np.arange(len(matrix)), checks.positions("hypothesis", list(hypothesis), names)] = 1
        hypothesis = (matrix, list(hypothesis.values()))
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts):
        return _parse(", ".join(texts), names)
    try:
        left, right = hypothesis if isinstance(hypothesis, tuple) else (hypothesis, 0.0)
        matrix = np.array(left, dtype=float, ndmin=2)
        values = np.broadcast_to(np.ravel(np.asarray(right, dtype=float)), len(matrix))
    except (TypeError, ValueError):
        raise InputError(
            "hypothesis must be text such as 'x1 = 0, x2 = x3', a matrix R, or a tuple (R, q) "
            f"with one value of q for each row of R; got {hypothesis!r}."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or len(matrix) == 0:
        raise InputError(
            f"hypothesis must have {len(names)} columns, one per parameter; "
            f"got shape {matrix.shape}."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise InputError("Each row of hypothesis must be finite and involve some parameter.")
    return matrix, values.copy()


def check_consistent(matrix: Array, values: Array) -> None:
    """Refuse equations that no θ satisfies together."""
    used = matrix[:, matrix.any(axis=0)]
    used = used / np.abs(used).max(axis=0)
    sizes = np.abs(used).max(axis=1)
    used, values = used / sizes[:, None], values / sizes
    misfit = used @ np.linalg.lstsq(used, values, rcond=None)[0] - values
    if np.abs(misfit).max() > 1e-8 * np.abs(values).max():
        raise InputError("The equations of hypothesis contradict one another.")


def _parse(text: str, names: Sequence[str]) -> tuple[Array, Array]:
    # patsy tries names in the order given, so that x1 would hide x10; and a wide model has
    # thousands that the text does not mention.
    present = [k for k, name in enumerate(names) if name and name in text]
    present.sort(key=lambda k: -len(names[k]))
    alias = {names[k]: f"_{k}_" for k in present}
    pattern = "|".join(rf"(?<![\w.]){re.escape(name)}(?![\w.])" for name in alias) or "(?!)"
    try:
        coded = re.sub(pattern, lambda match: alias[match.group()], text)
        parsed = patsy.DesignInfo([*alias.values(), "_none_"]).linear_constraint(coded)
    except (patsy.PatsyError, ValueError, ZeroDivisionError) as error:
        raise InputError(
            f"hypothesis {text!r} cannot be read ({getattr(error, 'message', error)}). Write "
            f"linear equations such as 'a = 0, b = 2*c' in the names {listing(names)}."
        ) from None
    matrix = np.zeros((len(parsed.coefs), len(names)))
    matrix[:, present] = parsed.coefs[:, :-1]
    return linear_hypothesis((matrix, parsed.constants), names)
