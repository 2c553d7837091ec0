# Build the site with `mkdocs build`, or read it with `mkdocs serve`. Warnings are errors.
site_name: gpuloc
site_dir: build/site
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: "*.py*"

theme:
  name: readthedocs
  highlightjs: false

validation:
  anchors: warn
  absolute_links: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options:
              # One entry may describe several arguments, and types are in the signatures.
              warn_unknown_params: false
              warn_missing_types: false
