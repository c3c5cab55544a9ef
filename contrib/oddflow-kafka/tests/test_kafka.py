"""Against librdkafka's mock cluster, which listens on loopback."""

import contextlib
import json
import signal
import socket
import subprocess
import sys
import time
import uuid

import numpy as np
import polars as pl
import pytest
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer, TopicPartition
from oddflow_kafka import KafkaSink, KafkaSource, merging, topic

import oddflow
import oddflow.testing

EPOCH = 1_714_521_600
PARTITIONS = range(4)
ECHO = """
import oddflow

class Echo(oddflow.Detector):
    def start(self, setup):
        self.column = setup.columns.index("bytes")

    def score_row(self, row):
        return row[self.column]
"""


@pytest.fixture(scope="module")
def producer():
    return Producer({"test.mock.num.brokers": 2, "log_level": 0, "compression.codec": "gzip"})


@pytest.fixture
def url(producer):
    name = uuid.uuid4().hex
    brokers = producer.list_topics(name, 10).brokers.values()
    return f"kafka://{','.join(f'{each.host}:{each.port}' for each in brokers)}/{name}"


@pytest.fixture
def publish(producer, url):
    def send(partition, *values):
        for value in values:
            producer.produce(url.rpartition("/")[2], value, partition=partition)
        assert producer.flush(10) == 0

    return send


def goflow2(second, size=100):
    start = (EPOCH + second) * 10**9
    flow = {"type": "IPFIX", "time_flow_start_ns": start, "time_flow_end_ns": start, "sampling_rate": 2}
    flow |= {"src_addr": "192.0.2.1", "dst_addr": "192.0.2.2", "proto": "TCP", "src_port": 1, "dst_port": 2}
    return json.dumps(flow | {"packets": 1, "bytes": size})


def pmacct(size):
    flow = {"event_type": "purge", "ip_src": "192.0.2.1", "ip_dst": "192.0.2.2", "port_src": 1, "port_dst": 2}
    return flow | {"ip_proto": "udp", "stamp_inserted": "2024-05-01 00:00:00", "packets": 1, "bytes": size}


def started(**parameters):
    source = KafkaSource(**parameters)
    source.start(oddflow.Setup())
    return source


def sizes(source, url):
    batches = source.read(oddflow.Input.at(url), oddflow.Request())
    return [size for each in batches if len(each) for size in each.frame["bytes"]]


@pytest.mark.parametrize("plugin", [KafkaSource, KafkaSink])
def test_keeps_the_promises(plugin):
    oddflow.testing.check(plugin)


def test_a_backlog_is_merged_in_order_of_time(url, publish, monkeypatch):
    monkeypatch.setattr(topic, "_MESSAGES_AT_ONCE", 100)
    monkeypatch.setattr(merging, "_MOST_HELD", 0)
    monkeypatch.setattr(merging, "_LEAST_SHARE", 200)
    for partition in PARTITIONS[:3]:
        publish(partition, *(goflow2(10 * at + partition) for at in range(360)))
    table = oddflow.features(url, bin="10m", overrides={"lateness": "1s"})
    assert table["bytes"].to_list() == [3 * 60 * 200] * 6


def test_pmacct_several_records_in_a_message_and_rubbish(url, publish):
    marker = json.dumps({"event_type": "purge_init", "writer_id": "a/1"})
    several = f"{json.dumps(pmacct(2))}\n{json.dumps(pmacct(3))}\n"
    publish(0, b"\x08\x03\xff", marker, json.dumps(pmacct(1), indent=1), None, '{"ip_src": ', several)
    assert sizes(started(), url) == [1, 2, 3]


def test_a_batch_of_markers_or_of_strangers_does_not_end_a_watch(url, publish):
    source = started(begin="latest")
    publish(0, goflow2(0, 1))
    with contextlib.closing(source.read(oddflow.Input.at(url), oddflow.Request(follow=True))) as batches:
        next(batches)
        for offset, value in enumerate(['{"event_type": "purge_close"}', '{"hello": 1}', goflow2(1, 7)], 2):
            publish(0, value)
            while source.offsets[url.rpartition("/")[2]][0] < offset:
                last = next(batches)
    assert last.frame["bytes"].to_list() == [14]


def test_processes_share_a_topic_by_partition_and_each_goes_on_where_it_was(url, publish):
    for partition in PARTITIONS:
        publish(partition, goflow2(partition, partition + 1))
    one, other = started(partitions=(0, 1)), started(partitions=(2, 3))
    assert (sizes(one, url), sizes(other, url)) == ([2, 4], [6, 8])
    publish(1, goflow2(9, 50))
    assert (sizes(one, url), sizes(other, url)) == ([100], [])
    one.offsets[url.rpartition("/")[2]][0] = 99  # as if the topic had been made anew
    assert sizes(one, url) == [2]
    with pytest.raises(oddflow.InputError, match="no partition 9"):
        sizes(started(partitions=(9,)), url)


def test_a_kill_loses_and_repeats_nothing(url, publish, tmp_path):
    (tmp_path / "echo.py").write_text(ECHO)
    (manifest := tmp_path / "manifest.toml").write_text(
        'warmup = 5\nlateness = "10m"\n[detectors.echo]\nuse = "echo.py:Echo"\n'
    )
    options = ["-m", manifest, "--bin", "1m", "--state", tmp_path / "state", "-o", tmp_path / "out"]
    command = [sys.executable, "-m", "oddflow"]
    dice, scores = np.random.default_rng(0), tmp_path / "out" / "scores.csv"
    for hour in range(2):
        with subprocess.Popen([*command, "watch", url, "--checkpoint", "0.3s", *options]) as watch:
            try:
                deadline, minute = time.monotonic() + 120, 60 * hour
                while not scores.exists() or scores.read_text().count("\n") < 60 * hour + 30:
                    assert time.monotonic() < deadline and watch.poll() is None
                    for _ in range(min(5, 60 * hour + 60 - minute)):
                        for each in dice.choice(4, dice.integers(1, 5), replace=False).tolist():
                            publish(each, goflow2(60 * minute + each, int(dice.integers(40, 1500))))
                        minute += 1
                    time.sleep(0.1)
            finally:
                watch.send_signal(signal.SIGKILL)
        for rest in range(minute, 60 * hour + 60):
            publish(0, goflow2(60 * rest))
    subprocess.run([*command, "run", url, "--finish", *options], check=True)
    unbroken = oddflow.run(url, manifest, bin="1m").scores["score"]
    assert unbroken.count() == 115 and unbroken.min() > 0
    np.testing.assert_allclose(pl.read_csv(scores, infer_schema_length=None)["score"], unbroken, rtol=1e-4)


def test_incidents_reach_the_topic(url):
    values = np.random.default_rng(0).normal(100, 1, (400, 3))
    values[350:355] += 80
    sink = {"topic": url, "origin": "east", "min_severity": "info"}
    result = oddflow.run(values, {"warmup": 200, "detectors": {"pca-q": {}}, "sinks": {"kafka": sink}})
    brokers, name = url.removeprefix("kafka://").split("/")
    with contextlib.closing(Consumer({"bootstrap.servers": brokers, "group.id": "test"})) as consumer:
        consumer.assign([TopicPartition(name, each, 0) for each in PARTITIONS])
        found = {each.key(): json.loads(each.value()) for each in consumer.consume(len(result.incidents), 20)}
    assert (
        found
        == {b"east/%d" % each.id: {"origin": "east"} | each.to_dict() for each in result.incidents}
        != {}
    )


def test_errors_name_their_cause(monkeypatch):
    monkeypatch.setattr(topic, "_REQUEST_SECONDS", 0.3)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = "kafka://{}:{}/flows".format(*closed.getsockname())
        with pytest.raises(oddflow.InputError, match=r"cannot be read .*refused"):
            sizes(started(), url)
        with pytest.raises(oddflow.InputError, match="no_such_setting"):
            sizes(started(config={"no_such_setting": 1}), url)
        with pytest.raises(oddflow.InputError, match="kafka://HOST:PORT/TOPIC"):
            sizes(started(), url.removesuffix("/flows"))
    with pytest.raises(ValueError, match="Use `password`"):
        started(config={"sasl.password": "x"})


def test_secrets_reach_librdkafka_under_its_names():
    secrets = {"key_password": "first", "keystore_password": "second", "oauth_secret": "third"}
    settings = KafkaSink(topic="kafka://127.0.0.1/a", **secrets).client_settings("")
    assert {name: value for name, value in settings.items() if value in secrets.values()} == {
        "ssl.key.password": "first",
        "ssl.keystore.password": "second",
        "sasl.oauthbearer.client.secret": "third",
    }
    Producer(settings)  # It refuses a name that it does not know.
    with pytest.raises(ValueError, match="Use `oauth_secret`"):
        started(config={"sasl.oauthbearer.client.secret": "x"})


def test_a_fatal_error_costs_one_attempt(url):
    class Dead:
        def produce(self, *arguments, **options):
            raise KafkaException(KafkaError(KafkaError._FATAL, "out of sequence"))

    sink = KafkaSink(topic=url)
    sink.producer = Dead()
    with pytest.raises(oddflow.DeliveryError, match="out of sequence"):
        sink.deliver({"id": 1})
    sink.deliver({"id": 1})
    brokers, name = url.removeprefix("kafka://").split("/")
    with contextlib.closing(Consumer({"bootstrap.servers": brokers, "group.id": "test"})) as consumer:
        assert sum(consumer.get_watermark_offsets(TopicPartition(name, each))[1] for each in PARTITIONS) == 1
