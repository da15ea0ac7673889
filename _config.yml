title: Learning Graphs with Hidden Nodes
author: ""
copyright: ""
only_build_toc_files: true
exclude_patterns: [".*", ".*/**", "book/assignments", "book/assignments/**", "lab", "lab/**"]

# The site shows the committed outputs. `make test` is what executes the chapters.
execute:
  execute_notebooks: "off"

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath, linkify, substitution]

bibtex_bibfiles: [book/references.bib]

# book/_ext/repository.py fills in the address and adds the buttons that need it.
repository:
  url: ""
  branch: HEAD
launch_buttons:
  notebook_interface: jupyterlab

sphinx:
  recursive_update: true
  local_extensions:
    chapters: book/_ext
    download: book/_ext
    handouts: book/_ext
    passages: book/_ext
    repository: book/_ext
    terms: book/_ext
  config:
    # Listed in full to leave out Jupyter Book's sphinx_thebe, which raises a script error.
    extensions:
      - chapters
      - download
      - handouts
      - jupyter_book
      - myst_nb
      - passages
      - repository
      - sphinx-mathjax-offline
      - sphinx.ext.autodoc
      - sphinx.ext.napoleon
      - sphinx.ext.viewcode
      - sphinx_book_theme
      - sphinx_comments
      - sphinx_copybutton
      - sphinx_design
      - sphinx_exercise
      - sphinx_external_toc
      - sphinx_proof
      - sphinx_reredirects
      - sphinx_togglebutton
      - sphinxcontrib.bibtex
      - terms
    add_module_names: false
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_default_style: plain
    bibtex_reference_style: author_year
    default_role: py:obj
    exercise_style: solution_follow_exercise
    html_copy_source: false # A chapter on its own cannot run: see book/_ext/download.py.
    html_css_files: [book.css]
    html_js_files: [formulas.js, book.js]
    html_show_copyright: false
    html_static_path: [book/_static]
    html_theme_options:
      footer_content_items: []
      navbar_persistent: []
    language: en
    linkcheck_anchors: false # Many sites add theirs by a script.
    linkcheck_retries: 3
    mathjax3_config: # Or every formula would be a stop for the Tab key.
      options: {menuOptions: {settings: {inTabOrder: false}}}
    napoleon_use_ivar: true
    napoleon_use_param: false # Keeps arguments that share a description together.
    nb_merge_streams: true
    templates_path: [book/_templates]
    toc_object_entries_show_parents: hide
    redirects: # Each address that a release has had, and the page that took its place.
      book/answers: interpreting.html
      book/brains: failures.html
      book/contest: equal_tuning.html
      book/estimator: model.html
      book/later: joint.html
      book/reading_beyond: reading.html
      book/reading_paper: reading.html
      book/reading_practice: reading.html
      book/sachs: failures.html
      book/shifts: model.html
      book/similarity: joint.html
      book/students: case3_students.html
      book/weather: failures.html
