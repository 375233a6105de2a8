site_name: mec-env
theme:
  name: material
  font: false
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            merge_init_into_class: true
            show_signature_annotations: true
            separate_signature: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - index.md
  - Manual:
      - model.md
      - environment.md
      - views.md
      - routing.md
      - sparse.md
      - dynamic.md
      - online.md
      - policies.md
      - optimum.md
      - training.md
      - libraries.md
      - importing.md
      - pictures.md
      - sweeps.md
      - formats.md
  - Tutorials:
      - tutorials/reward.md
      - tutorials/observation.md
      - tutorials/search.md
  - Results:
      - leaderboard.md
      - paper.md
      - performance.md
  - api.md
  - architecture.md
