# The manual as a site. scripts/docs builds it.
site_name: neurofm
strict: true  # a broken link or anchor is an error
use_directory_urls: false  # so that it opens from disk
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme: {name: readthedocs, highlightjs: false, navigation_depth: 2}
extra_css: [site/style.css]
exclude_docs: "*.py\n__pycache__"
hooks: [docs/site/hooks.py]
nav:
  - Start:
      - neurofm: index.md
      - tutorial.md
      - install.md
  - Trained models:
      - fewshot.md
      - Its card: fewshot-v1.md
      - anycap.md
      - Its card: anycap-v1.md
  - Guides:
      - data.md
      - quality.md
      - training.md
      - scaling.md
      - evaluation.md
      - search.md
      - paper.md
      - forecasting.md
      - using.md
      - library.md
      - extending.md
  - Reference:
      - Commands: reference/commands.md
      - Python: reference/python.md
      - Settings: reference/settings.md
      - methods.md
      - benchmarks.md
      - formats.md
      - changelog.md
  - Development:
      - architecture.md
      - contributing.md
