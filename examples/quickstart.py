"""Curves, a log-rank test, a Cox model and Wald tests on the lung cancer data."""

import survform as sf

lung = sf.datasets.load("lung")

km = sf.kaplan_meier("Surv(time, status == 2) ~ sex", lung).fit()
print(km.summary())
print(km.rmst(365).difference())

cox = sf.coxph("Surv(time, status == 2) ~ sex + age + strata(ph.ecog)", lung).fit()
print(cox.summary())
print(cox.wald_test("age = 0"))
print(cox.cov_params())
