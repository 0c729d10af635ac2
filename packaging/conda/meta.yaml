{% set version = load_file_regex(load_file="../../colomoto_sbcn/__init__.py", regex_pattern='__version__ = "(.+)"', from_recipe_dir=True).group(1) %}

package:
  name: colomoto-sbcn
  version: {{ version }}

source:
  path: ../..

build:
  number: 0
  noarch: python
  script: {{ PYTHON }} -m pip install . --no-deps --no-build-isolation
  entry_points:
    - colomoto-sbcn = colomoto_sbcn.__main__:run

requirements:
  host:
    - python >=3.11
    - hatchling >=1.27
    - pip
  run:
    - python >=3.11
    - colomoto_jupyter >=0.9.2
    - fasteners >=0.18
    - highspy >=1.9
    - loky >=3.4
    - matplotlib-base >=3.8.4
    - networkx >=3.3
    - numba <0.69,>=0.62
    - numpy >=2.0
    - pandas >=2.2.2
    - platformdirs >=4
    - psutil >=5.9
    - python-libsbml >=5.20
    - python-sat >=1.8.dev14
    - scipy >=1.13
    - threadpoolctl >=3.2
    - tqdm >=4.66

test:
  imports:
    - colomoto_sbcn
  commands:
    - colomoto-sbcn example tlgl
    - colomoto-sbcn example ara_operon --updating asynchronous

about:
  summary: Optimal drug schedules and feedback control for logical models
  license: MIT
  license_file: LICENSE
