"""Importing this loads all that a server will need."""

import fyke
import fyke_server.cli.serve
import fyke_server.cluster.app
import fyke_server.serve
import fyke_server.sinks.topic
import fyke_server.sources.kafka  # noqa: F401
from fyke.language.tables import grammar

fyke.warm_up()
grammar()
