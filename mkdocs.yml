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
  - A study of your own:
      - python.md
      - sweeps.md
      - generators.md
      - methods.md
      - extending.md
      - r.md
      - measures.md
      - report.md
      - runs.md
      - clusters.md
  - A cohort of your own:
      - cohort.md
      - files.md
      - msm.md
      - cohort-reference.md
  - Results:
      - reproducing.md
      - additions.md
      - robustness.md
      - performance.md
  - Reference:
      - settings.md
      - api.md
      - plugins.md
      - model.md
      - search.md
      - store.md
      - code-map.md
