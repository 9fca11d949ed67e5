"""A circuit's tasks in C, for Python's own queries and for `export` alike.

`lowering` turns a task's graph into `instructions`: loops over arrays. A `procedure` has those of
one task, as a table of integers beside the model's numbers. The C in `source` runs such tables, and
is the same for all models. So `library` compiles it once on a machine, and `calls` passes it rows.
"""
