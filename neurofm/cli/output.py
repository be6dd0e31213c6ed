"""What `inspect`, `list` and `doctor` found, as text."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import yaml

from neurofm.errors import joined
from neurofm.signal.recipe import Recipe

_MOST_LINES = 20
_SCREEN_WIDTH, _NAME_WIDTH, _LINES_OF_A_FACT = 80, 13, 6
_MOST_HEADS, _MOST_CHANNELS = 3, 8
_OF_A_SCHEDULE = ("objective", "strategy", "steps", "epochs", "batch_size", "lr")


def listing(kinds: dict[str, dict[str, str]]) -> str:
    width = max((len(name) for each in kinds.values() for name in each), default=0)
    blocks = (
        "\n".join([f"{kind}:", *(f"  {name:<{width}}  {text}" for name, text in each.items())])
        for kind, each in kinds.items()
        if each
    )
    return "\n\n".join(blocks)


def diagnosis(findings: list[dict[str, str]]) -> str:
    width = max(len(each["check"]) for each in findings)
    marks = {"ok": "ok    ", "failed": "FAILED"}
    return "\n".join(f"{marks[f['status']]}  {f['check']:<{width}}  {f['found']}" for f in findings)


def _explained(
    values: dict[str, Any], meanings: dict[str, str], section: str = ""
) -> Iterator[str]:
    """YAML, with what each key means as a comment."""
    for name, value in values.items():
        key, indent = f"{section}{name}", "  " * section.count(".")
        comment = f"  # {meanings[key]}" if key in meanings else ""
        if isinstance(value, dict) and any(each.startswith(f"{key}.") for each in meanings):
            yield f"{indent}{name}:{comment}"
            yield from _explained(value, meanings, f"{key}.")
        else:
            yield f"{indent}{name}: {_as_yaml(value)}{comment}"


def model_summary(found: dict[str, Any]) -> str:
    """What a user first asks of a model, on one screen. `found` is what `inspect` gives."""
    model, heads = found["model"], found.get("heads", [])
    facts = {"name": model["name"], "size": found["size"] and f"{found['size']:,} weights"}
    for step, settings in model.get("pipeline", {}).items():
        facts[step] = _as_yaml(settings)[1:-1] or "nothing to set"
    facts["network"] = _settings(model.get("network", {}))
    raw = Recipe().model_dump(mode="json")
    recipe = {key: value for key, value in model["recipe"].items() if value != raw[key]}
    if len(recipe.get("channels") or ()) > _MOST_CHANNELS:
        recipe["channels"] = len(recipe["channels"])
    facts["recipe"] = _settings(recipe)
    facts["alignment"] = _settings(model["alignment"])
    for schedule in ("pretraining", "finetuning"):
        own = model.get(schedule, {})
        facts[schedule] = _settings({key: own.get(key) for key in _OF_A_SCHEDULE})
    for number, head in enumerate(heads[:_MOST_HEADS], start=1):
        facts[f"head {number}"] = _head(head)
    if len(heads) > _MOST_HEADS:
        facts["more heads"] = joined(head["task"]["name"] for head in heads[_MOST_HEADS:])
    if seen := found.get("seen"):
        corpora = [f"{len(ids)} subjects of {name}" for name, ids in seen["subjects"].items()]
        unnamed = ["people of whom it has no record"] if seen["unnamed"] else []
        facts["has seen"] = joined([*corpora, *seen["corpora"], *unnamed])
    facts["last scores"] = joined(f"{k}: {v:.3g}" for k, v in found.get("last_scores", {}).items())
    lines = [_wrapped(name, text) for name, text in facts.items() if text]
    return "\n".join([*lines, "", "--all lists every key with its meaning. Each is also a flag."])


def _settings(values: dict[str, Any]) -> str:
    """Those that are switched on, as they are written in YAML."""
    shown = {key: value for key, value in values.items() if value or type(value) in (int, float)}
    return _as_yaml(shown)[1:-1]


def _head(head: dict[str, Any]) -> str:
    task = head["task"]
    window = "{:g} to {:g} s".format(*task["window"]) if task["window"] else "any window"
    classes = joined(task["classes"] or (), most=6)
    return f"{task['name']} ({classes}), from {window}"


def _wrapped(name: str, text: str) -> str:
    return textwrap.fill(
        text,
        _SCREEN_WIDTH,
        initial_indent=f"{name:<{_NAME_WIDTH}}",
        subsequent_indent=" " * _NAME_WIDTH,
        max_lines=_LINES_OF_A_FACT,
        placeholder=" ...",
    )


def _as_yaml(value: Any) -> str:
    text = yaml.safe_dump([value], default_flow_style=True, width=math.inf, sort_keys=False)
    return text.strip()[1:-1]


def inspection(found: dict[str, Any], *, every_key: bool = False) -> str:
    if "model" in found and not every_key:
        return model_summary(found)
    if "recordings" not in found:
        facts = {key: value for key, value in found.items() if key != "meanings"}
        return "\n".join(_explained(facts, found["meanings"]))
    lines = [f"recipe: {joined(f'{k} {v}' for k, v in found['recipe'].items()) or 'raw'}"]
    for dataset in dict.fromkeys(each["dataset"] for each in found["recordings"]):
        lines += _dataset(
            dataset, [each for each in found["recordings"] if each["dataset"] == dataset]
        )
    if skipped := found["skipped"]:
        lines += [
            f"skipped: {len(skipped)}",
            *_some(f"{s['path']}: {s['reason']}" for s in skipped),
        ]
    if others := found["other_files"]:
        lines.append(f"other files in the source: {len(others)}; --json lists them")
    if shifted := found.get("may_be_shifted"):
        lines += [f"may be shifted in time, so prepare them again: {len(shifted)}", *_some(shifted)]
    return "\n".join(lines + ["Every checksum is right."] * found["verified"])


def _dataset(name: str, recordings: list[dict[str, Any]]) -> list[str]:
    def counted(values: Iterable[Any]) -> str:
        counts = Counter(value for value in values if value is not None)
        return joined(f"{value} ({count})" for value, count in counts.most_common())

    def names(field: str) -> str:
        union = dict.fromkeys(channel for each in recordings for channel in each[field])
        return joined(union, most=70)

    subjects = sorted({each["subject"] for each in recordings})
    hours = sum(each["n_samples"] / each["sfreq"] for each in recordings) / 3600
    events = Counter[str]()
    for each in recordings:
        events.update(each["events"])
    facts = {
        "subjects": f"{len(subjects)}: {joined(subjects)}",
        "sessions": counted(each["session"] for each in recordings),
        "runs": counted(each["run"] for each in recordings),
        "rates": counted(f"{each['sfreq']:g} Hz" for each in recordings),
        "channels": f"{counted(len(each['channels']) for each in recordings)}: {names('channels')}",
        "bad": counted(name for each in recordings for name in each["bads"]),
        "faults": counted(fault for each in recordings for fault in _faults(each)),
        "unusable": joined(f"{r['path']} ({r['unusable']})" for r in recordings if r["unusable"]),
        "EOG": names("eog"),
        "not stored": names("ignored"),
        "events": joined((f"{event} ({count})" for event, count in events.most_common()), most=25),
        "labels": counted(each["label"] for each in recordings),
        "splits": counted(each["split"] for each in recordings),
    }
    notes = Counter(note for each in recordings for note in each["notes"])
    first = {note: each["path"] for each in reversed(recordings) for note in each["notes"]}
    simulated = ", simulated" if any(each["simulated"] for each in recordings) else ""
    return [
        f"{name}: {len(recordings)} recordings, {hours:.2f} hours{simulated}",
        *(f"  {key:<11}{text}" for key, text in facts.items() if text),
        *_some(f"in {n}, as in {first[note]}: {note}" for note, n in notes.most_common()),
    ]


def _some(lines: Iterable[str]) -> list[str]:
    shown = [f"  {line}" for line in lines]
    rest = [f"  and {len(shown) - _MOST_LINES} more; see --json"] * (len(shown) > _MOST_LINES)
    return shown[:_MOST_LINES] + rest


def _faults(recording: dict[str, Any]) -> list[str]:
    faults = recording["faults"]
    return ["not measured without --verify"] if faults is None else list(faults.values())
