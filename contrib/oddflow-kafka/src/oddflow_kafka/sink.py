"""The `kafka` sink."""

import json
from pathlib import Path
from typing import Any

import oddflow
from oddflow_kafka.settings import Client, brokers_and_topic


class KafkaSink(Client, oddflow.QueuedSink):
    """Publishes each incident to a Kafka topic, as the object of alerts.jsonl.

    The key is the incident's id, so all news of one incident stay in order. What the brokers have not
    acknowledged waits on disk and is tried again.
    """

    transient = ("producer",)

    topic: str = oddflow.param(help="Its address, as kafka://HOST:PORT/TOPIC.")
    origin: str = oddflow.param(
        "", "A name for this process, in each key and message, if several share the topic."
    )

    def validate(self) -> None:
        super().validate()
        self.check_config()
        try:
            brokers_and_topic(self.topic)
        except ValueError as error:
            raise ValueError(f"topic: {error}.") from None

    @classmethod
    def for_checks(cls, folder: Path, columns: tuple[str, ...]) -> dict[str, Any]:
        """librdkafka's mock cluster takes the place of the address."""
        return {"topic": "kafka://127.0.0.1/incidents", "config": {"test.mock.num.brokers": 1}}

    def open(self, run: oddflow.Run) -> None:
        from confluent_kafka import KafkaException

        try:
            self.producer = self._new_producer()
        except KafkaException as error:
            raise oddflow.ManifestError(f"config: {error.args[0].str()}.") from None
        super().open(run)

    def deliver(self, message: dict[str, Any]) -> None:
        from confluent_kafka import KafkaError, KafkaException

        key = f"{self.origin}/{message['id']}" if self.origin else str(message["id"])
        value = json.dumps({"origin": self.origin} | message if self.origin else message)
        topic, outcome = brokers_and_topic(self.topic)[1], list[Any]()
        try:
            if self.producer is None:
                self.producer = self._new_producer()
            self.producer.produce(topic, value, key, on_delivery=lambda error, _: outcome.append(error))
            # librdkafka looks for messages that have timed out once a second.
            self.producer.flush(self.timeout.total_seconds() + 2)
        except KafkaException as error:
            outcome.insert(0, error.args[0])
        if (fault := outcome[0] if outcome else KafkaError(KafkaError._MSG_TIMED_OUT)) is not None:
            # After a fatal error a producer refuses everything, and not every such error is marked as one.
            self.producer = None
            raise oddflow.DeliveryError(fault.str(), hopeless=fault.code() == KafkaError.MSG_SIZE_TOO_LARGE)

    def _new_producer(self) -> Any:
        from confluent_kafka import Producer

        # The queue tries again, so a message must have failed for good by the time that `deliver` gives up.
        fixed = {
            "enable.idempotence": True,
            "linger.ms": 0,
            "message.timeout.ms": round(1000 * self.timeout.total_seconds()),
        }
        return Producer(self.client_settings(brokers_and_topic(self.topic)[0], fixed))
