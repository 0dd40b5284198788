"""JAGS as a peer, through R's rjags, with one process for each chain."""

import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.catalogue import PAPER_ROWS
from benchmarks.records import DRAWS, Request
from benchmarks.samplers import TimedFit
from examples.models import selection_data, survey_data

MODELS = Path(__file__).parent / "jags_models"
DEFAULT_TUNE = 1000  # the default `n.adapt` of rjags
SHORT_TUNE, SHORT_DRAWS = 100, 200

MONITORED = {
    "paper": "alpha,beta,phi",
    "survey": "p_male,p_hispanic,p_sleep,strength_shape,h,h_sd,w,w_sd,beta,by_sleep",
}


def fit_jags(request: Request) -> TimedFit:
    """Fit the JAGS translation of the paper's model or of the survey model."""
    model, data = _model_and_data(request.workload)
    tune, draws = (SHORT_TUNE, SHORT_DRAWS) if request.length == "short" else (DEFAULT_TUNE, DRAWS)
    with tempfile.TemporaryDirectory() as directory:
        data_file = Path(directory) / "data.csv"
        data.to_csv(data_file, index=False)

        def run_chain(chain: int) -> pd.DataFrame:
            output = Path(directory) / f"chain_{chain}.csv"
            seed = request.seed * request.chains + chain
            arguments = [MODELS / f"{model}.bug", data_file, MONITORED[model], tune, draws, seed]
            command = ["Rscript", MODELS / "chain.R", *arguments, output]
            subprocess.run(list(map(str, command)), check=True)
            return pd.read_csv(output)

        start = time.perf_counter()
        with ThreadPoolExecutor(request.chains) as pool:
            chains = list(pool.map(run_chain, range(request.chains)))
        seconds = time.perf_counter() - start

    iteration_cost = max(chain["seconds_per_draw"][0] for chain in chains)
    return TimedFit(
        draws={name: _stack(chains, name) for name in MONITORED[model].split(",")},
        seconds=seconds,
        sampling_seconds=iteration_cost * (tune + draws),
        skipped_seconds=iteration_cost * (DEFAULT_TUNE + DRAWS - tune - draws),
    )


def _model_and_data(workload: str) -> tuple[str, pd.DataFrame]:
    if workload == "survey":
        frame = survey_data().astype(float)
        # JAGS counts categories from 1.
        return "survey", frame.assign(sleep=frame.sleep + 1, strength=frame.strength + 1)
    x1, x2, y, seen = selection_data(PAPER_ROWS[workload])
    return "paper", pd.DataFrame({"x1": x1, "x2": x2, "y": y, "seen": seen})


def _stack(chains: list[pd.DataFrame], name: str) -> np.ndarray:
    """Gather a scalar's column, or a vector's columns ``name[1]``, ``name[2]``, ..."""
    columns = name if name in chains[0] else [c for c in chains[0] if c.startswith(f"{name}[")]
    return np.stack([chain[columns].to_numpy() for chain in chains])
