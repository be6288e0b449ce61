"""Outcomes that go missing through a variable outside the model. The true coefficient is 0.405."""

import survform as sf

data = sf.simulate.missing_outcomes(20_000, auxiliary=True, rng=1)
model = sf.transformation("Surv(time, event) ~ z", data, dist="ph", selection="z + w")

fit = model.fit()
print(fit.summary())
print(fit.compare_complete_case())
print(model.fit(method="cheng").compare_complete_case())
