"""Public data sets and reference results that are kept outside the repository.

They are looked for in the folder that PELMODELS_REFERENCE names, or in `shared` beside the
checkout, under `data` and `reference`. A test that needs an absent file is skipped.
"""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

from docs.examples import datasets

FOLDER = Path(os.environ.get("PELMODELS_REFERENCE", Path(__file__).parents[2] / "shared"))


def _existing(relative):
    path = FOLDER / relative
    if not path.exists():
        pytest.skip(f"{relative} is not in the repository; set PELMODELS_REFERENCE to its folder")
    return path


def dataset(name):
    if name in datasets.PACKAGED:
        return datasets.load(name)
    return pd.read_csv(_existing(f"data/{name}.csv"))


def reference(name):
    return json.loads(_existing(f"reference/{name}.json").read_text())
