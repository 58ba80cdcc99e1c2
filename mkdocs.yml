site_name: pyomo-nmpc
site_description: Nonlinear model predictive control and state estimation for Pyomo.DAE models
use_directory_urls: false # so that the built pages also open as plain files
strict: true
exclude_docs: "*.py"

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # the site fetches nothing from outside
  features:
    - content.code.copy
    - navigation.footer
    - navigation.indexes
    - navigation.sections
    - navigation.tabs
    - toc.follow

extra_css: [style.css]

markdown_extensions:
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            show_attribute_values: false
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorials:
      - tutorial/index.md
      - tutorial/fitting.md
  - How-to:
      - how-to/index.md
      - Models:
          - how-to/models/your-model.md
          - how-to/models/models.md
          - how-to/models/tables.md
          - how-to/models/dead-times.md
          - how-to/models/idaes.md
          - how-to/models/real-fluids.md
          - how-to/models/functions.md
          - how-to/models/pyomo.md
      - Control:
          - how-to/control/control.md
          - how-to/control/methods.md
          - how-to/control/stability-and-economics.md
          - how-to/control/uncertainty.md
          - how-to/control/on-off.md
          - how-to/control/offset-free.md
          - how-to/control/recipes.md
      - Estimation:
          - how-to/estimation/estimation.md
          - how-to/estimation/plant-data.md
          - how-to/estimation/historian.md
          - how-to/estimation/fitting.md
      - Running:
          - how-to/running/closed-loop.md
          - how-to/running/report.md
          - how-to/running/campaigns.md
          - how-to/running/checkpoints.md
          - how-to/running/opc-ua.md
          - how-to/running/live-page.md
          - how-to/running/commissioning.md
          - how-to/running/export.md
  - Gallery:
      - gallery/index.md
      - gallery/cstr.md
      - gallery/cstr-uncertain.md
      - gallery/evaporator.md
      - gallery/column.md
      - gallery/column-rti.md
      - gallery/pet-grade-change.md
      - gallery/batch-reactor.md
      - gallery/batch-uncertain.md
  - Theory:
      - theory/index.md
      - theory/index-reduction.md
      - theory/transcription.md
      - theory/iterations.md
      - theory/tuned-path.md
      - theory/terminal.md
      - theory/uncertainty.md
      - theory/integers.md
      - theory/estimation.md
      - theory/fitting.md
  - Reference:
      - reference/glossary.md
      - reference/api.md
      - reference/recoveries.md
      - reference/limits.md
      - reference/performance.md
      - reference/gauntlet.md
      - reference/architecture.md
  - contributing.md
