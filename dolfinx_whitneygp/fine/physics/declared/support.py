"""Name what a form may not have, before it fails in some other library."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import dolfinx
import ufl
from ufl.algorithms import extract_type

_INSTEAD = "Or leave physics out, and add the solves as data."


def check_unknown(functions: Sequence[dolfinx.fem.Function]) -> None:
    """Raise ValueError unless the unknown's Functions share a mesh, and have plain elements."""
    for function in functions:
        if function.function_space.ufl_domain() != functions[0].function_space.ufl_domain():
            raise ValueError(
                "The Functions of u are on several meshes, and an unknown on a submesh is not "
                f"supported. Put them on one mesh. {_INSTEAD}"
            )
        if function.function_space.component():
            raise ValueError(
                "u is a part of another Function. Give the whole Function that the solver fills."
            )
        for element in _fields(function.ufl_element()):
            if kind := _unsupported(element):
                raise ValueError(
                    f"u has {kind}. That is not supported. Use another element. {_INSTEAD}"
                )


def check_forms(forms: Sequence[ufl.Form], mesh: dolfinx.mesh.Mesh) -> None:
    """Raise unless the forms are on the mesh, and read only Constants and Functions."""
    home = mesh.ufl_domain()
    for form in forms:
        if form.ufl_domains() != (home,):
            raise ValueError(
                "The form and the outputs must all be on the mesh of u. An integral over a submesh "
                "is not supported: mark its cells or facets, and use dx(marker) or ds(marker)."
            )
        for operator in extract_type(form, ufl.classes.BaseFormOperator):
            raise ValueError(
                f"The form has a UFL {type(operator).__name__}, which is not supported. Write it "
                f"as an expression. {_INSTEAD}"
            )
        for item in [*form.coefficients(), *form.constants()]:
            if not isinstance(item, dolfinx.fem.Function | dolfinx.fem.Constant):
                raise TypeError(
                    f"The form has a UFL {type(item).__name__} that holds no values. Use "
                    "fem.Function and fem.Constant."
                )
        for quantity in extract_type(form, ufl.classes.GeometricQuantity):
            if ufl.domain.extract_unique_domain(quantity) != home:
                raise ValueError(
                    f"The form's {type(quantity).__name__} is that of a submesh or another mesh, "
                    "which is not supported. Build it on the mesh of u."
                )


def _fields(element: ufl.AbstractFiniteElement) -> Iterator[ufl.AbstractFiniteElement]:
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _fields(part)
    else:
        yield element


def _unsupported(element: ufl.AbstractFiniteElement) -> str:
    """What kind of element it is, if no field may have it."""
    if element.is_quadrature:
        return "a quadrature element"
    if element.basix_element.interpolation_nderivs:
        return "an element with derivatives among its degrees of freedom"
    return ""
