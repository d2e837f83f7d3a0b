"""The public data sets of the examples, for tests and studies.

Those that no package has are looked for in the folder that PELMODELS_DATA names, or else in
`shared/data` beside the checkout. A test that needs an absent file is skipped.
"""

import os
from pathlib import Path

import pandas as pd
import pytest

from docs.examples import datasets

FILES = Path(os.environ.get("PELMODELS_DATA", Path(__file__).parents[2] / "shared/data"))


def dataset(name):
    if name in datasets.PACKAGED:
        return datasets.load(name)
    if not (path := FILES / f"{name}.csv").exists():
        pytest.skip(f"No package has {name}.csv; set PELMODELS_DATA to its folder.")
    return pd.read_csv(path)
