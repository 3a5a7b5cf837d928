"""The application's side of a Kafka topic."""

import json
import uuid
from contextlib import closing

import confluent_kafka
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition


class Topic:
    def __init__(self, address, partitions, name=None, **configs):
        self.address = address
        self.name = name or f"events-{uuid.uuid4().hex[:8]}"
        self.flags = ["--kafka", address, "--topic", self.name, "--group", self.name]
        with self.admin() as admin:
            wanted = {self.name: {"num_partitions": partitions, "configs": configs}}
            admin.create_topics(wanted, wait_for_metadata=True)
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

    def librdkafka(self, **options):
        """A second, real producer, with its own partitioner."""
        settings = {key.replace("_", "."): value for key, value in options.items()}
        return confluent_kafka.Producer(
            {"bootstrap.servers": self.address, "log_level": 0} | settings
        )

    def produce(self, values, producer=None, **options):
        """Like `send`, through librdkafka."""
        producer = self.librdkafka() if producer is None else producer
        for value in values:
            plain = value is None or isinstance(value, bytes)
            producer.produce(self.name, value if plain else json.dumps(value), **options)
        assert producer.flush(30) == 0

    def begin_transaction(self, values, **options):
        """Send values in a transaction, and return the producer that is to commit or abort it.

        Until then nothing behind them can be read, and their partition is never taken for idle.
        """
        producer = self.librdkafka(transactional_id=self.name, transaction_timeout_ms=600_000)
        producer.init_transactions(20)
        producer.begin_transaction()
        self.produce(values, producer, **options)
        return producer

    def letters(self):
        """The dead letters, each as its value and its headers."""
        return [(letter.value, dict(letter.headers)) for letter in self.read(".dead-letter")]

    def news(self, kind):
        bodies = (json.loads(record.value) for record in self.read(".pslb"))
        return [body for body in bodies if body["type"] == kind]

    def recreate(self, partitions):
        with self.admin() as admin:
            admin.delete_topics([self.name])
            admin.create_topics({self.name: {"num_partitions": partitions}}, wait_for_metadata=True)

    def read(self, suffix):
        """Everything committed to one of the topics that pslb writes."""
        options = {"isolation_level": "read_committed", "auto_offset_reset": "earliest"}
        with closing(
            KafkaConsumer(bootstrap_servers=self.address, fetch_max_wait_ms=20, **options)
        ) as consumer:
            name, records = self.name + suffix, []
            keys = [TopicPartition(name, p) for p in consumer.partitions_for_topic(name)]
            consumer.assign(keys)
            for key, end in (consumer.end_offsets(keys) if keys else {}).items():
                while consumer.position(key) < end:
                    records += [record for part in consumer.poll(100).values() for record in part]
            return records

    def committed(self, partitions):
        with closing(
            KafkaConsumer(
                bootstrap_servers=self.address, group_id=self.name, enable_auto_commit=False
            )
        ) as consumer:
            return sum(
                consumer.committed(TopicPartition(self.name, p)) or 0 for p in range(partitions)
            )
