extends: both_fff.yaml
free: XFF
