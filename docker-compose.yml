# `docker compose up` trains and ends; the model lands in runs/compose. See docs/compose.md.
# A variable without a value is taken from the shell or from .env.

x-container: &container
  image: ${NESTGRAD_IMAGE:-nestgrad:0.2.0}
  pull_policy: never
  working_dir: /data
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-service: &service
  <<: *container
  entrypoint: [python, /opt/nestgrad/docker/compose_service.py]
  user: "${NESTGRAD_UID:-10001}:10001"
  tmpfs: [/tmp]
  depends_on:
    setup:
      condition: service_completed_successfully

x-data: &data ${NESTGRAD_DATA_DIR:-.}:/data:ro

x-shared-options: &shared-options
  NESTGRAD_DATA: ${NESTGRAD_DATA:-sample:breast-cancer}
  NESTGRAD_TOKEN:
  NESTGRAD_LOG_FORMAT:
  NESTGRAD_QUIET:
  NESTGRAD_OUT:
  NESTGRAD_LABELS_FILE:
  NESTGRAD_VALIDATION:
  NESTGRAD_VALIDATION_LABELS_FILE:
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:
  AWS_SESSION_TOKEN:
  AWS_REGION:
  AWS_DEFAULT_REGION:
  AWS_ENDPOINT_URL:
  AWS_ENDPOINT_URL_S3:

x-worker-options: &worker-options
  <<: *shared-options
  # With the demo's data alone, these three faults are on unless set to nothing.
  NESTGRAD_DELAY_SHIFT:
  NESTGRAD_DELAY_RATE:
  NESTGRAD_CRASH_PROB:
  NESTGRAD_DELAY_TRACE:
  NESTGRAD_COMM_DELAY:
  NESTGRAD_SIGNAL_DELAY:
  NESTGRAD_FAIL_PROB:
  NESTGRAD_CONNECT:
  NESTGRAD_CONNECT_TIMEOUT:
  NESTGRAD_NAME:
  NESTGRAD_ZONE:
  NESTGRAD_DATA_ROOT:
  NESTGRAD_ALLOW:
  NESTGRAD_THREADS:
  NESTGRAD_TLS_SERVER_NAME:
  NESTGRAD_PROCESSES:
  NESTGRAD_CORRUPT_PROB:

x-main-node: &main-node
  <<: *service
  networks: [default, page]
  volumes:
    - state:/state:ro
    - output:/output
    - *data
    - ${NESTGRAD_RUNS_DIR:-./runs}/${NESTGRAD_RUN:-compose}:/runs/${NESTGRAD_RUN:-compose}

x-main-node-options: &main-node-options
  <<: *shared-options
  RUN_FOLDER: /runs/${NESTGRAD_RUN:-compose}
  RUN_FOLDER_ON_HOST: ${NESTGRAD_RUNS_DIR:-./runs}/${NESTGRAD_RUN:-compose}
  MOST_RESTARTS: ${NESTGRAD_MAINNODE_RESTARTS:-5}
  NESTGRAD_RESUME: "true"
  NESTGRAD_WORKERS: ${NESTGRAD_WORKERS:-8}
  NESTGRAD_OVERWRITE:
  NESTGRAD_FAMILY:
  NESTGRAD_LINK:
  NESTGRAD_THETA:
  NESTGRAD_POWER:
  NESTGRAD_C:
  NESTGRAD_FOLDS:
  NESTGRAD_L1_RATIO:
  NESTGRAD_FIT_INTERCEPT:
  NESTGRAD_STANDARD_ERRORS:
  NESTGRAD_COVARIANCE:
  NESTGRAD_TOLERANCE:
  NESTGRAD_SCHEME:
  NESTGRAD_VERIFY:
  NESTGRAD_WAIT_TIMEOUT:
  NESTGRAD_OPTIMIZER:
  NESTGRAD_LEARNING_RATE:
  NESTGRAD_MAX_ITER:
  NESTGRAD_TOL:
  NESTGRAD_SEED:
  NESTGRAD_AUDIT:
  NESTGRAD_READ_BY:
  NESTGRAD_LABEL:
  NESTGRAD_DROP:
  NESTGRAD_CATEGORICAL:
  NESTGRAD_NUMERIC:
  NESTGRAD_HASH:
  NESTGRAD_HASH_BITS:
  NESTGRAD_REFERENCE:
  NESTGRAD_WEIGHT:
  NESTGRAD_OFFSET:
  NESTGRAD_FORMULA:
  NESTGRAD_EXPOSURE:
  NESTGRAD_CLUSTER_BY:
  NESTGRAD_FOLD_BY:
  NESTGRAD_CLASS_WEIGHT:
  NESTGRAD_VALIDATION_FRACTION:
  NESTGRAD_FORMAT:
  NESTGRAD_DELIMITER:
  NESTGRAD_QUOTE:
  NESTGRAD_DECIMAL:
  NESTGRAD_ENCODING:
  NESTGRAD_HEADER:
  NESTGRAD_SKIP_ROWS:
  NESTGRAD_MISSING:
  NESTGRAD_NOT_MISSING:
  NESTGRAD_SHEET:
  NESTGRAD_LABEL_WEIGHTS:
  NESTGRAD_INDEX_BASE:
  NESTGRAD_LINGER:
  NESTGRAD_LOCK_TIMEOUT:
  NESTGRAD_LEASE_TIMEOUT:

services:
  # Makes the join token and the run's folder, then exits. It alone builds: two builds of one tag can race.
  setup:
    <<: *container
    build:
      context: .
      dockerfile: docker/Dockerfile
      args:
        BASE_IMAGE: ${NESTGRAD_BASE_IMAGE:-python:3.11-slim-bookworm}
    entrypoint: [python, /opt/nestgrad/docker/compose_setup.py]
    user: "0:10001"
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
    network_mode: none
    healthcheck:
      disable: true
    environment:
      <<: *worker-options
      NESTGRAD_RUN: ${NESTGRAD_RUN:-compose}
      OFFLINE: ${NESTGRAD_OFFLINE:-true}
    volumes:
      - state:/state
      - output:/output
      - .:/project:ro
      - *data
      - ${NESTGRAD_RUNS_DIR:-./runs}:/runs

  mainnode:
    <<: *main-node
    command: [mainnode]
    ports:
      - "${NESTGRAD_PUBLISH_HTTP:-127.0.0.1:8473}:8080"
    environment:
      <<: *main-node-options
      PUBLISHED_HTTP: ${NESTGRAD_PUBLISH_HTTP:-127.0.0.1:8473}

  # A second main node. With the demo's data, the first is frozen for a while, and this one takes over:
  #   docker compose --profile failover up
  standby:
    <<: *main-node
    profiles: [failover]
    command: [standby]
    ports:
      - "${NESTGRAD_PUBLISH_STANDBY_HTTP:-127.0.0.1:8474}:8080"
    environment:
      <<: *main-node-options
      PUBLISHED_HTTP: ${NESTGRAD_PUBLISH_STANDBY_HTTP:-127.0.0.1:8474}

  worker:
    <<: *service
    command: [worker]
    restart: on-failure
    # The path is docker/worker.yml. Compose 1 does not expand the inner variable, and so finds its own file.
    extends: {file: "docker/compose-1/${NEVER_SET:-${NEVER_SET:-.}}/../worker.yml", service: worker}
    # While the main node is down, no search domain may lead its name, and the token, to another host.
    dns_search: ["."]
    deploy:
      replicas: ${NESTGRAD_WORKERS:-8}
    volumes:
      - state:/state:ro
      - output:/output:ro
      - *data
    environment: *worker-options

  # Repeats the main node's output, and exits as it did. For scripts:
  #   docker compose --profile result up --exit-code-from result result
  result:
    <<: *service
    profiles: [result]
    command: [result]
    depends_on: [mainnode, worker]
    working_dir: /
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - output:/output:ro
    environment:
      NESTGRAD_LOG_FORMAT:

networks:
  default:
    internal: ${NESTGRAD_OFFLINE:-true}
  # Docker publishes no port of an internal network. Without masquerading, this one leads no further out.
  page:
    driver_opts:
      com.docker.network.bridge.enable_ip_masquerade: "false"

volumes:
  state:
  output:
