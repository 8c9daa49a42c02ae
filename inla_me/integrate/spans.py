"""Quadrature rules made to measure, for densities of one variable that may have any shape.

A row's axis is cut into spans, within which its density is smooth. A fine grid surveys each span at several draws of
the parameters. The Gauss rule of the average density then needs only a few nodes, however skewed or many-peaked that
is, since it has only to integrate the ratio of one draw's density to the average.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inla_me.arrays import Floats, Ints, run_starts
from inla_me.distributions.kernels import softplus
from inla_me.progress import checkpoint

_GRID_SIZES = (31, 61, 121, 241, 481)
_REACH = 3.0  # in the sinh's argument, which makes it 20 scales
_LARGEST_GAP = 5e-3  # between the grid's even and odd points. The whole grid's error is about the square of it
_LARGEST_EDGE = 3e-5  # the share of the mass at an outermost point
_NEGLIGIBLE = 1e-6
_BISECTIONS = 26
_MOST_JUMPS_IN_A_CELL = 8
_POINTS_AT_ONCE = 32_768
_SQUASH = 4.0  # SDs beyond which a Gauss rule's variable grows as a logarithm, so that heavy tails have moments

# From data rows and points of shape (rows, points), to log densities of shape (draws, rows, points).
Heights = Callable[[Ints, Floats], Floats]


class TooRough(Exception):
    """No affordable rule integrates these densities."""


@dataclass(frozen=True)
class Spans:
    """Those of one row follow one another. `centre` and `scale` say roughly where that row's mass lies."""

    rows: Ints
    low: Floats
    high: Floats
    centre: Floats
    scale: Floats

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, chosen: Ints) -> "Spans":
        return Spans(*(each[chosen] for each in vars(self).values()))

    def grid(self, size: int, widening: Floats | float = 1.0) -> tuple[Floats, Floats]:
        """Points and the logs of their trapezoid weights. The points thin out in the tails, and crowd at a limit."""
        even, step = np.linspace(-_REACH, _REACH, size, retstep=True)
        low, high, scale = self.low[:, None], self.high[:, None], (self.scale * widening)[:, None]
        points = np.clip(self.centre[:, None], low, high) + 2 * scale * np.sinh(even)
        log_weights = np.log(2 * scale * step) + np.log(np.cosh(even))
        if np.isinf(low).all() and np.isinf(high).all():
            return points, log_weights
        under, over = softplus(2 * (low - points) / scale), softplus(2 * (points - high) / scale)
        log_weights += np.log(-np.expm1(2 * (low - high) / scale)) - under - over
        return np.clip(points + scale / 2 * (under - over), low, high), log_weights

    def cut(self, regime: Callable[[Ints, Floats], Floats]) -> "Spans":
        """Wherever a function of the data rows and points changes its value."""
        points = self.grid(_GRID_SIZES[0])[0]
        labels = regime(np.repeat(self.rows, points.shape[1]), points.ravel()).reshape(points.shape)
        spans, cells = np.nonzero(labels[:, 1:] != labels[:, :-1])
        start, end, last = points[spans, cells], points[spans, cells + 1], labels[spans, cells + 1]
        owners, lows = [np.arange(len(self))], [self.low]
        for _ in range(_MOST_JUMPS_IN_A_CELL):
            if not len(spans):
                break
            rows, beyond = self.rows[spans], end
            first = regime(rows, start)
            for _ in range(_BISECTIONS):
                is_before = regime(rows, middle := (start + beyond) / 2) == first
                start, beyond = np.where(is_before, middle, start), np.where(is_before, beyond, middle)
            owners.append(spans)
            lows.append(beyond)
            has_more = regime(rows, beyond) != last
            spans, start, end, last = (each[has_more] for each in (spans, beyond, end, last))
        order = np.lexsort((np.concatenate(lows), np.concatenate(owners)))
        whole, low = self.take(np.concatenate(owners)[order]), np.concatenate(lows)[order]
        high = np.where(np.diff(whole.rows, append=-1) == 0, np.roll(low, -1), whole.high)
        return Spans(whole.rows, low, high, whole.centre, whole.scale).take(np.flatnonzero(high > low))


@dataclass(frozen=True)
class Survey:
    """What a fine grid found in the spans that have any mass."""

    spans: Spans
    log_masses: Floats  # shape (draws, spans)
    # Of the average density: its mean and SD, then the recurrence of its orthogonal polynomials.
    shapes: Floats

    @property
    def most_nodes(self) -> int:
        return len(self.shapes) // 2 - 1

    @cached_property
    def log_totals(self) -> Floats:
        """Shape (draws, rows)."""
        starts = run_starts(self.spans.rows)
        return self.log_masses if len(starts) == len(self.spans) else np.logaddexp.reduceat(self.log_masses, starts, 1)

    def gauss_rule(self, count: int) -> tuple[Floats, Floats]:
        """Nodes of shape (spans, count), and their shares of the average density (Golub and Welsch)."""
        (mean, sd), (diagonal, below) = self.shapes[:2, :, None], np.split(self.shapes[2:].T, 2, axis=1)
        matrices, at = np.zeros((len(self.spans), count, count)), np.arange(count)
        matrices[:, at, at], matrices[:, at[1:], at[:-1]] = diagonal[:, :count], below[:, : count - 1]
        nodes, vectors = np.linalg.eigh(matrices)
        return mean + _SQUASH * sd * np.sinh(nodes), vectors[:, 0] ** 2


def survey(spans: Spans, heights: Heights, draws: int, most_nodes: int) -> Survey:
    """A grid is made finer until it resolves its span, and wider too if the mass reaches its ends."""
    log_masses, gaps, edges = np.empty((3, draws, len(spans)))
    shapes, widening = np.empty((2 + 2 * most_nodes, len(spans))), np.ones(len(spans))
    pending, row_of_span = np.arange(len(spans)), np.cumsum(np.diff(spans.rows, prepend=-1) != 0) - 1
    for size in _GRID_SIZES:
        for some in np.array_split(pending, -(-len(pending) * size // _POINTS_AT_ONCE)):
            checkpoint()
            points, log_weights = spans.take(some).grid(size, widening[some])
            density = heights(spans.rows[some], points) + log_weights
            np.fmax(density, -1e300, out=density)
            peak = density.max(axis=2, keepdims=True)
            np.exp(np.maximum(density - peak, -200, out=density), out=density)
            mass, alternating = np.moveaxis(density @ np.array([np.ones(size), (-1.0) ** np.arange(size)]).T, 2, 0)
            log_masses[:, some], gaps[:, some] = peak[:, :, 0] + np.log(mass), np.abs(alternating) / mass
            edges[:, some] = (density[:, :, 0] + density[:, :, -1]) / mass
            shapes[:, some] = _shapes(points, np.einsum("dsp,ds->sp", density, 1 / mass) / draws, most_nodes)
        shares = np.exp(log_masses - Survey(spans, log_masses, shapes).log_totals[:, row_of_span])
        is_cut_short = (edges * shares).max(axis=0) > _LARGEST_EDGE
        pending = np.flatnonzero(is_cut_short | ~((gaps * shares).max(axis=0) < _LARGEST_GAP))
        if not len(pending):
            kept = np.flatnonzero(shares.max(axis=0) > _NEGLIGIBLE)
            return Survey(spans.take(kept), log_masses[:, kept], shapes[:, kept])
        widening[is_cut_short] *= 3
    raise TooRough


def _shapes(points: Floats, shares: Floats, count: int) -> Floats:
    """By Lanczos's iteration."""
    mean = np.vecdot(shares, points)[:, None]
    sd = np.sqrt(np.vecdot(shares, (points - mean) ** 2))[:, None] + 1e-12
    squashed, diagonal, below = np.arcsinh((points - mean) / (_SQUASH * sd)), [], [np.zeros(len(points))]
    current, previous = np.sqrt(shares), np.zeros_like(shares)
    for _ in range(count):
        following = squashed * current - below[-1][:, None] * previous
        diagonal.append(np.vecdot(following, current))
        following -= diagonal[-1][:, None] * current
        below.append(np.sqrt(np.vecdot(following, following)) + 1e-150)
        current, previous = following / below[-1][:, None], current
    return np.array([mean[:, 0], sd[:, 0], *diagonal, *below[1:]])
