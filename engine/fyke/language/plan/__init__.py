"""Turn bound clauses into a logical plan, and that into a physical plan. Start at `planner`."""
