format: jb-book
root: book/intro
parts:
  - caption: The method
    numbered: 1
    chapters:
      - file: book/tour
      - file: book/graphs
      - file: book/stationarity
      - file: book/commutator
      - file: book/hidden
      - file: book/relaxations
      - file: book/joint
      - file: book/students
  - caption: Using it
    numbered: 1
    chapters:
      - file: book/solver
      - file: book/shifts
      - file: book/estimator
      - file: book/weights
      - file: book/answers
      - file: book/own_data
  - caption: On outside data
    numbered: 1
    chapters:
      - file: book/danube
      - file: book/weather
      - file: book/brains
      - file: book/sachs
  - caption: Checking the paper
    numbered: 1
    chapters:
      - file: book/case1_hidden
      - file: book/contest
      - file: book/case2_samples
      - file: book/case3_students
      - file: book/later
      - file: book/verdict
  - caption: Reference
    chapters:
      - file: book/notation
      - file: book/api
      - file: book/files
      - file: book/bibliography
      - file: book/instructors
      - file: book/contributing
