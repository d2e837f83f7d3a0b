"""The two formula engines of statsmodels behind one small interface that can be pickled."""

import warnings
from collections import OrderedDict
from typing import Any

import numpy as np
import pandas as pd
import patsy

from pelmodels._types import Array
from pelmodels.exceptions import FormulaError, listing
from pelmodels.inputs import checks, pickling
from pelmodels.inputs.formulas.factors import Factor, Term
from pelmodels.inputs.formulas.parsers import FormulaicParser, PatsyParser


class _RecordedGaps(patsy.NAAction):
    """Drops incomplete rows and remembers their positions, since labels may repeat."""

    gaps: Any = False

    def handle_NA(self, values: list[Array], gaps: list[Array], origins: list[Any]) -> list[Array]:
        self.gaps = np.logical_or.reduce(gaps)
        return super().handle_NA(values, gaps, origins)


class PatsySpec:
    """What patsy learnt of a formula: levels, contrasts, knots and centres."""

    engine = "patsy"
    parser = PatsyParser()

    def __init__(self, info: patsy.DesignInfo) -> None:
        self.info = info

    @classmethod
    def learn(
        cls, terms: list[Term], frame: pd.DataFrame, namespace: dict[str, Any]
    ) -> "PatsySpec":
        own = [patsy.Term(map(cls.parser.native, term)) for term in terms]
        environment = patsy.EvalEnvironment([namespace])
        (info,) = patsy.design_matrix_builders([own], lambda: iter([frame]), environment)
        checks.check_cells("The design matrix", len(frame), len(info.column_names))
        return cls(info)

    @property
    def columns(self) -> list[str]:
        return list(self.info.column_names)

    @property
    def terms(self) -> dict[str, list[int]]:
        return {k: list(range(s.start, s.stop)) for k, s in self.info.term_name_slices.items()}

    @property
    def namespace(self) -> dict[str, Any]:
        """The user's objects that the formula names."""
        names: dict[str, Any] = {}
        for factor, info in self.info.factor_infos.items():
            names |= _frozen_names(info.state["eval_env"].namespace, factor.code)
        return names

    @property
    def factors(self) -> list[Factor]:
        return [self.parser.factor(native) for native in self.info.factor_infos]

    def build(self, frame: pd.DataFrame) -> Array:
        """Return a row of the matrix for each row of `frame`, with NaN in incomplete ones."""
        (built,) = patsy.build_design_matrices([self.info], frame, action := _RecordedGaps())
        if not np.any(action.gaps):
            return np.asarray(built, dtype=float)
        matrix = np.full((len(frame), built.shape[1]), np.nan)
        matrix[~action.gaps] = built
        return matrix

    def contrast(self, term: str) -> tuple[list[Any], Array] | None:
        """Return the levels of a categorical main effect, and their coding."""
        for key, subterms in self.info.term_codings.items():
            if key.name() == term and len(key.factors) == 1 and subterms[0].contrast_matrices:
                (factor,) = key.factors
                levels = list(self.info.factor_infos[factor].categories)
                return levels, subterms[0].contrast_matrices[factor].matrix
        return None

    def freeze(self) -> bytes:
        # patsy refuses to be pickled, and evaluating the formula again would need the data.
        factors = {}
        for factor, info in self.info.factor_infos.items():
            state = dict(info.state)
            state["eval_env"] = _frozen_names(state["eval_env"].namespace, factor.code)
            state["transforms"] = {k: (type(t), vars(t)) for k, t in state["transforms"].items()}
            factors[factor.code] = (info.type, state, info.num_columns, info.categories)
        terms = [
            ([f.code for f in term.factors], [_frozen_subterm(sub) for sub in subterms])
            for term, subterms in self.info.term_codings.items()
        ]
        return pickling.dumps((self.columns, factors, terms))

    @classmethod
    def thaw(cls, frozen: bytes) -> "PatsySpec":
        columns, factors, terms = pickling.loads(frozen)
        make = patsy.EvalFactor
        infos = {}
        for code, (kind, state, width, levels) in factors.items():
            state["eval_env"] = patsy.EvalEnvironment([state["eval_env"], vars(patsy.builtins)])
            for name, (transform, learnt) in state["transforms"].items():
                state["transforms"][name] = object.__new__(transform)
                vars(state["transforms"][name]).update(learnt)
            infos[make(code)] = patsy.FactorInfo(make(code), kind, state, width, levels)
        codings = OrderedDict(
            (
                patsy.Term(map(make, codes)),
                [
                    patsy.SubtermInfo(
                        [make(code) for code in own],
                        {make(code): patsy.ContrastMatrix(*c) for code, c in contrasts.items()},
                        width,
                    )
                    for own, contrasts, width in subterms
                ],
            )
            for codes, subterms in terms
        )
        return cls(patsy.DesignInfo(columns, infos, codings))


def _frozen_names(namespace: Any, code: str) -> dict[str, Any]:
    builtins = vars(patsy.builtins)
    used = [name for name in patsy.eval.ast_names(code) if name in namespace]
    return {name: namespace[name] for name in used if namespace[name] is not builtins.get(name)}


def _frozen_subterm(sub: patsy.SubtermInfo) -> tuple[Any, ...]:
    contrasts = {f.code: (c.matrix, c.column_suffixes) for f, c in sub.contrast_matrices.items()}
    return [f.code for f in sub.factors], contrasts, sub.num_columns


class FormulaicSpec:
    """What formulaic learnt of a formula."""

    engine = "formulaic"
    parser = FormulaicParser()

    def __init__(self, spec: Any, namespace: dict[str, Any]) -> None:
        self.spec, self.namespace = spec, namespace

    @classmethod
    def learn(
        cls, terms: list[Term], frame: pd.DataFrame, namespace: dict[str, Any]
    ) -> "FormulaicSpec":
        from formulaic import Formula
        from formulaic.parser import types

        one = [types.Factor("1", eval_method="literal")]
        formula = Formula([types.Term([*map(cls.parser.native, term)] or one) for term in terms])
        return cls(_materialize(formula, frame, namespace)[0], namespace)

    @property
    def columns(self) -> list[str]:
        return [str(name) for name in self.spec.column_names]

    @property
    def terms(self) -> dict[str, list[int]]:
        found = {str(term): list(places) for term, places in self.spec.term_indices.items()}
        return {"Intercept" if name == "1" else name: places for name, places in found.items()}

    @property
    def factors(self) -> list[Factor]:
        natives = dict.fromkeys(native for term in self.spec.terms for native in term.factors)
        return [self.parser.factor(native) for native in natives]

    def build(self, frame: pd.DataFrame) -> Array:
        """Return a row of the matrix for each row of `frame`, with NaN in incomplete ones."""
        return _materialize(self.spec, frame, self.namespace)[1]

    def contrast(self, term: str) -> tuple[list[Any], Array] | None:
        """Return the levels of a categorical main effect, and their coding."""
        for factor, state in self.spec.factor_contrasts.items():
            if str(factor) == term:
                reduced = len(self.terms[term]) < len(state.levels)
                return list(state.levels), np.asarray(state.get_coding_matrix(reduced))
        return None

    def freeze(self) -> bytes:
        return pickling.dumps((self.spec, self.namespace))

    @classmethod
    def thaw(cls, frozen: bytes) -> "FormulaicSpec":
        return cls(*pickling.loads(frozen))


def _materialize(spec: Any, frame: pd.DataFrame, namespace: dict[str, Any]) -> tuple[Any, Array]:
    """Return formulaic's specification and matrix.

    It drops rows by label, which is wrong if labels repeat, and codes a missing or unseen level
    as the reference level. So it keeps all rows, and the levels are checked here.
    """
    from formulaic.errors import DataMismatchWarning
    from formulaic.materializers import PandasMaterializer

    materializer = PandasMaterializer(frame, namespace)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataMismatchWarning)
        warnings.filterwarnings("ignore", "Constructing a Categorical with a dtype")
        built = materializer.get_model_matrix(spec, na_action="ignore", output="pandas")
    matrix = np.array(built, dtype=float)
    for factor, state in built.model_spec.factor_contrasts.items():
        values = pd.Series(materializer.factor_cache[factor.expr].values.__wrapped__)
        unseen = values[values.notna() & ~values.isin(state.levels)].unique().tolist()
        if unseen and not str(factor).startswith("hashed("):
            raise FormulaError(
                f"{factor} has levels that the fit has not seen: {listing(map(repr, unseen))}."
            )
        matrix[values.isna().to_numpy()] = np.nan
    return built.model_spec, matrix


Spec = PatsySpec | FormulaicSpec
ENGINES: dict[str, type[PatsySpec] | type[FormulaicSpec]] = {
    "patsy": PatsySpec,
    "formulaic": FormulaicSpec,
}


def current_engine() -> type[PatsySpec] | type[FormulaicSpec]:
    """Return the engine chosen in statsmodels' options."""
    from statsmodels.formula import options

    return ENGINES[options.formula_engine]
