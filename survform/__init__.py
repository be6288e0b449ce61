"""Survival analysis with R's formulas and statsmodels' results."""

from survform import datasets, errors
from survform.formula.episodes import split_episodes
from survform.inference.estimates import Estimates
from survform.inference.hypothesis import TestResult
from survform.inference.saving import load
from survform.models.cox import CoxPH, CoxPHResults
from survform.models.kaplan_meier import KaplanMeier, KaplanMeierResults
from survform.models.life_table import LifeTable, LifeTableResults
from survform.models.power import logrank_power, logrank_sample_size

__version__ = "0.1.0"

coxph = CoxPH.from_formula
kaplan_meier = KaplanMeier.from_formula
life_table = LifeTable.from_formula
