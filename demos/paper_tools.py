"""What the three demos of the paper's experiments share: arguments, tables and figures."""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.presentation import plots, rounding

comm = MPI.COMM_WORLD


def product(result):
    """The paper's half-width. Ours adds what the stress leaves unbalanced, and round-off."""
    return result.forward_error.total * result.adjoint_error.total / 2


def parse_arguments(description, **options):
    """The output folder, and one option for each `name=(default, help)`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", nargs="?", type=Path, default="output", help="where to write")
    for name, (default, meaning) in options.items():
        parser.add_argument(f"--{name}", type=type(default), default=default, help=meaning)
    return parser.parse_args()


def say(text=""):
    if comm.rank == 0:
        print(text, flush=True)


def save(figure, path):
    if comm.rank == 0:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    plt.close(figure)
    say(f"Wrote {path}")


def print_table(title, results, exact):
    """The columns of the paper's tables, then what it leaves out, for results by row label."""
    rows = [["", "e", "ẽ", "I_H", "I_HH2", "e ẽ / 2", "dofs", "iterations", "interval", "inside"]]
    for label, r in results.items():
        numbers = r.forward_error.total, r.adjoint_error.total, r.fe_value, r.I_HH2, product(r)
        inside = "yes" if r.lower <= exact <= r.upper else "NO"
        rows.append(
            [
                label,
                *(f"{number:.5g}" for number in numbers),
                str(r.num_dofs),
                str(r.iterations),
                rounding.interval(r.lower, r.upper),
                inside + (", guaranteed" if r.guaranteed else ""),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    say(f"\n{title} (I_ex = {exact:.8g})")
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


def compare_local_refinement(name, case, goal, folder, refine, **options):
    """Solve before and after `refine` with both recoveries; print the tables and save the plots.

    Returns:
        The results, by recovery and then by mesh: "uniform" and "locally refined".
    """
    problem = case.a, case.L, case.goals[goal]
    results = {}
    for recovery in "flux_free", "star":
        results[recovery] = pair = {
            label: ddg.solve(*problem, bcs=case.bcs, recovery=recovery, refine=levels, **options)
            for label, levels in {"uniform": None, "locally refined": refine}.items()
        }
        print_table(f'recovery="{recovery}"', pair, case.references[goal].value)
        before, after = pair.values()
        say(f"e ẽ / 2 is {product(before) / product(after):.2f} times smaller.")
        say(
            f"The coarse interfaces make up {after.forward_error.interface:.3g} of e "
            f"and {after.adjoint_error.interface:.3g} of ẽ."
        )

        figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
        for (bars, error_map), (label, result) in zip(axes.T, pair.items(), strict=True):
            e, adjoint_e = result.forward_error.total, result.adjoint_error.total
            plots.plot_subdomains(result, bars)
            bars.set(title=f"{label}: e = {e:.4g}, ẽ = {adjoint_e:.4g}", ylim=(0, 1.15))
            plots.plot_error_map(result, error_map)
        figure.suptitle(f'recovery="{recovery}"')
        save(figure, folder / f"paper_{name}_{recovery}.png")
    return results
