"""The analyses that the studies compare with: MICE and complete cases, both by statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.imputation import mice

# The paper's choices: ten imputed data sets, and intervals of 1.96 standard errors either way.
N_IMPUTATIONS, NORMAL_QUANTILE = 10, 1.96


def _wald_table(estimates: np.ndarray, errors: np.ndarray, terms: list[str]) -> pd.DataFrame:
    estimates, errors = np.asarray(estimates), np.asarray(errors)
    margin = NORMAL_QUANTILE * errors
    columns = {"estimate": estimates, "se": errors}
    return pd.DataFrame(columns | {"lower": estimates - margin, "upper": estimates + margin}, terms)


def complete_case_logit(frame: pd.DataFrame, outcome: str, predictors: list[str]) -> pd.DataFrame:
    """Fit a logistic regression by maximum likelihood to the rows that have all its variables.

    Returns
    -------
    pandas.DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` for the intercept and each predictor.
    """
    rows = frame[[outcome, *predictors]].dropna().astype(float)
    fit = sm.Logit(rows[outcome], sm.add_constant(rows[predictors], has_constant="add"))
    result = fit.fit(disp=False)
    return _wald_table(result.params, result.bse, ["intercept", *predictors])


def mice_logit(frame: pd.DataFrame, outcome: str, predictors: list[str], seed: int) -> pd.DataFrame:
    """Impute one incomplete column from all others, and pool logistic fits by Rubin's rules.

    Returns
    -------
    pandas.DataFrame
        As `complete_case_logit`.
    """
    if not frame.isna().to_numpy().any():
        return complete_case_logit(frame, outcome, predictors)
    data = mice.MICEData(frame, rng=np.random.default_rng(seed))
    formula = f"{outcome} ~ {' + '.join(predictors)}"
    # With one incomplete column the imputations are independent, so none need be skipped.
    analysis = mice.MICE(formula, sm.Logit, data, n_skip=0, fit_kwds={"disp": False})
    result = analysis.fit(n_burnin=1, n_imputations=N_IMPUTATIONS)
    return _wald_table(result.params, result.bse, ["intercept", *predictors])
