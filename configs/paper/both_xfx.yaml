extends: both_fff.yaml
free: XFX
