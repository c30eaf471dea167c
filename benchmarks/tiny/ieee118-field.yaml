extends: ieee118.yaml
name: ieee118-field
uncertainty: {enabled: true}
power_flow: {commitment: false}
