"""Rolling one-month forecasts of all FRED-MD series from the month before.

    python -m tests.experiments.fred_forecast FOLDER

Each forecast trains on the ten years before it, and is tuned on the last two of those.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from gwas_brrr.options.prediction import PredictionRequest
from gwas_brrr.predict.compare import compare_methods
from gwas_brrr.predict.training import Dataset
from tests.experiments.paper_simulation import BLEND

METHODS = ("mean", "latent", "independent", "none", "ridge", "auto")
WINDOW, VALIDATION = 120, 24
_TRANSFORMS = {
    "none": lambda series: series,
    "log": np.log,
    "1st-diff": lambda series: series.diff(),
    "log-diff": lambda series: np.log(series).diff(),
    "log-2nd-diff": lambda series: np.log(series).diff().diff(),
    "pct-ch-diff": lambda series: (series / series.shift()).diff(),
}


def forecast(folder, n_months, last_month, threads=1, methods=METHODS):
    levels = pd.read_csv(folder / "series.tsv", sep="\t", index_col="month")
    codes = pd.read_csv(folder / "transforms.tsv", sep="\t", index_col="series")["transform"]
    series = levels.apply(lambda column: _TRANSFORMS[codes[column.name]](column))
    series = series.loc[:last_month].tail(WINDOW + n_months + 1)
    # The series' units differ, so predictors are scaled, by the first training window alone.
    x = series / series.head(WINDOW).std()
    dataset = Dataset.plain(x.to_numpy()[:-1], series.to_numpy()[1:])
    splits = [(np.arange(at, at + WINDOW), np.array([at + WINDOW])) for at in range(n_months)]

    def last_two_years(window):
        return [(np.arange(WINDOW - VALIDATION), np.arange(WINDOW - VALIDATION, WINDOW))]

    request = PredictionRequest.from_flags({"chains": 2})
    return compare_methods(
        dataset, methods, request, splits, last_two_years, threads, auto_parts=BLEND
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--months", type=int, default=60)
    parser.add_argument("--last-month", type=int, default=732, help="as numbered in series.tsv")
    parser.add_argument("--threads", type=int, default=1)
    result = forecast(*vars(parser.parse_args()).values())
    print(result.table().round(3).to_string(index=False))
    print(result.differences().round(3).to_string(index=False))
