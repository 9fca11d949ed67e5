"""The fine solvers behind the tests and benchmarks. They play the user's part."""
