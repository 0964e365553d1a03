extends: both_xxx.yaml
source:
  grid: {n: 2}
