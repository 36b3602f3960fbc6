"""This checkout of fyke against another one, the baseline.

    python -m benchmarks.baseline PYTHON [--part NAME] [--only PATTERN] [--workloads DIR] ...

PYTHON is an interpreter that has the baseline installed. Both interpreters run the measuring code
of this checkout, so that code may use only what both versions have.
"""
