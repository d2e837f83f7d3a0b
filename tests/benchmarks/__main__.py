"""Print the table of docs/performance.md: `python -m tests.benchmarks [CASE ...]`."""

import argparse

from threadpoolctl import threadpool_limits

from tests.benchmarks.cases import CASES
from tests.benchmarks.projections import beside_hidimstat
from tests.benchmarks.resampling import resampling
from tests.benchmarks.selection import logistic

by_name = {case.__name__: case for case in [*CASES, logistic, resampling, beside_hidimstat]}
parser = argparse.ArgumentParser()
parser.add_argument("cases", nargs="*", help=f"any of {', '.join(by_name)}; all by default")
names = parser.parse_args().cases or by_name

print("| Case | Seconds | Beside | Its seconds | Ratio | Accuracy | Peak MB |")
print("| --- " * 7 + "|")
with threadpool_limits(1):
    for name in names:
        by_name[name]()
