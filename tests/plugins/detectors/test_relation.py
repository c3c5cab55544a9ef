import numpy as np

import oddflow
from oddflow._core.contract.stateful import snapshot
from oddflow_plugins.detectors.relation import Relation


def related(rows):
    rng = np.random.default_rng(0)
    values = rng.lognormal(5, 0.4, (rows, 1)) * rng.lognormal(0, 0.01, (rows, 3))
    return oddflow.Chunk(values, ("a", "b", "c"), rows=np.arange(rows))


def test_rows_are_not_kept_until_the_next_fit():
    detector, table, sizes = Relation(), related(6000), []
    detector.fit(table[:300])
    for first in range(300, len(table), 50):
        detector.detect(table[first : first + 50])
        sizes.append(sum(array.size for array in snapshot(detector)[1]))
    assert max(sizes) < 1.5 * min(sizes)


def test_its_moments_are_those_of_the_rows():
    detector, table = Relation(), related(3000)
    detector.fit(table[:300])
    for row in range(300, len(table)):
        detector.detect(table[row : row + 1])
    _, mean, covariance = detector.moments
    np.testing.assert_allclose(mean[0], table.values.mean(axis=0), rtol=0.02)
    np.testing.assert_allclose(covariance[0], np.cov(table.values.T), rtol=0.1)
