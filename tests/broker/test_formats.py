"""Topics as librdkafka's producers and Confluent's serializers write them."""

import json
from datetime import UTC, datetime
from decimal import Decimal
from uuid import UUID

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import SerializationContext

from helpers import pslb, pslb_json, write_experiment
from servers import Service, eventually, web_server

QUICK = ["--lateness", "200ms"]
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
ROW = {
    "type": "record",
    "name": "shop.Row",
    "fields": [
        {"name": "arm", "type": {"type": "enum", "name": "Arm", "symbols": ["a", "b"]}},
        {"name": "reward", "type": ["null", DECIMAL]},
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
    ],
}
CHANGE = {
    "type": "record",
    "name": "shop.Envelope",
    "fields": [{"name": "after", "type": ["null", "shop.Row"]}, {"name": "op", "type": "string"}],
}


class Registry:
    """The routes of Confluent's schema registry that a producer and a consumer need."""

    def __init__(self):
        self.schemas, self.failure, self.logins = [], None, set()

    def __call__(self, request, body):
        kind, name, *rest = request.path.partition("?")[0].split("/")[1:]
        if request.command == "POST":
            number = len(self.schemas) + 1
            known = {"id": number, "guid": str(UUID(int=number)), "subject": name, "version": 1}
            self.schemas.append(json.loads(body) | known)
            return 200, self.schemas[-1]
        self.logins.add(request.headers["authorization"])
        key, value = ("subject", name) if kind == "subjects" else (name[:-1], (rest or [""])[0])
        found = [schema for schema in self.schemas if str(schema.get(key)) == value]
        return self.failure or ((200, found[0]) if found else (404, {"error_code": 40403}))


def test_every_codec(topic, tmp_path):
    for codec in ("gzip", "snappy", "lz4", "zstd"):
        topic.produce([{"arm": "a", "reward": 1}] * 500, topic.librdkafka(compression_type=codec))
    url = f"kafka://{topic.address}/{topic.name}"
    assert pslb_json("replay", url, "--config", write_experiment(tmp_path))["events"] == 2000


def test_avro_and_json_by_way_of_a_registry_that_is_sometimes_down(topic, tmp_path, monkeypatch):
    registry, time = Registry(), datetime(2024, 3, 4, tzinfo=UTC)
    with web_server(registry) as url:
        client = SchemaRegistryClient({"url": url})
        client.register_schema("row", Schema(json.dumps(ROW)))
        schema = Schema(json.dumps(CHANGE), references=[SchemaReference("shop.Row", "row", 1)])
        row = {"arm": "b", "reward": Decimal("0.25"), "time": time}
        naming = {"subject.name.strategy": lambda context, name: name}
        in_header = naming | {"schema.id.serializer": header_schema_id_serializer}
        event = {"arm": "a", "reward": 1, "time": time.isoformat()}
        for serializer, value in (
            (AvroSerializer(client, schema, conf=naming), {"after": row, "op": "c"}),
            (AvroSerializer(client, json.dumps(ROW), conf=in_header), row),
            (JSONSerializer('{"title": "Event"}', client, conf=naming), event),
        ):
            context = SerializationContext(topic.name, "value", headers := [])
            topic.produce([serializer(value, context)] * 10, partition=0, headers=headers)
        topic.produce([b"\0\0\0\0\x63abc", b"\0\0\0\0\1\xff"], partition=0)

        file, address = write_experiment(tmp_path), f"kafka://{topic.address}/{topic.name}"
        replayed = pslb_json("replay", f"{address}?schema-registry={url}", "--config", file)
        monkeypatch.setenv("PSLB_SCHEMA_REGISTRY_USERNAME", "user")
        monkeypatch.setenv("PSLB_SCHEMA_REGISTRY_PASSWORD", "secret")
        registry.failure, registry.logins = (404, {"error_code": 404}), set()
        with Service(file, *topic.flags, *QUICK, "--schema-registry", url) as service:
            assert service.not_ready("The schema registry did not give")
            registry.failure = None
            status = service.reaches(30)
    assert [(arm["events"], arm["mean"]) for arm in status["arms"]] == [(10, 1), (20, 0.25)]
    assert (status["time"][:10], status["arms"]) == ("2024-03-04", replayed["arms"])
    assert registry.logins == {"Basic dXNlcjpzZWNyZXQ="}
    first, second = (headers["pslb-message"] for _, headers in topic.letters())
    assert b"has no schemas/ids/99" in first
    assert b"does not fit its Avro schema" in second


@pytest.mark.parametrize("mode", [QUICK, ["--scale-out"]])
def test_a_topic_that_cannot_be_read_is_not_ready(topic, tmp_path, mode):
    file = write_experiment(tmp_path)
    topic.produce([b"\0\0\0\0\1\2a"] * 5, key="test", headers=[("trace", b"7"), ("empty", None)])
    url = f"kafka://{topic.address}/{topic.name}"
    assert "schema-registry=URL" in pslb("replay", url, "--config", file, code=2).stderr
    with Service(file, *topic.flags, *mode) as service:
        assert service.not_ready("--schema-registry")
        assert service.metric("pslb_consumer_readable") == 0
        topic.produce([{"arm": "a", "reward": 1}], key="test")
        eventually(lambda: service.http.get("/readyz").is_success and topic.committed(4) == 6)
    assert [headers["trace"] for _, headers in topic.letters()] == [b"7"] * 5


@pytest.mark.parametrize("mode", [QUICK, ["--scale-out", "--checkpoint-every", "200ms"]])
def test_many_undecodable_messages_make_the_answer_approximate(topic, tmp_path, mode):
    topic.produce([b"\xff", {"arm": "a", "reward": 0}, {"arm": "b", "reward": 1}] * 200, key="test")
    with Service(write_experiment(tmp_path), *topic.flags, *mode) as service:
        assert service.reaches(400)["verdicts"]["observed"]["caveats"] == ["unreadable_messages"]


def test_a_filter_leaves_a_shared_topics_other_messages_alone(topic, tmp_path):
    ours, theirs = {"kind": "trial", "data": {"arm": "a", "reward": 1}}, {"kind": "card", "no": 1}
    topic.produce([theirs, ours, None] * 50)
    flags = ["--filter", "kind=trial", "--field", "arm=data.arm", "--field", "reward=data.reward"]
    with Service(write_experiment(tmp_path), *topic.flags, *QUICK, *flags) as service:
        assert service.reaches(50)["rejected"] == {}
        eventually(lambda: topic.committed(4) == 150)
        eventually(lambda: service.metric("pslb_consumer_skipped_messages_total") == 100)
    assert topic.letters() == []
