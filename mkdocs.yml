site_name: jspsa
site_description: SPSA, RDSA and their relatives in JAX
use_directory_urls: false  # So that the site also opens from files.
watch: [README.md, CONTRIBUTING.md, jspsa, notebooks]

# These add the pages that lie outside docs/, the reference, and the equations.
hooks:
  - tools/site_pages.py
  - tools/site_math.py

nav:
  - Overview: index.md
  - Optimizing:
      - Choosing a method: choosing.md
      - Objectives and noise: objectives.md
      - Signs, units and angles: parameters.md
      - Constraints: constraints.md
      - Simulators and checkpoints: simulators.md
      - Tuning a program: tuning.md
      - Least squares: least-squares.md
      - Non-smooth losses: smoothing.md
      - Command line: command-line.md
      - Upgrading: upgrading.md
  - With other libraries:
      - optax, Flax and Equinox: optax.md
      - Qiskit: qiskit.md
      - PennyLane: pennylane.md
  - Studies:
      - Replications and sweeps: replications.md
      - Comparing methods: comparisons.md
  - Methods:
      - The default method: default-method.md
      - Its constants: constants.md
      - Gains and calibration: calibration.md
      - Newton methods: newton.md
  - Measurements:
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Published results: published-results.md
      - Published second order: published-second-order.md
  - Applications:
      - Heartbeat classes: ecg.md
      - Neural decoding: decoding.md
  - Notebooks:
      - notebooks/getting_started.md
      - notebooks/optax_transform.md
      - notebooks/fine_tuning.md
      - notebooks/replication_study.md
      - notebooks/traffic_calibration.md
      - notebooks/newton_methods.md
      - notebooks/ecg_classes.md
      - notebooks/neural_decoding.md
      - notebooks/gpu_benchmark.md
  - Reference:
      - All public names: api.md  # A page for each of its modules follows.
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
      - Licence: licence.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The pages fetch nothing from other sites.
  features: [content.code.copy, navigation.footer]
  palette:
    primary: blue grey
    accent: blue

extra_css: [site.css]

markdown_extensions:
  - toc:
      permalink: true
      toc_depth: 2
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/site_docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_signature_annotations: true
            show_if_no_docstring: true
            show_root_heading: true
            show_root_full_path: false
            show_labels: false
            show_bases: false
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
