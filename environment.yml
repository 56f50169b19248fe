# dolfinx from its makers, with all that the demos need. See docs/installing.md.
# scripts/conda.sh reads the dependencies too: one on each line, without spaces or quotes.
name: ddgoal
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - libblas=*=*openblas # with BLIS, MUMPS takes three times as long
  - numba>=0.60
  - scipy>=1.13
  - matplotlib-base>=3.8
  - python-gmsh>=4.13
  - pip
