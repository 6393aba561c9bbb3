# A scheduler, two workers and an S3 server, on a network with no way in or out.
#   export AWS_ACCESS_KEY_ID=... AWS_SECRET_ACCESS_KEY=...
#   docker compose -f deploy/compose.yaml run --build job
x-dask-cgp: &dask-cgp
  image: dask-cgp
  build: {context: .., dockerfile: deploy/Dockerfile}
  read_only: true
  tmpfs: [/tmp]

x-storage: &storage
  AWS_ACCESS_KEY_ID: ${AWS_ACCESS_KEY_ID:?}
  AWS_SECRET_ACCESS_KEY: ${AWS_SECRET_ACCESS_KEY:?}
  AWS_ENDPOINT_URL: http://s3:9000

services:
  s3:
    image: minio/minio
    entrypoint: [sh, -c, "mkdir -p /data/graphs && minio server /data"]
    environment:
      MINIO_ROOT_USER: ${AWS_ACCESS_KEY_ID:?}
      MINIO_ROOT_PASSWORD: ${AWS_SECRET_ACCESS_KEY:?}
    healthcheck: {test: [CMD, mc, ready, local], interval: 2s}
    volumes: ["bucket:/data"]
  scheduler:
    <<: *dask-cgp
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
  worker:
    <<: *dask-cgp
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    deploy: {replicas: 2}
    depends_on: [scheduler]
  example-data:
    <<: *dask-cgp
    command: [dask-cgp, simulate, "s3://graphs/series.zarr", --nodes, "40", --overwrite]
    environment: *storage
    depends_on: {s3: {condition: service_healthy}}
  job:
    <<: *dask-cgp
    command: [dask-cgp, run, /jobs/nightly.toml, --json-logs]
    environment:
      <<: *storage
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    volumes: ["../jobs/examples:/jobs:ro"]
    depends_on:
      worker: {condition: service_started}
      example-data: {condition: service_completed_successfully}

networks:
  default: {internal: true}

volumes:
  bucket: {}
