# `make docs` builds the manual into build/site. scripts/site_pages.py adds the pages that are not
# in docs/: the README, the notebooks, the reference and the files that pages link to.
site_name: dbctrl
site_description: Simulation and feedback control of continuously measured quantum systems
site_dir: build/site
strict: true
hooks: [scripts/site_pages.py]
watch: [README.md, dbctrl]
not_in_nav: files/

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

nav:
  - Home: index.md
  - Learn:
      - tutorial.md
      - own-system.md
      - notebooks/from-qutip.md
      - notebooks/own-device.md
      - notebooks/records-to-c.md
      - notebooks/dolinar.md
  - Gallery:
      - gallery/fock.md
      - gallery/reset.md
      - gallery/binomial.md
      - gallery/bit_flip_memory.md
      - gallery/gkp.md
      - gallery/tracking.md
      - gallery/ramsey.md
      - gallery/magnetometer.md
  - Use:
      - conventions.md
      - detection.md
      - tasks.md
      - training.md
      - evaluation.md
      - records.md
      - laboratory.md
      - export.md
      - cluster.md
      - pitfalls.md
  - Results:
      - results.md
      - speed.md
      - paper.md
  - Reference:
      - api.md
      - reference/simulation.md
      - reference/control.md
      - reference/records.md
      - reference/geometry.md
      - formats.md
  - Develop:
      - architecture.md
      - contributing.md

theme:
  name: material
  font: false # nothing is fetched from another host
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/brightness-7, name: Dark}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/brightness-4, name: Light}
extra_css: [site.css]

markdown_extensions:
  - tables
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
          options:
            extensions: [scripts/site_docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
