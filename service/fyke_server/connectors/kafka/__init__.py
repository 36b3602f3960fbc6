"""Connections to Kafka, with a deadline on every call. All use of aiokafka is here."""
