"""Simulates diet.csv, the table behind the manual's examples of diaries, questionnaires and scales."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

ROWS = 600
rng = np.random.default_rng(30)


def noise(sd=1.0):
    return rng.normal(0, sd, ROWS)


def coin(log_odds):
    return 1 * (rng.logistic(size=ROWS) < log_odds)


age, bmi, is_man = rng.integers(20, 70, ROWS), 26 + noise(4), coin(0)
table = {"age": age, "sex": np.where(is_man, "man", "woman"), "bmi": bmi}

appetite, liking = noise(), noise()
energy, odds = 7.5 + 0.25 * is_man + 0.2 * appetite, -0.6 + 0.02 * (age - 45) + 1.2 * liking
amount = 4.4 + 0.15 * appetite + 0.25 * liking + noise(0.3)
for day in (1, 2):
    weekend, hunger = coin(special.logit(3 / 7)), noise()
    table[f"weekend{day}"] = weekend
    table[f"fish{day}"] = coin(odds - 0.4 * (weekend - 3 / 7)) * np.exp(amount + 0.2 * hunger + noise(0.45))
    table[f"energy{day}"] = np.exp(energy + 0.1 * (weekend - 3 / 7) - 0.05 * (day == 2) + 0.3 * hunger)
fish = special.expit(odds) * np.exp(amount + (0.2**2 + 0.45**2) / 2)
table["sick"] = coin(-0.01 * fish + 0.02 * (age - 45))

protein, habit, has_marker = 80 + (bmi - 26) + noise(15), noise(10), np.arange(ROWS) < ROWS // 2
for visit in (1, 2):
    table[f"marker{visit}"] = np.where(has_marker, protein + noise(8), np.nan)
    table[f"stated{visit}"] = 20 + 0.6 * protein - 1.2 * (bmi - 26) + habit + noise(7)
table["pressure"] = 100 + 0.3 * protein + 0.5 * (bmi - 26) + noise(8)

worry = noise()
for number, loading in enumerate((1, 0.7, 1.3, -0.9), start=1):
    table[f"item{number}"] = 3 + loading * worry + noise(0.6)
table["score"] = 50 + 9 * worry + noise(4.5)
sleep = 7 - 0.5 * worry + noise(0.8)
table |= {"sleep": sleep, "watch": 1.5 + 0.7 * sleep + noise(0.4), "lab": np.where(coin(-1), sleep, np.nan)}

pd.DataFrame(table).to_csv(Path(__file__).with_name("diet.csv"), index=False, float_format="%.4g")
