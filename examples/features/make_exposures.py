"""Simulates exposures.csv, the table behind the manual's examples of curves and related errors."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

ROWS = 200
rng = np.random.default_rng(21)


def noise(sd=1.0):
    return rng.normal(0, sd, ROWS)


def coin(probability):
    return rng.binomial(1, probability, ROWS)


def lose(values, probability):
    return pd.Series(values).mask(coin(probability) == 1)


def with_limits(values, low, high=np.inf):
    low = np.broadcast_to(low, ROWS)
    return [f"<{a:g}" if v < a else f">{high:g}" if v > high else f"{v:.4g}" for v, a in zip(values, low, strict=True)]


z = noise()
x = 0.5 * z + noise()
v = 0.4 * x + noise()
table = {"z": z, "w1": x + noise(0.4), "w2": lose(x + noise(0.4), 0.3), "v": lose(v, 0.25)}
table["y_square"] = 1 + 0.5 * x + 0.4 * x**2 + 0.3 * v - 0.4 * x * v + noise()
table["y_step"] = 1.0 * (x > -0.5) + 1.0 * (x > 1) + noise(0.8)
table["y_plateau"] = 2 * np.tanh(1.5 * x) + noise()

height = np.exp(0.53 + noise(0.06))
weight = 25 * height**2 * np.exp(noise(0.15))
table |= {"height": lose(height, 0.2), "weight": lose(weight, 0.3), "y_bmi": 0.2 * weight / height**2 + noise()}

lead = np.exp(1 + 0.3 * z + noise(0.7))
table |= {f"lead{at}": np.maximum(lead * np.exp(noise(0.3)), 1.5) for at in (1, 2)}
table |= {"zinc": with_limits(2 * x, rng.choice([-2, -1], ROWS), 3), "y_lead": 0.3 * lead + noise()}
table["y"] = 1 + 0.8 * x - 0.4 * z + noise(0.8)

score = 100 * special.expit(1 + 0.5 * z + noise())
table |= {"score": lose(score, 0.3), "y_score": 0.04 * score + noise()}
heavy, peaked = rng.standard_t(3, ROWS), np.where(coin(0.35), 2.5, -1.5) + noise(0.7)
table |= {"heavy": lose(heavy, 0.25), "y_heavy": 0.5 * heavy + noise()}
table |= {"peaked": peaked + noise(0.5), "y_peaked": 0.5 * peaked + noise()}

pupil, school = np.arange(ROWS) // 2, np.arange(ROWS) // 10
slopes = rng.multivariate_normal([0, 0], [[0.6, 0.2], [0.2, 0.3]], ROWS // 10)[school]
table |= {"pupil": pupil + 1, "school": school + 1, "y_slopes": table["y"] + slopes[:, 0] + slopes[:, 1] * x}
funding, girl = rng.normal(size=ROWS // 10)[school], rng.binomial(1, 0.5, ROWS // 2)[pupil]
table |= {"funding": lose(funding + noise(), 0.5), "girl": np.where(rng.random(ROWS // 2)[pupil] < 0.3, np.nan, girl)}
table["mark"] = 0.6 * funding + 0.8 * girl + noise()

y_sd = rng.choice([0, 0.3, 0.8], ROWS)
table |= {"y_sd": y_sd, "y_read": table["y"] + noise(y_sd), "y_low": with_limits(table["y"], 0.4)}
sick = coin(special.expit(-0.3 + 1.2 * z))
table |= {"diagnosed": coin(np.where(sick, 0.85, 0.1)), "confirmed": lose(sick, 0.6)}
days = [noise(0.5), noise(0.5)]
table |= {f"fat{at + 1}": x + day for at, day in enumerate(days)}
table |= {f"energy{at + 1}": lose(v + 0.7 * day + noise(0.35), 0.3 * at) for at, day in enumerate(days)}
table["y_diet"] = 0.8 * x + noise()

stage = rng.integers(0, 3, ROWS)
read = np.where(coin(0.75), stage, (stage + rng.integers(1, 3, ROWS)) % 3)
labels = np.array(["early", "late", "middle"])
table |= {"staged": labels[read], "biopsy": lose(labels[stage], 0.5), "y_stage": np.array([0, 2, 1])[stage] + noise()}
table["case"] = case = coin(special.expit(x))
table |= {f"recall{at}": x + noise(0.4 + 0.5 * case) for at in (1, 2)}
table["mark"] += rng.normal(0, 1.2, ROWS // 2)[pupil]

pd.DataFrame(table).to_csv(Path(__file__).with_name("exposures.csv"), index=False, float_format="%.5g")
