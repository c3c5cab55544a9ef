"""The `kafka` source."""

from __future__ import annotations

import contextlib
import io
import json
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import oddflow
from oddflow_kafka.settings import Client, brokers_and_topic

if TYPE_CHECKING:
    import polars as pl

    from oddflow_kafka.topic import Message, Topic

_SURVEY_SECONDS = 60.0
_BETWEEN_OBJECTS = re.compile(rb"(?<=})\s*\n\s*(?={)")
_OBJECT = re.compile(rb'\s*{\s*"')


class KafkaSource(Client, oddflow.plugin("source", "flows")):
    """Reads flow records in JSON, as goflow2 and pmacct publish them, from kafka://HOST:PORT/TOPIC.

    `oddflow run` reads what the topic holds, and `oddflow watch` goes on. The offsets are in the checkpoint
    and not in a consumer group, so a kill loses and repeats nothing. Members are recognised as `flows` does.
    """

    transient = ("_stopping", "_told")
    _stopping = False

    partitions: tuple[int, ...] = oddflow.param(
        (), "The partitions that this process reads. The default is all."
    )
    begin: Literal["earliest", "latest"] = oddflow.param("earliest", "Where to begin when there is no state.")

    def validate(self) -> None:
        super().validate()
        self.check_config()

    @classmethod
    def recognise(cls, input: oddflow.Input) -> float:
        return float((input.url or "").lower().startswith("kafka:"))

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        """A file of messages stands in for the topic."""
        flow = {"src_addr": "192.0.2.1", "dst_addr": "192.0.2.2", "packets": 1, "bytes": 60}
        lines = (json.dumps(flow | {"time_flow_start": 1_714_521_600 + at}) + "\n" for at in range(200))
        (path := folder / "messages.json").write_text("".join(lines))
        return {"input": path}

    def start(self, setup: oddflow.Setup) -> None:
        self.offsets: dict[str, dict[int, int]] = {}
        """By topic and partition: the first message that has not been passed on."""
        self._told: set[str] = set()

    def stop(self) -> None:
        self._stopping = True

    def notice(self, text: str) -> None:
        """Each batch is read as an input of its own, and would name its own first fault."""
        if (kind := text.partition(" The first: ")[0]) not in self._told:
            self._told.add(kind)
            super().notice(text)

    def read(self, input: oddflow.Input, request: oddflow.Request) -> Iterator[oddflow.Records]:
        return super().read(input, request) if input.url is None else self._consume(input.url, request)

    def _consume(self, url: str, request: oddflow.Request) -> Iterator[oddflow.Records]:
        from oddflow_kafka.merging import Merger
        from oddflow_kafka.topic import Topic

        try:
            brokers, name = brokers_and_topic(url)
        except ValueError as error:
            raise oddflow.InputError(f"The input is not the address of a topic: {error}.") from None
        offsets, merger = self.offsets.setdefault(name, {}), Merger()
        skips_history = self.begin == "latest" and not offsets

        def place(partition: int, first: int, end: int) -> int:
            wanted = topic.next.get(partition, offsets.get(partition))
            if wanted is None:
                return end if skips_history else first
            if wanted < first:
                self.count("expired_messages", first - wanted)
                self.notice(f"{url}: messages were deleted before they were read. Keep them for longer.")
            elif wanted > end:
                self.notice(
                    f"{url}: partition {partition} is shorter than it was, so it is read from its start."
                )
            return wanted if first <= wanted <= end else first

        topic = Topic(name, self.client_settings(brokers), place)
        with contextlib.closing(topic):
            surveyed, published, lost = -_SURVEY_SECONDS, 0.0, set[int]()
            while not self._stopping:
                now = time.monotonic()
                if lost or not topic.next or (request.follow and now > surveyed + _SURVEY_SECONDS):
                    surveyed = now
                    if not self._assign(url, topic, lost, request.follow) and not topic.next:
                        continue
                    skips_history = False
                messages, newly_lost = topic.take()
                lost |= newly_lost
                behind, awaited, reached = set(topic.behind), topic.awaited(), dict(topic.next)
                if not request.follow:
                    messages = [each for each in messages if each.offset < topic.ends[each.partition]]
                    reached = {each: min(offset, topic.ends[each]) for each, offset in reached.items()}
                    behind = {each for each in behind if reached[each] < topic.ends[each]}
                    awaited &= behind
                if behind - awaited or (topic.trouble and request.follow):
                    self._report(url, topic.trouble or "a partition gives nothing", request.follow)
                for frame in self._parsed(url, messages, request):
                    merger.add(frame, messages)
                ready = merger.release(awaited)
                offsets |= reached | merger.first_offsets()
                topic.pause_only(merger.crowded(len(topic.next)))
                if now > published + 1:
                    published = now
                    self.publish("Partitions", [_health(topic, each, awaited) for each in sorted(topic.next)])
                # An empty batch says that nothing more has come, and lets bins close.
                if ready.height or not (behind or topic.trouble):
                    yield oddflow.Records(ready)
                if not (request.follow or behind):
                    break
        self._stopping = False

    def _assign(self, url: str, topic: Topic, lost: set[int], follow: bool) -> bool:
        """Take up new partitions and the `lost` ones. False if that has to wait."""
        from oddflow_kafka.topic import Unreachable

        try:
            existing = topic.partitions()
            for absent in set(self.partitions) - existing:
                raise oddflow.InputError(
                    f"{url}: it has no partition {absent}. The last is {max(existing)}. Correct `partitions`."
                )
            for partition in sorted(set(self.partitions or existing) - topic.next.keys() | lost):
                topic.assign(partition)
                lost.discard(partition)
        except Unreachable as error:
            self._report(url, str(error), follow)
            time.sleep(0.5)
            return False
        return True

    def _report(self, url: str, trouble: str, follow: bool) -> None:
        if not follow:
            raise oddflow.InputError(f"{url}: it cannot be read ({trouble}). Check the address and `config`.")
        self.notice(f"{url}: it cannot be read at present ({trouble}). Reading goes on once it can.")

    def _parsed(
        self, url: str, messages: Sequence[Message], request: oddflow.Request
    ) -> Iterator[pl.DataFrame]:
        from oddflow_kafka.merging import NUMBER

        lines, others, opening = [], 0, b'{"%s":%%d,"' % NUMBER.encode()
        for number, message in enumerate(messages):
            value = message.value
            for text in _BETWEEN_OBJECTS.split(value) if b"\n" in value else [value]:
                if match := _OBJECT.match(text):
                    lines.append(
                        opening % number + text[match.end() :].replace(b"\n", b" ").replace(b"\r", b" ")
                    )
                else:
                    others += bool(text)
        if others:
            self.count("malformed_records", others)
            self.notice(
                f"{url}: messages that are not JSON objects are skipped. For goflow2, give -format=json."
            )
        if not lines:
            return
        batch = oddflow.Input(url, stream=io.BytesIO(b"\n".join(lines) + b"\n"), live=True)
        try:
            yield from [records.frame for records in super().read(batch, request)]
        except oddflow.InputError as error:
            if not request.follow:
                raise
            # An error would come again at every restart, since these messages would still be next.
            self.count("malformed_records", len(lines))
            self.notice(f"{url}: messages that are not flow records are skipped. The first: {error}")


def _health(topic: Topic, partition: int, awaited: set[int]) -> dict[str, Any]:
    status = "unreachable" if topic.trouble or partition in topic.behind.keys() - awaited else "ok"
    return {
        "partition": partition,
        "offset": topic.next[partition],
        "lag": topic.lag(partition),
        "status": status,
    }
