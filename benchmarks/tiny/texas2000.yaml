# The 118-bus grid stands in for it.
extends: ieee118.yaml
name: texas2000
