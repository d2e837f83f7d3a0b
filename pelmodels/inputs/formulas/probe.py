"""Evaluate the parts of a factor, to learn how it treats rows and gaps before an engine runs."""

import ast
import copy
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pelmodels.inputs.formulas.factors import callee, variables

# What an expression that raised evaluates to. The engine will report why.
FAILED = object()


class _Renamed(ast.NodeTransformer):
    def __init__(self, names: Mapping[str, str]) -> None:
        self.names = names

    def visit(self, node: ast.AST) -> ast.AST:
        name = self.names.get(ast.dump(node))
        return ast.Name(name, ast.Load()) if name else self.generic_visit(node)


class Probe:
    """Evaluates expressions on a frame as an engine would, in silence."""

    def __init__(
        self, frame: pd.DataFrame, namespace: Mapping[str, Any], builtins: Mapping[str, Any]
    ) -> None:
        self.frame, self.namespace, self.builtins = frame, namespace, builtins
        self._values: dict[ast.expr, Any] = {}

    def on(self, frame: pd.DataFrame) -> "Probe":
        return Probe(frame, self.namespace, self.builtins)

    def value(self, node: ast.expr) -> Any:
        if node not in self._values:
            self._values[node] = self.evaluate(node, {})
        return self._values[node]

    def evaluate(self, node: ast.expr, stand_ins: Mapping[str, Any]) -> Any:
        """Return an expression's value, or FAILED. `stand_ins` replace parts, by their dump."""
        keys = {key: f"_stand_in{k}_" for k, key in enumerate(stand_ins)}
        node = _Renamed(keys).generic_visit(copy.deepcopy(node)) if keys else node  # type: ignore[assignment]
        columns = {name: self.frame[name] for name in self.columns_in(node)}
        names = {**self.builtins, **self.namespace, **columns}
        names |= {keys[key]: value for key, value in stand_ins.items()}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
                return eval(code, {**names, "Q": names.__getitem__})
        except Exception:
            return FAILED

    def columns_in(self, node: ast.expr) -> list[str]:
        return [name for name in variables(node) if name in self.frame.columns]

    def learns(self, node: ast.AST) -> bool:
        """Whether the node calls one of the engine's transforms that learn levels or knots."""
        name = callee(node) or ""
        function = self.builtins.get(name)
        if name == "Q" or self.namespace.get(name, function) is not function:
            return False
        marks = ("__patsy_stateful_transform__", "__is_stateful_transform__")
        return name == "C" or any(hasattr(function, mark) for mark in marks)

    def pieces(self, node: ast.expr) -> Iterator[ast.expr]:
        """Yield the largest parts of an expression that learn nothing: x / 2 in bs(x / 2, df=4)."""
        if not any(map(self.learns, ast.walk(node))):
            yield node
            return
        for operand in operands(node):
            if not self.learns(node) or self.columns_in(operand) or operand in _first(node):
                yield from self.pieces(operand)

    def rows(self, node: ast.expr) -> Any:
        """Return the node's value if it has an entry for each row, and otherwise None."""
        value = self.value(node)
        arrays = np.ndarray | pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray | pd.Index
        return (
            value if isinstance(value, arrays) and value.shape[:1] == self.frame.shape[:1] else None
        )


def _first(call: ast.expr) -> list[ast.expr]:
    return getattr(call, "args", [])[:1]


def operands(node: ast.expr) -> list[ast.expr]:
    """Return what an expression is computed from; for a method, its object and its arguments."""
    if isinstance(node, ast.Call):
        owner = [node.func.value] if isinstance(node.func, ast.Attribute) else []
        return [*owner, *node.args, *(keyword.value for keyword in node.keywords)]
    if isinstance(node, ast.Lambda) or hasattr(node, "generators"):
        return []
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
