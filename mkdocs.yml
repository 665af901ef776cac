# `make docs` gathers the pages into docs_dir, and builds this.
site_name: lidar_ppl
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false
not_in_nav: notebooks/*
theme: {name: material, font: false}
markdown_extensions: [tables, pymdownx.superfences, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_source: false
            show_root_toc_entry: false
            docstring_options: {warnings: false}  # several parameters may share a line, and types are annotated
nav:
  - Home: README.md
  - Your data:
      - docs/formats.md
      - docs/instrument-files.md
      - docs/text-files.md
      - docs/input.md
      - docs/response.md
      - docs/detectors.md
      - docs/return-shapes.md
      - docs/stray-light.md
      - docs/calibration.md
      - docs/guide.md
      - docs/video.md
      - docs/terrain.md
      - docs/profiles.md
      - docs/large-scans.md
  - Your results:
      - docs/trust.md
      - docs/measuring.md
      - docs/results.md
      - docs/report.md
      - docs/export.md
      - docs/lenses.md
  - Models:
      - models/surface/README.md
      - models/layers/README.md
      - models/terrain/README.md
      - models/video/README.md
      - models/fast-detection/README.md
      - models/spatial-detection/README.md
      - models/multi-return/README.md
      - models/unmixing/README.md
      - models/classification/README.md
      - models/matched-filter/README.md
      - docs/modelling.md
      - docs/comparing.md
      - docs/priors.md
      - docs/engines.md
      - docs/numpyro.md
      - inference/README.md
  - Notebooks: notebooks/index.md
  - Reference: [docs/api.md, reference.md]
  - The project: [CHANGELOG.md, docs/architecture.md, docs/data.md]
