"""Events from Kafka, each applied exactly once. docs/kafka.md explains the two modes."""
