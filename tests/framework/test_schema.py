"""The JSON Schema agrees with the manifest loader."""

import json
import tomllib
from pathlib import Path

import jsonschema
import pytest
from click.testing import CliRunner

import oddflow
from oddflow._cli import main
from oddflow._core.registry import Registry
from oddflow._input.manifests.loading import load_manifest

TOYS = Path(__file__).parents[1] / "toys.py"
PRESETS = [plugin for plugin in Registry().plugins() if plugin.kind == "preset"]
RIGHT = [
    'bin = "5m"\nwarmup = 10\nrequires = ["numpy"]',
    "[extractors.log]\nscale = 2",
    '[extractors.log]\n[extractors.mine]\nuse = "sqrt"\ninput = ["log", "source"]',
    '[extractors.log]\nuse = "select"\ncolumns = ["a"]',
    f'[detectors.mine]\nuse = "{TOYS}:Distance"\nlimit = 3',
    '[fuser]\nn = "all"',
    '[fuser]\nuse = "weighted-vote"\nweights = { a = 2 }',
    '[source]\nseparator = ";"',
    '[source]\nuse = "simulator"\nrouters = 3',
    "[sinks.report]\nenabled = false\n[sinks.gone]\nenabled = false",
    '[nodes]\ngroups = { east = ["a*"] }\n[nodes.fuser]\nn = 2',
]
WRONG = [
    "warmpu = 10",
    "warmup = -1",
    'warmup = "10"',
    'bin = "soon"',
    "false_alarm_rate = 0",
    "[extractors.log]\nscale = 0",
    "[extractors.log]\nscael = 1",
    "[extractors.log]\ninput = 3",
    '[extractors.log]\nuse = "sqrt"\nscale = 1',
    "[extractors.unknown]",
    '[detectors.mine]\nuse = "log"',
    '[extractors.select]\ncolumns = "a"',
    '[fuser]\nn = "most"',
    "[fuser]\nn = 0",
    "[fuser]\nquorum = 0.5",
    '[source]\nuse = "simulator"\nseparator = ";"',
    "[sinks.report]\nenabled = 1",
    "[nodes]\nkeys = 1",
]


@pytest.fixture(scope="module")
def schema():
    document = json.loads(CliRunner().invoke(main, ["schema"]).stdout)
    jsonschema.Draft7Validator.check_schema(document)
    return jsonschema.Draft7Validator(document)


@pytest.mark.parametrize("text", RIGHT)
def test_accepts_what_the_loader_accepts(schema, text):
    load_manifest(tomllib.loads(text))
    schema.validate(tomllib.loads(text))


@pytest.mark.parametrize("text", WRONG)
def test_refuses_what_the_loader_refuses(schema, text):
    with pytest.raises(oddflow.ManifestError):
        load_manifest(tomllib.loads(text))
    assert not schema.is_valid(tomllib.loads(text))


@pytest.mark.parametrize("preset", PRESETS, ids=lambda preset: preset.name)
def test_accepts_every_preset(schema, preset):
    schema.validate(tomllib.loads(Path(preset.target).read_text("utf-8")))


def test_offers_each_parameters_help_and_default(schema):
    scale = schema.schema["definitions"]["extractor.log"]["properties"]["scale"]
    assert (scale["default"], scale["exclusiveMinimum"]) == (1.0, 0)
    assert "nearly linear" in scale["description"]
