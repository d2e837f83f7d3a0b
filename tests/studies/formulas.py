"""Random formulas and frames beside statsmodels, and the same formulas mistyped.

python -m tests.studies.formulas [draws for each engine] [first seed]
"""

import sys
import time
from collections import Counter

import numpy as np

from tests import toys
from tests.inputs.formulas import drawing


def run(draws, first):
    for engine in toys.ENGINES:
        outcomes, slowest = Counter(), 0.0
        for seed in range(first, first + draws):
            rng = np.random.default_rng(seed)
            case = drawing.draw(rng)
            with toys.formula_engine(engine):
                try:
                    outcomes[drawing.check(case)] += 1
                except Exception as error:
                    outcomes["FAULT"] += 1
                    print(engine, seed, case.formula, repr(error)[:200], flush=True)
                for text in (drawing.mistyped(case, rng) for _ in range(3)):
                    start = time.process_time()
                    try:
                        built = drawing.build_or_refuse(text, case.frame)
                    except Exception as error:
                        outcomes["RAW EXCEPTION"] += 1
                        print(engine, seed, repr(text), repr(error)[:200], flush=True)
                        continue
                    outcomes["mistyped, built" if built else "mistyped, refused"] += 1
                    slowest = max(slowest, 0 if built else time.process_time() - start)
        print(
            engine, dict(sorted(outcomes.items())), f"slowest refusal {slowest:.2f} s", flush=True
        )


if __name__ == "__main__":
    draws, first = [*map(int, sys.argv[1:]), *[500, 1000][len(sys.argv) - 1 :]]
    run(draws, first)
