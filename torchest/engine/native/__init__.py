"""Runs a stage as one native loop over the record, with threads over the series.

`unrolled` writes small matrices out entry by entry, and is built once for each stage. `interpreted` has
general matrix kernels that follow a list of instructions, so one build serves every stage and every size.
"""
