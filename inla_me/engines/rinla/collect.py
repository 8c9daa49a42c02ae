"""From R-INLA's output to a posterior. Parameters are found by name, never by position."""

import numpy as np
from scipy import special

from inla_me.arrays import Floats
from inla_me.engines.posterior import DRAWS, Marginal, Posterior, marginal_from_draws
from inla_me.engines.rinla.failure import RinlaError
from inla_me.engines.rinla.output import Output
from inla_me.engines.rinla.plan import Plan
from inla_me.engines.rinla.stack import field_name
from inla_me.spec.priors import from_free

_DRAWS_FOR_A_MARGINAL = 2**16


class _Parameters:
    """The design's parameters among R-INLA's marginals."""

    def __init__(self, plan: Plan, output: Output) -> None:
        self._plan, self._output = plan, output
        expected, labels = {source.label for source in plan.sources.values()}, output.labels
        surplus = sorted(set(labels) - expected) if plan.design.outcome.family.has_density else []
        if (absent := sorted(expected - set(labels))) or surplus or len(set(labels)) < len(labels):
            raise RinlaError(
                f"This version of R-INLA names its results differently: {absent} are absent, and {surplus} "
                "were not expected. Install the supported release with `inla-me install`."
            )
        self.columns = {at: labels.index(source.label) for at, source in plan.sources.items()}
        # The hyperparameters of a likelihood that only R-INLA knows, in its order.
        self._own = [column for column in range(len(labels)) if column not in self.columns.values()]

    def _grid(self, at: int) -> Floats:
        source, grid = self._plan.sources[at], self._output.densities[self.columns[at]].grid
        return from_free(source.origin + source.factor * grid, self._plan.design.parameters[at].support)

    def draws(self, scores: Floats) -> Floats:
        draws = np.tile(self._plan.start, (len(scores), 1))
        for at, column in self.columns.items():
            draws[:, at] = self._output.densities[column].at_scores(scores[:, column], self._grid(at))
        for coupling in self._plan.couplings:
            draws[:, coupling.moved] -= coupling.amount * draws[:, coupling.by]
        divided = self._plan.divided
        if divided.intercept is not None:
            (shape,) = self.own_draws(scores).values()
            draws[:, divided.intercept] += shape * np.log(divided.divisor)
        return draws

    def _own_grids(self) -> list[Floats]:
        """In the user's units, but for the part of Tweedie's that depends on its power."""
        family, grids = self._plan.design.outcome.family, [self._output.densities[at].user_grid for at in self._own]
        for at, power in family.inla_units().items():
            grids[at] = grids[at] * self._plan.divided.unit**power
        return grids

    def own_draws(self, scores: Floats) -> dict[str, Floats]:
        draws = [
            self._output.densities[column].at_scores(scores[:, column], grid)
            for column, grid in zip(self._own, self._own_grids(), strict=True)
        ]
        if self._plan.is_tweedie:
            draws[1] *= self._plan.divided.unit ** (1.5 - draws[0])
        return {self._output.user_labels[column]: each for column, each in zip(self._own, draws, strict=True)}

    def marginals(self, rng: np.random.Generator) -> dict[str, Marginal]:
        """R-INLA's own; but a parameter that depends on several of its terms comes from joint draws."""
        plan, design, output = self._plan, self._plan.design, self._output
        names = [parameter.name for parameter in design.parameters]
        grids = {names[at]: (self.columns[at], design.parameters[at].scale * self._grid(at)) for at in design.free}
        grids |= {output.user_labels[at]: (at, grid) for at, grid in zip(self._own, self._own_grids(), strict=True)}
        marginals = {name: marginal_from_draws(grid, output.densities[at].mass) for name, (at, grid) in grids.items()}
        moved = [*(each.moved for each in plan.couplings), plan.divided.intercept]
        moved += [design.time_shift.intercept] if design.time_shift else []
        joint = [names[at] for at in moved if at is not None]
        joint += [output.user_labels[self._own[1]]] if plan.is_tweedie else []
        if joint:
            scores = output.scores(rng, output.draw_hypers(rng, _DRAWS_FOR_A_MARGINAL))
            many = dict(zip(names, design.to_user_units(self.draws(scores)).T, strict=True)) | self.own_draws(scores)
            weights = np.full(len(scores), 1 / len(scores))
            marginals |= {name: marginal_from_draws(many[name], weights) for name in joint}
        return marginals


def _within(bounds: Floats | None, draws: Floats) -> Floats:
    """Normal draws of a bounded value become those of the truncated normal that has their mean and their SD."""
    if bounds is None:
        return draws
    from scipy import stats

    at = np.flatnonzero(np.isfinite(bounds).any(axis=0))
    side = np.where(np.isfinite(bounds[0, at]), 1.0, -1.0)
    limit = np.where(side > 0, *bounds[:, at])
    past = side * (draws[:, at] - limit)
    mean, sd, cuts = past.mean(axis=0), past.std(axis=0), np.linspace(6, -40, 500)
    ratios = (stats.truncnorm.mean(cuts, np.inf) - cuts) / stats.truncnorm.std(cuts, np.inf)
    cut = np.interp(mean / sd, ratios, cuts)
    scores = -special.ndtri_exp(special.log_ndtr((mean - past) / sd) + special.log_ndtr(-cut))
    draws[:, at] = limit + side * (scores - cut) * np.maximum(mean, sd) / (scores - cut).mean(axis=0)
    return draws


def _field(plan: Plan, output: Output, at: int, hypers: Floats) -> Floats:
    field = plan.design.fields[at]
    draws = output.field(field_name(at), hypers)[:, : field.size]  # bym2 lists its spatial part after the total
    return draws.astype(np.float32) if field.is_effect else _within(field.bounds, draws + plan.centres.get(at, 0.0))


def collect(plan: Plan, output: Output, log: str, seed: int) -> Posterior:
    rng, parameters = np.random.default_rng(seed), _Parameters(plan, output)
    marginals = parameters.marginals(rng)
    hypers = output.draw_hypers(rng, output.field_draw_count or DRAWS)
    scores = output.scores(rng, hypers)
    field_draws = {
        at: _field(plan, output, at, hypers) for at in range(len(plan.design.fields)) if output.field_draw_count
    }
    warnings = output.doubts([parameter.name for parameter in plan.design.parameters])
    if troubles := output.troubles(log):
        warnings.insert(0, f"R-INLA reports trouble: {'; '.join(troubles)}.")
    return Posterior(
        engine="rinla",
        marginals=marginals,
        draws=parameters.draws(scores),
        log_marginal_likelihood=output.log_marginal_likelihood + plan.evidence_correction,
        diagnostics={"method": "INLA", "integration_points": len(output.point_weights), "hessian_step": output.step},
        versions=output.versions,
        warnings=tuple(warnings),
        extra_draws=parameters.own_draws(scores),
        field_draws=field_draws,
    )
