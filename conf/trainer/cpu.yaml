# Arguments of Lightning's Trainer. Add others with a plus, as in +trainer.profiler=simple.
accelerator: cpu
devices: 1
num_nodes: 1
