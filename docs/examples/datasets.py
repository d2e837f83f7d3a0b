"""Read the public data sets of the examples.

Put their CSV files in one folder and name it in the environment variable PELMODELS_DATA. The
manual's page on examples says where each comes from.
"""

import os
import sys
from pathlib import Path

import pandas as pd


def load(name):
    path = Path(os.environ.get("PELMODELS_DATA", ".")) / f"{name}.csv"
    if not path.exists():
        sys.exit(f"This example needs {name}.csv. Set PELMODELS_DATA to the folder that holds it.")
    return pd.read_csv(path)
