"""Recurrence and death in the colon cancer trial, tested together."""

import survform as sf

colon = sf.datasets.load("colon").query("rx != 'Lev'")
formula = "Surv(time, status) ~ rx + endpoint(etype) + cluster(id)"

test = sf.multivariate(formula, colon).fit().logrank()
print(test.summary())
print("Subjects for 90% power at these effects:", test.sample_size(0.9))

fit = sf.marginal_cox(formula, colon).fit()
print(fit.summary())
print(fit.wald_test_endpoints(equal=True))
print(fit.common_effect())
