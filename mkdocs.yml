site_name: jaxpde
theme:
  name: mkdocs
  highlightjs: false
nav:
  - Getting started: index.md
  - Guide:
      - Choosing a method: methods.md
      - Models: models.md
      - Walls and dates: walls.md
      - Jumps: jumps.md
      - Gradients and tuning: gradients.md
      - Devices: devices.md
      - Limits: limits.md
  - Evidence:
      - The scheme: scheme.md
      - How the grid works: grid.md
      - Accuracy: accuracy.md
      - Benchmarks: benchmarks.md
      - The paper: paper.md
  - Interface: interface.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
