"""The kinds of record in a saved file: the one table from their names to today's classes.

The names of the kinds and of their fields are the format, and never change. Classes and attributes
may be moved and renamed. An entry lists the attributes that a file holds:

``nobs``, ``_cov``
    The fields ``nobs`` and ``cov``: an attribute's name, less its underscore.
``design=_held``
    The field ``design``, for an attribute that has another name or was renamed.
``_cautions?``
    A field that may be absent, as the class has a default for it. A cached property is stored only
    when ``remove_data`` has kept it, so list those of `_kept_without_data` in this way.

To add a model, add an entry for each class that its results hold. For a regression::

    "additive_model": Kind(Additive, f"{REGRESSION_MODEL} ties"),
    "additive_results": Kind(AdditiveResults, REGRESSION),
    "additive_method": Kind(AdditiveMethod, "ties offset_center"),
    "additive_predictor": Kind(AdditivePredictor, "steps params cov"),

Then add it to tests/every_model.py or tests/saved/later_models.py, and run
``python tests/saved/make_format_2.py --kinds``, which adds the new kinds, fields and results to
those that the tests hold this table to. A kind whose name ends otherwise also needs a word in
docs/saved-files.md. A field that is added to a released kind must be optional, or come with an
``upgrade`` that finds it for older files.
"""

from survform.formula.captured import Captured
from survform.formula.columns import Column
from survform.formula.design import Description, Design, Inputs, Specials, SurveyFacts
from survform.formula.expressions import Choice, Expression, Reference
from survform.formula.factors import Factor, Levels, Variable
from survform.formula.frailty import Frailty, FrailtyRows
from survform.formula.matrix import Encoder, Matrix, Term
from survform.formula.newdata import Encoding
from survform.formula.penalties import Penalty
from survform.formula.random_terms import RandomTerm
from survform.formula.recipes import Engine
from survform.formula.response import Response
from survform.formula.spans import Span
from survform.formula.time_bases import TimeBasis
from survform.formula.time_terms import TimeTerm
from survform.formula.unknown_strata import WithUnknownStrata
from survform.inference.estimates import Estimates
from survform.inference.export import Ratios
from survform.inference.fit import Fit
from survform.inference.fitting import Estimation
from survform.inference.hypothesis import TestResult
from survform.inference.layout import Block, Layout
from survform.inference.variance import Covariance
from survform.models.additive.method import AdditiveFit, AdditiveMethod
from survform.models.additive.model import Aalen
from survform.models.additive.results import AalenResults
from survform.models.cox.fine_gray import FineGray, FineGrayResults
from survform.models.cox.firth import FirthMethod
from survform.models.cox.marginal import MarginalCox, MarginalCoxResults
from survform.models.cox.method import PartialMethod
from survform.models.cox.model import CoxFirthResults, CoxPH, CoxPHResults, PenalizedCoxResults
from survform.models.cox.predictor import CoxPredictor
from survform.models.cox.varying import VaryingMethod
from survform.models.cox.varying_predictor import VaryingPredictor
from survform.models.curves.calibrated_logrank import CalibratedTestResult
from survform.models.curves.kaplan_meier import KaplanMeier, KaplanMeierResults
from survform.models.curves.life_table import LifeTable, LifeTableResults
from survform.models.discrete.baseline import Baseline as DiscreteBaseline
from survform.models.discrete.method import DiscreteFit, DiscreteMethod
from survform.models.discrete.model import DiscreteHazard
from survform.models.discrete.predictor import DiscretePredictor
from survform.models.discrete.results import DiscreteHazardResults
from survform.models.endpoints.logrank import MultivariateTestResult
from survform.models.endpoints.model import MultivariateSurvival, MultivariateSurvivalResults
from survform.models.episodes.check import EpisodeCheck
from survform.models.episodes.person_years import PersonYears
from survform.models.frailty.cox_method import CoxFrailtyMethod
from survform.models.frailty.cox_predictor import CoxFrailtyPredictor, StoredFrailtyErrors
from survform.models.frailty.cox_results import CoxFrailtyResults
from survform.models.frailty.discrete_results import DiscreteFrailtyResults
from survform.models.frailty.method import FrailtyMethod
from survform.models.frailty.predictor import LawFrailtyPredictor, PeriodFrailtyPredictor
from survform.models.incidence.interval_results import IntervalIncidenceResults
from survform.models.incidence.mechanism import Mechanism
from survform.models.incidence.model import CumulativeIncidence
from survform.models.incidence.results import CumulativeIncidenceResults
from survform.models.intervals.biased_estimates import BiasedEstimates
from survform.models.intervals.logrank import IntervalTestResult
from survform.models.intervals.npmle import NPMLE, NPMLEResults
from survform.models.multistate.cox import MultiStateCox
from survform.models.multistate.cox_design import Transitions
from survform.models.multistate.cox_results import MultiStateCoxResults
from survform.models.multistate.curves import StateCurve
from survform.models.multistate.model import MultiState
from survform.models.multistate.results import MultiStateResults
from survform.models.parametric.aft import AFT, AFTFrailtyResults, AFTResults, PenalizedAFTResults
from survform.models.parametric.aft_method import AftMethod, AftPredictor
from survform.models.parametric.method import LawMethod
from survform.models.parametric.model import (
    Parametric,
    ParametricFrailtyResults,
    ParametricResults,
    PenalizedParametricResults,
)
from survform.models.parametric.predictor import LawPredictor
from survform.models.penalized.method import PenalizedFit, PenalizedMethod
from survform.models.pseudo.method import PseudoMethod
from survform.models.pseudo.model import PseudoRegression
from survform.models.pseudo.results import PseudoRegressionResults
from survform.models.recurrent.mean_function import MeanFunction, MeanFunctionResults
from survform.models.regularized.method import ElasticNet, PenaltyPath
from survform.models.regularized.results import RegularizedResults
from survform.models.transformation.estimators import Steps
from survform.models.transformation.method import TransformationMethod
from survform.models.transformation.model import TransformationModel
from survform.models.transformation.predictor import StoredErrors, TransformationPredictor
from survform.models.transformation.results import TransformationResults
from survform.models.validation.results import Validation
from survform.models.validation.sample import Sample
from survform.numerics.additive import Process
from survform.numerics.aliasing import Aliasing
from survform.numerics.cox.baseline import Baseline
from survform.numerics.cox.sandwich import StoredSandwich
from survform.numerics.intervals.npmle import Estimate
from survform.numerics.multistate.chain import Chain
from survform.numerics.newton import Quadratic
from survform.numerics.parametric.accelerated import Gamma, GeneralizedGamma, LocationScale
from survform.numerics.parametric.cure import Cure
from survform.numerics.parametric.linear import Linear
from survform.numerics.parametric.proportional import Gompertz, Piecewise, Spline, Weibull
from survform.numerics.parametric.varying import VaryingSpline
from survform.numerics.risk import RiskTable, Slots
from survform.numerics.segments import Segments
from survform.numerics.survey import Replicated, Stratified
from survform.simulate._study import StudyResults
from survform.storage.records import Kind, Stateful

MODEL = "_design _description formula nobs endog_names"
UNTESTED = "model _description _tolerance design=_held nobs n_events n_dropped"
RESULTS = f"{UNTESTED} _tests?"
WALD = "_names _params _cov df_resid? _use_t?"
REGRESSION_MODEL = f"{MODEL} _layout"
REGRESSION = f"{RESULTS} {WALD} _estimation _predictor? _null?"
FIT = "params aliasing naive llf converged iterations infinite undetermined exhausted"
FIT += " at_null baseline"
PARTIAL_LIKELIHOOD = f"{REGRESSION} _strata? _mean_weight?"
MARGINAL = f"{REGRESSION} _clusters _entry_notes _warnings _components? _no_frailty? _joint_cov?"
CURVES = f"{RESULTS} alpha conf_type _group_names _robust _cells? _sizes? _cautions?"
CURVES += " _in_one_cluster? _said_at_fit?"
COUNTED_CURVES = f"{CURVES} risk_table=_table? _entries?"
INTERVAL_CURVES = f"{CURVES} _closed _fits llf gap iterations converged _errors?"
ESTIMATES = f"{WALD} nobs alpha _title _keys _groups _interval _survival _draws _notes"
ESTIMATES += " _survey? _labels? _reference?"
TEST = "method statistic df nobs pvalue pvalue_asymptotic table _labels _score _cov _facts _notes"
TEST += " _by_term?"

KINDS: dict[str, Kind] = {
    # The formula and the rows.
    "description": Kind(
        Description,
        "formula outcome time_name nobs n_events n_dropped dropped_by n_clusters weighted notes "
        "n_rows? time_at_risk? survey? labels? collected?",
    ),
    "design": Kind(
        Design,
        "description response groups strata endpoint index tolerance specials matrix cluster "
        "offset weights freq subject observed inputs ids? scheme? sampled? merged?",
    ),
    "survey_facts": Kind(SurveyFacts, "text df"),
    "stratified_scheme": Kind(Stratified, "stratum scale"),
    "replicated_scheme": Kind(Replicated, "factors scales mse"),
    "response": Kind(Response, "time status start left reason causes reasons"),
    "inputs": Kind(Inputs, "censoring matrices columns frailties? timed? origin? variables?"),
    "random_term": Kind(RandomTerm, "groups dist intercept slopes theta points"),
    "frailty": Kind(Frailty, "term groups slopes levels"),
    "frailty_rows": Kind(FrailtyRows, "frailty codes columns"),
    "unknown_strata": Kind(
        WithUnknownStrata,
        "size n_unknown design rows obstacle",
        left_out={"frame": None, "names": None},
    ),
    "variable": Kind(Variable, "name levels declared ordered"),
    "levels": Kind(Levels, "variables combinations"),
    "factor": Kind(Factor, "variables combinations codes"),
    "reading": Kind(Column, "kind values levels declared ordered zone"),
    "reference": Kind(Reference, "name role tolerant texts"),
    "expression": Kind(Expression, "label code references names column elementwise choices"),
    "choice": Kind(Choice, "parts excuses"),
    "specials": Kind(Specials, "strata offsets times variables whole_column readings"),
    "term": Kind(Term, "name columns levels coding bends? penalty?"),
    "encoder": Kind(
        Encoder, "expressions factors names terms engine intercept rowwise written spans?"
    ),
    "span": Kind(Span, "name low median high binary"),
    "matrix": Kind(Matrix, "z center scale encoder"),
    "encoding": Kind(
        Encoding, "encoder center scale strata specials mean_offset mean_z offset_center"
    ),
    "engine": Stateful(Engine),
    "variables": Stateful(Captured),
    # Estimates, tests and studies.
    "estimates": Kind(Estimates, ESTIMATES),
    "biased_estimates": Kind(BiasedEstimates, f"{ESTIMATES} _widened"),
    "ratios": Kind(Ratios, f"{ESTIMATES} n_events model"),
    "test": Kind(TestResult, TEST),
    "calibrated_test": Kind(
        CalibratedTestResult, f"{TEST} tau max_weight share_missing complete_case"
    ),
    "interval_test": Kind(IntervalTestResult, f"{TEST} risk_table"),
    "multivariate_test": Kind(MultivariateTestResult, f"{TEST} cov_type directional?"),
    "study": Kind(StudyResults, "draws alpha nobs n_failed table"),
    # Descriptions of episodes.
    "episode_check": Kind(EpisodeCheck, "nobs transitions visits counts _facts _problems"),
    "person_years": Kind(
        PersonYears, "table nobs n_events n_dropped alpha _description _per _keys"
    ),
    "validation": Kind(
        Validation,
        "sample=_judged _risk times _facts _notes alpha nobs n_dropped table _calibration?",
    ),
    "validation_sample": Kind(Sample, "design code"),
    # Curves.
    "segments": Kind(Segments, "bounds"),
    "risk_table": Kind(RiskTable, "time cells at_risk exits"),
    "kaplan_meier_model": Kind(KaplanMeier, f"{MODEL} _all_rows _landmark"),
    "kaplan_meier_results": Kind(KaplanMeierResults, f"{COUNTED_CURVES} _all_rows _landmark _se?"),
    "life_table_model": Kind(LifeTable, f"{MODEL} breaks"),
    "life_table_results": Kind(
        LifeTableResults, f"{COUNTED_CURVES} _edges _bins _followed? _moments?"
    ),
    "multivariate_model": Kind(MultivariateSurvival, MODEL),
    "multivariate_results": Kind(MultivariateSurvivalResults, f"{COUNTED_CURVES} _se?"),
    "incidence_model": Kind(CumulativeIncidence, f"{MODEL} mechanism ties _blocks _of_censoring"),
    "incidence_mechanism": Kind(Mechanism, "blocks ties of_censoring"),
    "incidence_results": Kind(
        CumulativeIncidenceResults, f"{COUNTED_CURVES} causes _mechanism _errors? _events?"
    ),
    "interval_incidence_results": Kind(
        IntervalIncidenceResults, f"{INTERVAL_CURVES} causes _events?"
    ),
    "npmle_model": Kind(NPMLE, f"{MODEL} method closed"),
    "npmle_results": Kind(NPMLEResults, f"{INTERVAL_CURVES} _steps_only _title _counts?"),
    "npmle_curve": Kind(
        Estimate, "left right closed_left nodes x llf gap iterations converged horizon"
    ),
    # What every regression holds.
    "estimation": Kind(Estimation, "method layout fit covariance"),
    "layout": Kind(Layout, "encoding blocks"),
    "block": Kind(Block, "name names unscale effects terms encoding meanings time?"),
    "time_term": Kind(TimeTerm, "name covariate form code variables df times alone"),
    "time_basis": Kind(TimeBasis, "term ends cuts mix levels"),
    "fit": Kind(Fit, FIT),
    "aliasing": Kind(Aliasing, "kept null levels slack"),
    "quadratic": Kind(Quadratic, "value score information"),
    "covariance": Kind(Covariance, "name matrix df cautions"),
    # Partial likelihoods.
    "cox_model": Kind(CoxPH, f"{REGRESSION_MODEL} ties"),
    "cox_results": Kind(CoxPHResults, f"{PARTIAL_LIKELIHOOD} _score_test? _concordance?"),
    "fine_gray_model": Kind(FineGray, f"{REGRESSION_MODEL} cause"),
    "fine_gray_results": Kind(
        FineGrayResults, f"{PARTIAL_LIKELIHOOD} n_competing _cause _censoring"
    ),
    "marginal_cox_model": Kind(MarginalCox, f"{REGRESSION_MODEL} ties common endpoints"),
    "marginal_cox_results": Kind(
        MarginalCoxResults, f"{PARTIAL_LIKELIHOOD} _endpoints _endpoint_of _stratum_of"
    ),
    "cox_method": Kind(PartialMethod, "ties offset_center cause copies"),
    "cox_predictor": Kind(CoxPredictor, "steps params cov tolerance sandwich"),
    "cox_varying_method": Kind(VaryingMethod, "ties offset_center cause copies bases"),
    "cox_varying_predictor": Kind(VaryingPredictor, "steps params cov tolerance sandwich bases"),
    "cox_baseline": Kind(Baseline, "time cells log_hazard variance drift origin last"),
    "cox_sandwich": Kind(StoredSandwich, "first variance cross"),
    # Penalties.
    "penalty": Kind(Penalty, "root strength df spline"),
    "penalized_method": Kind(PenalizedMethod, "ordinary terms units"),
    "penalized_fit": Kind(PenalizedFit, f"{FIT} root strengths dfs others"),
    "penalized_cox_results": Kind(PenalizedCoxResults, f"{PARTIAL_LIKELIHOOD} _concordance?"),
    "penalized_aft_results": Kind(PenalizedAFTResults, f"{REGRESSION} _cautions?"),
    "penalized_parametric_results": Kind(PenalizedParametricResults, f"{REGRESSION} _cautions?"),
    "cox_firth_results": Kind(
        CoxFirthResults, f"{PARTIAL_LIKELIHOOD} _score_test? _concordance? _penalized?"
    ),
    "cox_firth_method": Kind(FirthMethod, "ordinary"),
    # The lasso and the elastic net.
    "regularized_results": Kind(
        RegularizedResults,
        "model _description _tolerance design=_held nobs n_events n_dropped _net _path _rule "
        "_layout _place alpha l1_wt=L1_wt llf _predictor? _spread?",
    ),
    "elastic_net_method": Kind(ElasticNet, "partial mix penalized standardize"),
    "penalty_path": Kind(PenaltyPath, "alphas params llf deviance se folds"),
    # Additive hazards.
    "aalen_model": Kind(Aalen, f"{REGRESSION_MODEL} _constant"),
    "aalen_results": Kind(AalenResults, f"{UNTESTED} {WALD} _method _layout _fit _effect_test?"),
    "aalen_method": Kind(AdditiveMethod, "constant robust max_time"),
    "aalen_fit": Kind(AdditiveFit, "process times skipped last steady notes"),
    "aalen_process": Kind(Process, "edges steps jumps rate variance cross gamma gamma_cov"),
    # Transformation models.
    "transformation_model": Kind(TransformationModel, f"{REGRESSION_MODEL} dist method"),
    "transformation_results": Kind(
        TransformationResults, f"{REGRESSION} _selection_facts _cautions _horizon?"
    ),
    "transformation_method": Kind(TransformationMethod, "r offset_center name truncate"),
    "transformation_predictor": Kind(
        TransformationPredictor, "steps r params cov tolerance errors"
    ),
    "transformation_steps": Kind(Steps, "time cells h drift last"),
    "transformation_errors": Kind(StoredErrors, "variance cross robust"),
    # Parametric models.
    "aft_model": Kind(AFT, f"{REGRESSION_MODEL} dist _general?"),
    "aft_results": Kind(AFTResults, f"{REGRESSION} _cautions?"),
    "aft_method": Kind(AftMethod, "dist intercept scales offset_center"),
    "aft_predictor": Kind(AftPredictor, "method params cov last"),
    "parametric_model": Kind(Parametric, f"{REGRESSION_MODEL} dist _method"),
    "parametric_results": Kind(ParametricResults, f"{REGRESSION} _cautions?"),
    "law_method": Kind(LawMethod, "dist law linears size center excess"),
    "law_predictor": Kind(LawPredictor, "family linears offset_center params cov last"),
    "law_linear": Kind(Linear, "name levels slopes unit constant timed"),
    "cure_law": Kind(Cure, "uncured"),
    "gamma_law": Kind(Gamma, ""),
    "generalized_gamma_law": Kind(GeneralizedGamma, ""),
    "gompertz_law": Kind(Gompertz, ""),
    "location_scale_law": Kind(LocationScale, "error logged"),
    "piecewise_law": Kind(Piecewise, "breaks tolerance"),
    "spline_law": Kind(Spline, "error knots unscale"),
    "varying_spline_law": Kind(VaryingSpline, "error knots unscale terms"),
    "weibull_law": Kind(Weibull, "center error"),
    # Discrete time.
    "discrete_model": Kind(DiscreteHazard, f"{REGRESSION_MODEL} link baseline _method"),
    "discrete_results": Kind(DiscreteHazardResults, f"{REGRESSION} causes _chosen?"),
    "discrete_method": Kind(DiscreteMethod, "link causes baseline group origin"),
    "discrete_fit": Kind(DiscreteFit, f"{FIT} limit free at_risk events"),
    "discrete_baseline": Kind(DiscreteBaseline, "formula names column values unscale stepwise"),
    "discrete_predictor": Kind(
        DiscretePredictor, "method params limit cov last offset_center tolerance"
    ),
    # Frailties.
    "cox_frailty_results": Kind(
        CoxFrailtyResults,
        f"{PARTIAL_LIKELIHOOD} _sizes _approximate _cautions _components? _no_frailty?",
    ),
    "cox_frailty_method": Kind(CoxFrailtyMethod, "ordinary terms bases"),
    "cox_frailty_predictor": Kind(
        CoxFrailtyPredictor,
        "steps method params spread cov follows effects effect_gradient tolerance errors",
    ),
    "cox_frailty_errors": Kind(StoredFrailtyErrors, "variance"),
    "aft_frailty_results": Kind(AFTFrailtyResults, f"{MARGINAL} _cautions?"),
    "parametric_frailty_results": Kind(ParametricFrailtyResults, f"{MARGINAL} _cautions?"),
    "discrete_frailty_results": Kind(DiscreteFrailtyResults, f"{MARGINAL} causes _chosen?"),
    "frailty_method": Kind(FrailtyMethod, "ordinary term"),
    "law_frailty_predictor": Kind(LawFrailtyPredictor, "conditional dist spread cov"),
    "period_frailty_predictor": Kind(PeriodFrailtyPredictor, "conditional dist spread cov"),
    # Multi-state models.
    "multistate_model": Kind(MultiState, MODEL),
    "multistate_results": Kind(
        MultiStateResults,
        f"{UNTESTED} _alpha _conf_type _cov_type _labels _groups _counts _notes _kept_curves?",
    ),
    "state_curve": Kind(StateCurve, "chain last variances"),
    "chain": Kind(Chain, "start time initial increments"),
    "multistate_cox_model": Kind(MultiStateCox, f"{REGRESSION_MODEL} ties _clock _transitions"),
    "multistate_cox_results": Kind(
        MultiStateCoxResults, f"{RESULTS} {WALD} _estimation _transitions _clock _baseline? _cells?"
    ),
    "transitions": Kind(Transitions, "labels pairs counts places baselines shift"),
    # Pseudo-values.
    "pseudo_model": Kind(PseudoRegression, f"{REGRESSION_MODEL} _method"),
    "pseudo_results": Kind(
        PseudoRegressionResults, f"{RESULTS} {WALD} _estimation _censoring _outcome _cause?"
    ),
    "pseudo_method": Kind(PseudoMethod, "times kind link exact cause state unit"),
    # Recurrent events.
    "mean_function_model": Kind(MeanFunction, MODEL),
    "mean_function_results": Kind(
        MeanFunctionResults, f"{RESULTS} _alpha _groups _deaths _notes _steps?"
    ),
    "slots": Kind(Slots, "time cells"),
}
