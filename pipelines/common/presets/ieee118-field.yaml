# The same grid, PMUs and demand as ieee118, but its case is only roughly known, as a real grid's is.
# It stands still: every unit always runs.
extends: ieee118
name: ieee118-field
uncertainty: {enabled: true}
power_flow: {commitment: false}
