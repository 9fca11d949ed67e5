"""The fine solvers behind the demos, tests and benchmarks. They play the user's part."""
