site_name: alleejax
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - models.md
  - methods.md
  - fitting.md
  - wild-populations.md
  - noise.md
  - environments.md
  - management.md
  - structured.md
  - drawings.md
  - files.md
  - case-studies.md
  - grids.md
  - accelerators.md
  - jax.md
  - command-line.md
  - paper.md
  - benchmarks.md
  - api.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
