"""Side-by-side measurements. ``python -m benchmarks`` runs them all and writes their docs page."""
