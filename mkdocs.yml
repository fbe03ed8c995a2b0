site_name: simstudy
site_description: Simulation studies of variable selection in illness-death models
strict: true
use_directory_urls: false
exclude_docs: "*.py"
hooks: [docs/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_signature_annotations: true
            separate_signature: true
            members_order: source
            filters: ["!^_"]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - reproducing.md
      - sweeps.md
      - methods.md
      - one-effect.md
      - estimands.md
      - composite.md
      - curved.md
      - plan.md
      - cohort.md
      - sampling.md
      - validation.md
      - extending.md
  - Measured results:
      - additions.md
      - intervals.md
      - robustness.md
      - performance.md
  - Reference for a study:
      - settings.md
      - python.md
      - generators.md
      - measures.md
      - r.md
      - report.md
      - surfaces.md
      - runs.md
      - clusters.md
      - plugins.md
      - store.md
  - Reference for a cohort:
      - files.md
      - cohort-reference.md
      - msm.md
  - The method and the code:
      - model.md
      - search.md
      - api.md
      - code-map.md
  - Changelog: changelog.md
