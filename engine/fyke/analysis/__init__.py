"""What is known of simulation patterns without a graph: their smallest form, and containment."""
