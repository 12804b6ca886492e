# Your own nn.Module, built as Class(task, **settings):
#   policy=custom policy.kind=my_module.MyPolicy +policy.width=16
kind: ???
