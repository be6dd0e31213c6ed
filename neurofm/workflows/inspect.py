import logging
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurofm.config.settings import PACKAGED, checked, presets
from neurofm.errors import InputError, joined, suggestion
from neurofm.outputs import PICTURES, OutputFile
from neurofm.workflows.arguments import Names

if TYPE_CHECKING:
    from neurofm.data.selection import StoredRecording
    from neurofm.models.settings import ModelConfig
    from neurofm.signal.recording import RecordingInfo

log = logging.getLogger(__name__)

_MEANINGS = {
    "size": "Saved numbers; for a preset, its backbone's weights, by default on 22 channels.",
    "last_scores": "The latest value of each measure in its run's metrics.csv.",
}


@checked
def inspect(
    path: str | Path,
    *,
    subjects: Names | None = None,
    split: str | None = None,
    verify: bool = False,
    plot: str | Path | None = None,
    recording: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Describe shards, a model or a task.

    Args:
        path: A folder of shards, a model or run folder, a model's preset or YAML file, or a
            task's preset.
        subjects: Only these subjects.
        split: Only this split.
        verify: Also check every byte of the shards against its checksum.
        plot: Draw a recording's traces and spectrum into this .png, .pdf or .svg file.
        recording: Draw the first whose path holds this text. By default, the first of all.
        overwrite: Replace the drawing.

    Returns:
        For shards, their `recordings`, the `skipped` files and the `recipe`. For a model, every
        setting, their `meanings` and its `size`; and for a trained one its input, its `last_scores`
        and the subjects that it has seen.

    Example:
        >>> neurofm.inspect("simpleconv")["model"]["finetuning"]["epochs"]
        50
    """
    if Path(path).name == "config.yaml" and Path(path).with_name("model").is_dir():
        path = Path(path).parent
    if (verify or plot or subjects or split) and (path in presets("task") or _is_model(path)):
        log.warning("--verify, --plot, --subjects and --split are for shards, and are not used.")
    if recording and not plot:
        log.warning("--recording chooses what --plot draws, and is not used without it.")
    if path in presets("task") and not Path(path).exists():
        from neurofm.signal.tasks import load_task

        task = load_task(path)
        return {"task": task.model_dump(mode="json"), "meanings": task.meanings("task.")}
    if _is_model(path):
        return _describe_model(path)
    if "://" not in str(path) and not any(Path(path).glob("index.*")):
        problem = "holds neither shards nor a model" if Path(path).exists() else "does not exist"
        hint = "" if "/" in str(path) else f" {suggestion(str(path), presets('model'))}"
        if Path(path).is_file():
            hint = " To look at a recording, run prepare on it first."
        raise InputError(f"{path} {problem}. Give a folder of shards, a run, or a preset.{hint}")

    from neurofm.data.selection import containing, select
    from neurofm.data.store.reader import Store
    from neurofm.migrate import may_be_shifted

    store = Store(path)
    if verify:
        store.verify()
    items = select([store], subjects, split)
    infos = [store.stored_info(item.number) for item in items]
    shifted = [info.path for info in infos if verify and may_be_shifted(info, store.recipe)]
    if shifted:
        log.warning(
            "An earlier neurofm may have stored channels shifted in time, in these long files of "
            "mixed rates: %s. Run prepare with --overwrite.",
            joined(shifted),
        )
    if plot:
        _draw(containing(items, recording or ""), Path(plot), overwrite)
    return {
        "recordings": [_describe(*each, verify) for each in zip(items, infos, strict=True)],
        "skipped": store.skipped(),
        "other_files": store.skipped(recordings=False),
        "verified": verify,
        **({"may_be_shifted": shifted} if verify else {}),
        "recipe": store.recipe.model_dump(mode="json", exclude_defaults=True),
    }


def _is_model(path: str | Path) -> bool:
    if (Path(path) / "index.sqlite").exists():
        return False
    runs = any(
        (Path(path) / name).exists()
        for name in ("config.json", "model", "metrics.csv", "last.ckpt")
    )
    named = path in presets("model") or path in PACKAGED or str(path).startswith("hf:")
    endings = (".yaml", ".yml", ".bin", ".pt", ".pth", ".safetensors", ".ckpt")
    return runs or named or Path(path).suffix in endings


def _describe_model(path: str | Path) -> dict[str, Any]:
    from neurofm.checkpoints.spec import load_spec

    model = load_spec(path, trust_code=True)  # no code of a user's is built, so none runs
    if not (saved := model.checkpoint):
        meanings = model.config.meanings("model.") | _MEANINGS
        return {"model": model.spec(), "size": count_weights(model.config), "meanings": meanings}

    from neurofm.results.curves import last_scores

    found = saved.metadata.model_dump(mode="json", exclude={"seen": {"fingerprints", "marks"}})
    runs = (each for each in saved.file.parents[:3] if (each / "config.yaml").is_file())
    in_run = saved.file.name == "last.ckpt" or saved.folder.name == "model" or saved.metadata.step
    run = next(runs, None) if in_run and saved.file.stem in ("last", "model") else None
    return found | {
        "size": sum(each.size for each in saved.arrays().values()),
        "last_scores": last_scores(run, saved.metadata.step) if run else {},
        "meanings": saved.metadata.meanings() | _MEANINGS,
    }


def count_weights(config: "ModelConfig") -> int | None:
    """The weights of a built-in network that has pretraining. The others' depend on their task."""
    if config.KIND == "classical":
        return None
    from neurofm.objectives.choosing import bare_backbone

    network = config.as_network().network
    if not network.has_backbone or ":" in network.type:
        return None
    return sum(each.numel() for each in bare_backbone(config.as_network()).parameters())


def _draw(item: "StoredRecording", file: Path, overwrite: bool) -> None:
    from neurofm.reporting.recording import recording_figure
    from neurofm.reporting.style import save_figure

    output = OutputFile(file, PICTURES, overwrite=overwrite)
    recording = item.recording()
    info, (_, signal) = recording.info, next(recording.blocks())
    unit = "s.d." if item.store.recipe.zscore else "µV" if info.modality == "eeg" else "units"
    channels, title = (*info.channels, *info.eog), f"{info.dataset}: {info.path}"
    with output.writing():
        save_figure(recording_figure(signal, info.sfreq, channels, info.bads, title, unit), file)


def _describe(item: "StoredRecording", info: "RecordingInfo", verify: bool) -> dict[str, Any]:
    """Older shards would have to be read whole for their faults, which only `verify` does."""
    from neurofm.signal.quality import Verdict

    events = dict(sorted(Counter(event.name for event in info.events).items()))
    is_known = verify or item.store.holds_quality(item.number)
    verdict = quality.verdict if is_known and (quality := item.quality()) else Verdict()
    return {
        **info.model_dump(mode="json", exclude={"events", "positions", "spans"}),
        "bads": list(dict.fromkeys([*info.bads, *verdict.bads])),
        "faults": verdict.faults if is_known else None,
        "unusable": verdict.unusable,
        "events": events,
    }
