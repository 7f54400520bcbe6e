site_name: jaxest
site_description: Differentiable state and parameter estimation for process models
site_dir: build/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Guide:
      - coming-from.md
      - model.md
      - data.md
      - methods.md
      - fitting.md
      - Features together: combinations.md
      - extending.md
      - petab.md
      - failures.md
      - soft-sensor.md
      - gpus-and-clusters.md
      - command-line.md
  - Studies:
      - studies/ccix.md
      - studies/uloop.md
      - studies/fermenter.md
      - studies/chemostat.md
      - studies/yeast.md
  - Details:
      - reference.md
      - performance.md
      - formats.md
      - architecture.md
