site_name: pestpp-surrogate
theme: readthedocs
strict: true
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - l2m4m:LaTeX2MathMLExtension
nav:
  - index.md
  - Start:
      - quick-start.md
      - tutorial.md
      - reading-your-result.md
      - how-it-works.md
      - questions.md
  - Use:
      - your-set-up.md
      - settings.md
      - guide.md
      - updating.md
      - model-runs.md
      - clusters.md
      - comparing.md
      - scenarios.md
      - maps.md
      - page.md
      - worth.md
  - Look up:
      - output-files.md
      - python.md
      - glossary.md
  - For reviewers:
      - method.md
      - benchmarks.md
      - field-data.md
      - contributing.md
