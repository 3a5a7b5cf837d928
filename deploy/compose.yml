# A trial stack for one machine. Nothing here has a password, so ports are published on loopback only.
#   docker compose -f deploy/compose.yml up --build
name: pslb

x-pslb: &pslb
  build: {context: .., dockerfile: deploy/Dockerfile}

services:
  kafka:
    image: apache/kafka:3.9.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      # Healthy once the topic of events exists.
      test: /opt/kafka/bin/kafka-topics.sh --bootstrap-server localhost:9092 --create --if-not-exists --topic events
      interval: 15s
      timeout: 15s
      retries: 10

  pslb:
    <<: *pslb
    command: serve /examples/shop.toml --state /state --host 0.0.0.0 --no-auth --kafka kafka:9092 --topic events
    volumes: ["../examples:/examples:ro", "state:/state"]
    ports: ["127.0.0.1:8000:8000"]
    depends_on: {kafka: {condition: service_healthy}}
    healthcheck:
      test: [CMD, python, -c, "from urllib.request import urlopen; urlopen('http://127.0.0.1:8000/readyz')"]
      interval: 5s
      retries: 20

  # Plays the shop until there is a decision: docker compose -f deploy/compose.yml run shop
  shop:
    <<: *pslb
    profiles: [shop]
    command: simulate /examples/shop.toml --kafka kafka:9092 --topic events
    volumes: ["../examples:/examples:ro"]
    depends_on: {pslb: {condition: service_healthy}}

  prometheus:
    image: prom/prometheus:v2.53.3
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:11.3.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/pslb.json
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/pslb.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  kafka:
  state:
