site_name: torchcfr
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: /site/
hooks: [docs/site/links.py]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that GitHub makes, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_style: null
            filters: ["!^_", "!^(untracked|figures|team|group)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_attribute_values: false
            show_labels: false
            show_source: false

nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - tutorial.md
      - command.md
  - Games:
      - games.md
      - holdem.md
      - preflop.md
      - holdem-files.md
      - holdem-boards.md
      - public-games.md
      - poker.md
      - large-games.md
      - general-sum.md
      - locks.md
      - extending.md
  - Solving:
      - algorithms.md
      - auto.md
      - mirror-descent.md
      - comparing.md
      - batches.md
      - gradients.md
      - gpu.md
      - distributed.md
  - Search:
      - search.md
      - depth-limits.md
      - holdem-search.md
      - rebel.md
  - Deep learning:
      - deep.md
      - simulators.md
      - deep-methods.md
      - mccfr.md
      - evaluation.md
  - Reading:
      - results.md
      - explorer.md
  - Background:
      - paper.md
      - performance.md
      - architecture.md
      - format.md
  - API reference:
      - api/solving.md
      - api/games.md
      - api/minimizers.md
      - api/search.md
      - api/depth.md
      - api/deep.md
