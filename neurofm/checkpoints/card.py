"""A model's card: a README in the Hub's form, with its data, its scores and its limits."""

from collections.abc import Iterator, Mapping

from neurofm.models.metadata import ModelMetadata
from neurofm.preprocessing.input_spec import InputSpec
from neurofm.signal import Array
from neurofm.signal.recipe import Band

CARD = "README.md"
_LICENCES = {
    "eegmmidb": "ODC-By 1.0 (PhysioNet; Schalk et al. 2004)",
    "eegmat": "ODC-By 1.0 (PhysioNet; Zyma et al. 2019)",
    "muse": "BSD-3-Clause (NeuroTechX's EEG notebooks)",
    "kalunga2016": "CC0 1.0 (Kalunga et al. 2016)",
    "thielen2021": "CC0 1.0 (Thielen et al. 2021)",
}
_UNSCORED = (
    "None is recorded. `neurofm benchmark` scores it beside the controls, and `neurofm push "
    "--results` puts those tables here."
)


def card_text(metadata: ModelMetadata, arrays: Mapping[str, Array], scores: str = "") -> str:
    """The card as Markdown. `scores` is the Markdown of a benchmark's report."""
    config = metadata.model
    kind = config.as_network().network.type if config.KIND == "network" else "classical"
    size = sum(each.size for each in arrays.values())
    parts = [
        "---\nlibrary_name: neurofm\ntags: [eeg]\n---",
        f"# {_code(config.name)}",
        f"An EEG model of the kind {_code(kind)}, with {size:,} saved values. neurofm opens this "
        "folder wherever it takes a model.",
        "## Input and output",
        "\n".join(f"- {line}" for line in _usage(metadata)),
        "## Data",
        *_data(metadata),
        "## Scores and controls",
        scores.strip() or _UNSCORED,
        "## Limits",
        "\n".join(f"- {line}" for line in _limits(metadata)),
    ]
    return "\n\n".join(parts) + "\n"


def _usage(metadata: ModelMetadata) -> Iterator[str]:
    config, recipe = metadata.model, metadata.model.recipe
    if config.takes_positions:
        yield "It takes any cap whose electrodes have known positions."
    elif config.montage_kind == "own" and not metadata.is_fitted:
        yield "It takes any cap. `neurofm finetune` gives a decoder for that cap, in one pass."
    elif channels := metadata.input.channels if metadata.is_fitted else recipe.channels:
        yield f"Its channels are {_code(' '.join(channels))}."
    rate = f", at {recipe.sfreq:g} Hz" if recipe.sfreq else ""
    yield f"It sees {' and '.join(map(_hertz, recipe.bands))}{rate}. It filters raw signals itself."
    if config.alignment.adapts:
        yield "It adapts to a session's unlabelled signal, as with `predict --calibrate all`."
    yield from map(_head, metadata.heads)
    if not metadata.heads:
        yield "It has no head for a task."


def _head(head: InputSpec) -> str:
    task = head.task
    start, end = task.window or (0, 0)
    outputs = ", ".join(map(_code, task.classes or ()))
    band = f", in {_hertz(head.recipe.band)}" if head.recipe.band else ""
    return f"For {_code(task.name)}, it predicts {outputs} from {start:g} to {end:g} s{band}."


def _data(metadata: ModelMetadata) -> Iterator[str]:
    seen = metadata.seen
    counts = {corpus: str(len(ids)) for corpus, ids in seen.subjects.items()}
    if counts := counts | dict.fromkeys(seen.corpora, "All"):
        rows = (
            f"| {_code(corpus)} | {count} | {_LICENCES.get(corpus, 'Not recorded')} |"
            for corpus, count in counts.items()
        )
        header = "| Corpus | Subjects | Licence of the public corpus of that name |\n|---|---|---|"
        yield "\n".join([header, *rows])
        yield "`config.json` lists the subjects' ids, and `benchmark` refuses to score it on them."
    if seen.unnamed or not counts:
        yield "It has learned from data of which there is no record."


def _limits(metadata: ModelMetadata) -> Iterator[str]:
    yield "It is for research, and is no medical device."
    yield "It may fail on people, amplifiers and protocols unlike those that it has seen."
    if estimated := dict.fromkeys(name for head in metadata.heads for name in head.estimated):
        yield f"In training, {_code(' '.join(estimated))} were partly estimated."
    if metadata.heads:
        yield (
            "A head may rely on the eyes, the muscles or the response to a cue. `neurofm explain` "
            "shows which channels, bands and times it uses."
        )


def _hertz(band: Band) -> str:
    low, high = band
    return f"{low or 0:g} to {high:g} Hz" if high else f"everything above {low or 0:g} Hz"


def _code(text: str) -> str:
    """A user's text, which can neither leave its span nor break a table."""
    return "`" + " ".join(text.replace("`", "'").replace("|", "\\|").split()) + "`"
