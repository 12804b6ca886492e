# Processes that share each batch.
accelerator: cpu
devices: 2
num_nodes: 1
