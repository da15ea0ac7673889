# Test every change, and publish the default branch. In the repository's settings,
# Pages must have "GitHub Actions" as its source.
name: book

on: [push, pull_request, workflow_dispatch]

permissions:
  contents: read

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    env:
      HJI_NO_SKIPS: "1"
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
          cache: pip
      - run: make test
      - run: make browser # Builds the site and its PDF, and checks both in the runner's Chrome.
      - uses: actions/upload-pages-artifact@v5
        with:
          path: _build/html

  lowest: # The quick tests, on the lowest versions that pyproject.toml allows.
    runs-on: ubuntu-latest
    timeout-minutes: 30
    env:
      OMP_NUM_THREADS: "1"
    steps:
      - uses: actions/checkout@v7
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: pip install uv
      - run: uv pip compile pyproject.toml --all-extras --resolution lowest-direct -o lowest.txt
      - run: uv pip install --system -r lowest.txt -e . pytest pytest-xdist nbval polars scikit-learn xarray
      - run: pytest hji_core.py tests/{convex,covariance,io,plotting,results,tables,utils}

  deploy:
    if: github.event_name != 'pull_request' && github.ref_name == github.event.repository.default_branch
    needs: build
    runs-on: ubuntu-latest
    concurrency: pages
    permissions:
      pages: write
      id-token: write
    environment:
      name: github-pages
      url: ${{ steps.pages.outputs.page_url }}
    steps:
      - id: pages
        uses: actions/deploy-pages@v5
