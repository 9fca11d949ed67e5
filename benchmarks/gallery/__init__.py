"""Plain FEniCSx scripts, each with three statements added: `Physics`, `Dataset` and `record`.

Each has a function ``solve(rng)``, which draws its inputs and solves. `benchmarks.scripts` fits
their datasets and measures the models.
"""
