"""Runs a filter's step over a record, as torch operations or as a native loop generated from them.

A `Filter` writes its equations on `Matrix` operands, which records them in a `graph`. `run` cuts that graph
into `stages`, and `routes` decides how each is computed. docs/architecture.md has an example.
"""
