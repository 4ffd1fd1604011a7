# ctrecon with ASTRA, and the ToMoBAR and CCPi pair that the paper uses for FISTA-TV.
# This file has not been run. From the repository's root:
#   conda env create -f environment.yml && conda activate ctrecon
#   pip install --no-deps tomobar==2026.2.0.0
# tomobar 2026.2 is the last that uses CCPi. It declares cupy, which does not build without CUDA
# and which its CCPi path does not need, and a pip section cannot give --no-deps to one package.
name: ctrecon
channels:
  - conda-forge
  - ccpi
  - nodefaults
dependencies:
  - python=3.11
  - ccpi::ccpi-regulariser=24
  - numpy>=2
  - h5py>=3.11
  - pydicom>=3,<4
  - scikit-image>=0.23
  - pip
  - pip:
      - torch>=2.13
      - astra-toolbox>=2.5
      - .
