site_name: varq_torch
site_description: Reinforcement learning that maximises a quantile of the return
use_directory_urls: false
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/generate.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # so that no page needs a network
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Concepts:
      - Risk and memory: concepts/risk.md
      - The algorithms: concepts/algorithms.md
      - CVaR and continuous actions: concepts/cvar-and-continuous-actions.md
      - Calibration and bounds: concepts/calibration.md
      - Glossary: concepts/glossary.md
  - How to:
      - Your environment: how-to/environment.md
      - Judging a run: how-to/results.md
      - Limits and comparisons: how-to/compare.md
      - Your network, backup or loop: how-to/extending.md
      - A history and its backtest: how-to/history.md
      - Tabular models: how-to/models.md
      - Offline data: how-to/offline.md
      - The ablation: how-to/ablation.md
      - Quick and long runs: how-to/long-runs.md
      - Deploying: how-to/deploying.md
  - Reference:
      - Python: reference/api.md
      - Settings and flags: reference/settings.md
      - Presets: reference/presets.md
      - Report fields: reference/reports.md
      - Built-in tasks: reference/tasks.md
      - Training: reference/training.md
      - The method in detail: reference/method.md
      - Environments: reference/environments.md
      - Histories: reference/histories.md
      - Continuous and mixed actions: reference/actions.md
      - Limits and comparisons: reference/comparison.md
      - Your own parts: reference/parts.md
      - Tabular models: reference/models.md
      - Solvers: reference/solvers.md
      - Logs: reference/logs.md
      - The ablation: reference/ablation.md
      - ONNX files: reference/onnx.md
      - Failures and size limits: reference/failures.md
      - The run's folder: reference/run-format.md
  - Benchmarks: benchmarks.md
  - The code: code.md
