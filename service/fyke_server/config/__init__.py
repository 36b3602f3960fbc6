"""What an operator can set, by flags or in a configuration file."""
