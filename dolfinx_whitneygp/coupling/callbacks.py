"""Adapters through which PETSc calls our methods."""

from __future__ import annotations

import weakref
from collections.abc import Callable

from petsc4py import PETSc

#: Takes x, the target of the product, and whether the matrix is transposed.
Product = Callable[[PETSc.Vec, PETSc.Vec, bool], None]


def weak(method: Callable[..., None]) -> Callable[..., None]:
    """A callback for PETSc that does not keep the method's object alive."""
    reference = weakref.WeakMethod(method)

    def call(*arguments: object) -> None:
        alive = reference()
        assert alive is not None
        alive(*arguments)

    return call


class Shell:
    """A product as PETSc's shell matrix."""

    def __init__(self, multiply: Product, transposed: bool) -> None:
        self._multiply = multiply
        self._transposed = transposed

    def mult(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y, self._transposed)

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._multiply(x, y, not self._transposed)
