site_name: jaxfuse
site_description: Exact, fast and differentiable smoothing of records with gaps, in JAX
use_directory_urls: false # So that the built site also opens straight from the disk.
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/reference/examples.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warnings: false # tests/test_docstrings.py holds the arguments against the signatures.
            filters: public
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_toc_entry: false
            show_source: false

nav:
  - Start:
      - Welcome: index.md
      - Concepts: concepts.md
  - Tasks:
      - Fill a file: fill-a-file.md
      - Filling gaps: filling.md
      - Build a model and smooth: api.md
      - Tables and figures: pandas.md
      - Fit a model: fitting.md
      - Forecast and compare: forecasting.md
      - Coming from statsmodels: statsmodels.md
      - Outliers, counts and limits: families.md
      - Nonlinear models: nonlinear.md
      - Bayesian fits: bayesian.md
      - Identify a system: identification.md
      - Smooth many paths: many-paths.md
  - Reference:
      - jaxfuse: reference/jaxfuse.md
      - jaxfuse.families: reference/families.md
      - jaxfuse.models: reference/models.md
      - jaxfuse.plot: reference/plot.md
      - Command line: command-line.md
      - The model file: model-file.md
      - Troubleshooting: troubleshooting.md
      - Limits: limits.md
  - Background:
      - From the paper to the code: theory.md
      - Performance: performance.md
      - Architecture: architecture.md
