kind: wandb
mode: auto # online if W&B has a key, else offline; or online, offline, disabled
project: null # WANDB_PROJECT, or else dbctrl
entity: null
