site_name: stepsizes
theme: readthedocs
nav:
  - index.md
  - Guides: [matrix-free.md, sequences.md, minimizing.md, derivatives.md, statistics.md, ranks.md, scipy.md]
  - Step rules: [rules.md, comparing.md, reproduction.md, bibliography.md]
  - How it works: [auto.md, stopping.md, operators.md, backends.md, performance.md]
  - Command line: [command-line.md, files.md]
  - Reference: [api.md, architecture.md]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_source: false
