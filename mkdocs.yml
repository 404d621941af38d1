site_name: pisaa_jax
hooks: [.ci/site_notebooks.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

extra_css: [style.css]

nav:
  - index.md
  - tutorial.md
  - switching.md
  - Tasks:
      - settings.md
      - fitting.md
      - intervals.md
      - simulators.md
      - sampling.md
      - batches.md
      - spins.md
      - volumes.md
      - functions.md
      - long-runs.md
      - performance.md
      - extending.md
      - command.md
  - Background:
      - method.md
      - benchmarks.md
      - ablations.md
      - paper.md
      - architecture.md
  - Reference:
      - messages.md
      - api.md
      - api-core.md
      - api-parts.md
      - files.md
      - formats.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: table
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
