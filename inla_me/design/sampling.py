"""A survey's sampling design, as numbers."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from inla_me.arrays import Floats, Ints


@dataclass(frozen=True)
class Replicates:
    # Each unit's relative change of weight in each replicate, times the root of that replicate's scale.
    changes: Floats
    freedom: int


@dataclass(frozen=True)
class Sampling:
    # By data row. A unit is what was sampled: a row, or all the rows that share a true value.
    unit: Ints
    weight: Floats  # scaled so that the units' weights sum to their effective number
    cluster: Ints
    stratum: Ints  # by cluster
    replicates: Replicates | None = None  # then each unit is a cluster

    @property
    def freedom(self) -> int:
        """Clusters less strata, among those that have any weight; or the replicates' rank, less 1."""
        if self.replicates:
            return self.replicates.freedom
        used = np.unique(self.cluster[self.weight > 0])
        return len(used) - len(np.unique(self.stratum[used]))

    @property
    def widening(self) -> float:
        """With few clusters a variance is itself uncertain. This factor gives the 95% interval of Student's t."""
        return float(special.stdtrit(self.freedom, 0.975) / special.ndtri(0.975))

    def by_part(self, part_of_row: Ints) -> tuple[Floats, Ints]:
        """The weights and the clusters of parts that each lie within a unit."""
        first = np.unique(part_of_row, return_index=True)[1]
        return self.weight[first], self.cluster[first]

    def covariance(self, totals: Floats) -> Floats:
        """Of the sum of the clusters' totals, if clusters were drawn with replacement within their strata.

        A cluster that is alone in its stratum is measured from the mean of all clusters.
        """
        if self.replicates:
            gaps = self.replicates.changes.T @ totals
            return gaps.T @ gaps
        sizes = np.bincount(self.stratum)
        means = np.column_stack([np.bincount(self.stratum, column) / sizes for column in totals.T])
        means[sizes == 1] = totals.mean(axis=0)
        gaps = (totals - means[self.stratum]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum, None]
        return gaps.T @ gaps

    def perturbations(self, rng: np.random.Generator, count: int) -> Floats:
        """Relative changes of the clusters' weights, shape (count, clusters), that vary a total by its `covariance`."""
        if self.replicates:
            return rng.standard_normal((count, self.replicates.changes.shape[1])) @ self.replicates.changes.T
        sizes, noise = np.bincount(self.stratum), rng.standard_normal((count, len(self.stratum)))
        means = np.array([np.bincount(self.stratum, each) / sizes for each in noise]) * (sizes > 1)
        return (noise - means[:, self.stratum]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum]
