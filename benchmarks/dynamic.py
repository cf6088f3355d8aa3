"""A dynamic panel's draws cost nothing in N, once the set-up is done."""

import time
import timeit

import pandas as pd
from targets import at_most, main

from jaxspatial.bench.cases import CASES

DRAWS = 25_000


def flat() -> None:
    rows = {}
    for n in (100, 2500, 40_000):
        inputs, began = CASES["dynamic"].data(n), time.perf_counter()
        model = CASES["dynamic"].model(inputs)
        model.fit()
        fitted = time.perf_counter()
        model.sample(progress=False)
        row = {"fit, s": fitted - began, "first sample, s": time.perf_counter() - fitted}

        def seconds(draws: int, model=model) -> float:
            return min(
                timeit.repeat(lambda: model.sample(draws, progress=False), number=1, repeat=3)
            )

        row["a further draw, µs"] = 1e6 * (seconds(1000 + DRAWS) - seconds(1000)) / (4 * DRAWS)
        row["least ESS a draw"] = model.sample(progress=False).summary()["ess_bulk"].min() / 4000
        rows[n] = row
    table = pd.DataFrame(rows).T.rename_axis("N")
    print(table.round(2).to_string())
    cost = table["a further draw, µs"]
    at_most("A draw's cost at N = 40,000 over that at 100", cost.iloc[-1] / cost.iloc[0], 1.5)


if __name__ == "__main__":
    main(flat)
