# ctrecon with ASTRA, for a Linux cluster whose own Python is too old. From the repository's root:
#   conda env create -f environment.yml && conda activate ctrecon
# docs/install.md says how to pick torch for your driver, and how to add ToMoBAR and CCPi.
name: ctrecon
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
      - .[astra]
