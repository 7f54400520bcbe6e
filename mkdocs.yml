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
  - tutorial.md
  - Tasks:
      - model.md
      - data.md
      - methods.md
      - fitting.md
      - uncertainty.md
      - campaigns.md
      - choosing.md
      - networks.md
      - experiments.md
      - gradients.md
      - gpus-and-clusters.md
      - soft-sensor.md
      - petab.md
      - extending.md
      - failures.md
      - coming-from.md
  - Studies:
      - studies/ccix.md
      - studies/uloop.md
      - studies/fermenter.md
      - studies/chemostat.md
      - studies/yeast.md
  - Reference:
      - reference/api.md
      - reference/model.md
      - reference/data.md
      - reference/methods.md
      - reference/fitting.md
      - reference/campaigns.md
      - reference/selection.md
      - reference/batches.md
      - reference/online.md
      - reference/petab.md
      - reference/combinations.md
      - reference/command-line.md
      - reference/formats.md
  - performance.md
  - architecture.md
