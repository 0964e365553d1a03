extends: both_fff.yaml
free: XXF
