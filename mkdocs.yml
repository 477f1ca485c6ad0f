site_name: torch-lmmm
site_description: A Levenberg–Marquardt optimizer for PyTorch, for least squares under hard constraints
site_dir: out/site
use_directory_urls: false
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # So that the pages fetch nothing.
  navigation_depth: 3
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Start here: index.md
  - Train a constrained network:
      - training.md
      - trainers.md
      - constraints.md
      - outputs.md
      - sparsity.md
      - losses.md
      - shaped_networks.md
      - generalising.md
  - Solve a PDE:
      - pinns.md
  - Factor a matrix:
      - factorising.md
      - matrix_files.md
  - Fit curves:
      - fitting.md
      - many_fits.md
      - odes.md
  - Work with your own code:
      - migrating.md
      - closures.md
      - checkpoints.md
      - large_data.md
      - devices.md
  - Look something up:
      - reference.md
      - examples.md
      - troubleshooting.md
  - Background:
      - method.md
      - benchmarks.md
      - development.md
