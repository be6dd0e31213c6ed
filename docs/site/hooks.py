"""Brings the pages that lie outside docs/ into the site, and keeps the links between them right."""

import os
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE = {
    "index.md": ROOT / "README.md",
    "changelog.md": ROOT / "CHANGELOG.md",
    "contributing.md": ROOT / "CONTRIBUTING.md",
    "fewshot-v1.md": ROOT / "checkpoints/fewshot-v1/README.md",
    "anycap-v1.md": ROOT / "checkpoints/anycap-v1/README.md",
}


def on_files(files, config):
    for name, source in OUTSIDE.items():
        files.append(File.generated(config, name, content=source.read_text("utf-8")))
    return files


def on_page_markdown(markdown, page, config, files):
    """Links are written for the repository's layout. One that leads nowhere is left to fail."""
    docs = Path(config.docs_dir).resolve()
    on_site = docs / page.file.src_uri
    source = OUTSIDE.get(page.file.src_uri, on_site)
    moved = {file: docs / name for name, file in OUTSIDE.items()}

    def link(match):
        target = (source.parent / match[1]).resolve()
        return f"]({os.path.relpath(moved.get(target, target), on_site.parent)}"

    return re.sub(r"\]\((?!https?:)([^)#]+)", link, markdown)
