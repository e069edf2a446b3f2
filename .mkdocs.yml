# mkdocs serve -f .mkdocs.yml, with the extra [dev]
site_name: mol_rk
site_description: Implicit Runge-Kutta methods for large, stiff, sparse systems from PDEs
theme:
  name: readthedocs
use_directory_urls: false

nav:
  - index.md
  - Tutorials:
      - solving-a-pde.md
      - jacobians.md
      - order-reduction.md
  - How-to:
      - from-scipy.md
      - accuracy.md
      - stepping.md
      - long-runs.md
      - steady-states.md
      - recipes.md
      - mass-matrices.md
      - linear-solvers.md
      - methods.md
      - gradients.md
      - mpi.md
      - platforms.md
      - troubleshooting.md
  - Reference:
      - api.md
      - gallery.md
      - benchmark.md
      - papers.md
  - Explanation:
      - algorithms.md
      - linear-algebra.md
      - order-theory.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
