site_name: jaxsketch
site_description: Randomized sketching in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [style.css]

nav:
  - index.md
  - guarantee.md
  - choosing-a-sketch.md
  - lstsq.md
  - operators.md
  - monte-carlo.md
  - optimizer.md
  - applications.md
  - streams-and-shards.md
  - benchmarks.md
  - benchmarks-avx2.md
  - reproductions.md
  - papers.md
  - architecture.md
  - api.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - tables
  # So that the stars in x* and r* do not start italics.
  - pymdownx.betterem:
      smart_enable: all
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # A Returns section is one description, however many lines it has.
            docstring_options: {returns_multiple_items: false}
            filters: ["!^_", "!^tree_"]
            heading_level: 3
            inherited_members: true
            line_length: 100
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
