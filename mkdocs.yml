site_name: stepsizes
theme: readthedocs
nav:
  - index.md
  - matrix-free.md
  - sequences.md
  - scipy.md
  - choosing.md
  - rules.md
  - operators.md
  - backends.md
  - stopping.md
  - command-line.md
  - files.md
  - comparing.md
  - performance.md
  - reproduction.md
  - api.md
  - reference.md
  - architecture.md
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
