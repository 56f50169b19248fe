"""The benchmarks. `run.py` is the command, `groups` makes the tables and `probes` measures."""
