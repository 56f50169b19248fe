"""A result's numbers survive saving and pickling, and a damaged file never passes for a result."""

import copy
import dataclasses
import json
import math
import pickle
import random
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import dolfinx_ddgoal as ddg
from dolfinx_ddgoal.presentation.io.json_types import from_json

from solver_tools import case_of, comm, solve_one

# Written by commit 9547b78 for the goal `uy` of gallery.gamma(), with rtol=3e-3 and subdomains=3.
RELEASED = Path(__file__).parents[1] / "data" / "released" / "result.json"
# Written by commit caa6e23 for `uy` and a peak of gallery.gamma(), with rtol=0.2 and subdomains=2.
SECOND = RELEASED.parent / "second"


@pytest.fixture(scope="module")
def result():
    solved = solve_one(case_of("gamma"), "uy", subdomains=3)
    return dataclasses.replace(solved, description=(*solved.description, ("data", "Took σ₀.")))


def assert_same_numbers(numbers, result):
    assert type(numbers) is ddg.ResultNumbers
    for field in dataclasses.fields(numbers):
        assert getattr(numbers, field.name) == getattr(result, field.name), field.name
    assert (str(numbers), numbers._repr_html_()) == (str(result), result._repr_html_())


def assert_holds(loaded, stored):
    """Every value of the JSON is in the loaded object."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            if isinstance(loaded, dict):
                assert_holds(loaded[int(key) if key.isdigit() else key], value)
            else:
                assert_holds(getattr(loaded, key), value)
    elif isinstance(stored, list):
        assert isinstance(loaded, tuple)
        for pair in zip(loaded, stored, strict=True):
            assert_holds(*pair)
    else:
        assert (type(loaded), loaded) == (type(stored), stored)


def edited(folder, change):
    content = json.loads(RELEASED.read_text())
    change(content)
    (folder / "result.json").write_text(json.dumps(content))
    return folder


@pytest.mark.mpi
def test_saved_numbers_load_bit_for_bit(result, shared_folder):
    result.save(shared_folder)
    assert_same_numbers(ddg.load(shared_folder), result)
    assert_same_numbers(ddg.load(str(shared_folder / "result.json")), result)


def test_an_unbounded_interval_loads(result, tmp_path):
    unbounded = dataclasses.replace(result, lower=-math.inf, upper=math.inf)
    unbounded.save(tmp_path)
    assert_same_numbers(ddg.load(tmp_path), unbounded)


@pytest.mark.mpi
def test_one_rank_alone_may_pickle_and_plot_the_numbers(result, tmp_path):
    if comm.rank == comm.size - 1:
        numbers = pickle.loads(pickle.dumps(result))
        assert_same_numbers(numbers, result)
        assert_same_numbers(pickle.loads(pickle.dumps(numbers)), result)
        figure = numbers.plot()
        figure.savefig(tmp_path / "numbers.png", dpi=30)
        plt.close(figure)
        assert len(figure.axes) == 3
        assert (tmp_path / "numbers.png").exists()


def test_copies_keep_the_fields(result):
    for twin in copy.copy(result), dataclasses.replace(result, name="twin"):
        assert type(twin) is ddg.Result
        assert twin.u is result.u


def test_numbers_say_that_they_have_no_fields():
    numbers = ddg.load(RELEASED)
    for name in ("u", "adjoint", "cell_error", "subdomain", "admissible_stress", "save"):
        assert not hasattr(numbers, name)
        with pytest.raises(ddg.DDGoalError, match=f"`{name}` needs the fields"):
            getattr(numbers, name)
    with pytest.raises(ddg.DDGoalError, match="needs the fields"):
        ddg.plot_error_map(numbers)
    with pytest.raises(AttributeError, match="no attribute 'lowr'"):
        _ = numbers.lowr


def loaded_whole(path):
    stored, loaded = json.loads(path.read_text()), ddg.load(path)
    for key in ("format", "ranks", "fields", "versions"):
        del stored[key]
    # Options are plain JSON, whose lists do not become tuples.
    assert loaded.options == stored.pop("options")
    assert_holds(loaded, stored)
    return loaded


def test_files_of_the_second_release_load_whole():
    linear, peak = (loaded_whole(SECOND / name) for name in ("linear.json", "peak.json"))
    assert linear.lower <= case_of("gamma").references["uy"].value <= linear.upper
    assert linear.includes_round_off and len(peak.location) == 2
    for loaded in linear, peak:
        assert loaded.description[0][0] in str(loaded)
        plt.close(loaded.plot())


def rewritten(folder, source, digits, **changes):
    def rounded(text):
        return float(f"{float(text):.{digits}g}")

    text = json.dumps(json.loads(source.read_text()) | changes)
    (folder / "result.json").write_text(json.dumps(json.loads(text, parse_float=rounded)))
    return folder


@pytest.mark.parametrize("source", [RELEASED, SECOND / "linear.json"], ids=["first", "second"])
def test_numbers_rounded_to_15_digits_give_no_narrower_interval(tmp_path, source):
    saved, loaded = ddg.load(source), ddg.load(rewritten(tmp_path, source, 15))
    for old, new in [(saved, loaded), *zip(saved.steps, loaded.steps, strict=True)]:
        assert old.lower - 2e-12 < new.lower < old.lower < old.upper < new.upper < old.upper + 2e-12
    assert loaded.property_1[0] < saved.property_1[0] < saved.property_1[1] < loaded.property_1[1]


def test_any_interval_survives_15_digits(tmp_path):
    rng = random.Random(0)
    for _ in range(300):
        centre = rng.choice([0, 1, -1, rng.uniform(-9, 9)]) * 10.0 ** rng.randint(-30, 30)
        radius = (abs(centre) or 1) * 10 ** rng.uniform(-16, 1)
        lower, upper = centre - radius * rng.random(), centre + radius
        derived = {"value": (lower + upper) / 2, "half_width": (upper - lower) / 2}
        loaded = ddg.load(rewritten(tmp_path, RELEASED, 15, lower=lower, upper=upper, **derived))
        assert loaded.lower <= lower <= upper <= loaded.upper


def test_rounding_excuses_no_alteration(tmp_path):
    lower = ddg.load(RELEASED).lower
    for digits, changed in (15, lower + 3e-12), (17, math.nextafter(lower, math.inf)):
        with pytest.raises(ddg.InputError, match="does not agree with lower and upper[.]"):
            ddg.load(rewritten(tmp_path, RELEASED, digits, lower=changed))
    with pytest.raises(ddg.InputError, match="only 10 of the 15 digits"):
        ddg.load(rewritten(tmp_path, RELEASED, 10))


def test_a_file_of_the_first_release_loads_whole():
    loaded = loaded_whole(RELEASED)
    assert loaded.lower <= case_of("gamma").references["uy"].value <= loaded.upper
    assert "up to round-off" in str(loaded)  # that release did not widen its intervals


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_windows_saved_again_loads(tmp_path, encoding):
    (tmp_path / "result.json").write_text(RELEASED.read_text(), encoding, newline="\r\n")
    assert_same_numbers(ddg.load(tmp_path), ddg.load(RELEASED))


def test_a_goal_that_was_keyed_by_a_number_loads(tmp_path):
    assert ddg.load(edited(tmp_path, lambda content: content.update(name=7))).name == "7"


def test_keys_of_later_versions_are_ignored(tmp_path):
    def add(content):
        content["novel"] = content["checks"]["novel"] = [1]

    assert_same_numbers(ddg.load(edited(tmp_path, add)), ddg.load(RELEASED))


def test_a_new_member_takes_its_default_from_an_older_file():
    @dataclasses.dataclass
    class Later:
        total: float
        place: tuple[float, ...] | None = None

    assert from_json(Later, {"total": 1}) == Later(1.0, None)
    assert from_json(Later, {"total": 1, "place": [2, "Infinity"]}) == Later(1.0, (2.0, math.inf))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guaranteed": "false"}, "guaranteed is 'false', but must be true or false"),
        ({"guaranteed": 1}, "guaranteed is 1"),
        ({"caveats": ["A sine."]}, "guaranteed, but has caveats"),
        ({"caveats": ""}, "caveats is '', but must be a list"),
        ({"lower": True}, "lower is True, but must be a number"),
        ({"lower": "391,2"}, "must be a number"),
        ({"lower": 10**400}, "too large"),
        ({"lower": 391.5}, "value does not agree"),
        ({"lower": 400.0}, "not an interval"),
        ({"lower": "NaN", "value": "NaN", "half_width": "NaN"}, "not an interval"),
        ({"property_1": [1.0]}, "a list of 2"),
        ({"eta": {"left": 1.0}}, "a key of eta"),
        ({"eta": {"0": 1.0}}, "different subdomains"),
        ({"steps": []}, "steps is empty"),
        ({"steps": [{}]}, r"steps\[0\].num_dofs is missing"),
        ({"checks": None}, "checks is None"),
        ({"format": True}, "not a result of dolfinx_ddgoal"),
        ({"format": 2}, "format 2, which is newer.*Upgrade"),
    ],
)
def test_an_altered_file_is_refused_by_name(tmp_path, changes, message):
    with pytest.raises(ddg.DDGoalError, match=message):
        ddg.load(edited(tmp_path, lambda content: content.update(changes)))


def test_no_number_of_the_first_release_may_be_missing(tmp_path):
    for key in json.loads(RELEASED.read_text()).keys() - {"format", "ranks", "fields", "versions"}:
        with pytest.raises(ddg.InputError, match=f"the key {key} is missing"):
            ddg.load(edited(tmp_path, lambda content, key=key: content.pop(key)))


def test_what_is_not_a_whole_result_is_refused(tmp_path):
    whole = RELEASED.read_bytes()
    twice = whole.replace(b'"guaranteed"', b'"guaranteed": false, "guaranteed"')
    foreign = [b"[]", b'{"lower": 1}', b"\x89PNG\xff", b"[" * 100_000]
    for content in [*(whole[:end] for end in range(0, len(whole) - 2, 97)), twice, *foreign]:
        (tmp_path / "result.json").write_bytes(content)
        with pytest.raises(ddg.InputError, match="result.json is (cut short|not a result)"):
            ddg.load(tmp_path)
    for nowhere in tmp_path / "absent", RELEASED.parents[1], None:
        with pytest.raises(ddg.InputError, match="Give the folder"):
            ddg.load(nowhere)


def test_the_version_is_that_of_the_project():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert ddg.__version__ == project["version"]
