site_name: alleejax
theme: readthedocs
nav:
  - index.md
  - For the ecologist:
      - wild-populations.md
      - files.md
      - assumptions.md
      - fitting.md
      - noise.md
      - management.md
      - case-studies.md
  - For the theorist:
      - tutorial.md
      - models.md
      - environments.md
      - structured.md
      - grids.md
      - methods.md
      - paper.md
  - For the JAX user:
      - jax.md
      - samplers.md
      - accelerators.md
  - Reference:
      - limits.md
      - command-line.md
      - drawings.md
      - api.md
      - benchmarks.md
      - upgrading.md
      - architecture.md
validation:
  anchors: warn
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
