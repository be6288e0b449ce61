"""A covariate that changes: the Stanford transplant date."""

import survform as sf

jasa = sf.datasets.load("jasa")
jasa["futime"] = jasa["futime"].clip(lower=0.5)  # One patient died on the day of acceptance.
episodes = sf.split_episodes(jasa, "futime", "fustat", change="wait.time", name="new_heart")

cox = sf.coxph("Surv(start, futime, fustat) ~ new_heart + age + surgery", episodes).fit()
print(cox.summary())
print(cox.ph_test().summary())
