# conda env create -f environment.yml, from the root of the checkout.
name: ltmor
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - matplotlib-base
  # With another BLAS, reduce can take twice as long.
  - libblas=*=*openblas
  - liblapack=*=*openblas
  - numpy
  - pyamg>=5.3
  - scipy
  - threadpoolctl>=3.5
  - tqdm
  - pip
  - pip:
      - -e .
