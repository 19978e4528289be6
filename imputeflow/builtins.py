"""Every registry's own entries, as "module:attribute". No other file imports from a higher layer by name."""

# Each name is the key of that endpoint's summary in results.json.
ENDPOINTS = {
    "trial": "imputeflow.trial.visits.endpoint:VisitsEndpoint",
    "follow_up": "imputeflow.trial.follow_up.endpoint:FollowUpEndpoint",
}

# The steps that run only where a plan has a section of their name, which is also their key in results.json.
STEPS = {
    "table_one": "imputeflow.study.table_one:STEP",
    "sensitivity": "imputeflow.trial.sensitivity.step:STEP",
    "nonresponse": "imputeflow.study.steps:NONRESPONSE",
    "blinded": "imputeflow.trial.blinded.step:STEP",
    "multiplicity": "imputeflow.trial.multiplicity.step:STEP",
}
SECTIONS = {
    "sensitivity": "imputeflow.trial.sensitivity.keys:SensitivityPlan",
    "multiplicity": "imputeflow.trial.multiplicity.keys:MultiplicityPlan",
}

# What shows our objects in a notebook.
NOTEBOOK = "imputeflow.report.notebook"

ENGINES = {
    "srmi": "imputeflow.imputation.srmi.engine:Srmi",
    "block_srmi": "imputeflow.imputation.srmi.blocks:BlockSrmi",
    "ante_dependence": "imputeflow.imputation.joint.ante_dependence:AnteDependence",
    "mcmc_monotone": "imputeflow.trial.visits.engines.mcmc_monotone:McmcMonotone",
    "latent_normal": "imputeflow.trial.visits.engines.latent_normal:LatentNormal",
    "joint_normal": "imputeflow.imputation.joint.normal:JointNormal",
    "predictive_model": "imputeflow.imputation.joint.predictive:PredictiveModel",
    "propensity_score": "imputeflow.imputation.joint.propensity:PropensityScore",
    "multilevel": "imputeflow.imputation.joint.multilevel:Multilevel",
    "cox": "imputeflow.trial.follow_up.engines:Cox",
    "weibull": "imputeflow.trial.follow_up.engines:Weibull",
    "piecewise_exponential": "imputeflow.trial.follow_up.engines:PiecewiseExponential",
    "kaplan_meier": "imputeflow.trial.follow_up.engines:KaplanMeier",
    "risk_score": "imputeflow.trial.follow_up.engines:RiskScore",
    "negative_binomial": "imputeflow.trial.follow_up.engines:NegativeBinomial",
}

CONDITIONAL_MODELS = {
    "matched_residual": "imputeflow.imputation.conditional.matched_residual:MatchedResidual",
    "pmm": "imputeflow.imputation.conditional.pmm:PredictiveMeanMatching",
    "normal": "imputeflow.imputation.conditional.normal:Normal",
    "logistic": "imputeflow.imputation.conditional.multinomial:Logistic",
    "multinomial": "imputeflow.imputation.conditional.multinomial:Multinomial",
    "ordinal": "imputeflow.imputation.conditional.ordinal:ProportionalOdds",
    "probit": "imputeflow.imputation.conditional.ordinal:Probit",
    "ordinal_probit": "imputeflow.imputation.conditional.ordinal:OrdinalProbit",
    "strobit": "imputeflow.imputation.conditional.strobit:Strobit",
    "poisson": "imputeflow.imputation.conditional.counts:Poisson",
    "negative_binomial": "imputeflow.imputation.conditional.counts:NegativeBinomial",
    "gamma": "imputeflow.imputation.conditional.quasi:Gamma",
    "quasi": "imputeflow.imputation.conditional.quasi:Quasi",
    "two_part": "imputeflow.imputation.conditional.two_part:TwoPart",
    "cart": "imputeflow.imputation.conditional.trees:Cart",
    "random_forest": "imputeflow.imputation.conditional.trees:RandomForest",
    "student_t": "imputeflow.imputation.conditional.skew_t:StudentT",
    "skew_t": "imputeflow.imputation.conditional.skew_t:SkewT",
    "local_residual": "imputeflow.imputation.conditional.residuals:LocalResidual",
    "expanded_residual": "imputeflow.imputation.conditional.residuals:ExpandedResidual",
    "g_and_h": "imputeflow.imputation.conditional.g_and_h:GAndH",
    "bayesian_bootstrap": "imputeflow.imputation.conditional.bootstrap:BayesianBootstrap",
    "approximate_bootstrap": "imputeflow.imputation.conditional.bootstrap:ApproximateBootstrap",
    "tilted_bootstrap": "imputeflow.imputation.conditional.bootstrap:TiltedBootstrap",
    "propensity": "imputeflow.imputation.conditional.bootstrap:PropensityStrata",
    "neighbours": "imputeflow.imputation.conditional.bootstrap:Neighbours",
    "random_intercept": "imputeflow.imputation.conditional.random_intercept:RandomIntercept",
}

MODELS = {
    "linear": "imputeflow.analysis.linear:Linear",
    "function": "imputeflow.analysis.function:Function",
    "mean": "imputeflow.analysis.means:Mean",
    "proportion": "imputeflow.analysis.means:Proportion",
    "median": "imputeflow.analysis.survey_summaries:Median",
    "total": "imputeflow.analysis.survey_summaries:Total",
    "logistic": "imputeflow.analysis.glm:Logistic",
    "poisson": "imputeflow.analysis.glm:Poisson",
    "negative_binomial": "imputeflow.analysis.glm:NegativeBinomial",
    "multinomial": "imputeflow.analysis.categorical:Multinomial",
    "ordinal": "imputeflow.analysis.categorical:Ordinal",
    "cox": "imputeflow.analysis.cox:Cox",
    "kaplan_meier": "imputeflow.analysis.curves:KaplanMeier",
    "cumulative_incidence": "imputeflow.analysis.curves:CumulativeIncidence",
    "gee": "imputeflow.analysis.gee:Gee",
    "quantile": "imputeflow.analysis.borrowed:Quantile",
    "probit": "imputeflow.analysis.borrowed:Probit",
    "gamma": "imputeflow.analysis.borrowed:Gamma",
    "zero_inflated": "imputeflow.analysis.borrowed:ZeroInflated",
    "mixed": "imputeflow.analysis.mixed:Mixed",
    "ancova": "imputeflow.trial.visits.models.ancova:Ancova",
    "mmrm": "imputeflow.trial.visits.models.mmrm:Mmrm",
    "responder": "imputeflow.trial.visits.models.responder:Responder",
    "cmh": "imputeflow.trial.visits.models.cmh:Cmh",
    "rank": "imputeflow.trial.visits.models.rank:Rank",
    "proportional_odds": "imputeflow.trial.visits.models.proportional_odds:ProportionalOdds",
    "mean_score": "imputeflow.trial.visits.models.mean_score:MeanScore",
    "hazard_ratio": "imputeflow.trial.follow_up.time_models:HazardRatio",
    "log_rank": "imputeflow.trial.follow_up.time_models:LogRank",
    "rmst": "imputeflow.trial.follow_up.time_models:RestrictedMean",
    "rate_ratio": "imputeflow.trial.follow_up.rate_ratio:RateRatio",
}
