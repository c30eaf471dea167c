# The same grid, PMUs and demand as ieee118, but its case is only roughly known, as a real grid's is.
extends: ieee118
name: ieee118-field
uncertainty: {enabled: true}
