"""A survey's sampling design, as numbers."""

from dataclasses import dataclass

import numpy as np

from inla_me.arrays import Floats, Ints


@dataclass(frozen=True)
class Sampling:
    # By data row. A unit is what was sampled: a row, or all the rows that share a true value.
    unit: Ints
    weight: Floats  # scaled so that the units' weights sum to their effective number
    cluster: Ints
    stratum: Ints  # by cluster

    @property
    def freedom(self) -> int:
        """Clusters less strata, among those that have any weight."""
        used = np.unique(self.cluster[self.weight > 0])
        return len(used) - len(np.unique(self.stratum[used]))

    def by_part(self, part_of_row: Ints) -> tuple[Floats, Ints]:
        """The weights and the clusters of parts that each lie within a unit."""
        first = np.unique(part_of_row, return_index=True)[1]
        return self.weight[first], self.cluster[first]

    def covariance(self, totals: Floats) -> Floats:
        """Of the sum of the clusters' totals, if clusters were drawn with replacement within their strata.

        A cluster that is alone in its stratum is measured from the mean of all clusters.
        """
        sizes = np.bincount(self.stratum)
        means = np.column_stack([np.bincount(self.stratum, column) / sizes for column in totals.T])
        means[sizes == 1] = totals.mean(axis=0)
        gaps = (totals - means[self.stratum]) * np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.stratum, None]
        return gaps.T @ gaps
