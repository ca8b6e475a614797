site_name: spectrajax
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - guide.md
  - results.md
  - figures.md
  - models.md
  - amounts.md
  - files.md
  - commands.md
  - coming_from.md
  - pipelines.md
  - likelihoods.md
  - baselines.md
  - resunet.md
  - detectors.md
  - localizers.md
  - posteriors.md
  - amortized.md
  - training.md
  - maps.md
  - method.md
  - benchmarks.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warnings: false # related arguments share one line
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
