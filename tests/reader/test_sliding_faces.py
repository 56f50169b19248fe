"""The directions that sliding faces get, and what is refused."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.gallery.bending import bent
from dolfinx_ddgoal.gallery.regions import boundary_measure
from dolfinx_ddgoal.reader import read_model

from curved_tools import Body
from sliding_tools import Tube, rotation, sliding
from solver_tools import comm

pytestmark = pytest.mark.mpi
CENTRE = np.array([3.0, -2.0, 5.0])


def read(body, *bcs):
    return read_model(body.a, 0, [], bcs=bcs)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("kind", ["plane", "cylinder", "sphere"])
def test_the_default_direction_is_the_true_normal(kind, order):
    turn, keeps = (
        rotation(3, seed=1),
        {"plane": [1, 0, 0], "cylinder": [1, 1, 0], "sphere": [1] * 3},
    )

    def wrap(x):
        point = np.array([1 + 0 * x[0], x[1] - 0.5, x[2] - 0.5])
        part = point * np.array(keeps[kind])[:, None]
        return (
            turn @ (point - part + (1 + x[0]) * part / np.linalg.norm(part, axis=0))
            + CENTRE[:, None]
        )

    def radius(x):
        return (x - CENTRE) @ turn * keeps[kind] @ turn.T

    body = Body(bent(mesh.create_unit_cube(comm, 1, 4, 4), order, wrap))
    face = boundary_measure(body.msh, lambda x: np.linalg.norm(radius(x.T), axis=1) < 1 + 1e-9)
    model = read(body, sliding(face))
    x, table = wrap(np.random.default_rng(0).random((3, 5))).T, model.cells.directions
    found = table.at(np.array([1]), (x - model.shift - table.centre[1])[None])[0]
    assert np.abs(np.cross(found, radius(x))).max() < 1e-11 < np.abs(found).max()
    assert f"free in {3 - (kind == 'cylinder')} rigid motions" in dict(model.description)["bodies"]


def test_the_description_and_the_picture_show_the_supports():
    pytest.importorskip("matplotlib").use("Agg")
    tube = Tube()
    result = ddg.solve(tube.a, tube.L, tube.L, bcs=tube.bcs)
    said = dict(result.description)
    assert said["bodies"] == "1, fixed by its supports"
    assert "sliding, with no motion along the radius from (0, 0)" in said["supports"]
    assert said["supports"].count("along the normal") == 2
    ax = ddg.plot_model(result)
    if comm.rank == 0:
        legend = ax.get_legend() or ax.figure.legends[0]
        assert sum("sliding" in text.get_text() for text in legend.get_texts()) == 3


def test_a_circle_is_recognised_after_mending_but_an_octagon_is_not():
    tube = Tube(n=6, angle=np.pi)
    x = tube.msh.geometry.x
    x[np.linalg.norm(x.T[:2] - tube.wrap(np.array([[1.0], [1 / 12]])), axis=0) < 1e-9] *= 0.97
    assert "radius from (0, 0)" in dict(read(tube, tube.bcs[0]).description)["supports"]
    polygon = Tube(order=1, n=4, angle=np.pi)
    with pytest.raises(ddg.InputError, match="no evident direction"):
        read(polygon, polygon.bcs[0])


def test_a_face_with_no_evident_direction_asks_for_one():
    tube = Tube()
    tube.msh.geometry.x[:, 0] *= 1.2
    with pytest.raises(ddg.InputError, match="no evident direction.*Pass `direction`"):
        read(tube, sliding(tube.sleeve))
    model = read(tube, sliding(tube.sleeve, (tube.x[0] / 1.44, tube.x[1])))
    assert dict(model.description)["bodies"] == "1, fixed by its supports"


@pytest.mark.parametrize(
    ("direction", "error", "words"),
    [
        (lambda body: body.n, ddg.UnsupportedError, "would lock"),
        (lambda body: body.x / ufl.sqrt(body.x**2), ddg.UnsupportedError, "do not normalise"),
        (lambda body: (body.x[0] ** 3, 1), ddg.UnsupportedError, "degree 2 or less"),
        (lambda body: (body.x[0] - 0.3, 0), ddg.UnsupportedError, "vanishes"),
        (lambda body: (0, 0), ddg.InputError, "is zero"),
        (lambda body: (np.nan, 1), ddg.InputError, "NaN"),
        (lambda body: (0, 0, 1), ddg.InputError, "2 components"),
        (lambda body: 1, ddg.InputError, "not a vector"),
        (lambda body: "z", ddg.InputError, "not a vector"),
    ],
)
def test_bad_directions(direction, error, words):
    body = Body(mesh.create_unit_square(comm, 2, 2))
    with pytest.raises(error, match=words):
        read(body, sliding(body.side(1), direction(body)))


def test_other_refusals():
    body = Body(mesh.create_unit_square(comm, 2, 2))
    with pytest.raises(ddg.InputError, match="boundary facets"):
        sliding(body.dx)
    with pytest.raises(ddg.InputError, match="scalar unknown"):
        read(Body(body.msh, scalar=True), sliding(body.side(0)))
    L = body.v[0] * body.dx
    with pytest.raises(ddg.InputError, match="free to move"):
        ddg.solve(body.a, L, L, bcs=[sliding(body.side(1))])
    for options in {"recovery": "eet"}, {"refine": {0: 1}}:
        with pytest.raises(ddg.UnsupportedError, match="liding supports"):
            ddg.solve(body.a, L, L, bcs=[sliding(body.side(0))], **options)
