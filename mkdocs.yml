site_name: jaxpde
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Start:
      - Getting started: index.md
      - Recipes: recipes.md
      - Choosing a method: methods.md
  - Guide:
      - Models: models.md
      - Walls and dates: walls.md
      - Jumps: jumps.md
      - Stationary problems: stationary.md
      - Systems: systems.md
      - Gradients and tuning: gradients.md
      - Saving: saving.md
      - Devices: devices.md
      - Limits: limits.md
  - Evidence:
      - Accuracy: accuracy.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
  - Inside:
      - How it works: internals.md
      - The scheme: scheme.md
      - Architecture: architecture.md
  - Look up:
      - Interface: interface.md
      - Reference: reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # It cannot see the fields of an Equinox module. A test checks the names.
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
