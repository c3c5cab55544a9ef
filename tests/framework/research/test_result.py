import html
import pickle

import numpy as np
import polars as pl
import pytest

import oddflow
from oddflow._api import result as _result
from tests.toys import Distance, Jump, noise


@pytest.fixture
def frame():
    values = noise()
    values[150:153, 1] = 30
    return pl.DataFrame(values, ["a", "$b^$ <i>", "c"])


def test_a_detector_or_its_class_is_a_manifest(frame):
    given = oddflow.run(frame, Distance(limit=9), warmup=50).scores
    assert np.flatnonzero(given["Distance.alarm"]).tolist() == [150, 151, 152]
    assert given["threshold"][49:51].to_list() == [None, 9]
    scores = oddflow.run(frame, Jump, warmup=50).scores[50:]
    assert (scores["alarm"] == (scores["score"] > scores["threshold"])).all()
    with pytest.raises(oddflow.ManifestError, match=r"or an oddflow\.Detector, not int"):
        oddflow.run(frame, 3)


def test_a_series_comes_with_its_expected_range(frame):
    series = oddflow.run(frame + 100, warmup=50).series("$b^$ <i>")
    assert series["value"].to_list() == (frame[:, 1] + 100).to_list() and series["low"][0] is None
    inside = series[100:].select(pl.col("value").is_between("low", "high")).to_series()
    assert inside.mean() > 0.8 and not inside[50]


def test_the_plot_has_the_series_the_score_and_the_incident(frame):
    result = oddflow.run(frame, Distance(limit=9), warmup=50)
    figure = result.plot("$b^$ <i>")
    series, score = figure.axes
    assert np.array_equal(series.lines[0].get_ydata(), frame[:, 1])
    assert np.array_equal(score.lines[1].get_ydata(), result.scores["threshold"], equal_nan=True)
    assert [(span.get_x(), span.get_width()) for span in score.patches] == [(149.5, 3)]
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(oddflow.InputError, match="no column 'd'"):
        result.plot("d")


def test_a_notebook_shows_the_report_unless_the_table_was_too_large(frame, monkeypatch):
    result = oddflow.run(frame, Distance(limit=9), warmup=50)
    shown = result._repr_html_()
    assert shown.count("<") == 2 and "$b^$ \\u003ci>" in html.unescape(shown)
    assert pickle.loads(pickle.dumps(result)).scores.equals(result.scores)
    monkeypatch.setattr(_result, "_MOST_KEPT_CELLS", 100)
    large = oddflow.run(frame, Distance(limit=9), warmup=50)
    assert "output=FOLDER" in large._repr_html_()
    assert len(large.plot().axes) == 1
