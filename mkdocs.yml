site_name: jaxisrs
site_description: A differentiable model of Raman-amplified optical fiber links
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk, with no server
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # web fonts would need a network
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Describing a line: scenario.md
      - The command line: command-line.md
      - Working in Python: python.md
      - Calibrating a line: calibration.md
      - Designing a line: design.md
      - Evaluating many links: batches.md
      - Drawing figures: plots.md
      - Reading tables: tables.md
      - Importing from GNPy: gnpy.md
      - Extending: extending.md
  - Recipes:
      - Training a neural amplifier: neural-amplifier.md
      - Robust design: robust-design.md
      - Notebooks: notebooks.md
  - Background:
      - Fiber presets: fibers.md
      - Physics: physics.md
      - The EGN model: egn.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Architecture: architecture.md
  - Reference:
      - Lines and files: reference/lines.md
      - Evaluation: reference/evaluation.md
      - Design and calibration: reference/design.md
      - Your own models: reference/extending.md
      - Plots: reference/plot.md

validation:  # a strict build fails on each of these
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/reference/extensions.py]
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
