"""scores.csv, details.csv and alerts.jsonl."""

import attrs
import numpy as np

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow_plugins.sinks.alerts import Alerts
from oddflow_plugins.sinks.scores import Scores
from tests.services import alerts


def opened(sink, folder, detectors=("a",), state=None):
    sink.start(oddflow.Setup())
    if state is not None:
        restore(sink, *state)
    sink.open(
        oddflow.Run(folder, ("input",), detectors, "manifest", [], {}, live=True, continues=bool(state))
    )
    return sink


def test_a_file_whose_columns_change_is_rotated(tmp_path):
    state = None
    for row, detectors in enumerate([("a\n,",), ("a\n,",), ("a\n,", "b")]):
        sink, votes = opened(Scores(), tmp_path, detectors, state), np.ones((1, len(detectors)))
        one, extras = votes[:, 0], {f"{name}.size": votes[:, 0] for name in detectors}
        sink.write(
            oddflow.Results(
                row, None, np.zeros(1, np.int8), one, one > 0, one, detectors, votes, votes > 0, votes, extras
            )
        )
        sink.sync()
        state = snapshot(sink)
        sink.close()
    assert (tmp_path / "details.000001.csv").read_text() == 'time,"a\n,.size"\n0,1.0\n1,1.0\n'
    assert (tmp_path / "details.csv").read_text() == 'time,"a\n,.size",b.size\n2,1.0,1.0\n'
    assert (tmp_path / "scores.000001.csv").read_text().endswith('"\n0,ok,1.0,1,1.0,1\n1,ok,1.0,1,1.0,1\n')
    assert (tmp_path / "scores.csv").read_text().endswith("b.score,b.alarm\n2,ok,1.0,1,1.0,1,1.0,1\n")


def test_alerts_take_a_least_severity(tmp_path):
    sink, minor = (
        opened(Alerts(min_severity="warning"), tmp_path),
        oddflow.Incident(1, 1, 1, 1, 1, 1, 1.0, (), (), severity="info"),
    )
    for one in (
        minor,
        attrs.evolve(minor, id=2, severity="warning", state="open"),
        attrs.evolve(minor, id=2),
    ):
        sink.alert(one)
    sink.close()
    assert [(one["id"], one["state"]) for one in alerts(tmp_path)] == [(2, "closed")]
