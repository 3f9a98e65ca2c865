# What docker-compose.yml adds to a worker. Attached, a paused worker would keep `up` from ending.
services:
  worker:
    attach: false
