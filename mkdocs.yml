site_name: torch_mgda
theme: readthedocs
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - How-to guides:
      - how-to/index.md
      - how-to/install.md
      - how-to/limits.md
      - how-to/validation.md
      - how-to/priorities.md
      - how-to/physics-informed.md
      - how-to/read-the-report.md
      - how-to/conflicts.md
      - how-to/save-time-and-memory.md
      - how-to/precision-and-compilation.md
      - how-to/accumulate.md
      - how-to/checkpoints.md
      - how-to/optimizers.md
      - how-to/lightning.md
      - how-to/hugging-face.md
      - how-to/mmengine.md
      - how-to/other-frameworks.md
      - how-to/summed-loss.md
      - how-to/several-ranks.md
      - how-to/your-own-rule.md
      - how-to/migrate.md
      - how-to/pareto-fronts.md
  - Explanation:
      - explanation/how-it-works.md
      - explanation/residuals.md
      - explanation/physics-informed.md
      - explanation/mgda.md
      - explanation/auto.md
      - explanation/methods.md
      - explanation/papers.md
  - Measurements:
      - measurements/index.md
      - measurements/physics.md
      - measurements/quality.md
      - measurements/goals.md
      - measurements/conflicts.md
      - measurements/performance.md
  - Reference:
      - reference/training.md
      - reference/rules.md
      - reference/gradients.md
      - reference/lightning.md
      - reference/transformers.md
      - reference/mmengine.md
      - reference/deepxde.md
      - reference/pareto.md
      - supported.md
      - limitations.md
  - upgrading.md
  - architecture.md
