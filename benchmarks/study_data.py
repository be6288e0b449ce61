"""Designs with known truths, for the studies of levels and coverage."""

import numpy as np
import pandas as pd
from scipy import stats

import survform as sf

N = 300
CENSORING = stats.uniform(0, 4)
INTERVAL = "Surv(left, right, type='interval')"


def censor(data, time, rng):
    limit = rng.uniform(0, 4, len(time))
    return data.assign(true=time, time=np.minimum(time, limit), event=(time <= limit) * 1)


def cohort(rng, ratio=1.0, n=N):
    """Unit exponential times in group 0, with a quarter censored. z, dose and stage do nothing.

    The rows are also seen at 6 random visits, and at a fixed schedule.
    """
    data = pd.DataFrame({"group": np.arange(n) % 2, "z": rng.standard_normal(n)})
    data = data.assign(stage=rng.integers(3, size=n), dose=data["group"] * rng.integers(1, 3, n))
    data = censor(data, rng.exponential(size=n) / ratio ** data["group"], rng)
    fixed = sf.simulate.visits(data["true"], 6, 0.5, jitter=0).add_prefix("fixed_")
    return data.join([sf.simulate.visits(data["true"], 6, 0.5, rng=rng), fixed])


def families(rng, ratio=1.0):
    """100 clusters of 3 that share a group, with unit exponential margins and sampling weights."""
    family = np.arange(N) // 3
    normal = (rng.standard_normal(N // 3)[family] + rng.standard_normal(N)) / np.sqrt(2)
    data = pd.DataFrame({"family": family, "group": family % 2, "w": rng.uniform(0.5, 1.5, N)})
    return censor(data, -stats.norm.logcdf(normal) / ratio ** data["group"], rng)


def competing(rng, ratio=1.0):
    """Fine and Gray's design: cause 1 has the incidence 1 - (1 - (1 - exp(-t)) / 2) ** ratio."""
    data, u = pd.DataFrame({"group": np.arange(N) % 2}), rng.random(N)
    reached = 2 * (1 - (1 - u) ** (1 / ratio ** data["group"].to_numpy()))
    first = reached < 1
    time = np.where(first, -np.log1p(-reached * first), rng.exponential(size=N))
    data = censor(data, time, rng).join(sf.simulate.visits(time, 6, 0.5, jitter=0))
    cause = np.where(first, 1, 2)
    return data.assign(cause=cause * data["event"], seen=cause * np.isfinite(data["right"]))


def percent(share, target=None, replications=2000):
    """Marked when it misses its target by more than 1.5 points and two Monte Carlo errors."""
    text = f"{100 * share:.1f}"
    if target is None:
        return text
    error = np.sqrt(target * (1 - target) / replications)
    return f"**{text}**" if abs(share - target) > 0.015 + 2 * error else text
