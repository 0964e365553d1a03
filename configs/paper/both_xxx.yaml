extends: both_fff.yaml
free: XXX
