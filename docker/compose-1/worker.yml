# In place of ../worker.yml for Compose 1, which refuses the key `attach`.
services:
  worker: {}
