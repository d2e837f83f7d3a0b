"""Type aliases."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import IO, TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict

import numpy as np
import numpy.typing
import pandas as pd

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Index: TypeAlias = Array | slice

ALL = slice(None)

# What users pass.
ArrayLike: TypeAlias = numpy.typing.ArrayLike | pd.Series | pd.DataFrame | Mapping[str, Any]
Data: TypeAlias = pd.DataFrame | Mapping[str, Any]
# A value for each row, or beside a formula the name of a column.
Column: TypeAlias = ArrayLike | Hashable
Names: TypeAlias = str | int | Iterable[str | int]
Hypothesis: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
Rng: TypeAlias = int | np.random.Generator | np.random.RandomState | None
File: TypeAlias = str | PathLike[str] | IO[bytes]
Missing: TypeAlias = Literal["none", "drop", "raise"]
Intervals: TypeAlias = Literal["wald", "wilks", "projected"]
MethodName: TypeAlias = Literal["el", "et", "cue", "etel"]
CovType: TypeAlias = Literal["efficient", "implied", "misspecified", "jackknife"]
PenaltyName: TypeAlias = Literal["scad", "mcp", "lasso", "l1", "adaptive_lasso"]
Criterion: TypeAlias = Literal["abic", "bic", "aic", "ebic", "holm", "gcv", "cv"]
Calibration: TypeAlias = Literal[
    "chi2", "f", "normal", "bartlett", "bootstrap", "gaussian", "jackknife"
]
Adjustment: TypeAlias = Literal["holm", "bh", "fdr_bh", "max"]
Kernel: TypeAlias = Literal["truncated", "bartlett"]
Levels: TypeAlias = float | Sequence[float] | Array | Literal["auto"] | None


class ResamplingOptions(TypedDict, total=False):
    """The options of a test that may draw resamples; see `MomentResults.conf_int`."""

    calibration: Calibration | None
    n_resamples: int
    rng: Rng
    n_jobs: int | None
    progress: bool


class InferenceOptions(ResamplingOptions, total=False):
    """The options of an interval, a region or a test; see `MomentResults.conf_int`."""

    nuisance: Literal["refit", "plugin"]
    tau: float | None
    n_equations: int
    time_limit: float


# What they get: pandas objects if the model was built from some, or else arrays. As in typeshed,
# Any stands for the second case, since a plain union would refuse `params.loc`.
Vector: TypeAlias = pd.Series | Any
Matrix: TypeAlias = pd.DataFrame | Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    # matplotlib is optional.
    Axes, Figure = type("Axes", (), {}), type("Figure", (), {})
