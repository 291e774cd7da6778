site_name: spdhg_jax
site_dir: build/site
docs_dir: build/pages  # written by docs/stage.py
use_directory_urls: false
theme:
  font: false
validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - Start: index.md
  - tutorial-figures.md
  - tutorial-problem.md
  - tutorial-scan.md
  - your-own-problem.md
  - examples.md
  - method.md
  - rules.md
  - certificates.md
  - mri-files.md
  - defaults.md
  - imperfect-scans.md
  - frames.md
  - scanner-files.md
  - batches-and-reports.md
  - devices-and-gradients.md
  - speed.md
  - paper-figures.md
  - api.md
  - reference.md
  - architecture.md
  - contributing.md
  - changelog.md
markdown_extensions:
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 4
            show_root_toc_entry: false
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_source: false
            show_bases: false
            filters: ["!^_"]
