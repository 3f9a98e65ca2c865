# Opens the gRPC port too: docker compose -f docker-compose.yml -f docker-compose.ports.yml up

services:
  setup:
    environment:
      OFFLINE: "false"

  mainnode:
    ports:
      - "${NESTGRAD_PUBLISH_GRPC:-127.0.0.1:50051}:50051"
      - "${NESTGRAD_PUBLISH_HTTP:-127.0.0.1:8080}:8080"

networks:
  default:
    internal: false
