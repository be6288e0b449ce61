"""A stratified trial in which 40% of the strata are missing, and the power that can be won back."""

import survform as sf


def generate(rng):
    return sf.simulate.missing_strata(300, (1.5, 1.5), censored=(0.2, 0.5), rng=rng)


def tests(data):
    km = sf.kaplan_meier("Surv(time, event) ~ group + strata(stratum)", data).fit()
    return {"calibrated": km.calibrated_logrank("w1 + I(w2**2)"), "complete cases": km.logrank()}


print(tests(generate(1))["calibrated"].summary())
print(sf.simulate.study(generate, tests, 200, rng=2))
