site_name: bayesmix
site_dir: output/site
# So that the pages open from a folder, without a server.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.snippets: {check_paths: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^(announce|quantities|prediction_draws)$"]
            heading_level: 3
            inherited_members: true
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Coming from lme4, brms or Bambi: coming-from.md
  - Input: [data.md, formulas.md, priors.md]
  - Models: [glmm.md, responses.md, survival.md, variances.md, estimators.md, primm.md, cox-potts.md, cox-potts-bonds.md, nlmm.md]
  - After the fit: [results.md, effects.md, checking.md, selection.md]
  - Running: [command-line.md, long-fits.md, many-fits.md, scikit-learn.md]
  - Samplers: [sampler.md, step-methods.md]
  - Reference: [api.md, file-format.md, performance.md, architecture.md]
