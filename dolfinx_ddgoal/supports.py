"""Supports that a `DirichletBC` cannot state. They go in `bcs`, beside any `DirichletBC`."""

__all__: list[str] = []
