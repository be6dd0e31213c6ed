"""What earlier releases stored, brought to today's form. No other file knows of those forms.

Models and resume state:
    1. The first.
    2. Channels have positions, and a resume state holds its model and counts its shards.
    3. The data that a model has seen have marks.
    4. Each head has an input of its own, weights are named `backbone.*` and `heads.N.*`, and an
       output folder lists its files.

Shards and results have only gained optional tables and columns.
"""

import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurofm.files import file_digest, holds, is_sealed

if TYPE_CHECKING:
    import pandas as pd

    from neurofm.signal.recipe import Recipe
    from neurofm.signal.recording import RecordingInfo

VERSION = 4
"""Of models and of resume state."""

_OLD_BLOCK_VALUES = 2**24
_NOT_WEIGHTS = ("alignment", "before", "after", "whitener", "codes", "target", "threshold")
_NO_PREFIX = ("neurogpt", "bfm", "simpleconv", "spdnet", "cvep-cnn")  # the others' had one
_OLD_CLASSIFIER, _CLASSIFIER = "objective.network.", "objective.model."


def upgraded_metadata(values: Mapping[str, Any]) -> dict[str, Any]:
    """A model's `config.json`."""
    if values.get("version", VERSION) >= VERSION:
        return dict(values)
    from neurofm.preprocessing.input_spec import InputSettings, with_band
    from neurofm.signal.electrodes import standard_positions
    from neurofm.signal.tasks import Task, extent

    model, channels = values["model"], values.get("channels") or ()
    shared = {
        "alignment": model.get("alignment", {}),
        "channels": channels,
        "positions": values.get("positions")
        or [standard_positions().get(name, (0, 0, 0)) for name in channels],
        "estimated": values.get("estimated", ()),
    }
    heads = [{**values["head"], "recipe": model["recipe"], **shared}] if values.get("head") else []
    for task in map(Task.model_validate, () if heads else values.get("tasks", ())):
        own = {key: model[key] for key in ("name", "recipe", "bands")}
        recipe = with_band(InputSettings.model_validate(own), task)
        _, n_times = extent(task.window or (0, 0), not task.is_tiled, values["sfreq"])
        name = unique_name(task.name, [head["task"].name for head in heads])
        heads.append(
            {"task": task.replace(name=name), "recipe": recipe, "n_times": n_times, **shared}
        )
    kept = {key: values[key] for key in ("format", "model", "step", "seen") if key in values}
    return kept | {"heads": heads, "is_fitted": bool(values.get("head"))}


def upgraded_results(table: "pd.DataFrame") -> "pd.DataFrame":
    """A `results.csv`. Before it had the column `twin`, a model's name told its twin's."""
    if "twin" in table:
        return table
    twins = table["model"].str.replace(":pretrained", ":scratch")
    return table.assign(twin=twins.where(twins != table["model"], ""))


def unique_name(name: str, taken: Sequence[str]) -> str:
    """A head's name, with a number if another head has it."""
    names = [name, *(f"{name}-{number + 2}" for number in range(len(taken)))]
    return next(each for each in names if each not in taken)


def upgraded_name(name: str, network_type: str) -> str:
    """The name of a network's saved array, from before version 4."""
    first, _, rest = name.partition(".")
    if first in (*_NOT_WEIGHTS, "calibration", "heads", "pooling"):
        return name
    if first == "head":
        return f"heads.0.{rest}"
    return f"backbone.{name if network_type in _NO_PREFIX else rest}"


def upgrade_state(state: dict[str, Any], where: Path) -> None:
    """Change a resume state in place. Its stamp then says which version it was `saved_as`."""
    stamp = state["neurofm"]
    if stamp["version"] >= VERSION:
        return
    stamp["saved_as"], stamp["version"] = stamp["version"], VERSION
    model = stamp.get("model") or _model_of_version_1(state, where)
    metadata = json.loads(model["metadata"])
    rename = {
        old.replace(_OLD_CLASSIFIER, _CLASSIFIER): (
            new if old in (_OLD_CLASSIFIER, "objective.heads.") else "backbone."
        )
        for old, new in model["rename"].items()
    }
    stamp["model"] = model | {"rename": rename}
    upgrade_training_state(state, metadata["model"]["network"]["type"])
    tuning = json.loads(stamp.get("identity", "{}")).get("model", {}).get("finetuning")
    if tuning and state.get("lr_schedulers"):
        # A head that knew its task has trained at a lower rate than the settings give.
        stamp["knew_task"] = tuning["lr"] not in state["lr_schedulers"][0]["base_lrs"]


def upgrade_training_state(state: dict[str, Any], network_type: str) -> None:
    """Rename, in place, the weights in any checkpoint of Lightning's from before version 4."""

    def renamed(name: Any) -> Any:
        if isinstance(name, str) and name.startswith(_OLD_CLASSIFIER):
            return _CLASSIFIER + upgraded_name(name.removeprefix(_OLD_CLASSIFIER), network_type)
        return name

    def rename_keys(named: dict[Any, Any]) -> None:
        for name in list(named):
            named[renamed(name)] = named.pop(name)

    rename_keys(state.get("state_dict", {}))
    for optimizer in state.get("optimizer_states", ()):
        rename_keys(optimizer["state"])
        for group in optimizer["param_groups"]:
            group["params"] = [renamed(name) for name in group["params"]]
    if "Validation" in (callbacks := state.get("callbacks", {})):
        callbacks["Patience"] = callbacks.pop("Validation")
        rename_keys(callbacks["Patience"]["weights"])


def seen_in_checkpoint(state: Mapping[str, Any]) -> Mapping[str, Any]:
    """Whom a checkpoint from before version 4 has seen. It lay beside the weights."""
    return state.get("seen", {} if "identity" in state.get("neurofm", ()) else {"unnamed": True})


def _model_of_version_1(state: Mapping[str, Any], where: Path) -> dict[str, Any]:
    """Version 1 holds the model's settings, but not its subjects, its alignment or its codes."""
    from neurofm.signal.tasks import extent

    identity = json.loads(state["neurofm"]["identity"])
    model = {"name": where.resolve().parent.name, **identity["model"]}
    recipe, alignment, head = model["recipe"], model["alignment"], None
    if task := identity.get("task"):
        rename = {_OLD_CLASSIFIER: ""}
        needs_more = alignment["method"] or alignment["zscore"] or recipe["eog"]
        if not (needs_more or task["paradigm"] == "cvep" or model["network"]["type"] == "spdnet"):
            closed = task["paradigm"] != "recording"
            head = {"task": task, "n_times": extent(task["window"], closed, recipe["sfreq"])[1]}
    else:
        # A user's objective names its backbone freely. It is the part with most of the training.
        sizes = Counter[str]()
        for name, moments in state["optimizer_states"][0]["state"].items():
            sizes[name.split(".")[1]] += moments["exp_avg"].numel()
        part = "backbone" if "backbone" in sizes else sizes.most_common(1)[0][0]
        rename = {f"objective.{part}.": ""}
    metadata = {"version": 1, "model": model, "channels": recipe["channels"], "head": head}
    metadata["seen"] = {"unnamed": True}
    return {"metadata": json.dumps(metadata), "rename": rename, "arrays": {}}


def is_of_version_1(stamp: Mapping[str, Any]) -> bool:
    """Such a resume state holds only part of its model, and did not count its shards."""
    return stamp.get("saved_as") == 1


def rewind_uncounted(stores: Sequence[Any], is_as_it_was: Callable[[], bool]) -> None:
    """Rewind each store until the data's hash is the one that its run began with."""
    for store in stores:
        for n_shards in range(whole := store.n_shards, 0, -1):
            store.keep_first(n_shards)
            if is_as_it_was():
                return
        store.keep_first(whole)


def kept_faults(stamp: Mapping[str, Any]) -> bool:
    """A run that began before quality was measured has trained on every fault, and goes on so."""
    return bool(json.loads(stamp["identity"]).get("keep_faults", True))


def changed_by_upgrading(stamp: Mapping[str, Any], identity: Mapping[str, Any]) -> set[str]:
    """The settings in which a resumed run may differ, as an earlier release resolved them."""
    ignored_band = is_of_version_1(stamp) and identity.get("task", {}).get("band")
    return {"model.recipe.band"} if ignored_band else set()


is_headless_config = holds(
    # Version 1's config.yaml has no header, but ends in its command's last arguments.
    rb"\nout: .*\nwandb_model: \w+\s*\Z"
    rb"|\nout: .*\nseeds: \d+\r?\n(fold_seed: \d+|recording: .*\nat: \S+)\s*\Z",
    within=2**22,
)


def _is_config(path: Path) -> bool:
    return holds(rb"\A# neurofm wrote this in ")(path) or is_headless_config(path)


def _are_saved_weights(path: Path) -> bool:
    config = path.with_name("config.json")
    if holds(b'"neurofm_recipe"', 2**24)(config):  # an export for Chronos
        return holds(rb'"shared\.weight"', 2**20)(path)
    return path.is_file() and holds(file_digest(path).encode(), at_end=True)(config)


def _is_run_id(path: Path) -> bool:
    """One of ours, or one that W&B has a run for beside it."""
    text = path.read_text("latin-1") if path.is_file() and path.stat().st_size < 256 else ""
    runs = (each.name.rpartition("-")[2] for each in path.parent.glob("wandb/*run-*"))
    return holds(rb"\A[0-9a-f]{8}\Z")(path) or text.rpartition("-")[2] in runs


_HEADERS = {
    "metrics": rb"step(\n\Z|,(accuracy|pearson_r)\r?\n1,\S+\s*\Z|,[^\n]*,samples_per_second,)",
    "changes": rb"step,setting,before,after\n",
    "devices": rb"step,device,count,precision,",
    "trials": rb"pool,dataset,task,subject,session,trial,",
    "folds": rb"pool,task,protocol,target_data,fold,",
    "pretraining": rb"step,[^\n]*samples_per_second",
    "forecasts": rb"model,path,channel,time,truth,",
    "summary": rb"model,[^\n]*,mean_rank\n",
    "edges": rb"from,to,difference,significant_in,",
    "nodes": rb"channel,significant_in,",
    "subjects": rb"subject,atm-svm,csp-svm,q,",
    "manifest": rb"path,subject,session,mains,corpus,simulated\r?\n",
    "*": rb"dataset,task,model,protocol,target_data,",
}
_SIGNATURES: dict[str, Callable[[Path], bool]] = {
    **{f"{name}.csv": holds(rb"\A" + header) for name, header in _HEADERS.items()},
    "config.yaml": _is_config,
    "wandb-id.txt": _is_run_id,
    "last.ckpt": holds(rb"\APK.*\0neurofm.{1,64}\0identity", within=2**25),
    "README.md": is_sealed,
    "config.json": holds(rb'"format": "neurofm-model"|"neurofm_recipe"', 2**24),
    "generation_config.json": holds(rb'"transformers_version"'),
    "model.safetensors": _are_saved_weights,
    "*.html": holds(rb"<title>neurofm report</title>"),
    "shard-*[0-9].tar": holds(
        rb'\A[0-9a-f]{20}_\d+_\d+\.json\0|\{"format_version": \d+, "start"', 1024
    ),
    "index.*-journal": holds(rb"\A(\xd9\xd5\x05\xf9|\0{8}|\Z)"),  # SQLite's
    "index.*": holds(rb"\ASQLite format 3.*CREATE TABLE store \(version INTEGER, recipe TEXT"),
    "sim*.edf": holds(rb"X simulated ", within=256),
}


def is_unlisted_output(path: Path) -> bool:
    """Whether neurofm wrote a file, in a folder from before those listed their files."""
    signature = next(
        (each for key, each in _SIGNATURES.items() if fnmatchcase(path.name, key)), None
    )
    return bool(signature and signature(path))


def may_be_shifted(info: "RecordingInfo", recipe: "Recipe") -> bool:
    """Whether an earlier reader, which worded its note otherwise, may have read this in blocks.

    A recipe hides the file's own size, so under one any recording of five minutes counts.
    """
    n_values = info.n_samples * (len(info.channels) + len(info.eog) + len(info.ignored))
    long = n_values > _OLD_BLOCK_VALUES if recipe.is_raw else info.n_samples > 300 * info.sfreq
    noted = any(note.endswith("the slower ones were upsampled") for note in info.notes)
    return long and noted
