extends: both_fff.yaml
free: FXF
