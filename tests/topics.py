"""The application's side of a Kafka topic."""

import json
import uuid
from contextlib import closing

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition


class Topic:
    def __init__(self, address, partitions):
        self.address, self.name = address, f"events-{uuid.uuid4().hex[:8]}"
        self.flags = ["--kafka", address, "--topic", self.name, "--group", self.name]
        with self.admin() as admin:
            admin.create_topics({self.name: {"num_partitions": partitions}}, wait_for_metadata=True)
        self._producer = KafkaProducer(bootstrap_servers=address, linger_ms=20, batch_size=200_000)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self._producer.close(timeout=1)

    def admin(self):
        return closing(KafkaAdminClient(bootstrap_servers=self.address))

    def send(self, values, partition=None, key=lambda value: None):
        futures = [
            self._producer.send(
                self.name,
                value if value is None or isinstance(value, bytes) else json.dumps(value).encode(),
                key(value),
                partition=partition,
            )
            for value in values
        ]
        self._producer.flush()
        assert all(future.succeeded() for future in futures)

    def read(self, suffix):
        """Everything committed to one of the topics that pslb writes."""
        options = {
            "isolation_level": "read_committed",
            "auto_offset_reset": "earliest",
            "consumer_timeout_ms": 1500,
        }
        with closing(
            KafkaConsumer(self.name + suffix, bootstrap_servers=self.address, **options)
        ) as consumer:
            return list(consumer)

    def committed(self, partitions):
        with closing(
            KafkaConsumer(
                bootstrap_servers=self.address, group_id=self.name, enable_auto_commit=False
            )
        ) as consumer:
            return sum(
                consumer.committed(TopicPartition(self.name, p)) or 0 for p in range(partitions)
            )
