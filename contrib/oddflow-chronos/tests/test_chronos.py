"""These load the real model, which is about 35 MB."""

import numpy as np
import pytest
import torch
from chronos import ChronosBoltPipeline
from oddflow_chronos import Chronos

import oddflow
import oddflow.testing


@pytest.fixture(scope="module")
def pipeline():
    return ChronosBoltPipeline.from_pretrained(Chronos().model)


def daily(rows):
    cycle = 1000 + 600 * np.sin(2 * np.pi * np.arange(rows) / 48)
    return cycle[:, None] * [1, 2] + np.random.default_rng(0).normal(0, 10, (rows, 2))


def verdicts(values, rows=None, **parameters):
    detector = Chronos(context=96, horizon=16, **parameters)
    detector.start(oddflow.Setup(("a", "b")))
    rows = np.arange(len(values)) if rows is None else rows
    return detector.detect(oddflow.Chunk(values[rows], ("a", "b"), rows=rows))


def test_keeps_the_promises():
    oddflow.testing.check("chronos", context=32)


def test_it_expects_what_the_library_forecasts_with_a_gap_left_in_place(pipeline):
    values = daily(208)
    got = verdicts(values, np.r_[:150, 170:208])
    values[150:170] = np.nan
    wanted, _ = pipeline.predict_quantiles(torch.tensor(values[96:192].T), 16, [0.1, 0.5, 0.9])
    assert np.stack([got.band[0], got.expected, got.band[1]])[:, -16:] == pytest.approx(
        wanted.numpy().T, abs=0.1
    )
    assert np.isnan(got.expected[:16]).all()


def test_a_large_offset_costs_no_precision():
    assert verdicts(daily(160) + 1e12).expected[16:] - 1e12 == pytest.approx(
        verdicts(daily(160)).expected[16:], abs=0.1
    )


def test_the_model_may_be_a_folder(pipeline, tmp_path):
    with pytest.raises(oddflow.ManifestError, match="gave no Chronos-Bolt model"):
        verdicts(daily(48), model=str(tmp_path))
    pipeline.model.save_pretrained(tmp_path)
    assert verdicts(daily(48), model=str(tmp_path)).expected[16:] == pytest.approx(
        verdicts(daily(48)).expected[16:]
    )


def test_night_traffic_at_noon_pages_and_is_explained():
    values = daily(1200)
    values[970:976, 1] = 900
    incidents = oddflow.run(values, {"warmup": 576, "detectors": {"chronos": {}}}).incidents
    (page,) = (incident for incident in incidents if incident.severity != "info")
    assert (page.first_row, page.contributors[0].column) == (970, "1")
    assert page.contributors[0].expected == pytest.approx(3100, rel=0.1)
