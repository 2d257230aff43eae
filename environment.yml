# conda env create -f environment.yml && conda activate gpe-dolfinx && pip install .
name: gpe-dolfinx
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - mpi4py
  - c-compiler
  - pip
  - h5py
  - matplotlib-base
  - meshio
  - numba
  - numpy
  - psutil
  - pyvista
  - python-gmsh
  - scipy
  - threadpoolctl
  - tqdm
