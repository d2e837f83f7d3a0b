"""Saved results.

A file is a pickle of one call, `restore(format, checksum, payload)`, so the format is read
before anything else. The payload holds the results' class, its model and the fields of its record.
"""

import os
import pickle
import shutil
import uuid
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any, cast

from pelmodels._types import File
from pelmodels.exceptions import InputError, LoadError
from pelmodels.inputs import pickling
from pelmodels.inputs.model import FORMAT_VERSION, check_format
from pelmodels.results.record import Record

__all__ = ["load"]


def reduce(results: Any, wrapper: type | None) -> tuple[Any, ...]:
    """Return what pickle should store for a results object."""
    contents = {"model": results.model, "record": results._record.encode()}
    try:
        payload = pickling.dumps((type(results), wrapper, contents))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"The fit cannot be saved, because a function or object that it uses cannot: {error}"
        ) from error
    return restore, (FORMAT_VERSION, zlib.crc32(payload), payload)


def restore(version: int, *contents: Any) -> Any:
    """Rebuild a results object. Saved files name this function, so it must stay here."""
    check_format(version)
    checksum, payload = contents
    if zlib.crc32(payload) != checksum:
        raise LoadError("The saved fit is damaged: its checksum does not match.")
    cls, wrapper, saved = pickling.loads(payload)
    record = cls._record_of_format_1(saved) if version == 1 else Record.decode(saved["record"])
    results = cls(saved["model"], record)
    return results if wrapper is None else wrapper(results)


class _Reader(pickle.Unpickler):
    """Reads one pickle from a stream, unless the first thing that it calls is not ours."""

    ours = False

    def find_class(self, module: str, name: str) -> Any:
        self.ours = self.ours or module == __name__
        if not self.ours:
            raise pickle.UnpicklingError(module)
        return super().find_class(module, name)


def save(results: object, fname: File) -> None:
    """Write to an open file, or to a path that is replaced only once the new file is whole."""
    content = pickle.dumps(results, protocol=4)
    if hasattr(fname, "write"):
        fname.write(content)
        return
    path = Path(fname).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {fname}: its folder does not exist.")
    if path.exists() and not path.is_file():
        # A pipe or a device must be written to, never replaced.
        path.write_bytes(content)
        return
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            if path.exists():
                shutil.copymode(path, scratch)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def load(fname: File) -> Any:
    """Load results that `save` wrote.

    Loading runs code from the file, as any pickle does. Load only files that you trust.

    Parameters
    ----------
    fname : str, path or open binary file

    Returns
    -------
    results

    Raises
    ------
    LoadError
        If the file is truncated, damaged, of a newer release or another Python, or not a fit.
    """
    with nullcontext(fname) if hasattr(fname, "read") else Path(fname).open("rb") as file:
        reader = _Reader(cast(IO[bytes], file))
        try:
            results = reader.load()
        except LoadError:
            raise
        except (ImportError, AttributeError) as error:
            raise LoadError(
                f"{fname} needs code that cannot be imported here ({error}). Make the module of "
                "your own functions and classes importable, with packages no older than at saving."
            ) from error
        except Exception as error:
            if reader.ours:
                raise LoadError(
                    f"{fname} is truncated or damaged, or needs a newer pandas or NumPy ({error})."
                ) from error
    if not reader.ours:
        raise LoadError(f"{fname} is not a fit saved by pelmodels, or it is truncated.")
    return results
