site_name: queueing-envs
theme:
  name: readthedocs
  highlightjs: false
extra_css: [extra.css]
exclude_docs: pictures/
nav:
  - Try it:
      - index.md
      - background.md
      - glossary.md
      - envs/index.md
      - The environments:
          - envs/parallel-routing.md
          - envs/polling.md
          - envs/call-center-loss.md
          - envs/call-center-queue.md
          - envs/service-rate-control.md
          - envs/buffer-sizing.md
          - envs/network-scheduling.md
  - Judge my agent:
      - judging.md
      - notebook.md
      - agents.md
      - large-systems.md
  - Compare methods:
      - studies.md
      - report.md
      - own-algorithm.md
      - baselines.md
      - agent-results.md
      - large-results.md
  - Use my data:
      - call-log.md
      - service-times.md
      - recorded-paths.md
  - Write my model:
      - own-model.md
  - Look things up:
      - reference/command.md
      - reference/envs.md
      - reference/drawings.md
      - reference/policies.md
      - reference/planners.md
      - reference/simulation.md
      - reference/training.md
      - reference/study-file.md
      - reference/trainers.md
      - reference/results.md
      - reference/one-step.md
      - reference/value-functions.md
      - reference/gradients.md
      - reference/perturbation.md
      - reference/buffer-design.md
      - reference/files.md
      - reference/call-log.md
      - reference/service-times.md
      - reference/models.md
      - reference/benchmarks.md
      - reference/errata.md
      - reference/api.md
      - reference/architecture.md
markdown_extensions:
  - admonition
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [.ci/lazy_exports.py]
            show_source: false
            show_root_heading: true
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
