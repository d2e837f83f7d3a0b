"""The options that several models take: their types, and their one description."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias, TypedDict, TypeVar, cast, get_args, get_type_hints

from statsmodels.genmod.families import Family

from pelmodels._types import Array, ArrayLike, Column, Kernel, Names
from pelmodels.inputs.keywords import refuse_unknown

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])
Basis: TypeAlias = Literal["independence", "exchangeable", "ar1"] | Callable[[Array], ArrayLike]


class WeightOptions(TypedDict, total=False):
    """The options of every moment condition model."""

    weights: Column
    freq_weights: Column


class DependenceOptions(WeightOptions, total=False):
    """Those of a model whose rows may depend on each other in any way."""

    groups: Column
    bandwidth: float | Literal["auto"] | None
    kernel: Kernel | None


class PanelOptions(DependenceOptions, total=False):
    """Those of a regression that can absorb effects."""

    absorb: Column


class FormulaOptions(PanelOptions, total=False):
    """What `from_formula` passes on to one constructor or another."""

    family: Family | str | None
    offset: Column
    exposure: Column
    var_weights: Column
    quantile: float
    time: Column
    endogenous: Names | None
    predetermined: Names | None
    system: bool
    max_lag: int | None
    collapse: bool
    time_effects: bool
    basis: Basis | Sequence[Basis]
    start_params: ArrayLike | None
    param_names: Sequence[str] | None
    moment_names: Sequence[str] | None
    k_params: int | None
    k_moms: int | None
    smooth: Column
    smoothing: float | None
    surrogate: Column
    mismeasured: str | int | None
    error: str | None
    differential: bool
    max_support: int
    nuisance_rate: float | None


_DESCRIPTIONS = {
    "missing": """{"none", "drop", "raise"}
    "drop" leaves out rows with a missing value; otherwise such a value is an error.""",
    "weights": """array_like, optional
    Sampling or precision weights, in any unit. They multiply a row's moments, and leave the
    number of rows as it is; a row with a weight of zero is left out.""",
    "freq_weights": """array_like, optional
    How often each row occurs, or in a longitudinal or dynamic model each subject.""",
    "groups": """array_like, optional
    Cluster labels. Rows may be dependent within a cluster. Two columns give two-way clusters.""",
    "absorb": """array_like, optional
    Labels, in one column for each factor whose levels have effects of their own. They take the
    place of the intercept. In a formula: "y ~ x | firm + year".""",
    "bandwidth": """float or "auto", optional
    For a time series in order, smooth the moments over this many lags on each side.""",
    "kernel": """{"truncated", "bartlett"}, optional
    The weights of those lags. Giving it alone makes the bandwidth automatic.""",
}


def _shared(function: Callable[..., object]) -> dict[str, object]:
    return get_type_hints(get_args(function.__annotations__["options"])[0])


def spelt_out(function: F) -> F:
    """List a function's `**options` in its signature, and refuse any other keyword."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    for name, hint in _shared(function).items():
        own.append(inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=hint))
    signature = signature.replace(parameters=own)

    @functools.wraps(function)
    def checked(*arguments: object, **options: object) -> object:
        known = signature.parameters
        refuse_unknown(function.__qualname__, options, known, known)
        return function(*arguments, **options)

    vars(checked)["__signature__"] = signature
    return cast(F, checked)


def takes_options(cls: type[T]) -> type[T]:
    """Spell out a constructor's `**options`, in its signature and in the docstring of its class."""
    names = ["missing", *_shared(cls.__init__)]
    described = "\n".join(f"{name} : {_DESCRIPTIONS[name]}" for name in names)
    cls.__doc__ = inspect.cleandoc(cls.__doc__ or "").replace("missing, **options", described)
    cls.__init__ = spelt_out(cls.__init__)  # type: ignore[method-assign]
    return cls
