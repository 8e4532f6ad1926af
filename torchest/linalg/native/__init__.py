"""Runs a recursion over a whole record as one native loop, generated from the step that runs eagerly.

`trace` runs the step once and records its arithmetic as a `graph` of scalars. `source` writes that as C++,
with several series to a vector and threads over the series. `build` compiles and caches it, and
`loop` calls it.
"""
