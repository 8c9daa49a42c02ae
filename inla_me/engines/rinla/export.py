"""What R-INLA gets, for people to read and to run themselves. None of it needs R."""

from typing import Literal

import numpy as np
import pandas as pd

from inla_me.design.types import Design
from inla_me.engines.rinla.lowering import lower
from inla_me.engines.rinla.plan import R_TRANSFORMS, Plan
from inla_me.engines.rinla.render import render
from inla_me.engines.rinla.stack import stack_levels
from inla_me.integrate.support import cannot_evaluate
from inla_me.version import __version__


def labelled_stack(design: Design, row_labels: pd.Index) -> pd.DataFrame:
    lowered = lower(design, np.array([parameter.start for parameter in design.parameters]))
    design, stack = lowered.design, stack_levels(lowered.design, lowered.anchors)
    sizes = [len(level.rows) for level in stack.levels]
    readings = [
        np.full(size, None) if level.column_index is None else np.array(level.columns, dtype=object)[level.column_index]
        for level, size in zip(stack.levels, sizes, strict=True)
    ]
    shown = {
        "level": np.repeat([level.kind for level in stack.levels], sizes),
        "covariate": np.repeat(np.array([level.covariate for level in stack.levels], dtype=object), sizes),
        "row": row_labels.to_flat_index()[np.concatenate([level.rows for level in stack.levels])],
        "reading": np.concatenate(readings),
        "response": stack.columns["y"],
    }
    extras = ["event", "entry"] * design.outcome.family.is_survival + ["trials"] * design.outcome.family.takes_trials
    shown |= {name: stack.columns[name] for name in (*extras, "scale", "offset") if name in stack.columns}
    shown |= {design.parameters[at].name: stack.columns[name] for name, at in stack.fixed_effects.items()}
    for name, use in stack.uses.items():
        label = design.fields[use.field].name
        label = label if use.parameter is None else f"{design.parameters[use.parameter].name} * {label}"
        for slot in use.slots:
            number = slot.removeprefix(name).replace("_", " ")
            shown[f"{label} index{number}"] = stack.columns[slot]
            shown[f"{label} weight{number}"] = stack.columns[f"{slot}_weight"]
    return pd.DataFrame(shown)


def r_script(plan: Plan, style: Literal["inla", "inlabru"] = "inla") -> str:
    context = {"transforms": R_TRANSFORMS, "version": __version__, "is_checkable": not cannot_evaluate(plan.design)}
    return render("script", plan=plan, style=style, **context)


def r_tables(plan: Plan) -> dict[str, pd.DataFrame]:
    """The script's data. The user's names travel here, never in the code."""
    names, scales = zip(*((parameter.name, parameter.scale) for parameter in plan.design.parameters), strict=True)
    return {
        "stack.csv": pd.DataFrame(plan.stack.columns),
        "parameters.csv": pd.DataFrame({"parameter": names, "scale": scales}),
    } | ({"matrices.csv": pd.DataFrame(plan.matrices)} if plan.matrices else {})
