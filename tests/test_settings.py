import pytest

from neurofm.checkpoints.spec import load_spec
from neurofm.config.settings import presets
from neurofm.errors import InputError
from neurofm.signal.recipe import Recipe, load_recipe
from neurofm.signal.tasks import load_task
from neurofm.text import to_text

LOADERS = {"model": load_spec, "task": load_task, "recipe": load_recipe}
TASK = "paradigm: p300\nclasses:\n  no: [010]\n  yés: [1.0, on]\nwindow: [0, 8e-1]\n"


@pytest.mark.parametrize(("kind", "name"), [(k, name) for k in LOADERS for name in presets(k)])
def test_every_preset_loads_and_its_dump_loads_the_same(kind, name):
    loaded = LOADERS[kind](name)
    assert (
        LOADERS[kind](loaded.spec() if kind == "model" else loaded.model_dump(mode="json"))
        == loaded
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_in_yaml_stay_as_written(tmp_path, encoding):
    (tmp_path / "mine.yaml").write_bytes(TASK.replace("\n", "\r\n").encode(encoding))
    task = load_task(tmp_path / "mine.yaml")
    assert (task.name, task.window) == ("mine", (0, 0.8))
    assert task.classes == {"no": ("010",), "yés": ("1.0", "on")}


def test_a_file_extends_a_preset_and_finds_files_beside_it(tmp_path):
    (tmp_path / "slow.yaml").write_text("base: neurogpt\nband: [1, 30]")
    (tmp_path / "m.yaml").write_text(
        "base: neurogpt-tiny\nrecipe: slow.yaml\nnetwork: {n_chunks: 4}"
    )
    config = load_spec(tmp_path / "m.yaml", {"recipe.sfreq": 125}).config
    assert (config.name, config.network.n_chunks, config.network.gpt_width) == ("m", 4, 128)
    assert config.recipe == load_recipe("neurogpt").replace(band=(1, 30), sfreq=125)
    assert load_recipe("raw") == Recipe()


def test_a_tasks_classes_replace_those_of_its_base():
    assert list(load_task({"base": "left-right", "classes": {"x": 1, "y": 2}}).classes) == [
        "x",
        "y",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "base: neurogpt\nnetwork: {gpt_layer: 2}",
            "network: unknown key 'gpt_layer'. Did you mean 'gpt_layers'",
        ),
        ("base: neurogpt\nnetwrok: {}", "Did you mean 'network'"),
        ("base: neurogpt\npretraining: {lr: -1}", "pretraining.lr: input should be greater than 0"),
        ("base: neurogpt\npretraining: {lr: .nan}", "pretraining.lr"),
        ("base: neurogpt\nnetwork: {gpt_heads: 7}", "must divide gpt_width"),
        ("base: neurogpt\nrecipe: {band: [40, 4]}", "from low to high"),
        ("base: neurogtp", "Did you mean 'neurogpt'"),
        ("base: m.yaml", "its own base"),
        ("recipe: raw", "'network' is missing"),
        ("name: a\nname: b", "line 2 is not valid YAML: 'name' is repeated"),
        ("network:\n\ttype: neurogpt", "Indent with spaces"),
        ("- a list", "must hold lines of 'key: value'"),
        ("name: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ],
)
def test_a_wrong_setting_names_its_key_and_cause(tmp_path, text, message):
    (tmp_path / "m.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_spec(tmp_path / "m.yaml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("word", ["Zoé", "µV", "€5", "Жизнь", "℃"])
def test_a_short_text_keeps_its_letters(encoding, word):
    content = f"onset\tlabel\n1\t{word}\n2\t{word}".encode(encoding, "replace")
    assert to_text(content) == content.decode(encoding)
