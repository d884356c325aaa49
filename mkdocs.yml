site_name: torch_admm
theme: readthedocs
nav:
  - Home: index.md
  - tutorial.md
  - Reference:
      - modelling.md
      - imaging.md
      - problems.md
      - solvers.md
      - guarantees.md
      - polish.md
      - functions.md
      - operators.md
      - layers.md
      - qp.md
      - cvxpy.md
      - matrix-layers.md
      - training.md
      - cli.md
      - api.md
  - Guides:
      - convergence.md
      - moving.md
      - pytorch.md
      - scaling.md
  - Evidence:
      - benchmarks.md
      - papers.md
      - experiments.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_source: false
            show_root_heading: true
            show_bases: false
            merge_init_into_class: true
