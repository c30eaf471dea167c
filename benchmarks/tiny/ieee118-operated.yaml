extends: ieee118.yaml
name: ieee118-operated
history: operated
switching: operated
uncertainty: {enabled: true}
live: {finetune: false}
