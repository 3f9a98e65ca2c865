"""The main node's gRPC and HTTP services."""
