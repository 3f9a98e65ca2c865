# TLS: docker compose -f docker-compose.yml -f docker-compose.tls.yml up
# NESTGRAD_TLS_DIR holds ca.crt, mainnode.crt and mainnode.key; docker/make-certs.sh makes them.

services:
  setup:
    volumes:
      - ${NESTGRAD_TLS_DIR:-./certs}:/certs:ro
      - mainnode-tls:/tls/mainnode
      - worker-tls:/tls/worker

  mainnode: &main-node
    environment:
      NESTGRAD_TLS_CERT: /tls/mainnode.crt
      NESTGRAD_TLS_KEY: /tls/mainnode.key
    volumes:
      - mainnode-tls:/tls:ro

  standby: *main-node

  worker:
    environment:
      NESTGRAD_TLS_CA: /tls/ca.crt
    volumes:
      - worker-tls:/tls:ro

volumes:
  mainnode-tls:
  worker-tls:
