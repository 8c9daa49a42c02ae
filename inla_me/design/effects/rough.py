"""A guess at what a regression's random effects add to each row."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from inla_me.arrays import Floats
from inla_me.design.draft import FitDraft
from inla_me.design.terms.regression import LinearModel
from inla_me.design.terms.units import Units
from inla_me.spec.formula import RightSide


def rough_effects(fit: FitDraft, model: LinearModel, side: RightSide, units: Units, residuals: Floats) -> Floats:
    """Each effect in turn smooths the residuals, which are NaN where unknown.

    Where no row has both a reading and an outcome, as with monitors and homes, nothing else tells the rows apart.
    """
    trial = replace(fit, fields=list(fit.fields))  # so that the fit does not get the fields twice
    predictor = model.apply(trial, side, units).predictor
    total, rows, known = np.zeros(len(residuals)), np.arange(len(residuals)), ~np.isnan(residuals)
    for at, field in enumerate(trial.fields):
        own = [p for p in predictor.all_products if [each.field for each in p.elements] == [at] and not p.features]
        if not (field.structure and own):
            continue
        from scipy.sparse.linalg import spsolve

        starts = np.array([[fit.registry.parameters[parameter].start for parameter in field.parameters]])
        weights, matrices = field.structure.weights(starts)[0], field.structure.matrices()
        shape = (len(rows), matrices[0].shape[0])
        spread = sparse.csr_array(sum(sparse.csr_array((p.weight, (rows, p.elements[0].at)), shape) for p in own))
        noise = np.nanvar(residuals) / 4
        prior = sum(weight * matrix for weight, matrix in zip(weights, matrices, strict=True))
        precision = spread[known].T @ spread[known] + noise * prior + 1e-8 * sparse.eye_array(shape[1])
        total += spread @ spsolve(sparse.csc_array(precision), spread[known].T @ (residuals - total)[known])
    return total
