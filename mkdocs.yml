site_name: jaxprox
nav:
  - Tutorial: index.md
  - The problem: problem.md
  - Which solver?: solvers.md
  - Losses, penalties and sets: penalties.md
  - Quadratic programs: qp.md
  - Cones and other convex sums: cones.md
  - Many starts: multistart.md
  - Fitting a model: fits.md
  - Best subset: subset.md
  - Large supports and pruning: pruning.md
  - Choosing λ: selection.md
  - Batching and devices: batching.md
  - Derivatives: derivatives.md
  - Your own loss, penalty or solver: extending.md
  - Coming from another library: migrating.md
  - Benchmarks: benchmarks.md
  - Architecture: architecture.md
  - Limits: limits.md
  - API reference: api.md
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
