site_name: stc-hep
site_description: Significances and limits from histograms and events
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
hooks:
  - docs/api_hook.py
exclude_docs: |
  api_hook.py
  __pycache__
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            heading_level: 3
            filters: ["!^_"]
nav:
  - Getting started: index.md
  - Tutorial: tutorial.md
  - Models:
      - Building models: models.md
      - Coffea, hist, ROOT files and events: histograms.md
      - Parametric and unbinned models: parametric.md
      - Datacards: datacards.md
      - Classifiers: classifier.md
  - Results:
      - Which method when: methods.md
      - Toys, workers and clusters: toys.md
      - Bayesian limits and intervals: bayesian.md
      - The report, tables and HEPData: report.md
      - Diagnostics: diagnostics.md
      - Post-fit shapes: post_fit.md
      - Closed forms: formulas.md
      - Plots: plots.md
      - Extending: extending.md
  - Coming from:
      - Combine: combine.md
      - pyhf: pyhf.md
      - StatTestCalculator: calculator.md
      - The paper: paper.md
  - Reference:
      - Command line: cli.md
      - API: api.md
      - Limits on size: sizes.md
      - Stored formats: formats.md
      - Benchmark: benchmark.md
      - Architecture: architecture.md
