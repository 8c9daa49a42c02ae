"""Simulates study.csv and regions.csv, the tables behind the manual's examples."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

ROWS, SIDE = 400, 5
rng = np.random.default_rng(20)


def noise(sd=1.0):
    return rng.normal(0, sd, ROWS)


def coin(probability):
    return rng.binomial(1, probability, ROWS)


def lose(values, probability):
    return pd.Series(values).mask(coin(probability) == 1)


z, group = noise(), rng.choice(list("abc"), ROWS)
clinic, year, region = (rng.integers(0, count, ROWS) for count in (20, 15, SIDE**2))
precision = rng.choice([1.0, 2.0, 6.0], ROWS)
x = 5 * z + noise(10)
eta = 0.05 * x - 0.4 * z
lacks_reading = np.where(coin(0.1), np.nan, 0)
table = {"z": z, "group": group, "clinic": clinic, "year": 2001 + year, "region": region + 1, "precision": precision}
table |= {"w1": x + noise(4) + lacks_reading, "w2": lose(x + noise(4), 0.3) + lacks_reading, "y": 2 + eta + noise(0.5)}

x1 = 0.02 * x + noise(0.3)
table |= {"x1": lose(x1, 0.25), "y_two": 2 + eta + x1 + noise(0.5)}
table["y_groups"] = 2 + eta + 0.03 * x * (group == "b") + 0.02 * x * z + noise(0.5)
table |= {"v1": x + noise(7 / np.sqrt(precision)), "v2": lose(x + noise(7 / np.sqrt(precision)), 0.3)}
table |= {"high": x + 3 + noise(4), "recall": 20 + 0.6 * x + noise(5), "gold": lose(x, 0.7)}

person = np.arange(ROWS) // 4
habit = rng.normal(0, 10, ROWS // 4)[person]
table |= {"person": person, "diary": lose(habit + noise(8), 0.3), "ill": coin(special.expit(0.06 * habit - 0.4 * z))}

dose = rng.uniform(0, 8, ROWS)
table |= {"dose": dose, "dose_sd": 0.2 + 0.15 * dose}
table["y_dose"] = 1 + 0.5 * (dose + noise(table["dose_sd"])) + noise(0.5)
table["y_shared"] = 1 + 0.5 * (dose + rng.normal(0, 1.2, 20)[clinic]) + noise(0.5)

tries = rng.integers(1, 9, ROWS)
table |= {"tries": tries, "hits": rng.binomial(tries, special.ndtr(eta)), "case": coin(-np.expm1(-np.exp(eta - 1)))}
table |= {"count": rng.poisson(rng.gamma(3, np.exp(1 + eta) / 3)), "cost": rng.gamma(4, np.exp(6 + eta) / 4)}
table["catch"] = rng.poisson(np.exp(1 + eta)) * coin(0.75)
entry = rng.uniform(0, 300, ROWS) * coin(0.5)
death = 900 * ((entry / 900) ** 1.5 + rng.exponential(size=ROWS) / np.exp(eta)) ** (1 / 1.5)
censoring = entry + rng.uniform(100, 2000, ROWS)
table |= {"entry": entry, "days": np.minimum(death, censoring), "died": 1 * (death < censoring)}

by_clinic, by_year = rng.normal(0, 0.5, 20)[clinic], 0.7 * np.sin(year / 2.2) + rng.normal(0, 0.1, 15)[year]
by_region = 0.5 * np.sin(region // SIDE) + 0.2 * (region % SIDE) + rng.normal(0, 0.2, SIDE**2)[region]
local = x + 12 * by_clinic
table |= {"visits": rng.poisson(np.exp(0.5 + eta + by_clinic)), "local": lose(local, 0.3)}
table |= {"y_local": 2 + 0.05 * local + noise(0.5), "y_crossed": table["y"] + by_clinic + by_year}
table |= {"y_trend": table["y"] + by_year, "y_map": table["y"] + by_region}
table["stated"] = lose(x, special.expit(-1.2 + 0.08 * x))

smokes = coin(special.expit(-0.3 + 0.8 * z))
diet = np.argmax(np.outer(z, [0, 0.7, -0.7]) + rng.gumbel(size=(ROWS, 3)), axis=1)
table |= {"smokes": lose(smokes, 0.3), "diet": lose(np.array(["fish", "meat", "veg"])[diet], 0.25)}
table |= {"y_habits": table["y"] + 0.8 * smokes + np.array([0, 0.5, -0.5])[diet]}
table |= {"admits": coin(np.where(smokes, 0.8, 0.05)), "cough": coin(special.expit(-1 + 1.5 * smokes + 0.3 * z))}
table["y_visit"] = 0.1 * habit - 0.4 * z + rng.normal(0, 0.8, ROWS // 4)[person] + noise(0.7)

here = Path(__file__).parent
pd.DataFrame(table).to_csv(here / "study.csv", index=False, float_format="%.5g")
cells = np.arange(1, SIDE**2 + 1).reshape(SIDE, SIDE)
pairs = [
    (first, second) for grid in (cells, cells.T) for first, second in zip(grid[:-1].flat, grid[1:].flat, strict=True)
]
pd.DataFrame(sorted(pairs), columns=["area", "neighbour"]).to_csv(here / "regions.csv", index=False)
