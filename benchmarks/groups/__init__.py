"""Which measurements make up each table. Nothing here loads MPI, so that it can start MPI jobs.

Each module has `tables(bench)`, which yields each table as soon as it is measured.
"""
