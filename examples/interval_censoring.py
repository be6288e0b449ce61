"""Breast cosmesis, seen only at visits: curves, a test and two regressions. Writes cosmesis.png."""

import survform as sf

data = sf.datasets.load("bcdeter")
formula = "Surv(lower, upper, type='interval') ~ treat"

fit = sf.npmle(formula, data).fit()
print(fit.summary())
print(fit.logrank().summary())
fit.plot(pvalue=True).figure.savefig("cosmesis.png", dpi=110)

print(sf.aft(formula, data, dist="weibull").fit().summary())
print(sf.transformation(formula, data, dist="ph").fit().summary())
