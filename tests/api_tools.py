"""Lists what is public."""

import dataclasses
import inspect


def members(item):
    """The public names of a module, or of a class with those that it inherits from our classes."""
    if inspect.ismodule(item):
        defined = [name for name, own in vars(item).items() if inspect.getmodule(own) is item]
        names = getattr(item, "__all__", defined)
    elif inspect.isclass(item):
        ours = [base for base in item.__mro__ if base.__module__.startswith("dolfinx_ddgoal")]
        fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
        names = {*(name for base in ours for name in vars(base)), *(field.name for field in fields)}
    else:
        names = ()
    return sorted(name for name in names if not name.startswith("_"))


def walk(item, prefix=""):
    """Each public object by its dotted name. A field without a default gives `None`."""
    for name in members(item):
        yield prefix + name, (member := getattr(item, name, None))
        yield from walk(member, f"{prefix}{name}.")


def parameters(item):
    """A function's parameters, as in `x`, `x=1` and, if it is keyword-only, `*x=1`."""
    if not inspect.isfunction(item):
        return []
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        if p.name != "comm"
        else "*comm"
        for p in inspect.signature(item).parameters.values()
        if p.kind != p.VAR_KEYWORD
    ]
