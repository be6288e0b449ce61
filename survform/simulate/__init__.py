"""Generators of survival data, and a runner for simulation studies."""

from survform.simulate._competing import blocks, minimum, mixture
from survform.simulate._designs import endpoints, missing_outcomes, missing_strata, trial, visits
from survform.simulate._study import StudyResults, study

__all__ = [
    "StudyResults",
    "blocks",
    "endpoints",
    "minimum",
    "missing_outcomes",
    "missing_strata",
    "mixture",
    "study",
    "trial",
    "visits",
]
