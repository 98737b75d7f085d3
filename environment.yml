name: ovb
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
      - matplotlib==3.11.2
      - mlflow==3.18.2
      - nibabel==5.5.0
      - numba==0.68.1
      - numpy==2.4.6
      - pandas==3.1.2
      - scipy==1.17.1
      - snakemake==9.27.2
      - -r requirements.txt
      - -e .
