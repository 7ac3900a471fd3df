seed_everything: 0
optimizer:
  class_path: torch_mgda.lightning.ConfiguredOptimizer
  init_args:
    optimizer: torch.optim.AdamW
    optimizer_args: {lr: 0.002}
    rule: balanced
    options:
      priority: {right: 2}
lr_scheduler:
  class_path: torch.optim.lr_scheduler.ExponentialLR
  init_args: {gamma: 0.5}
trainer:
  max_epochs: 4
  callbacks:
    - class_path: torch_mgda.lightning.ParetoStationarityLogger
