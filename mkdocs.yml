# `make docs` builds the site into site/. It loads nothing from the internet.
site_name: manifold-dyn
site_description: How GD, SpecGD and Muon learn phase retrieval from anisotropic data
use_directory_urls: false
hooks: [scripts/docs/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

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
          paths: [src]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature_annotations: false
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [scripts/docs/examples.py]
            filters: ["!^_"]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as GitHub makes them

nav:
  - Overview: README.md
  - Contents: contents.md
  - Tutorial: tutorial.md
  - How-to guides:
      - explorer.md
      - pictures.md
      - optimizers.md
      - questions.md
      - endings.md
      - observables.md
      - noise-and-rank.md
      - any-teacher.md
      - variants.md
      - extending.md
      - going-on.md
      - accelerators.md
      - clusters.md
      - cloud.md
      - in-your-program.md
  - Explanations:
      - model.md
      - reductions.md
      - manifold.md
      - gallery.md
      - scaling.md
      - findings.md
  - Reference:
      - glossary.md
      - Functions, settings and commands: reference.md
      - results.md
      - optimizer-details.md
      - data-details.md
      - reduction-details.md
      - picture-details.md
      - platforms.md
      - accuracy.md
      - benchmarks.md
  - Python API:
      - api/md.md
      - api/md.plot.md
      - api/md.algorithms.md
      - api/md.optim.md
      - api/md.kernels.md
      - api/md.mnist.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - ARCHITECTURE.md
