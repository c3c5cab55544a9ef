import numpy as np

import oddflow


class Forecaster(oddflow.Detector):
    """Expects of each series its level, its trend and its place in a cycle.

    After Brutlag, "Aberrant Behavior Detection in Time Series for Network Monitoring".
    """

    season: int = oddflow.param(288, "Rows in one cycle: 288 is a day of 5-minute bins.", ge=1)
    alpha: float = oddflow.param(0.1, "How fast the level adapts.", gt=0, lt=1)
    beta: float = oddflow.param(0.0035, "How fast the trend adapts.", ge=0, lt=1)
    gamma: float = oddflow.param(0.1, "How fast the cycle and its deviations adapt.", ge=0, lt=1)

    def fit(self, warmup):
        values = warmup.values
        self.level, self.trend = values.mean(axis=0), np.zeros(values.shape[1])
        self.cycle = np.zeros((self.season, values.shape[1]))
        self.cycle[warmup.rows % self.season] = values - self.level
        self.deviation = np.tile(np.abs(np.diff(values, axis=0)).mean(axis=0), (self.season, 1))

    def detect(self, chunk):
        expected, width = np.empty((2, *chunk.values.shape))
        for i, slot in enumerate(chunk.rows % self.season):
            expected[i], width[i] = self.level + self.trend + self.cycle[slot], self.deviation[slot]
            error = chunk.values[i] - expected[i]
            self.level += self.trend + self.alpha * error
            self.trend += self.alpha * self.beta * error
            self.cycle[slot] += self.gamma * (1 - self.alpha) * error
            self.deviation[slot] += self.gamma * (np.abs(error) - self.deviation[slot])
        return oddflow.Verdicts(expected=expected, band=(expected - 3 * width, expected + 3 * width))
