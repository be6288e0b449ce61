"""Survival analysis with R's formulas and statsmodels' results."""

import typing as _typing_module

from survform import _exports, datasets, errors, models, simulate  # noqa: F401
from survform import pointers as _pointers
from survform.inference import saving as _saving
from survform.inference.estimates import Estimates
from survform.inference.hypothesis import TestResult
from survform.inference.saving import load
from survform.storage.formats import Formats as _Formats

__version__ = "0.2.0"
_saving.use(_Formats(__version__))

__all__ = [
    "AFT",
    "NPMLE",
    "AFTResults",
    "Aalen",
    "AalenResults",
    "CoxFrailtyResults",
    "AFTFrailtyResults",
    "DiscreteFrailtyResults",
    "ParametricFrailtyResults",
    "CoxPH",
    "CoxPHResults",
    "CumulativeIncidence",
    "CumulativeIncidenceResults",
    "DiscreteHazard",
    "DiscreteHazardResults",
    "EpisodeCheck",
    "Estimates",
    "FineGray",
    "FineGrayResults",
    "IntervalIncidenceResults",
    "KaplanMeier",
    "KaplanMeierResults",
    "LifeTable",
    "LifeTableResults",
    "MarginalCox",
    "MarginalCoxResults",
    "MeanFunction",
    "MeanFunctionResults",
    "MultiState",
    "MultiStateCox",
    "MultiStateCoxResults",
    "MultiStateResults",
    "MultivariateSurvival",
    "MultivariateSurvivalResults",
    "NPMLEResults",
    "Parametric",
    "ParametricResults",
    "RegularizedResults",
    "PersonYears",
    "PseudoRegression",
    "PseudoRegressionResults",
    "Survey",
    "Table",
    "TestResult",
    "TransformationModel",
    "TransformationResults",
    "aalen",
    "Validation",
    "aft",
    "check_episodes",
    "compare_distributions",
    "concordance",
    "coxph",
    "cross_validate",
    "cumulative_incidence",
    "datasets",
    "discrete_hazard",
    "errors",
    "fine_gray",
    "kaplan_meier",
    "life_table",
    "load",
    "logrank_power",
    "logrank_sample_size",
    "marginal_cox",
    "mean_function",
    "merge_episodes",
    "multistate",
    "multistate_cox",
    "multivariate",
    "npmle",
    "optimism",
    "parametric",
    "person_years",
    "pseudo_regression",
    "simulate",
    "split_episodes",
    "tabulate",
    "transformation",
    "validate",
]

if _typing_module.TYPE_CHECKING:  # Editors and checkers see these names, and no wrong one.
    from survform.formula.episodes.merge import merge_episodes
    from survform.formula.episodes.split import split_episodes
    from survform.formula.survey import Survey
    from survform.models.additive.model import Aalen
    from survform.models.additive.results import AalenResults
    from survform.models.cox.fine_gray import FineGray, FineGrayResults
    from survform.models.cox.marginal import MarginalCox, MarginalCoxResults
    from survform.models.cox.model import CoxPH, CoxPHResults
    from survform.models.curves.kaplan_meier import KaplanMeier, KaplanMeierResults
    from survform.models.curves.life_table import LifeTable
    from survform.models.curves.life_table_results import LifeTableResults
    from survform.models.curves.power import logrank_power, logrank_sample_size
    from survform.models.discrete.model import DiscreteHazard
    from survform.models.discrete.results import DiscreteHazardResults
    from survform.models.endpoints.model import MultivariateSurvival, MultivariateSurvivalResults
    from survform.models.episodes.check import EpisodeCheck, check_episodes
    from survform.models.episodes.person_years import PersonYears, person_years
    from survform.models.frailty.cox_results import CoxFrailtyResults
    from survform.models.frailty.discrete_results import DiscreteFrailtyResults
    from survform.models.incidence.interval_results import IntervalIncidenceResults
    from survform.models.incidence.model import CumulativeIncidence
    from survform.models.incidence.results import CumulativeIncidenceResults
    from survform.models.intervals.npmle import NPMLE, NPMLEResults
    from survform.models.multistate.cox import MultiStateCox
    from survform.models.multistate.cox_results import MultiStateCoxResults
    from survform.models.multistate.model import MultiState
    from survform.models.multistate.results import MultiStateResults
    from survform.models.parametric.aft import AFT, AFTFrailtyResults, AFTResults
    from survform.models.parametric.comparison import compare_distributions
    from survform.models.parametric.model import (
        Parametric,
        ParametricFrailtyResults,
        ParametricResults,
    )
    from survform.models.pseudo.model import PseudoRegression
    from survform.models.pseudo.results import PseudoRegressionResults
    from survform.models.recurrent.mean_function import MeanFunction, MeanFunctionResults
    from survform.models.regularized.results import RegularizedResults
    from survform.models.transformation.model import TransformationModel
    from survform.models.transformation.results import TransformationResults
    from survform.models.validation.concordance import concordance
    from survform.models.validation.resampled import cross_validate, optimism
    from survform.models.validation.results import Validation
    from survform.models.validation.risks import validate
    from survform.reporting.table import Table
    from survform.reporting.tabulation import tabulate

    aalen = Aalen.from_formula
    aft = AFT.from_formula
    coxph = CoxPH.from_formula
    cumulative_incidence = CumulativeIncidence.from_formula
    discrete_hazard = DiscreteHazard.from_formula
    fine_gray = FineGray.from_formula
    kaplan_meier = KaplanMeier.from_formula
    life_table = LifeTable.from_formula
    marginal_cox = MarginalCox.from_formula
    mean_function = MeanFunction.from_formula
    multistate = MultiState.from_formula
    multistate_cox = MultiStateCox.from_formula
    multivariate = MultivariateSurvival.from_formula
    npmle = NPMLE.from_formula
    parametric = Parametric.from_formula
    pseudo_regression = PseudoRegression.from_formula
    transformation = TransformationModel.from_formula
else:

    def __getattr__(name: str) -> object:
        if name in _exports.NAMES:
            return globals().setdefault(name, _exports.find(name))
        advice = _pointers.FUNCTIONS.get(name) or _pointers.nearest(name, __all__)
        raise _pointers.missing("survform", name, advice)

    def __dir__() -> list[str]:
        return sorted(globals().keys() | _exports.NAMES)
