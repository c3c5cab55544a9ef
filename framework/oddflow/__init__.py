"""Finds anomalies in network-wide traffic as it arrives. `__all__` is the whole public API."""

from oddflow._api.attribute_docs import show_attribute_docs
from oddflow._api.commands import features, run
from oddflow._api.model import Model, fit, load
from oddflow._api.result import Result
from oddflow._api.stream import Step, Stream
from oddflow._core.contract.component import Setup, param
from oddflow._core.contract.data import Chunk, Departure, Images, Series, Verdicts, Votes
from oddflow._core.contract.hooks import hookimpl
from oddflow._core.contract.kinds import (
    Calibrator,
    Detector,
    Extractor,
    Follower,
    Fuser,
    Policy,
    Sink,
    Source,
    Tracker,
)
from oddflow._core.contract.messages import InputError, ManifestError, OddflowError
from oddflow._core.contract.records import Bins, Finding, Records
from oddflow._core.contract.results import Contributor, Evidence, Incident, Results, Run
from oddflow._core.contract.scored import Calibrated, Scored
from oddflow._core.contract.stateful import Stateful
from oddflow._core.registry import plugin
from oddflow._evaluation.benchmark import benchmark
from oddflow._evaluation.comparison import Evaluation, evaluate
from oddflow._evaluation.measures import Measures
from oddflow._evaluation.standings import Benchmark
from oddflow._input.inputs import Input, Request
from oddflow._input.manifests.rules import Rule
from oddflow._numerics.compile import compiled
from oddflow._service.delivery import DeliveryError, QueuedSink

__all__ = [
    "Benchmark",
    "Bins",
    "Calibrated",
    "Calibrator",
    "Chunk",
    "Contributor",
    "DeliveryError",
    "Departure",
    "Detector",
    "Evaluation",
    "Evidence",
    "Extractor",
    "Finding",
    "Follower",
    "Fuser",
    "Images",
    "Incident",
    "Input",
    "InputError",
    "ManifestError",
    "Measures",
    "Model",
    "OddflowError",
    "Policy",
    "QueuedSink",
    "Records",
    "Request",
    "Result",
    "Results",
    "Rule",
    "Run",
    "Scored",
    "Series",
    "Setup",
    "Sink",
    "Source",
    "Stateful",
    "Step",
    "Stream",
    "Tracker",
    "Verdicts",
    "Votes",
    "benchmark",
    "compiled",
    "evaluate",
    "features",
    "fit",
    "hookimpl",
    "load",
    "param",
    "plugin",
    "run",
]

show_attribute_docs(map(globals().get, __all__))
