"""Where the public names are defined. Each module is imported when its name is first used."""

import importlib

_MODULES = {
    "formula.episodes.merge": "merge_episodes",
    "formula.episodes.split": "split_episodes",
    "formula.survey": "Survey",
    "models.additive.model": "Aalen",
    "models.additive.results": "AalenResults",
    "models.cox.fine_gray": "FineGray FineGrayResults",
    "models.cox.marginal": "MarginalCox MarginalCoxResults",
    "models.cox.model": "CoxPH CoxPHResults",
    "models.curves.kaplan_meier": "KaplanMeier KaplanMeierResults",
    "models.curves.life_table": "LifeTable",
    "models.curves.life_table_results": "LifeTableResults",
    "models.curves.power": "logrank_power logrank_sample_size",
    "models.discrete.model": "DiscreteHazard",
    "models.discrete.results": "DiscreteHazardResults",
    "models.endpoints.model": "MultivariateSurvival MultivariateSurvivalResults",
    "models.episodes.check": "EpisodeCheck check_episodes",
    "models.episodes.person_years": "PersonYears person_years",
    "models.frailty.cox_results": "CoxFrailtyResults",
    "models.frailty.discrete_results": "DiscreteFrailtyResults",
    "models.incidence.interval_results": "IntervalIncidenceResults",
    "models.incidence.model": "CumulativeIncidence",
    "models.incidence.results": "CumulativeIncidenceResults",
    "models.intervals.npmle": "NPMLE NPMLEResults",
    "models.multistate.cox": "MultiStateCox",
    "models.multistate.cox_results": "MultiStateCoxResults",
    "models.multistate.model": "MultiState",
    "models.multistate.results": "MultiStateResults",
    "models.parametric.aft": "AFT AFTFrailtyResults AFTResults",
    "models.parametric.comparison": "compare_distributions",
    "models.parametric.model": "Parametric ParametricFrailtyResults ParametricResults",
    "models.pseudo.model": "PseudoRegression",
    "models.pseudo.results": "PseudoRegressionResults",
    "models.recurrent.mean_function": "MeanFunction MeanFunctionResults",
    "models.regularized.results": "RegularizedResults",
    "models.transformation.model": "TransformationModel",
    "models.transformation.results": "TransformationResults",
    "models.validation.concordance": "concordance",
    "models.validation.resampled": "cross_validate optimism",
    "models.validation.results": "Validation",
    "models.validation.risks": "validate",
    "reporting.table": "Table",
    "reporting.tabulation": "tabulate",
}
HOMES = {name: f"survform.{path}" for path, names in _MODULES.items() for name in names.split()}

# Each function is the `from_formula` of a class.
FUNCTIONS = {
    "aalen": "Aalen",
    "aft": "AFT",
    "coxph": "CoxPH",
    "cumulative_incidence": "CumulativeIncidence",
    "discrete_hazard": "DiscreteHazard",
    "fine_gray": "FineGray",
    "kaplan_meier": "KaplanMeier",
    "life_table": "LifeTable",
    "marginal_cox": "MarginalCox",
    "mean_function": "MeanFunction",
    "multistate": "MultiState",
    "multistate_cox": "MultiStateCox",
    "multivariate": "MultivariateSurvival",
    "npmle": "NPMLE",
    "parametric": "Parametric",
    "pseudo_regression": "PseudoRegression",
    "transformation": "TransformationModel",
}
NAMES = HOMES.keys() | FUNCTIONS.keys()


def find(name: str) -> object:
    owner = FUNCTIONS.get(name, name)
    found = getattr(importlib.import_module(HOMES[owner]), owner)
    return found.from_formula if name in FUNCTIONS else found
