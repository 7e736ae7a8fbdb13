site_name: jaxvol
site_description: Spot and daily volatility with uncertainty bands from tick data
strict: true
# Links name their files, so the site opens from disk.
use_directory_urls: false

theme:
  name: readthedocs
  # That would load from a CDN. Pygments colours the code at build time instead.
  highlightjs: false
  navigation_depth: 2
extra_css: [manual.css, pygments.css]

hooks: [scripts/mkdocs_hooks.py]
watch: [README.md, jaxvol]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: "#" }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            extensions: [dataclasses, scripts/docstring_rules.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_source: false
            line_length: 88

nav:
  - Overview: index.md
  - Jobs:
      - Today's volatility: tutorial.md
      - A risk number: risk.md
      - Many assets: scale.md
      - A live feed: live.md
      - An event study: events.md
      - The papers' models: papers.md
  - Data and commands:
      - Reading data: data.md
      - File layouts: layouts.md
      - The command line: command-line.md
      - Devices and precision: devices.md
      - Statuses and limits: limits.md
      - Saved format: saved-format.md
      - Glossary: glossary.md
  - Models:
      - TickSV: tick-sv.md
      - Covariance: covariance.md
      - Daily forecasts: forecasting.md
      - Realized measures: realized.md
      - Durations: durations.md
      - Skellam: skellam.md
      - Posteriors: bayesian.md
  - Evidence and internals:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - TickSV's method: tick-sv-method.md
      - Architecture: architecture.md
  - Reference:
      - Contents: api.md
      - reference/ticksv.md
      - reference/data.md
      - reference/results.md
      - reference/durations.md
      - reference/skellam.md
      - reference/covariance.md
      - reference/realized.md
      - reference/forecast.md
      - reference/simulate.md
      - reference/extending.md
