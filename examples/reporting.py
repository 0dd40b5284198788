"""What the studies share: their command line, posterior summaries, and saving of results."""

import argparse
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pymc.exceptions import ImputationWarning


def command_line(description: str | None, folder: str) -> argparse.ArgumentParser:
    """Return a parser with the options that every study has."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="a small run, to try the script")
    parser.add_argument(
        "--output", type=Path, default=Path(folder), help=f"folder to write to (default: {folder})"
    )
    parser.add_argument("--seed", type=int, default=1, help="random seed (default: 1)")
    return parser


@contextmanager
def quietly() -> Iterator[None]:
    """Hide PyMC's notes on each model and run; its warnings of trouble still show."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            yield
    finally:
        logger.setLevel(level)


def elements(idata: Any, names: list[str]) -> dict[str, np.ndarray]:
    """Return the draws, by chain, of each element of the named scalars and vectors."""
    draws = {}
    for name in names:
        variable = idata.posterior[name]
        if variable.ndim == 2:
            draws[name] = variable.values
        else:
            for position, label in enumerate(variable[variable.dims[2]].values):
                draws[f"{name}[{label}]"] = variable.values[..., position]
    return draws


def summarise(idata: Any, names: list[str]) -> pd.DataFrame:
    """Return each element's mean, its Monte Carlo error, 95% interval, R-hat and bulk ESS."""
    rows = {
        label: {
            "estimate": draws.mean(),
            "mcse": np.asarray(az.mcse(draws)).item(),
            "lower": np.quantile(draws, 0.025),
            "upper": np.quantile(draws, 0.975),
            "r_hat": np.asarray(az.rhat(draws)).item(),
            "ess": round(np.asarray(az.ess(draws)).item()),
        }
        for label, draws in elements(idata, names).items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")


def markdown(table: pd.DataFrame, number_format: str) -> str:
    """Write a table, with its index, in Markdown."""
    table = table.reset_index()
    lines = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    for row in table.itertuples(index=False):
        lines.append([format(x, number_format) if isinstance(x, float) else str(x) for x in row])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save_table(table: pd.DataFrame, path: Path, title: str, number_format: str = ".2f") -> None:
    """Print a table and save it, unrounded, as CSV."""
    table.to_csv(path)
    print(f"\n{title} ({path})\n\n{markdown(table, number_format)}")


def save_figure(figure: Figure, path: Path) -> None:
    """Save a figure and say where."""
    figure.savefig(path, dpi=110)
    print(f"\nSaved {path}")
