"""The integrals of some subjects.

The normal factors give each case an exact normal for its slots. The other factors, such as a hazard, are stood in for
by a fixed normal site, as in variational inference. A rule then averages the ratio of those factors to their site,
which is nearly constant.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inla_me.arrays import Floats, Ints
from inla_me.distributions.kernels import LOG_ROOT_TWO_PI
from inla_me.integrate.algebra import inverse_root
from inla_me.integrate.subjects.factors import NormalFactor, PointFactor, Pull, Quadratic, SlotMoments
from inla_me.integrate.subjects.layout import SlotLayout
from inla_me.integrate.subjects.rule import QuadraticFit, Rule, make_rule

_MOST_SITE_STEPS = 40
_SETTLED = 0.05  # a step of a site, in SDs
_LONGEST_STEP = 3.0
_PRECISION_CHANGES = (0.3, 30.0)  # the least and the most that one step can multiply it by
_DEEPEST_FALL = 1e4  # of a log density between a case's points
_CANDIDATE_WIDENING = 1.1


class _Normal(NamedTuple):
    """Each ends in the axes (cases, draws)."""

    mean: Floats
    root: Floats  # lower triangular, of the covariance
    log_integral: Floats


class SubjectBlock:
    def __init__(self, layout: SlotLayout, cases: range, factors: Sequence[PointFactor]) -> None:
        self.cases, self._dimension = cases, layout.dimension
        subject = layout.subject_of_case[cases.start : cases.stop]
        self.subject: Ints = subject - subject[0]
        self._firsts = np.flatnonzero(np.diff(self.subject, prepend=-1))
        self._normals = [NormalFactor(each, layout.dimension) for each in factors if each.is_normal]
        self._others = [each for each in factors if not each.is_normal]
        self.rows = sum(len(each.case) for each in self._others) + len(cases) * layout.dimension
        self._rules: dict[int, Rule] = {}
        # A slot that a subject does not need holds a standard normal, which integrates to 1.
        self._unneeded = 1.0 * ~layout.is_unknown[:, subject]
        self._site_precision = np.eye(layout.dimension)[:, :, None] * (1 - self._unneeded)
        self._axes = np.tile(np.eye(layout.dimension), (len(cases), 1, 1))  # along which the site bends, the most first
        self._site_pull = layout.starts[:, subject]

    def rule(self, rung: int) -> Rule:
        if rung not in self._rules:
            rng = np.random.default_rng([rung, self.cases.start])
            self._rules[rung] = make_rule(rung, self._axes, rng)
        return self._rules[rung]

    def _quadratic(self, values: Floats, prior: Quadratic) -> Quadratic:
        size, shape = self._dimension, (len(self.cases), values.shape[1])
        quadratic = Quadratic(
            prior.constant - LOG_ROOT_TWO_PI * self._unneeded.sum(axis=0)[:, None],
            np.zeros((size, *shape)),
            prior.precision + (np.eye(size)[:, :, None] * self._unneeded)[..., None],
        )
        for factor in self._normals:
            factor.add_to(quadratic, values)
        return quadratic

    def _with_site(self, quadratic: Quadratic) -> _Normal:
        pull, precision = (
            quadratic.pull + self._site_pull[..., None],
            quadratic.precision + self._site_precision[..., None],
        )
        root = np.zeros_like(precision)
        for i, row in enumerate(inverse_root([list(each) for each in precision])):
            root[i, : i + 1] = row[: i + 1]
        whitened = np.einsum("ijcd,icd->jcd", root, pull)
        log_volume = np.log(np.einsum("iicd->icd", root).prod(axis=0)) + self._dimension * LOG_ROOT_TWO_PI
        log_integral = quadratic.constant + np.sum(whitened**2, axis=0) / 2 + log_volume
        return _Normal(np.einsum("ijcd,jcd->icd", root, whitened), root, log_integral)

    @staticmethod
    def _slots(normal: _Normal, points: Floats) -> Floats:
        """From standard normal points, shape (slots, cases, points)."""
        slots = points.transpose(1, 2, 0) @ normal.root.transpose(0, 2, 1, 3)
        slots += normal.mean[:, :, None]
        return np.asarray(slots)

    def _log_others(self, values: Floats, slots: Floats) -> tuple[Floats, list[Pull]]:
        found = [factor.at(values, slots) for factor in self._others]
        return sum((heights for heights, _ in found), np.zeros(slots.shape[1:])), [pull for _, pull in found]

    def _site_times(self, slots: Floats) -> Floats:
        flat = slots.reshape(*slots.shape[:2], -1).transpose(1, 0, 2)
        return (self._site_precision.transpose(2, 0, 1) @ flat).transpose(1, 0, 2).reshape(slots.shape)

    def _log_site(self, slots: Floats) -> Floats:
        slopes = self._site_pull[:, :, None, None] - self._site_times(slots) / 2
        return np.asarray(np.einsum("sckd,sckd->ckd", slopes, slots))

    def _log_ratios(self, values: Floats, slots: Floats) -> Floats:
        return self._log_others(values, slots)[0] - self._log_site(slots)

    def _weighed(self, normal: _Normal, log_weights: Floats) -> tuple[Floats, Floats]:
        """Each subject's log integral, and each point's share of it."""
        log_weights += normal.log_integral[:, None]
        peaks = np.maximum.reduceat(log_weights.max(axis=1), self._firsts)
        log_weights -= peaks[self.subject, None]
        weights = np.exp(log_weights, out=log_weights)
        totals = np.add.reduceat(weights.sum(axis=1), self._firsts)
        return peaks + np.log(totals), weights / totals[self.subject, None]

    def value(self, values: Floats, prior: Quadratic, rung: int) -> Floats:
        normal, rule = self._with_site(self._quadratic(values, prior)), self.rule(rung)
        log_weights = self._log_ratios(values, self._slots(normal, rule.points)) + rule.log_weights
        return np.asarray(self._weighed(normal, log_weights)[0].sum(axis=0))

    def gradient(self, values: Floats, prior: Quadratic, rung: int) -> tuple[Floats, Floats]:
        """Exactly that of `value`, but for the effects' priors. For those, the second moments summed over the cases."""
        normal, rule = self._with_site(self._quadratic(values, prior)), self.rule(rung)
        slots, gradient = self._slots(normal, rule.points), np.zeros_like(values)
        heights, pulls = self._log_others(values, slots)
        weights = self._weighed(normal, heights - self._log_site(slots) + rule.log_weights)[1]
        by_slot = weights * (self._site_times(slots) - self._site_pull[:, :, None, None])
        for pull in pulls:
            pull(weights, gradient, by_slot)
        moments = _moments(normal, weights.sum(axis=1), by_slot, rule.points)
        for factor in self._normals:
            factor.pull(moments, values, gradient)
        return gradient, moments.second.sum(axis=2)

    def fit_sites(self, values: Floats, prior: Quadratic, design: QuadraticFit) -> None:
        """At one value of the parameters, by natural gradient steps."""
        quadratic = self._quadratic(values, prior)
        pull, precision = quadratic.pull[..., 0].T, quadratic.precision[..., 0].transpose(2, 0, 1)
        points = np.broadcast_to(design.points[:, None], (self._dimension, len(self.cases), design.points.shape[1]))
        for _ in range(_MOST_SITE_STEPS):
            normal = self._with_site(quadratic)
            heights = np.nan_to_num(self._log_others(values, self._slots(normal, points))[0][..., 0], neginf=-1e300)
            slopes, bends = design(np.maximum(heights - heights.max(axis=1, keepdims=True), -_DEEPEST_FALL))
            # In units of the present normal, where its precision is the identity.
            mean, root = normal.mean[..., 0].T, normal.root[..., 0].transpose(2, 0, 1)
            own = root.mT @ precision @ root
            total = _clipped(own + _clipped(-bends, 0, _PRECISION_CHANGES[1]), _PRECISION_CHANGES[0], np.inf)
            slopes += np.einsum("cji,cj->ci", root, pull - np.einsum("cij,cj->ci", precision, mean))
            step = np.linalg.solve(total, slopes[..., None])[..., 0]
            lengths = np.linalg.norm(step, axis=1, keepdims=True)
            mean = mean + np.einsum("cij,cj->ci", root, step / np.maximum(1, lengths / _LONGEST_STEP))
            inverse = np.linalg.inv(root)
            wanted = inverse.mT @ total @ inverse
            self._site_precision = np.ascontiguousarray((wanted - precision).transpose(1, 2, 0))
            self._site_pull = np.ascontiguousarray((np.einsum("cij,cj->ci", wanted, mean) - pull).T)
            if max(lengths.max(), np.abs(total - np.eye(self._dimension)).max()) < _SETTLED:
                break
        root = self._with_site(quadratic).root[..., 0].transpose(2, 0, 1)
        self._axes = np.linalg.eigh(root.mT @ self._site_precision.transpose(2, 0, 1) @ root).eigenvectors[..., ::-1]
        self._rules.clear()

    def draw(self, values: Floats, prior: Quadratic, candidates: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """By importance resampling: each subject's slots, shape (slots, subjects, draws), and their case."""
        normal = self._with_site(self._quadratic(values, prior))
        noise = rng.standard_normal((self._dimension, len(self.cases), candidates, values.shape[1]))
        slots = normal.mean[:, :, None] + _CANDIDATE_WIDENING * np.einsum("ijcd,jckd->ickd", normal.root, noise)
        widening = (1 - _CANDIDATE_WIDENING**2) * np.sum(noise**2, axis=0) / 2
        weights = self._weighed(normal, self._log_ratios(values, slots) + widening)[1]
        # Each subject's weights add up to 1, so one running sum serves them all.
        running = np.cumsum(weights.reshape(-1, values.shape[1]), axis=0)
        targets = np.arange(len(self._firsts))[:, None] + rng.uniform(
            1e-9, 1 - 1e-9, (len(self._firsts), values.shape[1])
        )
        chosen = np.column_stack([np.searchsorted(*each) for each in zip(running.T, targets.T, strict=True)])
        case, point = np.divmod(np.minimum(chosen, len(running) - 1), candidates)
        return slots[:, case, point, np.arange(values.shape[1])], self.cases.start + case


def _moments(normal: _Normal, share: Floats, by_slot: Floats, points: Floats) -> SlotMoments:
    """Passes the adjoints of the points back through the normal's mean and root, to its quadratic."""
    mean, root, size = normal.mean, normal.root, len(normal.mean)
    whitened = np.einsum("ijcd,icd->jcd", root, by_slot.sum(axis=2))
    shift = np.einsum("ijcd,jcd->icd", root, whitened)
    by_root = (points.transpose(1, 0, 2) @ by_slot).transpose(0, 2, 1, 3)
    inner = np.einsum("kicd,kjcd->ijcd", root, by_root) * np.tri(size)[:, :, None, None]
    inner += inner.transpose(1, 0, 2, 3) * (1 - np.eye(size))[:, :, None, None]
    inner += np.eye(size)[:, :, None, None] * share
    spread = np.einsum("ikcd,jkcd->ijcd", np.einsum("ilcd,lkcd->ikcd", root, inner), root)
    across = mean[:, None] * (shift + share * mean / 2)
    return SlotMoments(share, share * mean + shift, spread + across + across.transpose(1, 0, 2, 3))


def _clipped(matrices: Floats, low: float, high: float) -> Floats:
    """Symmetric matrices, with their eigenvalues clipped."""
    sizes, axes = np.linalg.eigh(matrices)
    return np.asarray(axes * np.clip(sizes, low, high)[:, None] @ axes.mT)
