"""Importing this loads all that a server will need."""

import fyke
import tests.support.store  # noqa: F401
from fyke.language.parse.parser import grammar

fyke.warm_up()
grammar()
