site_name: pp-lineid
use_directory_urls: false
dev_addr: 127.0.0.1:8000
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  anchors: warn
theme:
  name: material
  font: false # so that the site loads nothing from elsewhere
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The same anchors as in a repository's view of the pages.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: ["docs/hooks.py:InheritDocstrings"]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
# docs/hooks.py adds the pages that this list lacks, and drops those that do not exist.
nav:
  - Start: index.md
  - Guides:
      - pandapower-workflow.md
      - planning.md
      - operator-model.md
      - handover.md
      - fleet.md
      - lab-campaign.md
      - online-tuning.md
  - Look up:
      - measurements.md
      - results.md
      - report.md
      - lab-safety.md
      - api.md
      - reference.md
  - Background:
      - estimator.md
      - model.md
      - methods.md
      - papers.md
      - performance.md
      - architecture.md
