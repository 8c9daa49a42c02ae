"""A survey that is published with replicate weights in place of its strata and clusters."""

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.design.draft import Draft
from inla_me.design.sampling import Replicates
from inla_me.errors import InputError
from inla_me.spec.schema import Survey

_USUAL_TOTAL = (0.5, 2.0)  # a typical replicate's sum of weights, over the full sample's
_USUAL_VARIANCE = (0.75, 1.33)


def read_replicates(draft: Draft, keys: Survey, unit: Ints) -> Replicates:
    first = np.unique(unit, return_index=True)[1]
    full = draft.table.numbers(str(keys.weights))
    weights = np.column_stack([_column(draft, name, full, unit, first) for name in keys.replicate_weights])
    full = full[first]
    total = float(np.median(weights.sum(axis=0)) / full.sum())
    if not _USUAL_TOTAL[0] < total < _USUAL_TOTAL[1]:
        raise InputError(
            f"The replicate weights sum to {total:.3g} times what {keys.weights!r} does. They must be whole weights "
            f"for that same sample: if they are factors, multiply each by {keys.weights!r}."
        )
    is_sampled = full > 0
    changes = np.zeros_like(weights)
    changes[is_sampled] = (weights[is_sampled] / full[is_sampled, None] - 1) * np.sqrt(_scales(keys))
    _check_scale(draft, changes[is_sampled], full[is_sampled])
    freedom = int(np.linalg.matrix_rank(weights.T @ weights, rtol=1e-10, hermitian=True)) - 1
    if freedom < 1:
        raise InputError("The replicate weights are all alike, so they show no sampling variance. Check their columns.")
    return Replicates(changes, freedom)


def _column(draft: Draft, name: str, full: Floats, unit: Ints, first: Ints) -> Floats:
    values = draft.table.numbers(name)
    # A row outside the subpopulation has a full weight of 0, whatever its replicates hold.
    values = np.where(full > 0, values, 0.0)
    if (bad := ~np.isfinite(values)).any():
        draft.table.refuse(name, bad, "Each row that has a sampling weight needs every replicate weight.")
    if (bad := values != values[first][unit]).any():
        draft.table.refuse(name, bad, "Under `survey` it must be the same in all the rows of a subject.")
    return values[first]


def _scales(keys: Survey) -> Floats:
    """What each replicate's squared deviation is multiplied by, in a variance."""
    count = len(keys.replicate_weights)
    if keys.replicate_scale:
        return np.broadcast_to(keys.replicate_scale, count)
    by_method = {
        "brr": 1 / (count * (1 - keys.fay) ** 2),
        "jk1": (count - 1) / count,
        "jk2": 1.0,
        "sdr": 4 / count,
        "bootstrap": 1 / (count - 1),
    }
    return np.full(count, by_method[str(keys.replicate_method)])


def _check_scale(draft: Draft, changes: Floats, weight: Floats) -> None:
    """Under every method, a unit's own squared changes add up to about 1. So a wrong method or factor shows."""
    variance = float(np.average(np.sum(changes**2, axis=1), weights=weight))
    if not _USUAL_VARIANCE[0] < variance < _USUAL_VARIANCE[1]:
        draft.warnings.append(
            f"The replicate weights do not vary as the survey's keys say: standard errors come out {variance**0.5:.2g} "
            "times what a draw with replacement would give. Unless much of the population was sampled, "
            "`replicate_method`, `fay` or `replicate_scale` is wrong: see the survey's documentation."
        )
