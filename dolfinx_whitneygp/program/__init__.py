"""The one expression graph. Every formula that a circuit evaluates is a program of it.

`graph` builds and simplifies, `tracing` fills a graph by running NumPy code, and `derivative` adds
derivatives to it. A finished `program` is data. `routine` evaluates it with NumPy,
`circuit/solve/native` with C, and `circuit/export` prints it as SPICE.
"""
