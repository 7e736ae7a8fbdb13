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
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Which estimator: choosing.md
      - FAQ and non-goals: faq.md
      - Glossary: glossary.md
  - Using it:
      - Reading data: data.md
      - File layouts: layouts.md
      - The command line: command-line.md
      - Live volatility: live.md
      - Value at risk: risk.md
      - Many assets: scale.md
      - Posteriors: bayesian.md
      - Devices and precision: devices.md
      - Limits and warnings: limits.md
  - Models:
      - TickSV: tick-sv.md
      - TickSV's method: tick-sv-method.md
      - Covariance: covariance.md
      - Realized measures: realized.md
      - Daily forecasts: forecasting.md
      - Durations: durations.md
      - The ACD family: acd.md
      - SPD: spd.md
      - CPD: cpd.md
      - Skellam GAS: skellam.md
      - Their bands: bands.md
  - Measurements:
      - Accuracy: accuracy.md
      - Performance: performance.md
  - Internals:
      - Architecture: architecture.md
      - Saved format: saved-format.md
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
