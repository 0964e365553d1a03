# Twenty isothermal lenses at one pair of redshifts, whose δψ share a spectrum.
extends: sample.yaml
count: 20
lens: {galaxy: {type: sie}}
dpsi: {log_power: {normal: [-6.7, 0.2]}, slope: -5.5, box: 4}
redshifts: {lens: 0.2, source: 0.7}
