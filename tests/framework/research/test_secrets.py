import json
import tomllib
import traceback
from pathlib import Path

import numpy as np
import pytest

import oddflow
from oddflow._core.contract.stateful import restore, snapshot
from oddflow._input.manifests.loading import load_manifest
from oddflow._service.state.checkpoint import decode
from tests.toys import noise

TOKEN = "s3cr3t/t0ken+Zq"


class Caller(oddflow.Detector):
    token: str = oddflow.param(help="A token.", secret=True)
    fails: bool = False

    def start(self, setup):
        self.headers = {"Authorization": f"Bearer {self.token}", "raw": self.token.encode()}
        self.notice(f"signed in with {self.token}")

    def score_row(self, row):
        if self.fails:
            raise RuntimeError(f"refused: {self.headers}")
        return abs(row[0])


def built(**table):
    return load_manifest({"detectors": {"my-api": {"use": Caller, **table}}}).detectors[0].build()


def test_a_secret_comes_from_the_usual_variable_a_named_one_or_the_table(monkeypatch):
    with pytest.raises(oddflow.ManifestError, match="Set the environment variable ODDFLOW_MY_API_TOKEN"):
        built()
    monkeypatch.setenv("ODDFLOW_MY_API_TOKEN", "usual")
    monkeypatch.setenv("OTHER", "named-one")
    assert [built().token, built(token_env="OTHER").token, built(token=TOKEN).token] == [
        "usual", "named-one", TOKEN,
    ]  # fmt: skip
    assert TOKEN not in repr(built(token=TOKEN))


@pytest.mark.parametrize("table", [{"token_env": TOKEN}, {"token": [TOKEN]}, {"token": TOKEN, "fails": True}])
def test_no_error_shows_it(table):
    with pytest.raises(oddflow.OddflowError) as caught:
        oddflow.run(noise(), {"warmup": 10, "detectors": {"my-api": {"use": Caller, **table}}})
    assert "detectors.my-api" in str(caught.value)
    assert TOKEN not in "".join(traceback.format_exception(caught.value))


def test_state_takes_up_a_new_secret():
    old, new = built(token=TOKEN), built(token="rotated")
    old.start(oddflow.Setup())
    restore(new, *snapshot(old))
    assert new.headers == {"Authorization": "Bearer rotated", "raw": b"rotated"}


@pytest.mark.parametrize("line", [f'token = "{TOKEN}"', 'token_env = "MINE"'])
def test_nothing_that_a_run_writes_holds_it(cli, monkeypatch, line):
    monkeypatch.setenv("MINE", TOKEN)
    np.savetxt("in.csv", noise(), delimiter=",")
    Path("m.toml").write_text(f'warmup = 20\n[detectors.api]\nuse = "{__file__}:Caller"\n{line}')
    done = cli("run", "in.csv", "-m", "m.toml", "-o", "out", "--state", "state")
    assert done.exit_code == 0, done.output
    assert "signed in with ***" in done.output
    written = [path.read_bytes() for path in Path("out").iterdir()]
    written += [path.read_bytes() for path in Path("state").iterdir()]
    for path in Path("state").glob("checkpoint-*"):
        saved = decode(path.read_bytes(), path.name)
        written.append(json.dumps([saved.facts, [tree for tree, _ in saved.entries.values()]]).encode())
        written += [array.tobytes() for _, arrays in saved.entries.values() for array in arrays]
    assert any(b"Bearer " in data for data in written)
    assert not any(b"s3cr3t" in data for data in (*written, done.output.encode()))
    record = tomllib.loads(Path("out/manifest.toml").read_text())["detectors"]["api"]
    assert record.get("token_env") == ("MINE" if "MINE" in line else None)
