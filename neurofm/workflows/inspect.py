from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

from neurofm.settings import checked, presets

if TYPE_CHECKING:
    from neurofm.data.recording import RecordingInfo


@checked
def inspect(path: str | Path, *, verify: bool = False) -> dict[str, Any]:
    """Describe shards or a model.

    Args:
        path: A folder of shards, a model or run folder, or a model's preset or YAML file.
        verify: Also check every byte of the shards against its checksum.

    Returns:
        For shards, their `recordings`, the `skipped` files and the `recipe`. For a model, every
        setting, and for a trained one its input and the subjects that it has seen.
    """
    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store

    if _is_model(path):
        from neurofm.decoders.model import load_model

        model = load_model(path)
        if model.checkpoint:
            return model.checkpoint.card.model_dump(mode="json", exclude={"seen": {"fingerprints"}})
        return {"model": model.spec()}
    store = Store(path)
    if verify:
        store.verify()
    return {
        "recordings": [_describe(item.info()) for item in select([store])],
        "skipped": store.skipped(),
        "recipe": store.recipe.model_dump(mode="json", exclude_defaults=True),
    }


def _is_model(path: str | Path) -> bool:
    if (Path(path) / "index.sqlite").exists():
        return False
    runs = any((Path(path) / name).exists() for name in ("config.json", "model", "metrics.csv"))
    return runs or path in presets("model") or Path(path).suffix in (".yaml", ".yml")


def _describe(info: "RecordingInfo") -> dict[str, Any]:
    events = dict(sorted(Counter(event.name for event in info.events).items()))
    return {
        **info.model_dump(mode="json", exclude={"events", "positions", "spans"}),
        "events": events,
    }
