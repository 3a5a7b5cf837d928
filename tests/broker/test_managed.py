"""Logging in, and the limits of managed clusters, as far as loopback can show them."""

import os

import pytest
from kafka import KafkaAdminClient
from kafka.errors import InvalidConfigurationError
from kafka.net.sasl import get_sasl_mechanism

from helpers import write_experiment
from pslb_adapters.errors import InputError
from pslb_adapters.kafka.errors import Retry
from pslb_adapters.kafka.security import Security
from pslb_adapters.kafka.settings import KafkaSettings
from pslb_adapters.kafka.topics import prepare_topics
from servers import Service, eventually, web_server

OAUTH = {"SECURITY_PROTOCOL": "SASL_PLAINTEXT", "SASL_MECHANISM": "OAUTHBEARER"}
IAM = {"SECURITY_PROTOCOL": "SASL_SSL", "SASL_MECHANISM": "AWS_MSK_IAM"}
CLIENT = {"OAUTH_CLIENT_ID": "pslb", "OAUTH_CLIENT_SECRET": "hunter2"}


@pytest.fixture
def security(monkeypatch):
    def read(**keys):
        for key, value in keys.items():
            monkeypatch.setenv(f"PSLB_KAFKA_{key}", str(value))
        return Security()

    return read


def first_words(security):
    """What the client's own mechanism would send a broker."""
    security.prepare()
    options = security.options | {"host": "localhost"}
    return get_sasl_mechanism(options["sasl_mechanism"])(**options).auth_bytes()


def test_oauth_by_client_credentials(security):
    asked, life = [], [0, 3600]

    def issue(request, body):
        asked.append((request.headers["authorization"], body))
        return 200, {"access_token": f"token{len(asked)}", "expires_in": life[len(asked) - 1]}

    with web_server(issue) as url:
        keys = {"OAUTH_TOKEN_URL": url, "OAUTH_SCOPE": "kafka", "OAUTH_EXTENSIONS": "pool=p1"}
        login = security(**OAUTH, **CLIENT, **keys)
        words = [first_words(login) for _ in range(2)]
    assert words == [b"n,,\1auth=Bearer token2\1pool=p1\1\1"] * 2
    assert asked == [("Basic cHNsYjpodW50ZXIy", b"grant_type=client_credentials&scope=kafka")] * 2


def test_oauth_by_a_file_that_is_renewed(security, tmp_path):
    (file := tmp_path / "token").write_text("old\n")
    login = security(**OAUTH, OAUTH_TOKEN_FILE=file)
    file.write_text("new\n")
    assert b"Bearer new\1" in first_words(login)


def test_a_refused_token_is_named(security):
    with web_server(lambda *_: (401, {})) as url, pytest.raises(Retry, match="no token: HTTP 401"):
        security(**OAUTH, **CLIENT, OAUTH_TOKEN_URL=url).prepare()


def test_msk_iam(security, monkeypatch, tmp_path):
    aws = {"ACCESS_KEY_ID": "key", "SECRET_ACCESS_KEY": "secret", "EC2_METADATA_DISABLED": "true"}
    for key, value in (aws | {"CONFIG_FILE": str(tmp_path / "none")}).items():
        monkeypatch.setenv(f"AWS_{key}", value)
    for name in ("AWS_REGION", "AWS_DEFAULT_REGION"):
        monkeypatch.setenv(name, "")
        monkeypatch.delenv(name)
    with pytest.raises(InputError, match="AWS_REGION"):
        security(**IAM).prepare()
    monkeypatch.setenv("AWS_REGION", "eu-west-1")
    assert b"eu-west-1/kafka-cluster/aws4_request" in first_words(security(**IAM))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"SASL_MECHANISM": "PLAIN"}, "does not use SASL"),
        (OAUTH, "OAUTH_TOKEN_URL in the environment, or PSLB_KAFKA_OAUTH_TOKEN_FILE"),
        (OAUTH | CLIENT | {"OAUTH_TOKEN_URL": "file:///etc"}, "not a plain http"),
        (OAUTH | {"SASL_MECHANISM": "PLAIN"}, "needs PSLB_KAFKA_SASL_USERNAME"),
        (IAM | {"SECURITY_PROTOCOL": "SASL_PLAINTEXT"}, "SASL_SSL"),
    ],
)
def test_a_login_that_cannot_work_is_refused(security, keys, message):
    with pytest.raises(InputError, match=message):
        security(**keys)


def test_security_settings_reach_the_client_and_secrets_no_log(topic, tmp_path):
    login = IAM | {"SASL_MECHANISM": "PLAIN", "SASL_USERNAME": "u", "SASL_PASSWORD": "hunter2"}
    env = os.environ | {f"PSLB_KAFKA_{key}": value for key, value in login.items()}
    # This broker speaks plain text only, so a client that uses TLS cannot get in.
    with Service(write_experiment(tmp_path), *topic.flags, env=env) as service:
        eventually(lambda: "unavailable" in service.log)
        assert "hunter2" not in service.log + service.http.get("/readyz").text


def test_topics_are_created_where_few_settings_are_allowed(topic, monkeypatch):
    real = KafkaAdminClient.create_topics

    def serverless(self, topics, **options):
        if any(wanted["configs"].keys() - {"cleanup.policy"} for wanted in topics.values()):
            raise InvalidConfigurationError
        return real(self, topics, **options)

    monkeypatch.setattr(KafkaAdminClient, "create_topics", serverless)
    settings = KafkaSettings.from_flags(topic.address, topic.name, scale_out=True)
    assert prepare_topics(settings).checkpoint_partitions == 4
