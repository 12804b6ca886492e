"""A user's own policy, which a stored file names."""

from torch import nn


class Elman(nn.Module):
    def __init__(self, task, width=8):
        super().__init__()
        self.scale = task.period**-0.5
        self.rnn = nn.RNN(len(task.system.monitored), width, batch_first=True)
        self.head = nn.Linear(width, len(task.system.controls))

    def initial_state(self, batch):
        return self.head.weight.new_zeros(batch, self.rnn.hidden_size)

    def forward(self, samples, memory):
        hidden, memory = self.rnn(samples * self.scale, memory[None])
        return self.head(hidden), memory[0]
