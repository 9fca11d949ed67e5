"""Split an integrand into a polynomial of the field whose parameters factor out, and the rest."""

from __future__ import annotations

from typing import NamedTuple

from dolfinx_whitneygp.program.graph import DATA, INPUT, STATE, Graph

_MOST_PRODUCTS = 256  # beyond that, a few quadrature points are cheaper


class Split(NamedTuple):
    """A node as ``rest + sum of factor(inputs) * coefficient(data) * product of states``.

    Attributes:
        products: The coefficient of each ``(factor, states)``. The states are leaves, in order.
        rest: What does not have that form.
    """

    products: dict[tuple[int, tuple[int, ...]], int]
    rest: int

    @property
    def degree(self) -> int:
        """The most states in a product."""
        return max((len(states) for _, states in self.products), default=0)


def split(graph: Graph, roots: list[int], degree: int = 1) -> list[Split]:
    """Each root's parts. A product of a higher degree stays whole, and so keeps its sign."""
    one = graph.one
    zero = graph.zero
    parts: dict[int, Split] = {}

    def add(*terms: Split) -> Split:
        products: dict[tuple[int, tuple[int, ...]], int] = {}
        for term in terms:
            for key, coefficient in term.products.items():
                products[key] = graph("add", products.get(key, zero), coefficient)
        return Split(products, graph.sum(term.rest for term in terms))

    def multiply(node: int, a: int, b: int) -> Split:
        if graph.depends[a] & STATE:
            a, b = b, a
        left = parts[a]
        right = parts[b]
        if left.rest != zero or left.degree + right.degree > degree:
            return Split({}, node)
        if left.degree and right.rest != zero:
            return Split({}, node)
        products = [
            Split({(graph("mul", f, g), tuple(sorted(u + v))): graph("mul", c, d)}, zero)
            for (f, u), c in left.products.items()
            for (g, v), d in right.products.items()
        ]
        return add(*products, Split({}, graph("mul", a, right.rest)))

    def select(node: int, condition: int, a: int, b: int) -> Split:
        if parts[a].rest != zero or parts[b].rest != zero:
            return Split({}, node)
        terms = []
        for branch, side in ((a, 1), (b, -1)):
            for (factor, states), coefficient in parts[branch].products.items():
                if graph.depends[condition] == DATA:
                    coefficient = graph("select", condition, *(coefficient, zero)[::side])
                else:
                    factor = graph("select", condition, *(factor, zero)[::side])
                terms.append(Split({(factor, states): coefficient}, zero))
        return add(*terms)

    def simple(node: int) -> bool:
        return graph.depends[node] in (0, DATA, INPUT)

    def part(node: int) -> Split:
        name, *arguments = graph.nodes[node]
        if simple(node):
            factor, coefficient = (node, one) if graph.depends[node] == INPUT else (one, node)
            return Split({(factor, ()): coefficient} if node != zero else {}, zero)
        if name == "state":
            return Split({(one, (node,)): one}, zero)
        if name == "add":
            return add(*(parts[a] for a in arguments))
        if name == "mul":
            return multiply(node, *arguments)
        if name == "div" and simple(arguments[1]):
            inverse = graph("div", one, arguments[1])
            parts[inverse] = part(inverse)
            return multiply(node, inverse, arguments[0])
        if name == "select" and simple(arguments[0]):
            return select(node, *arguments)
        return Split({}, node)

    for node in graph.below(roots):
        found = part(node)
        parts[node] = found if len(found.products) <= _MOST_PRODUCTS else Split({}, node)
    return [parts[root] for root in roots]
