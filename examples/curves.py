"""A life table, the log-rank family, and a figure for a journal. Writes curves.png."""

import survform as sf

lung = sf.datasets.load("lung")
formula = "Surv(time, status == 2) ~ sex"

print(sf.life_table(formula, lung, width=200).fit().table.iloc[:, :10])

km = sf.kaplan_meier(formula, lung).fit()
print(km.logrank("peto-peto"), km.maxcombo(), km.at(365).ratio(), sep="\n")

ax = km.plot(risk_table=True, pvalue=True, median=True)
ax.set_xlabel("Days")
ax.figure.savefig("curves.png", dpi=110)
