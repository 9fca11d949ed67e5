"""A routine as instructions on addresses, which is what loops in C need.

Each number that is computed has an address. An operand is an array of addresses, or of floats if it
is constant, so slicing, stacking and broadcasting are no instructions at all. A negative address
stands for a constant among addresses.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_whitneygp.program.operations import ARRAYWISE, MOVES, Attribute, Shape, as_dot
from dolfinx_whitneygp.program.program import Node
from dolfinx_whitneygp.program.routine import Routine

#: The instructions along their operands' last axis.
REDUCTIONS = ("dot", "greatest", "least")


@dataclass(eq=False)
class Instruction:
    """One loop nest.

    Attributes:
        operation: An entrywise one; one of `REDUCTIONS`; ``"solve"``; or ``"given"``.
        operands: They broadcast against each other, except those of ``solve``.
        addresses: Those of its values, consecutive.
        extended: Whether it works in long double.
        stage: The routine's stage that it is in.
    """

    operation: str
    operands: list[np.ndarray]
    addresses: np.ndarray
    extended: bool
    stage: int


def is_constant(operand: np.ndarray) -> bool:
    """Whether an operand holds numbers, and not addresses."""
    return operand.dtype.kind == "f"


class Listing:
    """A routine's instructions, in an order in which they can be run.

    Attributes:
        instructions: The instructions.
        given: The addresses of each given array.
        results: The operand of each result.
        size: The number of addresses.
    """

    def __init__(self, routine: Routine) -> None:
        self.instructions: list[Instruction] = []
        self.given: dict[str, np.ndarray] = {}
        self.size = 0
        self._starts: list[int] = []
        self._constants: dict[str, int] = {}
        program = routine.program
        values: dict[int, np.ndarray] = {}
        extended: set[int] = set()
        for self._stage, indices in enumerate(routine.stages):
            for index in indices:
                node = program.nodes[index]
                operands = program.operands[index]
                inherited = node[0] != "narrow" and not extended.isdisjoint(operands)
                self._extended = inherited or node[0] == "extend"
                extended.update([index] * self._extended)
                values[index] = self._lowered(
                    node, [values[i] for i in operands], program.shapes[index]
                )
        self.results = {name: values[index] for name, index in routine.results.items()}

    def pooled(self, operand: np.ndarray) -> np.ndarray:
        """An operand as addresses, even if it is constant."""
        if not is_constant(operand):
            return operand
        keys = (value.hex() for value in operand.ravel().tolist())
        found = [self._constants.setdefault(key, -1 - len(self._constants)) for key in keys]
        return np.array(found, dtype=int).reshape(operand.shape)

    def plain(self, addresses: np.ndarray) -> np.ndarray:
        """The addresses, or the numbers if all are constants."""
        if is_constant(addresses) or (addresses >= 0).any():
            return addresses
        return np.array([float.fromhex(key) for key in self._constants])[-1 - addresses]

    def sources(self, operands: Iterable[np.ndarray]) -> list[Instruction]:
        """The instructions that operands read; once for each operand."""
        found = []
        for operand in (operand for operand in operands if not is_constant(operand)):
            owners = np.unique(np.searchsorted(self._starts, operand, side="right") - 1)
            found += [self.instructions[owner] for owner in owners if owner >= 0]
        return found

    def _lowered(self, node: Node, operands: list[np.ndarray], shape: Shape) -> np.ndarray:
        name = node[0]
        if name in ("number", "constant"):
            return np.asarray(node[1], float)
        if name == "given":
            self.given[node[1]] = self._add(name, [], shape)
            return self.given[node[1]]
        if name == "extend":
            return operands[0]
        if name in MOVES:
            if not all(map(is_constant, operands)):
                operands = list(map(self.pooled, operands))
            kernel = ARRAYWISE[name].kernel(tuple(node[-1]), shape)
            return self.plain(np.asarray(kernel(*(operand[None] for operand in operands))[0]))
        if name in ARRAYWISE:
            return self._arraywise(name, operands, tuple(node[-1]), shape)
        return self._add(name, operands, shape)

    def _arraywise(
        self, name: str, operands: list[np.ndarray], attribute: Attribute, shape: Shape
    ) -> np.ndarray:
        a = operands[0]
        b = operands[-1]
        if name in ("sum", "greatest", "least"):
            along = [np.moveaxis(a, attribute[0], -1)]
            return (
                self._add("dot", [*along, np.ones(1)], shape)
                if name == "sum"
                else self._add(name, along, shape)
            )
        if name in ("matmul", "pairwise_matmul"):
            return self._add("dot", as_dot(name, a, b), shape)
        if name == "running_max":
            return self._add("max", operands, shape)
        if name == "running_mean":
            kept = self._add("mul", operands[:2], shape)
            rest = self._add(
                "add", [np.ones(()), self._add("mul", [-np.ones(()), operands[1]], shape)], shape
            )
            return self._add("add", [kept, self._add("mul", [rest, b], shape)], shape)
        return self._add(name, operands, shape)

    def _add(self, operation: str, operands: list[np.ndarray], shape: Shape) -> np.ndarray:
        addresses = self.size + np.arange(math.prod(shape)).reshape(shape)
        addresses = np.asarray(addresses)
        self.instructions.append(
            Instruction(operation, operands, addresses, self._extended, self._stage)
        )
        self._starts.append(self.size)
        self.size += addresses.size
        return addresses
