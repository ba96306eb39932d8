site_name: queueing-envs
theme:
  name: readthedocs
  highlightjs: false
extra_css: [extra.css]
nav:
  - Tutorial: index.md
  - Environments:
      - What they share: envs/index.md
      - envs/parallel-routing.md
      - envs/polling.md
      - envs/call-center-loss.md
      - envs/call-center-queue.md
      - envs/service-rate-control.md
      - envs/buffer-sizing.md
      - envs/network-scheduling.md
      - own-model.md
  - Your data:
      - call-log.md
      - service-times.md
      - files.md
  - Planners:
      - planners.md
      - judging.md
      - notebook.md
      - baselines.md
      - large-systems.md
      - value-functions.md
      - gradients.md
      - perturbation.md
  - Agents and studies:
      - agents.md
      - studies.md
      - own-algorithm.md
      - report.md
      - command.md
  - Results:
      - agent-results.md
      - benchmarks.md
      - errata.md
  - Reference:
      - api.md
      - glossary.md
      - architecture.md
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
