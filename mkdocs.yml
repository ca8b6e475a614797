site_name: spectrajax
site_dir: build/site
strict: true
theme:
  name: readthedocs
  highlightjs: false # it would be fetched from another host
extra_css: [style.css]
hooks: [tools/formulas.py]
markdown_extensions:
  - codehilite:
      guess_lang: false
      noclasses: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Tutorials:
      - first_file.md
      - first_jax.md
  - Recipes:
      - All recipes: recipes/index.md
      - Graphene: recipes/graphene.md
      - An amide I band: recipes/amide.md
      - An XPS doublet: recipes/xps.md
      - A gamma line: recipes/gamma.md
      - A calibration series: recipes/calibration.md
      - A map: recipes/map.md
      - A custom loss: recipes/custom_loss.md
      - Training through fit: recipes/through_fit.md
  - Fitting peaks:
      - guide.md
      - lineshapes.md
      - results.md
      - flags.md
      - models.md
      - amounts.md
      - maps.md
      - figures.md
  - Files and commands:
      - files.md
      - commands.md
      - stored.md
  - Other methods:
      - baselines.md
      - resunet.md
      - detectors.md
      - spikes.md
      - localizers.md
      - posteriors.md
      - amortized.md
  - With JAX:
      - pipelines.md
      - likelihoods.md
      - training.md
  - Background:
      - Coming from another library: coming_from.md
      - method.md
      - papers.md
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
