"""The circuit's programs, printed for other simulators.

`writer` chooses the format, and `description` has what all formats need.

C and FMU: `tasks` picks the tasks, `c` prints their tables beside the C of ``solve/native``, and
`fmu` wraps that source, with libraries from `binaries`.

SPICE, in the order of the work:

1. `pins` limits the pins' values, and `motion` takes the limit of short steps.
2. `system` traces the residual and the results with those, and `scalars` expands their arrays.
3. `elements` says which current flows into which node.
4. `netlist` writes each as R and G elements, with expressions from `dialect`.
5. `spice` adds the names and the notes.
"""
