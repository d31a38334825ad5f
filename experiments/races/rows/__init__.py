"""The rows of the benchmark. Every module here is found by its name.

A module has `ROWS`, a mapping from a word to a function `(Options) -> Race`. The row is called
`module/word`, with hyphens for the module's underscores.
"""
