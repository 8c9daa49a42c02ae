"""The newer reference cases as NumPyro models. They share only the priors with the package.

Usage: python benchmarks/speed_numpyro.py CASE DRAWS [SUMMARY.csv]

It needs `pip install numpyro`. With a file to write, it makes that case's reference posterior again.
Normal true values are sampled as standard scores given their readings, whose own likelihood has a closed form, and
so are random effects that the data say little of. Categories are summed over, as NUTS needs.
"""

import itertools
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax.scipy.special import log_ndtr
from numpyro import distributions as dist
from numpyro.infer import NUTS, init_to_value

from inla_me.sample.diagnostics import mixing
from inla_me.spec.priors import Beta, Gamma, Normal

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support import design_of, reference_model, reference_table

numpyro.enable_x64()
WARM_UP = 400


def observe(distribution: dist.Distribution, values: object, where: object = True) -> None:
    add(jnp.where(where, distribution.log_prob(values), 0.0))


def add(log_density: object, numbers=itertools.count()) -> None:  # noqa: B008
    numpyro.factor(f"factor {next(numbers)}", jnp.sum(log_density))


def scores(name: str, *shape: int) -> jax.Array:
    return numpyro.sample(f"scores of {name}", dist.Normal().expand(shape).to_event())


def normal(mean: object, precision: object) -> dist.Normal:
    return dist.Normal(mean, precision**-0.5)


def given_readings(p: dict, data: pd.DataFrame, scale: Callable = np.asarray) -> tuple[jax.Array, jax.Array]:
    """The mean and SD of x, given z and the readings w1 and w2. Their likelihood is added."""
    mean, variance = p["alpha[x, Intercept]"] + p["alpha[x, z]"] * data.z.to_numpy(), 1 / p["tau_imputation[x]"]
    for column in ("w1", "w2"):
        is_read, reading = data[column].notna().to_numpy(), np.nan_to_num(scale(data[column].to_numpy()))
        total = variance + 1 / p["tau_classical[x]"]
        observe(dist.Normal(mean, total**0.5), reading, is_read)
        gain = is_read * variance / total
        mean, variance = mean + gain * (reading - mean), variance * (1 - gain)
    return mean, variance**0.5


def true_x(p: dict, data: pd.DataFrame, scale: Callable = np.asarray) -> jax.Array:
    mean, sd = given_readings(p, data, scale)
    return mean + sd * scores("x", len(data))


def linear(p: dict, data: pd.DataFrame, x: object) -> jax.Array:
    return p.get("beta[Intercept]", 0.0) + p["beta[x]"] * x + p["beta[z]"] * data.z.to_numpy()


def codes(column: pd.Series) -> tuple[np.ndarray, int]:
    index, labels = pd.factorize(column, sort=True)
    return index, len(labels)


def quadratic(p: dict, data: pd.DataFrame) -> None:
    x = true_x(p, data)
    observe(dist.BernoulliLogits(linear(p, data, x) + p["beta[I(x ** 2)]"] * x**2), data.y.to_numpy())


def multiplicative(p: dict, data: pd.DataFrame) -> None:
    observe(dist.Poisson(jnp.exp(linear(p, data, jnp.exp(true_x(p, data, np.log))))), data.y.to_numpy())


def episodic(p: dict, data: pd.DataFrame) -> None:
    """The mean log amount is a score given the days that had any, and the log odds a score given that."""
    z, days = data.z.to_numpy(), data[["day1", "day2", "day3"]].to_numpy()
    expected, rho = p["alpha[fish, Intercept]"] + p["alpha[fish, z]"] * z, p["rho_imputation[fish]"]
    mean, variance = expected, 1 / p["tau_imputation[fish]"]
    for has, reading in zip(days.T > 0, np.log(np.where(days > 0, days, 1)).T, strict=True):
        total = variance + 1 / p["tau_classical[fish]"]
        observe(dist.Normal(mean, total**0.5), reading, has)
        gain = has * variance / total
        mean, variance = mean + gain * (reading - mean), variance * (1 - gain)
    amount = mean + variance**0.5 * scores("amount", len(z))
    left = rho * (amount - expected) * p["tau_imputation[fish]"] ** 0.5 + (1 - rho**2) ** 0.5 * scores("odds", len(z))
    odds = (
        p["alpha[fish[any], Intercept]"] + p["alpha[fish[any], z]"] * z + left * p["tau_imputation[fish[any]]"] ** -0.5
    )
    add(np.sum(days > 0, axis=1) * odds - np.sum(days >= 0, axis=1) * jax.nn.softplus(odds))
    fish = jax.nn.sigmoid(odds) * jnp.exp(amount + 0.5 / p["tau_classical[fish]"])
    observe(dist.BernoulliLogits(p["beta[Intercept]"] + p["beta[fish]"] * fish + p["beta[z]"] * z), data.y.to_numpy())


def ordinal(p: dict, data: pd.DataFrame) -> None:
    observe(dist.OrderedLogistic(linear(p, data, true_x(p, data)), p["cut"]), codes(data.grade)[0])


def threshold(p: dict, data: pd.DataFrame) -> None:
    """A step has no gradient, so its two sides are summed over."""
    mean, sd = given_readings(p, data)
    eta, y = p["beta[Intercept]"] + p["beta[z]"] * data.z.to_numpy(), data.y.to_numpy()
    below, above = (
        log_ndtr(sign * (mean - 140) / sd) + dist.BernoulliLogits(eta + step).log_prob(y)
        for sign, step in [(-1, 0.0), (1, p["beta[I(x > 140)]"])]
    )
    add(jnp.logaddexp(below, above))


def crossed_binary(p: dict, data: pd.DataFrame) -> None:
    eta = linear(p, data, true_x(p, data))
    for group in ("person", "site"):
        index, count = codes(data[group])
        eta += p[f"tau_group[{group}]"] ** -0.5 * scores(group, count)[index]
    observe(dist.BernoulliLogits(eta), data.y.to_numpy())


def random_slopes(p: dict, data: pd.DataFrame) -> None:
    """The rows fix each school's line well, so the lines themselves are sampled. Given them, x is integrated out."""
    (mean, sd), (index, count) = given_readings(p, data), codes(data.school)
    flat = dist.ImproperUniform(dist.constraints.real, (), (2, count))
    (levels, slopes), rho = numpyro.sample("lines", flat), p["rho_group[school, Intercept, x]"]
    first, spread = (levels - p["beta[Intercept]"]) * p["tau_group[school]"] ** 0.5, p["tau_slope[school, x]"] ** -0.5
    observe(normal(p["beta[Intercept]"], p["tau_group[school]"]), levels)
    observe(dist.Normal(p["beta[x]"] + rho * spread * first, spread * (1 - rho**2) ** 0.5), slopes)
    eta = levels[index] + slopes[index] * mean + p["beta[z]"] * data.z.to_numpy()
    observe(dist.Normal(eta, jnp.sqrt(1 / p["tau_outcome"] + (slopes[index] * sd) ** 2)), data.y.to_numpy())


def product(p: dict, data: pd.DataFrame) -> None:
    """Given x the outcome is linear in v, which is integrated out where it is missing."""
    x, is_read, v = true_x(p, data), data.v.notna().to_numpy(), data.v.fillna(0).to_numpy()
    expected = p["alpha[v, Intercept]"] + p["alpha[v, x]"] * x + p["alpha[v, z]"] * data.z.to_numpy()
    observe(normal(expected, p["tau_imputation[v]"]), v, is_read)
    slope = p["beta[v]"] + p["beta[x:v]"] * x
    eta = p["beta[Intercept]"] + p["beta[x]"] * x + slope * jnp.where(is_read, v, expected)
    variance = 1 / p["tau_outcome"] + ~is_read * slope**2 / p["tau_imputation[v]"]
    observe(dist.Normal(eta, variance**0.5), data.y.to_numpy())


def detection_limit(p: dict, data: pd.DataFrame) -> None:
    text, z = data.lead.fillna("<1e30").astype(str), data.z.to_numpy()  # a missing value lies under any limit
    under, logs = np.flatnonzero(text.str.startswith("<")), np.log(text.str.lstrip("<").astype(float).to_numpy())
    mean, sd = p["alpha[lead, Intercept]"] + p["alpha[lead, z]"] * z, p["tau_imputation[lead]"] ** -0.5
    # Each censored value is a quantile of the normal below its limit.
    log_mass = log_ndtr((logs - mean)[under] / sd)
    quantile = jax.scipy.special.ndtri(jnp.exp(log_mass + log_ndtr(scores("lead", len(under)))))
    add(dist.Normal(mean, sd).log_prob(logs).at[under].set(log_mass))
    x = jnp.asarray(logs).at[under].set(mean[under] + sd * quantile)
    eta = p["beta[Intercept]"] + p["beta[log(lead)]"] * x + p["beta[z]"] * z
    observe(dist.BernoulliLogits(eta), data.y.to_numpy())


def both_axes(p: dict, data: pd.DataFrame) -> None:
    """All is normal, so the mass is integrated out."""
    light, light_sd, mass, mass_sd, r = data[["light", "light_sd", "mass", "mass_sd", "r"]].to_numpy().T
    centre, variance, slope = p["alpha[mass, Intercept]"], 1 / p["tau_imputation[mass]"], p["beta[mass]"]
    total, shared = variance + mass_sd**2, slope * variance + r * mass_sd * light_sd
    observe(dist.Normal(centre, total**0.5), mass)
    left = slope**2 * variance + 1 / p["tau_outcome"] + light_sd**2 - shared**2 / total
    observe(dist.Normal(p["beta[Intercept]"] + slope * centre + shared / total * (mass - centre), left**0.5), light)


def correlated_errors(p: dict, data: pd.DataFrame) -> None:
    """All is normal, so each pattern of readings has one joint normal."""
    z, link = data.z.to_numpy(), p["alpha[energy, fat]"]
    fat = p["alpha[fat, Intercept]"] + p["alpha[fat, z]"] * z
    energy = p["alpha[energy, Intercept]"] + link * fat + p["alpha[energy, z]"] * z
    y = p["beta[Intercept]"] + p["beta[fat]"] * fat + p["beta[energy]"] * energy + p["beta[z]"] * z
    root = jnp.array([[1, 0], [link, 1]]) / jnp.array([p["tau_imputation[fat]"], p["tau_imputation[energy]"]]) ** 0.5
    loadings = jnp.vstack([root, root, jnp.array([p["beta[fat]"], p["beta[energy]"]]) @ root])
    sds, rho = jnp.array([p["tau_classical[fat]"], p["tau_classical[energy]"]]) ** -0.5, p["rho_classical[fat, energy]"]
    errors = jnp.outer(sds, sds) * jnp.array([[1, rho], [rho, 1]])
    covariance = loadings @ loadings.T + jax.scipy.linalg.block_diag(errors, errors, 1 / p["tau_outcome"])
    values = data[["fat1", "energy1", "fat2", "energy2", "y"]].to_numpy()
    residuals = np.nan_to_num(values) - jnp.column_stack([fat, energy, fat, energy, y])
    for pattern in np.unique(~np.isnan(values), axis=0):
        rows, seen = np.flatnonzero((~np.isnan(values) == pattern).all(axis=1)), np.flatnonzero(pattern)
        observe(dist.MultivariateNormal(0.0, covariance[np.ix_(seen, seen)]), residuals[np.ix_(rows, seen)])


def many_incomplete(p: dict, data: pd.DataFrame) -> None:
    """Each row is repeated for every choice of its missing categories."""
    signs, labs = [f"sign{n}" for n in range(1, 5)], [f"lab{n}" for n in range(1, 8)]
    cases = data.assign(row=np.arange(len(data)))
    for name in ("stage", *signs):
        choices = sorted(data[name].dropna().unique())
        cases = cases.assign(**{name: [choices if pd.isna(each) else [each] for each in cases[name]]}).explode(name)
    rows, columns = cases.row.to_numpy(), {"Intercept": np.ones(len(cases)), "z": cases.z.to_numpy()}

    def regression(name: str) -> jax.Array:
        return jnp.array([p[name.format(column)] for column in columns]) @ jnp.array(list(columns.values()))

    odds = jnp.column_stack([np.zeros(len(cases)), *(regression(f"alpha[stage[{s}], {{}}]") for s in "bc")])
    total = dist.CategoricalLogits(odds).log_prob(codes(cases.stage)[0])
    columns |= {f"stage[T.{s}]": (cases.stage == s).to_numpy(float) for s in "bc"}
    for name in signs:
        total += dist.BernoulliLogits(regression(f"alpha[{name}, {{}}]")).log_prob(cases[name].to_numpy(float))
        columns[name] = cases[name].to_numpy(float)
    for name in labs:
        gaps = np.flatnonzero(data[name].isna())
        flat = dist.ImproperUniform(dist.constraints.real, (), (len(gaps),))
        values = jnp.asarray(data[name].fillna(0).to_numpy()).at[gaps].set(numpyro.sample(f"missing {name}", flat))
        total += normal(regression(f"alpha[{name}, {{}}]"), p[f"tau_imputation[{name}]"]).log_prob(values[rows])
        columns[name] = values[rows]
    total += dist.BernoulliLogits(regression("beta[{}]")).log_prob(cases.y.to_numpy())
    peak = jax.lax.stop_gradient(jax.ops.segment_max(total, rows, len(data)))
    add(peak + jnp.log(jax.ops.segment_sum(jnp.exp(total - peak[rows]), rows, len(data))))


def draw_parameters(priors: dict) -> dict:
    """Coefficients are one vector, which keeps the compiled program small."""
    normals = {name: prior for name, prior in priors.items() if isinstance(prior, Normal) and name[:4] != "cut["}
    means, sds = np.array([(prior.mean, prior.sd) for prior in normals.values()]).T
    p = dict(zip(normals, numpyro.sample("coefficients", dist.Normal(means, sds).to_event()), strict=True))
    if cuts := [name for name in priors if name.startswith("cut[")]:
        p["cut"] = numpyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (len(cuts),)))
        observe(dist.Normal(priors[cuts[0]].mean, priors[cuts[0]].sd), p["cut"])
        p |= dict(zip(cuts, p["cut"], strict=True))
    for name, prior in priors.items():
        if isinstance(prior, Gamma):
            p[name] = numpyro.sample(name, dist.Gamma(prior.shape, prior.rate))
        elif isinstance(prior, Beta):
            p[name] = 2 * numpyro.sample(name, dist.Beta(prior.a, prior.b)) - 1
    numpyro.deterministic("parameters", jnp.array([p[name] for name in priors]))
    return p


def fit(case: str, draws: int) -> tuple[pd.DataFrame, dict]:
    """One chain from the package's starting values. Each time is given by the clock, and in CPU seconds."""
    design, data = design_of(reference_model(case)), pd.read_csv(reference_table(case))
    parameters = [design.parameters[at] for at in design.free]
    priors = {each.name: each.prior for each in parameters}
    start = {each.name: each.start * each.scale for each in parameters if isinstance(each.prior, Gamma)}
    start["coefficients"] = np.array(
        [each.start * each.scale for each in parameters if isinstance(each.prior, Normal) and each.kind != "cut"]
    )

    def model() -> None:
        globals()[case](draw_parameters(priors), data)

    kernel = NUTS(model, dense_mass=[("coefficients",)], init_strategy=init_to_value(values=start))
    started = time.perf_counter(), time.process_time()
    state = kernel.init(jax.random.key(1), WARM_UP, model_args=(), model_kwargs={})
    constrain = kernel.postprocess_fn((), {})

    def advance(state: object, _: None) -> tuple[object, jax.Array]:
        state = kernel.sample(state, (), {})
        return state, constrain(state.z)["parameters"]

    run = jax.jit(lambda state: jax.lax.scan(advance, state, length=WARM_UP + draws)[1]).lower(state).compile()
    compiled = time.perf_counter(), time.process_time()
    values = np.asarray(run(state))[WARM_UP:]
    clocks = np.diff([started, compiled, (time.perf_counter(), time.process_time())], axis=0)
    table = pd.DataFrame(values, columns=list(priors)).describe(percentiles=[0.025, 0.5, 0.975]).T
    table = table.rename(columns={"std": "sd", "2.5%": "lower", "50%": "median", "97.5%": "upper"})
    table = table[["mean", "sd", "lower", "median", "upper"]].assign(ess=mixing(values[:, None]).bulk_size.round())
    seconds = {"compiling": clocks[0].tolist(), "sampling": clocks[1].tolist(), "warm_up": WARM_UP / (WARM_UP + draws)}
    return table.rename_axis("parameter").reset_index(), seconds


if __name__ == "__main__":
    summary, seconds = fit(sys.argv[1], int(sys.argv[2]))
    if sys.argv[3:]:
        summary.to_csv(sys.argv[3], index=False)
    print(json.dumps({**seconds, "summary": summary.to_dict("list")}))
