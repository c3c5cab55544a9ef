"""Every built-in passes the public checks, and waives nothing with its default parameters."""

import shutil

import pytest

import oddflow
from oddflow._core.registry import Registry
from oddflow.testing._subject import subjects
from oddflow.testing._suite import outcomes

BUILT_IN = [one for one in Registry().plugins() if one.distribution == "oddflow" and one.kind != "preset"]


def statuses(plugin, **parameters):
    with subjects(plugin.target, parameters) as (subject,):
        return list(outcomes(subject))


@pytest.mark.parametrize("plugin", BUILT_IN, ids=lambda plugin: plugin.name)
def test_passes_every_check(plugin):
    assert plugin.status == "ok", plugin.reason
    try:
        found = statuses(plugin)
    except oddflow.InputError as error:
        if "nfpcapd" in str(error) and shutil.which("nfpcapd") is None:
            pytest.skip("nfpcapd, which writes the sample, is not installed")
        raise
    assert not [f"{one.name}: {one.detail}" for one in found if one.status in ("failed", "waived")]
