# Mutual TLS, on top of TLS:
#   docker compose -f docker-compose.yml -f docker-compose.tls.yml -f docker-compose.mtls.yml up
# NESTGRAD_TLS_DIR also holds worker.crt and worker.key.

services:
  setup:
    environment:
      MUTUAL_TLS: "true"

  mainnode: &main-node
    environment:
      NESTGRAD_TLS_CA: /tls/ca.crt

  standby: *main-node

  worker:
    environment:
      NESTGRAD_TLS_CERT: /tls/worker.crt
      NESTGRAD_TLS_KEY: /tls/worker.key
