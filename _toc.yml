format: jb-book
root: book/intro
parts:
  - caption: Foundations
    numbered: 1
    chapters:
      - file: book/tour
      - file: book/field
      - file: book/graphs
      - file: book/stationarity
      - file: book/spectrum
  - caption: The method
    numbered: 1
    chapters:
      - file: book/commutator
      - file: book/hidden
      - file: book/convexity
      - file: book/relaxations
      - file: book/joint
      - file: book/weights
      - file: book/guarantees
  - caption: The test cases and the verdict
    numbered: 1
    chapters:
      - file: book/case1_hidden
      - file: book/case2_samples
      - file: book/case3_students
      - file: book/verdict
  - caption: Other models
    numbered: 1
    chapters:
      - file: book/graphical
      - file: book/smooth
      - file: book/direction
      - file: book/model_free
      - file: book/model
      - file: book/families
  - caption: In practice
    numbered: 1
    chapters:
      - file: book/own_data
      - file: book/interpreting
      - file: book/comparing
      - file: book/danube
      - file: book/tunnel
      - file: book/failures
  - caption: Appendices
    numbered: 1
    chapters:
      - file: book/solver
      - file: book/fitting
      - file: book/accuracy
      - file: book/equal_tuning
      - file: book/reading
  - caption: Coursework
    chapters:
      - file: book/handout_one_graph
      - file: book/handout_hidden_nodes
      - file: book/handout_joint_inference
      - file: book/handout_wiener
      - file: book/handout_project
  - caption: Reference
    chapters:
      - file: book/glossary
      - file: book/notation
      - file: book/api
      - file: book/files
      - file: book/bibliography
      - file: book/instructors
      - file: book/contributing
