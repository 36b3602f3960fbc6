"""Turn a query's text into a syntax tree. Start at `parser.parse`."""
