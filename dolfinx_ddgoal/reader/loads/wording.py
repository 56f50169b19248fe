"""The words in which a load was stated, which travel with its form to the model's description."""

from collections.abc import Iterator
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from dolfinx_ddgoal.reader.loads.loading import Loading
from dolfinx_ddgoal.reader.ufl import forms

_MARK = "_ddg_words"


def worded(form: ufl.Form, constant: fem.Constant, words: str) -> ufl.Form:
    """The form. A Constant of its own keeps the words, since sums and products make new forms."""
    setattr(constant, _MARK, (words, hash(form.integrals()[0].integrand())))
    return form


def described(loading: Loading) -> tuple[tuple[str, str], ...]:
    """An entry of the description, if any load has words."""
    sentences = []
    for L, subject in zip(loading.forms, loading.subjects, strict=True):
        integrands = [integral.integrand() for integral in forms.integrals_of(L, subject)]
        # A measure with several tags repeats its integrand.
        if phrases := [words for own in dict.fromkeys(integrands) for words in _phrases(own)]:
            rest = ["other terms"] * any(not any(_phrases(own)) for own in integrands)
            opening = f"{subject} is " if loading.cases else ""
            sentences.append(opening + "; plus ".join(phrases + rest))
    return (("loads", "; ".join(sentences)),) if sentences else ()


def _phrases(integrand: Any) -> Iterator[str]:
    for constant in sorted(extract_type(integrand, fem.Constant), key=fem.Constant.count):
        if hasattr(constant, _MARK):
            words, original = getattr(constant, _MARK)
            factor = _factor(integrand, original)
            if factor is None:
                yield f"an expression in {words}"
            else:
                yield words if factor == 1 else f"{factor:g} × {words}"


def _factor(integrand: Any, original: int) -> float | None:
    """The number by which the integrand with that hash has been multiplied, if that is all."""
    if hash(integrand) == original:
        return 1.0
    if isinstance(integrand, ufl.classes.Product):
        for number, rest in integrand.ufl_operands, integrand.ufl_operands[::-1]:
            is_number = isinstance(number, ufl.classes.RealValue | fem.Constant)
            if is_number and (factor := _factor(rest, original)) is not None:
                return factor * float(number)
    return None
