# The 118-bus grid as one is operated: plants start and stop, some lines are always out, and its case is only roughly
# known. The year's history and switching log are modelled.
extends: ieee118
name: ieee118-operated
history: operated
switching: operated
uncertainty: {enabled: true}
# Topologies last for hours, so derived estimators serve them.
live: {finetune: false}
