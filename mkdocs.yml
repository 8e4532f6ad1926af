site_name: torchest
site_dir: site
use_directory_urls: false
hooks: [docs/site/hooks.py]
exclude_docs: "*.py"
not_in_nav: papers/*
extra_css: [site/extra.css]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [toc.integrate, navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions: [tables, pymdownx.superfences, pymdownx.highlight, {toc: {permalink: true}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/reference.py]
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_"]
            show_bases: false
            show_labels: false
            separate_signature: true
            line_length: 70
            merge_init_into_class: true

nav:
  - Start:
      - Overview: index.md
      - your-data.md
      - choosing.md
      - model.md
      - notebooks.md
      - coming-from.md
      - CHANGELOG.md
  - Recipes:
      - recipes/gps-track.md
      - recipes/imu.md
      - recipes/gyroscope.md
      - recipes/trend-and-season.md
      - recipes/sensor-fault.md
      - recipes/training.md
      - recipes/firmware.md
      - heater.md
  - Methods:
      - kalman-filter.md
      - precision.md
      - noise-estimation.md
      - fitting.md
      - noise-terms.md
      - als.md
      - adaptive-and-identify.md
      - outliers-and-faults.md
      - noise-smoothers.md
      - two-filter.md
      - sampling.md
      - nonlinear.md
      - modes-and-particles.md
      - separate-bias.md
      - descriptor-systems.md
      - experiments.md
  - Reference:
      - Library:
          - api.md
          - reference/models.md
          - reference/states.md
          - reference/covariances.md
          - reference/checks.md
          - reference/compiling.md
      - Command:
          - configs.md
          - data-files.md
          - results.md
          - sweeps.md
          - own-estimator.md
          - clusters.md
      - performance.md
      - devices.md
      - architecture.md
      - CONTRIBUTING.md
