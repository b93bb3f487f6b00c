import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT

from hpcdual.config.loading import dump_config, load_config
from hpcdual.config.schema import Config
from hpcdual.errors import InputError

DATA = "data: {uniform: {n: 10}}\n"
BOMB = "a0: &a0 [x, x, x, x]\n" + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 12))


@pytest.fixture
def load(tmp_path):
    def load(text, *assignments):
        (tmp_path / "run.yaml").write_text(text)
        return load_config(tmp_path / "run.yaml", assignments)

    return load


@pytest.mark.parametrize(
    ("spelling", "number"), [("1e6", 10**6), ("100_000", 10**5), ("1.0e3", 1000), ("010", 10), ("'12'", 12)]
)
def test_numbers_are_numbers(load, spelling, number):
    config = load(f"data: {{uniform: {{n: {spelling}}}}}\nsolver: {{rtol: 1e-8}}\nmemory_per_rank: 1.5 GiB")
    assert (config.data.uniform.n, config.solver.rtol, config.memory_per_rank) == (number, 1e-8, 3 * 2**29)


def test_paths_names_and_overrides(load, tmp_path):
    config = load(
        "data: {file: a/b.csv, coordinates: [no, on], values: n}\npreconditioner: sqrt",
        "preconditioner.radius=2e-2",
        "kernel.nu=1",
    )
    assert (config.data.file, config.output) == (tmp_path / "a/b.csv", tmp_path / "results/run")
    assert (config.data.coordinates, config.data.values) == (("no", "on"), ("n",))
    assert (config.preconditioner.method, config.preconditioner.radius, config.kernel.nu) == ("sqrt", 0.02, 1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA + "regularisation: 1", "unknown key 'regularisation'; did you mean 'regularization'"),
        (DATA + "solver: {tol: 1e-8}", "solver: unknown key 'tol'; did you mean '[ra]tol'"),
        (DATA + "regularization: {persite: 1}", "did you mean 'per_site'"),
        (DATA + "trend: none\ntrend: linear", "line 3: the key 'trend' is given twice"),
        (DATA + "regularization: -1", "regularization: should be greater than or equal to 0"),
        (DATA + "regularization: .nan", "regularization"),
        (DATA + "kernel: {nu: true}", "kernel.nu: must be a number"),
        (DATA + "kernel: {length_scale: [1, 0]}", "kernel.length_scale: should be greater than 0"),
        (DATA + "preconditioner: lagrange\nsolver: cg", "gmres"),
        (DATA + "preconditioner: {kappa: 1}", "multiscale takes neighbors"),
        (DATA + "memory_per_rank: lots", "such as 4GB"),
        (DATA + "surface: {levels: 1}", "task: surface"),
        (DATA + "output: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("data: {uniform: {n: 1.5}}", "data.uniform.n"),
        ("trend: none", "data: this key is required"),
        ("data:\n\tfile: x", "line 2.*tabs"),
        (BOMB, "aliases"),
        ("data: " + "[" * 5000, "nested"),
        ("#" * 300_000, "larger than the limit"),
    ],
    ids=range(19),
)
def test_refusals_name_the_key(load, text, message):
    with pytest.raises(InputError, match=f"run.yaml.*{message}"):
        load(text)


LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(max_size=4),
    st.sampled_from(["auto", "cg", "1e-3"]),
)
KEYS = st.sampled_from([*Config.model_fields, "nu", "rtol", "method", "grid", "file", "n", "per_site"])


@given(
    changes=st.dictionaries(
        KEYS,
        st.recursive(
            LEAVES, lambda x: st.lists(x, max_size=2) | st.dictionaries(KEYS, x, max_size=2), max_leaves=4
        ),
        max_size=2,
    )
)
def test_any_config_is_refused_or_survives_a_round_trip(load, changes):
    try:
        config = load(yaml.safe_dump({"data": {"uniform": {}}} | changes))
    except InputError as error:
        assert "run.yaml" in str(error)
    else:
        paths = {"output", "shards"}
        assert load(dump_config(config)).model_dump(exclude=paths) == config.model_dump(exclude=paths)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/**/*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_configs_are_valid(path):
    assert load_config(path).task in ("fit", "surface", "study")
