"""Air pollution is measured at 40 monitors, and its effect is wanted at 400 homes. The data are simulated.

python examples/monitors/run.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import inla_me as me

MONITORS, HOMES = 40, 400

rng = np.random.default_rng(1)
east, north = rng.uniform(0, 40, MONITORS + HOMES), rng.uniform(0, 30, MONITORS + HOMES)
city, port = np.hypot(east - 14, north - 17), np.hypot(east - 32, north - 7)
no2 = rng.normal(15 + 20 * np.exp(-((city / 9) ** 2)) + 12 * np.exp(-((port / 6) ** 2)), 1)
is_monitor = np.arange(MONITORS + HOMES) < MONITORS
data = pd.DataFrame(
    {
        "east": east,
        "north": north,
        "no2": np.where(is_monitor, no2, np.nan),
        "lung": np.where(is_monitor, np.nan, rng.normal(110 - 0.5 * no2, 6)),
    }
)

model = me.Model("lung ~ no2", data, covariates={"no2": {"scale": "linear", "imputation": "matern(east, north)"}})
fit = model.fit()
print(fit)

homes, truth = fit.true_values()[MONITORS:], no2[MONITORS:]
print(f"Correlation with the true exposure at the homes: {np.corrcoef(homes['mean'], truth)[0, 1]:.2f}")
print(f"Homes whose interval holds it: {np.mean((homes['lower'] < truth) & (truth < homes['upper'])):.0%}")
print(fit.predict(pd.DataFrame({"east": [14, 38], "north": [17, 28]}, index=["city", "country"])))

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
fit.plot_map().save(folder / "map.png", dpi=100, verbose=False)
