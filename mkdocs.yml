# `make docs` builds this. tools/manual.py adds the README, the examples and the reference.
site_name: jaxpmm
site_description: Missing-data sensitivity analysis for clinical trials, in JAX
use_directory_urls: false  # so the pages open from a folder, with no server
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/manual.py]

theme:
  name: material
  font: false  # no request leaves the site
  features: [content.code.copy, navigation.sections, navigation.footer]
extra:
  generator: false

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            # Fields that a class inherits are not seen here. tests/test_source.py checks every Args section.
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            extensions: ["tools/manual.py:DoctestSections"]
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - first-analysis.md
      - data.md
      - assumptions.md
      - limit.md
      - estimands.md
      - analysis-plan.md
      - from-sas-and-r.md
      - from-r.md
  - Analyses:
      - ancova.md
      - mmrm.md
      - responders.md
      - washout.md
      - multiplicity.md
      - counts.md
      - survival.md
  - Sensitivity:
      - tipping.md
      - derivatives.md
  - Studies:
      - command-line.md
      - report.md
      - simulation.md
  - Evidence:
      - methods.md
      - validation.md
      - versions.md
      - performance.md
  - Code:
      - api.md
      - extending.md
      - architecture.md
