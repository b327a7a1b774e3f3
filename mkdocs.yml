site_name: torchpandora
site_description: Online Pandora's Box and Min Sum Set Cover in PyTorch
exclude_docs: "*.py"

theme:
  name: material
  font: false  # fonts would come from the network
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
extra_css: [assets/manual.css]
extra:
  polyfills: [assets/iframe-worker.js]  # without one of this name, the offline plugin would fetch it

nav:
  - Start: index.md
  - model.md
  - Tutorials:
      - tutorials/simulation.md
      - tutorials/regret-study.md
      - tutorials/network.md
  - Using it:
      - python.md
      - command.md
      - guides.md
      - studies.md
      - pytest.md
  - Reference:
      - reference/simulating.md
      - reference/learners.md
      - reference/plans.md
      - reference/layers.md
      - reference/constraints.md
      - reference/data.md
      - reference/streams.md
      - reference/studies.md
      - reference/paper.md
  - How it works:
      - guarantees.md
      - performance.md
      - hindsight.md
      - architecture.md
      - extending.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
