"""Words for the goals that our helpers return as plain forms."""

from typing import Any

import numpy as np
import ufl

from dolfinx_ddgoal.kernels.arrays import Floats
from dolfinx_ddgoal.reader import messages
from dolfinx_ddgoal.reader.loads.loading import ByLoad, Loading

# What `goals.mean` calls its expression. The report then quotes the integrand.
UNNAMED = "the given expression"
_KEY = "dolfinx_ddgoal words"
_ENTITIES = {"cell": "cells", "exterior_facet": "facets", "interior_facet": "inner facets"}


def worded(form: ufl.Form, words: str) -> ufl.Form:
    """The form. A sum or a multiple of it is another goal, and does not inherit the words."""
    form._cache[_KEY] = words  # UFL sets this dict aside for other libraries
    return form


def words_for(goal: Any, loading: Loading) -> str:
    """What a form means, if a helper made it or it is a load. Otherwise nothing."""
    form = goal.form if isinstance(goal, ByLoad) else goal
    if isinstance(form, ufl.Form) and _KEY in form._cache:
        return form._cache[_KEY]
    for load, subject in zip(loading.forms, loading.subjects, strict=True):
        if load is form:
            if loading.cases:
                return f"the work of {subject} on this case's solution"
            return "the compliance: the work of the load"
    return ""


def region(measure: ufl.Measure) -> str:
    """As in "the facets tagged 1 and 2"."""
    tags, entities = measure.subdomain_id(), _ENTITIES.get(measure.integral_type(), "region")
    if isinstance(tags, str):
        return "the whole boundary" if entities == "facets" else f"all {entities}"
    return f"the {entities} tagged {messages.listing(np.atleast_1d(tags).tolist())}"


def direction(unit: Floats) -> str:
    """An axis by its name, or else the vector."""
    (axes,) = np.nonzero(unit)
    if len(axes) > 1:
        return messages.vector(unit)
    return "−" * bool(unit[axes[0]] < 0) + "xyz"[axes[0]]
