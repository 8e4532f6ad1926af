name: CI
on: [push, pull_request]
permissions:
  contents: read
jobs:
  ci:
    runs-on: ubuntu-latest
    container: debian:bookworm
    timeout-minutes: 45
    env:
      # Set this repository variable to the index of the CPU build of PyTorch, to save gigabytes.
      PIP_EXTRA_INDEX_URL: ${{ vars.TORCH_INDEX }}
    steps:
      - uses: actions/checkout@v5
      - run: bash .ci/run
