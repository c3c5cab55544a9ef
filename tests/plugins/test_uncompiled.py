"""With NUMBA_DISABLE_JIT, kernels run as Python, whose `math` raises where Numba's gives NaN."""

import os
import subprocess
import sys

import numpy as np
import pytest

import oddflow

_SCORE = "import numpy, oddflow; numpy.save('scores', oddflow.run(numpy.load('rows.npy')).scores['score'])"


def test_the_default_scores_alike_without_compiling(tmp_path):
    rows = np.random.default_rng(0).normal([0, 0, 100], 1, (400, 3))
    rows[350, 0], rows[360, 2] = np.nan, 0
    np.save(tmp_path / "rows.npy", rows)
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", _SCORE], env=environment, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    compiled = oddflow.run(rows).scores["score"][288:].to_numpy()
    assert np.load(tmp_path / "scores.npy")[288:] == pytest.approx(compiled)
