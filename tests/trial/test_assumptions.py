"""Retrieved dropouts, washout, return to baseline and the two steps, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import imputeflow as imf
from imputeflow.errors import ImputeflowError
from imputeflow.imputation.imputer import prepare
from imputeflow.plan.imputation import ImputationPlan
from tests.trial.trials import LAST, VISITS, ancova, impute, whole_trial, wide

N = 72
SUBJECTS = np.arange(N)
# Half stop, at the second or the third visit. A third of those are then lost, as are two who did not stop.
STOPS = np.where(SUBJECTS < 36, 1 + SUBJECTS // 2 % 2, 3)
LOST = ((SUBJECTS < 36) & (SUBJECTS // 4 % 3 == 0)) | (SUBJECTS >= 70)
WHOLE = whole_trial(N)
WHOLE["y"] += 3 * (np.arange(3) >= STOPS[:, None]).ravel() * (WHOLE.arm == "active")
TABLE = WHOLE.assign(
    y=WHOLE.y.mask((LOST[:, None] & (np.arange(3) >= np.minimum(STOPS, 2)[:, None])).ravel())
)
FINAL = TABLE[TABLE.week == 10].reset_index(drop=True)
ACTIVE, STOPPED = (FINAL.arm == "active").to_numpy(), STOPS < 3


def policy(assume, visits=VISITS, **keys):
    events = [
        {"id": f"s{at:03}", "visit": visits[min(STOPS[at], len(visits) - 1)], "event": "stop"}
        for at in range(36)
    ]
    rules = {"stop": {"strategy": "treatment_policy", "assume": assume}}
    return {
        "intercurrent_events": events,
        "on_event": rules,
        "baseline": "base",
        "outcome_is": "value",
    } | keys


def by_hand(assumption, kept):
    """The last visit alone, where the model is a regression. Each gap at its mean, and then the ANCOVA."""
    y, base, ones = FINAL.y.to_numpy(), FINAL.base.to_numpy(), np.ones(N)
    seen, ancova_x, simple = (
        kept & ~LOST,
        np.column_stack([ones, ACTIVE, base]),
        np.column_stack([ones, base]),
    )

    def fitted(x, rows):
        return x @ np.linalg.lstsq(x[rows], y[rows])[0]

    informs = {"retrieved_dropout": ~STOPPED, "pooled_arms": ~STOPPED, "washout": ~(STOPPED & ACTIVE)}
    informs["washout_all_arms"] = informs["washout"]
    filled = np.where(LOST, fitted(ancova_x, seen & informs.get(assumption, True)), y)
    own = {
        "retrieved_dropout": np.where(
            ACTIVE, *(fitted(simple, seen & STOPPED & arm) for arm in (ACTIVE, ~ACTIVE))
        ),
        "pooled_arms": fitted(ancova_x, seen & STOPPED),
        "washout": np.where(ACTIVE, fitted(simple, seen & ~ACTIVE), filled),
        "washout_all_arms": fitted(simple, seen & ~ACTIVE),
        "baseline_plus_noise": base,
        "return_to_baseline": filled
        + base[kept].mean()
        - np.where(ACTIVE, filled[kept & ACTIVE].mean(), filled[kept & ~ACTIVE].mean()),
    }[assumption]
    completed = np.where(LOST & STOPPED, own, filled)
    return completed, np.linalg.lstsq(ancova_x[kept], completed[kept])[0][1]


@pytest.mark.parametrize(
    "assumption",
    [
        "retrieved_dropout",
        "pooled_arms",
        "washout",
        "washout_all_arms",
        "baseline_plus_noise",
        "return_to_baseline",
    ],
)
def test_the_means_and_the_jackknife_are_the_closed_forms(assumption):
    pooled = (
        {"retrieved": {"min_donors": 30, "fallback": "pooled_arms"}} if assumption == "pooled_arms" else {}
    )
    trial = policy("retrieved_dropout" if pooled else assumption, VISITS[2:])
    sets = impute(FINAL, trial, m=300, **pooled)
    completed, estimate = by_hand(assumption, SUBJECTS >= 0)
    each = np.array([by_hand(assumption, SUBJECTS != at)[1] for at in SUBJECTS])  # noqa: SIM300
    row = imf.analyse(impute(FINAL, trial, **pooled), model="ancova").conditional_mean.loc[LAST]
    assert (row.estimate, row.std_error) == pytest.approx((estimate, np.sqrt((N - 1) * each.var())))
    fills = sets.fills("y")
    assert (np.abs(fills.mean(axis=0) - completed[LOST]) < 4 * fills.std(axis=0) / np.sqrt(300)).all()


@pytest.mark.parametrize("assumption", ["retrieved_dropout", "baseline_plus_noise"])
def test_the_draws_have_the_predictive_variance(assumption):
    """That of a t distribution: RSS / (df - 2), and for a regression times 1 plus the recipient's leverage."""
    x, y = np.column_stack([np.ones(N), FINAL.base, ACTIVE]), FINAL.y.to_numpy()
    x, donors = (x[:, :2], ~LOST & STOPPED & ACTIVE) if assumption == "retrieved_dropout" else (x, ~LOST)
    variance = np.linalg.lstsq(x[donors], y[donors])[1][0] / (donors.sum() - x.shape[1] - 2)
    new = x[LOST & STOPPED & ACTIVE]
    leverage = np.sum(new @ np.linalg.inv(x[donors].T @ x[donors]) * new, axis=1) * (x.shape[1] == 2)
    fills = impute(FINAL, policy(assumption, VISITS[2:]), m=2000).fills("y")[:, (STOPPED & ACTIVE)[LOST]]
    assert np.mean(fills.var(axis=0) / (variance * (1 + leverage))) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("outcome_is", ["change", "percent_change"])
def test_return_to_baseline_works_on_the_values(outcome_is):
    values = impute(FINAL, policy("return_to_baseline", VISITS[2:]))
    changes = (FINAL.y - FINAL.base) * (1 if outcome_is == "change" else 100 / FINAL.base)
    mar, returned = (
        impute(FINAL.assign(y=changes), policy(name, VISITS[2:], outcome_is=outcome_is))[0].y
        * (1 if outcome_is == "change" else FINAL.base / 100)
        + FINAL.base
        for name in ("mar", "return_to_baseline")
    )
    moved = (FINAL.base.mean() - mar.groupby(ACTIVE).transform("mean")) * (LOST & STOPPED)
    np.testing.assert_allclose(returned, mar + moved)
    assert outcome_is != "change" or np.allclose(returned, values[0].y)


def test_one_shift_for_each_arm_is_the_maximum_likelihood_fit():
    y, off = wide(TABLE).to_numpy(), np.arange(3) >= STOPS[:, None]
    x, lower = np.column_stack([np.ones(N), ACTIVE, FINAL.base - 20]), np.tril_indices(3)
    counts = (~np.isnan(y)).sum(axis=1)

    def parts(theta):
        root = np.zeros((3, 3))
        root[lower] = theta[11:]
        return x @ theta[:9].reshape(3, 3) + off * theta[9 + ACTIVE][:, None], root

    def deviance(theta):
        means, root = parts(theta)
        errors = np.nan_to_num(y - means) @ np.linalg.inv(root).T
        return np.sum((errors**2 + np.log(root.diagonal() ** 2)) * (np.arange(3) < counts[:, None]))

    means, root = parts(minimize(deviance, np.r_[[8] * 3, np.zeros(8), 2 * np.eye(3)[lower]]).x)
    errors = np.nan_to_num(y - means) @ np.linalg.inv(root).T * (np.arange(3) < counts[:, None])
    sets = impute(TABLE, policy("retrieved_dropout"), retrieved={"model": "shift"}, m=200)
    np.testing.assert_allclose(next(sets.engine.conditional_means()), means + errors @ root.T, atol=1e-3)
    fills, expected = sets.fills("y"), (means + errors @ root.T)[np.isnan(y)]
    assert (np.abs(fills.mean(axis=0) - expected) < 4 * fills.std(axis=0) / np.sqrt(200)).all()
    assert "active - placebo @ average" in ancova(sets).index


@pytest.mark.parametrize(
    ("assume", "keys"),
    [
        ("retrieved_dropout", {"retrieved": {"predictors": ["base", "last_before_event"], "min_donors": 6}}),
        ("retrieved_dropout", {"retrieved": {"model": "shift_by_visit"}}),
        ("retrieved_dropout", {"retrieved": {"visits": VISITS[1:], "fallback": "return_to_baseline"}}),
        ("washout", {"engine": "mcmc_monotone", "arms": "separate"}),
        ("copy_reference", {"engine": "mcmc_monotone"}),
    ],
    ids=range(5),
)
def test_a_set_does_not_depend_on_its_batch(assume, keys):
    table = TABLE.assign(y=TABLE.y.mask((TABLE.id == "s050") & (TABLE.week == 6)))
    sets = impute(table, policy(assume), m=4, **keys)
    imputer = prepare(
        sets.dataset,
        ImputationPlan(**{"engine": "ante_dependence", "seed": 1} | keys),
        endpoint=sets.endpoint,
    )
    assert imputer.draw([2])[0].fills["y"].tobytes() == sets.draws[2].fills["y"].tobytes()


def test_each_visit_takes_the_first_fallback_that_serves_every_arm():
    retrieved = {"visits": VISITS[1:], "fallback": ["jump_to_reference", "washout"]}
    sets = impute(TABLE, policy("retrieved_dropout"), retrieved=retrieved)
    assert [(each["method"], each["failed"]) for each in sets.model["trial"]["retrieved"]] == [
        ("jump_to_reference", ["regression"]),
        ("regression", []),
    ]
    assert "all arms used the planned fallback: jump to reference" in sets.model["text"]
    assert [event.code for event in sets.events if "retrieved" in event.code] == ["retrieved_fallback"]
    assert {term.partition(" @ ")[2] for term in ancova(sets).index} == set(VISITS[1:])
    whole = impute(TABLE, policy("retrieved_dropout"), retrieved={"min_donors": 20, "fallback": "washout"})
    pd.testing.assert_frame_equal(whole[0], impute(TABLE, policy("washout"))[0])


def test_another_assumption_in_a_sensitivity_analysis_equals_a_run_that_makes_it():
    names = ["washout", "retrieved_dropout", "mar"]
    found = imf.analyse(impute(TABLE, policy("return_to_baseline")), model="ancova").sensitivity(
        assumptions=names
    )
    runs = [ancova(impute(TABLE, policy(name), after_dropout=name)).estimate[LAST] for name in names]
    assert found.assumptions.estimate.tolist() == runs


def test_few_retrieved_outcomes_need_action():
    table = TABLE.assign(y=TABLE.y.mask((TABLE.id < "s022") & (TABLE.week == 10)))
    sets = impute(table, policy("retrieved_dropout"), retrieved={"fallback": "pooled_arms"})
    assert [event.code for event in sets.events if event.needs_action] == ["few_retrieved"]


def test_the_two_steps_copy_the_reference_arms_regressions():
    trial = policy("mar") | {"on_event": {"stop": {"strategy": "hypothetical"}}}
    sets = impute(TABLE, trial, engine="mcmc_monotone", after_dropout="copy_reference", m=400)
    y, x = wide(sets.dataset.frame).to_numpy().copy(), np.column_stack([np.ones(N), FINAL.base])
    missing = np.isnan(y)
    for visit in (1, 2):
        design, donors = np.hstack([x, y[:, :visit]]), ~missing[:, visit] & ~ACTIVE
        y[missing[:, visit], visit] = (
            design[missing[:, visit]] @ np.linalg.lstsq(design[donors], y[donors, visit])[0]
        )
    fills = sets.fills("y")
    assert (np.abs(fills.mean(axis=0) - y[missing]) < 4 * fills.std(axis=0) / np.sqrt(400)).all()


RETRIEVED = policy("retrieved_dropout")


@pytest.mark.parametrize(
    ("trial", "keys", "analysis", "says"),
    [
        (
            RETRIEVED,
            {"retrieved": {"min_donors": 13}},
            {},
            "List a fallback.* placebo 12 for 6, active 12 for 6. .* s000",
        ),
        (RETRIEVED, {"retrieved": {"min_donors": 4}}, {}, "Ask for 5 or more"),
        (RETRIEVED, {"retrieved": {"predictors": "bas"}}, {}, "Did you mean 'base'"),
        (RETRIEVED, {"retrieved": {"visits": "Week 3"}}, {}, "imputation.retrieved.visits"),
        (RETRIEVED, {"retrieved": {"model": "shift", "min_donors": 9}}, {}, "belong to `model: regression`"),
        (RETRIEVED, {"retrieved": {"model": "shift"}, "arms": "separate"}, {}, "one model for all arms"),
        (
            RETRIEVED,
            {"retrieved": {"fallback": "shift"}, "engine": "mcmc_monotone"},
            {},
            "shift needs `engine",
        ),
        (RETRIEVED, {"engine": "srmi"}, {}, "needs `engine: ante_dependence`"),
        (RETRIEVED | {"baseline": None}, {}, {}, "trial.baseline: retrieved_dropout needs"),
        (RETRIEVED, {}, {"model": "rank", "visits": "Week 6"}, "applies only at"),
        (policy("washout"), {}, {"model": "mmrm"}, "imputes each visit separately"),
        (policy("return_to_baseline"), {}, {"model": "mmrm", "imputed": False}, "assumes mar, but"),
        (policy("jump_to_reference"), {"engine": "mcmc_monotone"}, {}, "needs `engine: ante_dependence`"),
    ],
    ids=range(13),
)
def test_an_assumption_that_cannot_be_made_is_refused(trial, keys, analysis, says):
    with pytest.raises(ImputeflowError, match=says):
        imf.analyse(impute(TABLE, trial, **keys), **{"model": "ancova"} | analysis)


def test_a_recipients_level_that_no_donor_has_means_too_few_donors():
    table = TABLE.assign(sex=TABLE.sex.mask(TABLE.id == "s001", "X"))
    keys = {"retrieved": {"predictors": "sex", "min_donors": 6, "fallback": ["pooled_arms", "mar"]}}
    sets = impute(
        table.assign(sex=table.sex.mask(table.id.isin(["s040", "s041"]), "X")),
        RETRIEVED | {"auxiliary": "sex"},
        **keys,
    )
    assert sets.model["trial"]["retrieved"][0]["failed"] == ["regression", "pooled_arms"]
