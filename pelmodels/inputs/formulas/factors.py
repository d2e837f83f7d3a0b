"""The factors and terms that an engine finds in a formula, in a form that is common to both."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

from pelmodels.inputs.formulas import syntax


@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula, such as `x` or `np.log(x)`.

    Attributes
    ----------
    code : str
    label : str
        Its name in the columns of the matrix.
    native : object
        The engine's own factor, or None for a variable that no engine has had to parse.
    """

    code: str
    label: str
    native: object = field(default=None, compare=False)

    @cached_property
    def column(self) -> str | None:
        """The variable's name, if the factor is one variable and nothing else."""
        return syntax.sole_variable(self.code)

    @cached_property
    def tree(self) -> ast.expr:
        code = self.code if self.column is None else syntax.quote(self.column)
        return ast.parse(code, mode="eval").body

    @cached_property
    def variables(self) -> list[str]:
        """The names that it reads without calling them: in C(g), a column C has no part."""
        return variables(self.tree) if self.column is None else [self.column]

    @cached_property
    def functions(self) -> list[str]:
        """The names that it calls."""
        return [] if self.column is not None else _called(self.tree)


# The product of its factors. The intercept has none.
Term = tuple[Factor, ...]


def factors_of(terms: Iterable[Term]) -> list[Factor]:
    return list(dict.fromkeys(factor for term in terms for factor in term))


def variables_of(terms: Iterable[Term]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors_of(terms) for name in factor.variables))


def identity(term: Term) -> tuple[str, ...]:
    """What makes two terms the same: not the order of factors, nor how a name is quoted."""
    return tuple(sorted(f.code if f.column is None else syntax.quote(f.column) for f in term))


def label(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def callee(node: ast.AST) -> str | None:
    """Return the function's name if the node calls a bare name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _local_names(tree: ast.AST) -> set[str]:
    """The names that lambdas and comprehensions bind."""
    nodes = list(ast.walk(tree))
    stored = {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    return stored | {n.arg for n in nodes if isinstance(n, ast.arg)}


def _called(tree: ast.expr) -> list[str]:
    local = _local_names(tree)
    return [name for node in ast.walk(tree) if (name := callee(node)) and name not in local]


def variables(node: ast.AST, bound: frozenset[str] = frozenset()) -> list[str]:
    """Return the names that an expression reads, bare or in Q(), without calling them."""
    if isinstance(node, ast.Name):
        return [] if node.id in bound or isinstance(node.ctx, ast.Store) else [node.id]
    children = list(ast.iter_child_nodes(node))
    if callee(node):
        children = children[1:]
    if callee(node) == "Q" and len(children) == 1 and isinstance(children[0], ast.Constant):
        return [str(children[0].value)]
    if isinstance(node, ast.Lambda):
        bound |= _local_names(node.args)
    # A comprehension's source is read before its own names are bound.
    loops = getattr(node, "generators", [])
    found = variables(loops[0].iter, bound) if loops else []
    bound = bound.union(*(_local_names(loop.target) for loop in loops))
    found += [name for child in children for name in variables(child, bound)]
    return list(dict.fromkeys(found))
