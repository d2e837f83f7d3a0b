"""Users' functions in saved files: by value if need be, and never run by another Python."""

import io
import marshal
import opcode
import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import CodeType
from typing import Any

import cloudpickle

from pelmodels.exceptions import LoadError

_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
# A function's own description has lists and dictionaries up to about this length.
_SHORT = 30


def _foreign(python: str) -> LoadError:
    return LoadError(
        f"This holds byte code of {python}, from a function or class of a script or notebook, and "
        f"Python {_PYTHON} cannot run it. Load it with the Python that saved it. Functions that "
        "are imported from a module are saved by name, and load in any version."
    )


def restore_code(python: str, content: bytes) -> CodeType:
    """Rebuild byte code. Saved files name this function, so it must stay here."""
    if python != _PYTHON:
        raise _foreign(f"Python {python}")
    return marshal.loads(content)


def _unlabelled_code(*parts: Any) -> CodeType:
    """Rebuild byte code of format 1, which names no version, if it has this version's form.

    From Python 3.11 on each instruction has a run of empty cells after it, and their numbers and
    lengths change with every version.
    """
    cells = getattr(opcode, "_inline_cache_entries", {})
    operations, at = parts[6][::2], 0
    if cells and opcode.opmap["RESUME"] not in operations:
        raise _foreign("another Python")
    while cells and at < len(operations):
        name = opcode.opname[operations[at]]
        count = cells.get(name, 0) if isinstance(cells, dict) else cells[operations[at]]
        unknown = name.startswith(("<", "CACHE", "INSTRUMENTED"))
        if unknown or operations[at + 1 : at + 1 + count] != bytes(count):
            raise _foreign("another Python")
        at += 1 + count
    try:
        return CodeType(*parts)
    except TypeError:
        raise _foreign("another Python") from None


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, CodeType):
            return restore_code, (_PYTHON, marshal.dumps(value))
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        # NumPy 2 warns of the name under which NumPy 1 wrote its arrays.
        renamed = module.replace("numpy.core.", "numpy._core.", 1)
        found = super().find_class(renamed if renamed in sys.modules else module, name)
        if name != "_builtin_type":
            return found
        return lambda kind: _unlabelled_code if kind == "CodeType" else found(kind)


def dumps(value: object) -> bytes:
    """Pickle a value, with any function that another process could not import."""
    _Pickler(buffer := io.BytesIO(), protocol=4).dump(value)
    return buffer.getvalue()


def loads(content: bytes) -> Any:
    """Undo `dumps`. Saved files name this function too."""
    return _Unpickler(io.BytesIO(content)).load()


@dataclass(frozen=True)
class Portable:
    """Goes through `dumps` whoever pickles it, and comes back as its value."""

    value: object

    def __reduce__(self) -> tuple[Callable[[bytes], Any], tuple[bytes]]:
        return loads, (dumps(self.value),)


def holds_rows(value: object, nobs: int) -> bool:
    """Whether pickling a value, and all that its functions read, would write `nobs` rows."""
    found = []

    class Watcher(_Pickler):
        def persistent_id(self, part: object) -> int | None:
            if isinstance(shape := getattr(part, "shape", None), tuple):
                found.append(max(shape, default=0) >= nobs)
            elif isinstance(part, list | tuple | dict | set):
                found.append(len(part) >= max(nobs, _SHORT))
            return 0 if found and found[-1] else None

    try:
        Watcher(io.BytesIO()).dump(value)
    except (pickle.PicklingError, TypeError):
        return False
    return any(found)
