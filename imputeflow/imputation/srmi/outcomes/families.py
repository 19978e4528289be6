"""The laws that a response can have, and the arrays that hold their drawn parameters. This needs no compiler."""

from typing import NamedTuple

import numpy as np

from imputeflow.numerics.likelihoods.cox import AtRisk, Steps

NUMBER, LOGIT, PROBIT, MULTINOMIAL, CUMULATIVE, COUNT, ZERO_INFLATED, HAZARD = range(8)
KINDS = {
    "linear": NUMBER,
    "gamma": NUMBER,
    "logistic": LOGIT,
    "probit": PROBIT,
    "multinomial": MULTINOMIAL,
    "ordinal": CUMULATIVE,
    "count": COUNT,
    "zero_inflated": ZERO_INFLATED,
    "cox": HAZARD,
}
# The errors' log density is tabulated at this many points, from -REACH to REACH standard deviations.
POINTS, REACH = 481, 12.0
LEAST_LOG_SPREAD = -9.0
LEAST_LOG_DISPERSION = -7.0
# Half the width of a central difference.
NUDGE = 1e-4


class Likelihoods(NamedTuple):
    """One chain's outcome models, under their latest parameters. An equation is one linear predictor."""

    # For each outcome: its kind, and the start and end of its equations.
    kinds: np.ndarray
    # For each equation: a coefficient for each column of the matrix, and the range that it had in the fitted rows.
    coefficients: np.ndarray
    limits: np.ndarray
    # For each outcome and row: the response, or NaN; and its number of trials or its cumulative baseline hazard.
    responses: np.ndarray
    sizes: np.ndarray
    # For each outcome: its errors' log density, which starts with NaN if they are normal.
    tables: np.ndarray


class Equations(NamedTuple):
    """Each equation's columns of the matrix lie between two of the `starts`, with their normal priors."""

    starts: np.ndarray
    columns: np.ndarray
    centres: np.ndarray
    precisions: np.ndarray


class Rows(NamedTuple):
    """The rows that an outcome model is fitted to. `offsets` add to its first equation."""

    numbers: np.ndarray
    responses: np.ndarray
    sizes: np.ndarray
    offsets: np.ndarray
    # Only a Cox model has these.
    at_risk: AtRisk
    steps: Steps
